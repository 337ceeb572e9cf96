"""Drawing a mesh, a spline or a history onto matplotlib axes that the user supplies.

These functions leave matplotlib's settings alone, and pass further keyword arguments on to the
artist that they create and return.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from numpy.typing import ArrayLike

from thbcore.discretization.spline import Spline
from thbcore.figures.style import logarithmic
from thbcore.figures.surface import surface_of
from thbcore.problem.case import Case
from thbcore.quadrature.pieces import Pieces, lattice
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.storage.reader import Run
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError, excerpt


def _add_polygons(
    axes: Axes, polygons: Floats, values: Floats, dim: int, style: dict[str, Any]
) -> Artist:
    """Add polygons [n, corners, 2] to the axes, coloured by `values` [n]."""
    collection = PolyCollection(list(polygons), array=values, **style)
    axes.add_collection(collection)
    axes.autoscale_view()
    axes.set_aspect("equal" if dim > 1 else "auto")
    return collection


def draw_mesh(
    axes: Axes, case: Case, mesh: Mesh, values: ArrayLike | None = None, **style: Any
) -> Artist:
    """Draw the elements of a mesh, coloured by `values` [elements] or else by their level.

    In one dimension, each element is a bar at the height of its level. The artist that is returned
    can be passed to `colorbar`.
    """
    space = Space(mesh)
    spline = Spline(case, space, np.zeros(len(space)))
    colours = np.asarray(mesh.level if values is None else values, dtype=float)
    if colours.shape != (len(mesh),):
        raise InputError(f"give one value for each of the {len(mesh)} elements")
    style = {"edgecolor": "0.15", "linewidth": 0.3, "cmap": "YlGnBu"} | style
    if mesh.dim > 1:
        surface = surface_of(spline)
        return _add_polygons(axes, surface.outlines(), colours[surface.elements], mesh.dim, style)
    ends = spline.on(Pieces.whole(lattice((2,)), len(mesh)))[0].points()[0]
    bars = np.stack([ends[[0, 1, 1, 0]], mesh.level + np.array([[-0.4], [-0.4], [0.4], [0.4]])]).T
    return _add_polygons(axes, bars, colours, 1, style)


def draw_spline(axes: Axes, spline: Spline, **style: Any) -> Artist:
    """Draw the values of a spline as colours on its domain, or in one dimension as a curve."""
    if spline.mesh.dim > 1:
        style = {"edgecolor": "face", "linewidth": 0.2} | style
        return _add_polygons(axes, *surface_of(spline).tiles(), spline.mesh.dim, style)
    frame, values, _ = spline.on(Pieces.whole(lattice((9,)), len(spline.mesh)))
    x, y = (
        np.pad(v.T, [(0, 0), (0, 1)], constant_values=np.nan) for v in (frame.points()[0], values)
    )
    return axes.plot(x.ravel(), y.ravel(), **style)[0]


def draw_history(
    axes: Axes, history: Run | pd.DataFrame, y: str = "error", x: str = "dofs", **style: Any
) -> Artist:
    """Plot the column `y` of a run's history against the column `x`.

    Both axes are logarithmic, except an x axis that counts iterations or levels.
    """
    frame = history.history() if isinstance(history, Run) else history
    for name in (name for name in (x, y) if name not in frame):
        raise InputError(f"the history has no column {excerpt(name)}")
    style.setdefault("marker", ".")
    (line,) = axes.plot(frame[x], frame[y], **style)
    logarithmic(axes, "y" if x in ("iteration", "levels") else "xy")
    axes.set(xlabel=x, ylabel=y)
    return line
