"""A patch, as a case states it."""

from dataclasses import dataclass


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
