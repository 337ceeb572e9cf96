"""Ways to bend a flat domain in space that keep all lengths, and so the problem on it."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

RADIUS = 3
DEGREE = 8  # such a polynomial follows the circle by its arc length, to round-off


@dataclass
class Bending:
    """A map from the flat coordinates to one more, which is the last. It changes only one axis.

    Attributes:
        back: the flat coordinate of a point on the bent domain, and `tangent` a vector whose
            tangential part is its direction. Both are formulas of the new coordinates A and H.
    """

    axis: int
    forward: object
    back: str
    tangent: tuple[str, str]
    degree: int = 0  # that a patch needs; 0 if its own will do

    def points(self, flat):
        bent = np.column_stack([flat, np.zeros(len(flat))])
        bent[:, self.axis], bent[:, -1] = self.forward(bent[:, self.axis].copy())
        return bent

    def patch(self, patch):
        """The bent patch. For a `degree`, the flat one must be linear in each parameter."""
        flat = np.array(patch["control_points"], dtype=float)
        if not self.degree:
            return patch | {"control_points": self.points(flat)}
        breaks = [np.unique(t) for t in patch["knots"]]
        grid = flat.reshape(*map(len, breaks), -1, order="F")
        shares = (1 - np.cos(np.pi * np.arange(self.degree) / self.degree)) / 2
        knots = [np.r_[t[0], np.repeat(t, self.degree), t[-1]] for t in breaks]
        nodes = [
            np.r_[(t[:-1, None] + np.diff(t)[:, None] * shares).ravel(), t[-1]] for t in breaks
        ]
        for k, (t, at) in enumerate(zip(patch["knots"], nodes, strict=True)):
            grid = BSpline(t, grid, 1, axis=k)(at)
        grid = self.points(grid.reshape(-1, grid.shape[-1])).reshape(*grid.shape[:-1], -1)
        for k, (t, at) in enumerate(zip(knots, nodes, strict=True)):
            inverse = np.linalg.inv(BSpline.design_matrix(at, t, self.degree).toarray())
            # Sides along which a coordinate is constant must stay exactly so.
            rows = np.moveaxis(grid, k, 0)
            points = rows[0] + np.tensordot(inverse, rows - rows[0], 1)
            points[:: self.degree] = rows[:: self.degree]
            grid = np.moveaxis(points, 0, k)
        points = grid.reshape(-1, grid.shape[-1], order="F")
        return {"degree": [self.degree] * len(knots), "knots": knots, "control_points": points}


def rolled(axis=0):
    """Onto a cylinder or a circle."""

    def forward(t):
        return RADIUS * np.sin(t / RADIUS), 2 * RADIUS * np.sin(t / RADIUS / 2) ** 2

    tangent = f"(1 - H/{RADIUS})", f"(A/{RADIUS})"
    return Bending(axis, forward, f"({RADIUS}*atan2(A, {RADIUS} - H))", tangent, DEGREE)


def folded(axis, place, angle):
    """Upwards by an angle, beyond a place on one axis. A knot line must lie there, or nothing."""

    def forward(t):
        beyond = np.maximum(t - place, 0)
        return t - beyond + beyond * np.cos(angle), beyond * np.sin(angle)

    slope = float(np.tan(angle / 2))
    return Bending(axis, forward, f"(A + {slope}*H)", ("1", str(slope)))
