"""Typed records of arrays, and one way to do the same to all their arrays."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import cache
from typing import Any, TypeVar

import numpy as np

Tree = TypeVar("Tree")


class Record:
    """A dataclass whose fields hold arrays, lists of them, other records, or anything else."""


@cache
def _names(kind: type) -> tuple[str, ...]:
    return tuple(f.name for f in fields(kind) if f.init)


def _parts(tree: Any) -> dict[Any, Any]:
    if isinstance(tree, Record):
        return {name: getattr(tree, name) for name in _names(type(tree))}  # type: ignore[arg-type]
    return dict(enumerate(tree)) if isinstance(tree, list | tuple) else {}


def leaves(tree: Any, kind: type = np.ndarray) -> Iterator[Any]:
    """The values of this kind in a record or in nested lists."""
    if isinstance(tree, kind):
        yield tree
    for part in _parts(tree).values():
        yield from leaves(part, kind)


def _walk(function: Callable[..., Any], kind: type, done: dict[int, Any], *trees: Any) -> Any:
    """Not a closure: one that calls itself keeps its arrays until the collector runs."""
    tree = trees[0]
    if isinstance(tree, kind):
        if id(tree) not in done:
            done[id(tree)] = function(*trees)
        return done[id(tree)]
    if isinstance(tree, list | tuple):
        return [_walk(function, kind, done, *parts) for parts in zip(*trees, strict=True)]
    if isinstance(tree, Record):
        changes = {
            name: _walk(function, kind, done, *[getattr(one, name) for one in trees])
            for name in _names(type(tree))  # type: ignore[arg-type]
        }
        return type(tree)(**changes)
    return tree


def mapped(
    function: Callable[..., Any], first: Tree, *others: Tree, kind: type = np.ndarray
) -> Tree:
    """A record like `first`, with `function` of the corresponding leaves of all the records.

    Leaves that are one object, like the mirrored entries of a symmetric matrix, stay so.
    """
    return _walk(function, kind, {}, first, *others)
