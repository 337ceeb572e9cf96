"""Patches and domains, as a case states them."""

from dataclasses import dataclass, replace

from thbcore.support.arrays import Floats


@dataclass(frozen=True)
class Patch:
    """A B-spline, NURBS or THB map. Points are not weighted; the first index runs fastest.

    A row of `boxes` holds a level, then the low and the high corner in cells of that level.
    """

    degree: tuple[int, ...]
    knots: tuple[tuple[float, ...], ...]
    control_points: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...] | None = None
    boxes: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def box(cls, dim: int) -> "Patch":
        """The unit cube."""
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
    """Patches, of which exactly the listed sides are glued.

    `walls` are sides that are meant as boundary, however close another side is.
    """

    patches: tuple[Patch, ...]
    interfaces: tuple[tuple[Side, Side], ...] = ()
    walls: tuple[Side, ...] = ()

    @classmethod
    def of(cls, geometry: "Patch | Domain") -> "Domain":
        """A patch is the domain without an interface."""
        return geometry if isinstance(geometry, Domain) else cls((geometry,))

    @property
    def dim(self) -> int:
        """The dimension."""
        return len(self.patches[0].degree)

    def number(self, side: Side | int) -> int:
        """A side as it is counted from 0 through all patches. A bare number is on the first."""
        patch, own = (1, side) if isinstance(side, int) else side
        return 2 * self.dim * (patch - 1) + own - 1

    def side(self, number: int) -> Side:
        """The inverse of `number`."""
        patch, own = divmod(int(number), 2 * self.dim)
        return patch + 1, own + 1

    def words(self, number: int) -> str:
        """A side, for a message."""
        patch, own = self.side(number)
        return f"side {own} of patch {patch}"
