"""A domain as a case file gives it: its patches, the sides that are glued, and the sides' names.

A *patch* is the image of a box of parameters under one spline map. Two sides are *glued* if the
solution is continuous across them. A shape or a geometry file may also name or number *boundaries*,
each of which is a set of sides. `Patch` and `Domain` are plain, hashable data.
"""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from thbcore.expressions.embedding import Embedding
from thbcore.expressions.values import fold
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError, excerpt

Side = tuple[int, int]
"""A patch and one of its sides, both counted from 1."""
Boundaries = tuple[tuple[Side, ...], ...]
"""The sides of each boundary that a file numbers."""
BOX_SIDES = ("left", "right", "bottom", "top", "back", "front")
MOST_LISTED = 24  # names in a message


@dataclass(frozen=True)
class Patch:
    """A B-spline, NURBS or THB map, given by its degrees, knots and control points.

    The control points are not multiplied by their weights, and their first index runs fastest.
    `boxes` are the refined regions of a THB map. Each holds a level, then the low and the high
    corner, counted in cells of that level.
    """

    degree: tuple[int, ...]
    knots: tuple[tuple[float, ...], ...]
    control_points: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...] | None = None
    boxes: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def box(cls, dim: int) -> "Patch":
        """The identity map of the unit cube."""
        corners = tuple(tuple(float(i >> k & 1) for k in range(dim)) for i in range(2**dim))
        return cls((1,) * dim, ((0.0, 0.0, 1.0, 1.0),) * dim, corners)

    def with_points(self, points: Floats, weights: Floats | None = None) -> "Patch":
        """This patch with other control points [n, d], and with other weights if they are given."""
        return replace(
            self,
            control_points=tuple(map(tuple, points.tolist())),
            weights=self.weights if weights is None else tuple(weights.tolist()),
        )


@dataclass(frozen=True)
class Domain:
    """Some patches, and the pairs of their sides that are glued. No other sides are.

    `walls` are sides that are meant as boundary, however close another side is.
    """

    patches: tuple[Patch, ...]
    interfaces: tuple[tuple[Side, Side], ...] = ()
    walls: tuple[Side, ...] = ()

    @classmethod
    def of(cls, geometry: "Patch | Domain") -> "Domain":
        """The given domain, or the domain that consists of the given patch and has no interface."""
        return geometry if isinstance(geometry, Domain) else cls((geometry,))

    @property
    def dim(self) -> int:
        """The number d of parameters."""
        return len(self.patches[0].degree)

    @property
    def space_dim(self) -> int:
        """The number of coordinates. For a surface or a curve it exceeds `dim`."""
        return len(self.patches[0].control_points[0])

    @property
    def embedding(self) -> Embedding:
        """The derivatives of expressions along the domain."""
        return Embedding(self.dim, self.space_dim)

    def number(self, side: Side | int) -> int:
        """The number of a side, counted from 0 through all patches.

        A bare integer is taken as a side of the first patch, counted from 1.
        """
        patch, local_side = (1, side) if isinstance(side, int) else side
        return 2 * self.dim * (patch - 1) + local_side - 1

    def side(self, number: int) -> Side:
        """The patch and its side, both counted from 1, of a side numbered from 0 in the domain."""
        patch, local_side = divmod(int(number), 2 * self.dim)
        return patch + 1, local_side + 1

    def words(self, number: int) -> str:
        """The name in messages of the side that has this number, such as "side 2 of patch 3"."""
        patch, local_side = self.side(number)
        return f"side {local_side} of patch {patch}"


def check_side(domain: Domain, side: Side) -> Side:
    """Return a side after checking that the domain has it."""
    patch, number = side
    if not 1 <= patch <= len(domain.patches):
        last = len(domain.patches)
        raise InputError(f"there is no patch {patch}, for side {number}; the last is {last}")
    if not 1 <= number <= 2 * domain.dim:
        last = 2 * domain.dim
        raise InputError(f"patch {patch} has no side {number}; they are numbered 1 to {last}")
    return side


def names_of_sides(
    domain: Domain, given: Iterable[tuple[str, tuple[Side, ...]]]
) -> dict[str, tuple[Side, ...]]:
    """The given names with their sides, and those that the unit box has by itself."""
    is_unit_box = domain.patches == (Patch.box(domain.dim),) and not domain.interfaces
    own = BOX_SIDES[: 2 * domain.dim] if is_unit_box else ()
    return {name: ((1, n),) for n, name in enumerate(own, 1)} | dict(given)


def named_sides(names: Mapping[str, tuple[Side, ...]], name: str) -> tuple[Side, ...]:
    """The sides that bear a name, in any letter case. An unknown name is refused."""
    matches = [name] if name in names else [n for n in names if fold(n) == fold(name)]
    if len(matches) == 1:
        return names[matches[0]]
    listed = [excerpt(known) for known in names]
    if len(listed) > MOST_LISTED:
        listed[MOST_LISTED - 2 : -1] = ["…"]
    known = f"the sides are {', '.join(listed)}"
    if not names:
        known = "this geometry only numbers its sides, as `thbcore plot` shows"
    raise InputError(f"unknown side {excerpt(name)}; {known}")


@dataclass(frozen=True)
class LabelledDomain:
    """A domain with the names and numbers of its boundaries.

    Attributes:
        boundaries: those that its file numbers.
        numbers: what a bare number in `sides` is: a side of the only patch, a boundary, or nothing.
        words: the domain in words, if it is a shape.
    """

    domain: Domain
    names: dict[str, tuple[Side, ...]] = field(default_factory=dict)
    boundaries: Boundaries = ()
    numbers: Literal["sides", "boundaries", "nothing"] = "sides"
    words: str = ""

    @property
    def lone(self) -> bool:
        """Whether the domain is a single patch with no interface."""
        return len(self.domain.patches) == 1 and not self.domain.interfaces

    @property
    def geometry(self) -> Patch | Domain:
        """The geometry as a case stores it: the patch if it is `lone`, and else the domain."""
        return self.domain.patches[0] if self.lone else self.domain

    def outer_sides(self) -> set[Side]:
        """All sides that are part of the boundary."""
        # This import is late because it starts the compiler, which most cases can put off.
        from thbcore.splines.geometry.interfaces import glued

        outer = np.flatnonzero(~glued(self.domain).mesh.gluing.inner)
        return set(map(self.domain.side, outer.tolist()))

    def in_words(self, side: Side) -> str:
        """A side for a message, by its name if it has one."""
        names = names_of_sides(self.domain, self.names.items())
        named = (f"the side {excerpt(name)}" for name, sides in names.items() if side in sides)
        return next(named, self.domain.words(self.domain.number(side)))

    def _side_of_patch(self, number: int) -> Side:
        """A side of the only patch, with a warning if the file numbers its boundaries otherwise."""
        if number > 2 * self.domain.dim:
            raise InputError(f"they are numbered 1 to {2 * self.domain.dim}, not {number}")
        boundary = self.boundaries[number - 1] if number <= len(self.boundaries) else ()
        if self.boundaries and boundary != ((1, number),):
            other = "the file numbers its boundaries otherwise"
            if boundary:
                other += f": its boundary {number} has the sides {[side for _, side in boundary]}"
            message = f"{number} in `sides` is side {number} of the patch, but {other}"
            warnings.warn(message, stacklevel=2)
        return 1, number

    def _boundary(self, number: int) -> tuple[Side, ...]:
        """The sides of the file's boundary with this number, or else with this name."""
        namesake = self.names.get(str(number))
        if number > len(self.boundaries):
            if namesake is not None:
                return namesake
            raise InputError(
                f"there is no boundary {number}: the geometry defines {len(self.boundaries)}; "
                "name a side as in [[patch, side]], with both pairs of brackets"
            )
        if namesake not in (None, self.boundaries[number - 1]):
            warnings.warn(
                f"{number} in `sides` is the file's boundary number {number}, counted from its "
                f"first, and not the one that it names '{number}'",
                stacklevel=2,
            )
        return self.boundaries[number - 1]

    def _sides_of(self, entry: int | str | Side) -> Iterable[Side]:
        names = names_of_sides(self.domain, self.names.items())
        if isinstance(entry, tuple):
            return [entry]
        if isinstance(entry, str) and fold(entry) == "all" and "all" not in map(fold, names):
            return self.outer_sides()
        if isinstance(entry, str) or self.numbers == "nothing":
            return named_sides(names, str(entry))
        return [self._side_of_patch(entry)] if self.numbers == "sides" else self._boundary(entry)

    def sides(self, entries: Iterable[int | str | Side]) -> set[Side]:
        """The sides that the entries of a key `sides` name."""
        return {check_side(self.domain, s) for entry in entries for s in self._sides_of(entry)}
