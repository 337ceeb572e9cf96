"""A patch, as a case states it."""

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
