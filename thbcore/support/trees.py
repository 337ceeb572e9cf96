"""Applying one function to all the arrays in a nested structure.

A *record* is a dataclass that derives from `ArrayRecord`. A *tree* is any nesting of records,
lists, tuples and dicts, and its *leaves* are the arrays in it, or the values of a chosen type.
"""

from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from thbcore.support.arrays import Polynomial

Tree = TypeVar("Tree")


class ArrayRecord:
    """The base class of dataclasses whose fields the functions of this module look into.

    A field may hold an array, a list of arrays, another record, or anything else.
    """


_LISTS, _ARRAYS = (list, tuple), (np.ndarray, Polynomial)
_BRANCHES = (ArrayRecord, dict, *_LISTS)


@cache
def _field_names(kind: type) -> tuple[str, ...]:
    """The names of the fields that a dataclass's constructor takes."""
    return tuple(f.name for f in fields(kind) if f.init)


def _parts(tree: Any) -> dict[Any, Any]:
    """The direct children of a tree, by name, key or index. Any other value has none."""
    if isinstance(tree, ArrayRecord):
        return {name: getattr(tree, name) for name in _field_names(type(tree))}  # type: ignore[arg-type]
    if isinstance(tree, dict):
        return tree
    return dict(enumerate(tree)) if isinstance(tree, _LISTS) else {}


def leaves(tree: Any, kind: Any = np.ndarray) -> Iterator[Any]:
    """All values of the type `kind` in a nesting of records, lists, tuples and dicts."""
    if isinstance(tree, kind):
        yield tree
    for part in _parts(tree).values():
        yield from leaves(part, kind)


def _walk(function: Callable[..., Any], kind: type, done: dict[int, Any], *trees: Any) -> Any:
    """Apply a function to the leaves of some trees. `done` has the results so far, by leaf id.

    This is not a closure, because a closure that calls itself forms a reference cycle, which would
    keep its arrays alive until the garbage collector runs.
    """
    tree = trees[0]
    if tree is None or type(tree) is float:  # the commonest values skip the slower checks below
        return tree
    if isinstance(tree, kind):
        if id(tree) not in done:
            done[id(tree)] = function(*trees)
        return done[id(tree)]
    if isinstance(tree, _LISTS):
        return [_walk(function, kind, done, *parts) for parts in zip(*trees, strict=True)]
    if isinstance(tree, dict):
        return {key: _walk(function, kind, done, *[one[key] for one in trees]) for key in tree}
    if isinstance(tree, ArrayRecord):
        changes = {
            name: _walk(function, kind, done, *[getattr(one, name) for one in trees])
            for name in _field_names(type(tree))  # type: ignore[arg-type]
        }
        return type(tree)(**changes)
    return tree


def mapped(
    function: Callable[..., Any], first: Tree, *others: Tree, kind: type = np.ndarray
) -> Tree:
    """A tree shaped like `first`, whose leaves are `function` of the matching leaves of all trees.

    Leaves are the values of the type `kind`. Other values are taken from `first`, and tuples become
    lists. Leaves that are one object in `first`, like the mirrored entries of a symmetric matrix,
    are computed once and remain one object.
    """
    return _walk(function, kind, {}, first, *others)


class Outline(NamedTuple):
    """The nesting of some records, lists and dicts, without their arrays. It is a cache key."""

    kind: Any  # the container's type; np.ndarray for an array; None for any other value
    content: Any  # the outlines of the parts, the array's index, or the value itself

    @classmethod
    def of(cls, tree: Any, kind: Any = _ARRAYS) -> tuple["Outline", list[Any]]:
        """The outline of a tree, and the list of its distinct arrays, to which the indices refer.

        With `kind`, values of that type are taken out instead of arrays.
        """
        arrays: dict[int, tuple[int, Any]] = {}
        return _outline(tree, kind, arrays), [values for _, values in arrays.values()]

    def filled(self, leaf: Callable[[int], Any]) -> Any:
        """The tree that this outline describes, with `leaf(n)` in place of array n."""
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
    """The outline of a tree. `arrays` collects the index and the value of each array, by its id."""
    if isinstance(tree, kind):
        return Outline(np.ndarray, arrays.setdefault(id(tree), (len(arrays), tree))[0])
    if not isinstance(tree, _BRANCHES):
        return Outline(None, tree)
    if isinstance(tree, dict):
        return Outline(dict, tuple([(k, _outline(v, kind, arrays)) for k, v in tree.items()]))
    parts = tree if isinstance(tree, _LISTS) else _parts(tree).values()
    return Outline(type(tree), tuple([_outline(part, kind, arrays) for part in parts]))
