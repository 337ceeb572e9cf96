"""The description of a domain as a case file gives it: its patches, and the sides that are glued.

A *patch* is the image of a box of parameters under one spline map. Two sides are *glued* if the
solution is continuous across them. These classes are plain, hashable data.
"""

from dataclasses import dataclass, replace

from thbcore.support.arrays import Floats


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


Side = tuple[int, int]
"""A patch and one of its sides, both counted from 1."""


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
        """The number of space dimensions."""
        return len(self.patches[0].degree)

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
