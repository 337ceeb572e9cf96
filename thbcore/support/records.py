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


def mapped(
    function: Callable[..., Any], first: Tree, *others: Tree, kind: type = np.ndarray
) -> Tree:
    """A record like `first`, with `function` of the corresponding leaves of all the records.

    Leaves that are one object, like the mirrored entries of a symmetric matrix, stay so.
    """
    done: dict[int, Any] = {}

    def walk(tree: Any, *rest: Any) -> Any:
        if isinstance(tree, kind):
            if id(tree) not in done:
                done[id(tree)] = function(tree, *rest)
            return done[id(tree)]
        if isinstance(tree, list | tuple):
            return [walk(*parts) for parts in zip(tree, *rest, strict=True)]
        if isinstance(tree, Record):
            parts = _parts(tree).items()
            changes = {name: walk(part, *(getattr(r, name) for r in rest)) for name, part in parts}
            return type(tree)(**changes)
        return tree

    try:
        return walk(first, *others)
    finally:
        done.clear()  # `walk` refers to itself, so only the collector would free these arrays
