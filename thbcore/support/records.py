"""Typed records of arrays, and one way to do the same to all their arrays."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from thbcore.support.arrays import Polynomial

Tree = TypeVar("Tree")


class Record:
    """A dataclass whose fields hold arrays, lists of them, other records, or anything else."""


_LISTS, _ARRAYS = (list, tuple), (np.ndarray, Polynomial)
_BRANCHES = (Record, dict, *_LISTS)


@cache
def _names(kind: type) -> tuple[str, ...]:
    return tuple(f.name for f in fields(kind) if f.init)


def _parts(tree: Any) -> dict[Any, Any]:
    if isinstance(tree, Record):
        return {name: getattr(tree, name) for name in _names(type(tree))}  # type: ignore[arg-type]
    if isinstance(tree, dict):
        return tree
    return dict(enumerate(tree)) if isinstance(tree, _LISTS) else {}


def leaves(tree: Any, kind: type = np.ndarray) -> Iterator[Any]:
    """The values of this kind in a record or in nested lists."""
    if isinstance(tree, kind):
        yield tree
    for part in _parts(tree).values():
        yield from leaves(part, kind)


def _walk(function: Callable[..., Any], kind: type, done: dict[int, Any], *trees: Any) -> Any:
    """Not a closure: one that calls itself keeps its arrays until the collector runs."""
    tree = trees[0]
    if tree is None or type(tree) is float:  # most leaves; the checks below cost more
        return tree
    if isinstance(tree, kind):
        if id(tree) not in done:
            done[id(tree)] = function(*trees)
        return done[id(tree)]
    if isinstance(tree, _LISTS):
        return [_walk(function, kind, done, *parts) for parts in zip(*trees, strict=True)]
    if isinstance(tree, dict):
        return {key: _walk(function, kind, done, *[one[key] for one in trees]) for key in tree}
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


class Outline(NamedTuple):
    """A record without its arrays, which can serve as a key. An array has a number in its place."""

    kind: Any  # the type, or None for a value that has no parts
    content: Any

    @classmethod
    def of(cls, tree: Any, kind: Any = _ARRAYS) -> tuple["Outline", list[Any]]:
        """That of a record or of nested lists, and its distinct arrays, or leaves of a `kind`."""
        arrays: dict[int, tuple[int, Any]] = {}
        return _outline(tree, kind, arrays), [values for _, values in arrays.values()]

    def filled(self, leaf: Callable[[int], Any]) -> Any:
        """The record with `leaf(n)` for array n."""
        kind, content = self
        if kind is np.ndarray:
            return leaf(content)
        if kind is None:
            return content
        if kind is dict:
            return {key: part.filled(leaf) for key, part in content}
        parts = [part.filled(leaf) for part in content]
        return kind(parts) if kind in _LISTS else kind(*parts)


def _outline(tree: Any, kind: Any, arrays: dict[int, tuple[int, Any]]) -> Outline:
    if isinstance(tree, kind):
        return Outline(np.ndarray, arrays.setdefault(id(tree), (len(arrays), tree))[0])
    if not isinstance(tree, _BRANCHES):
        return Outline(None, tree)
    if isinstance(tree, dict):
        return Outline(dict, tuple([(k, _outline(v, kind, arrays)) for k, v in tree.items()]))
    parts = tree if isinstance(tree, _LISTS) else _parts(tree).values()
    return Outline(type(tree), tuple([_outline(part, kind, arrays) for part in parts]))
