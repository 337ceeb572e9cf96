"""Drawing a mesh, a spline or a history onto matplotlib axes that the user supplies.

These functions leave matplotlib's settings alone, and pass further keyword arguments on to the
artist that they create and return.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.spline import Spline
from thbcore.expressions.values import choose
from thbcore.output.figures.cuts import Plane, section
from thbcore.output.figures.fields import curve_of
from thbcore.output.figures.quantities import OWN, quantities
from thbcore.output.figures.style import literal, logarithmic
from thbcore.output.figures.surface import surface_of
from thbcore.output.figures.triangles import Slope, add_triangles, final_slope
from thbcore.output.figures.zoom import PALE, Picture, finish_inset, inset_for, picture_of, zoomed
from thbcore.runs.storage.reader import Run
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError, excerpt

_SEAMLESS: dict[str, Any] = {"edgecolor": "face", "linewidth": 0.2}  # no gaps show between tiles


def _add_polygons(
    axes: Axes, polygons: Floats, values: Floats, style: dict[str, Any]
) -> PolyCollection:
    """Add polygons [n, corners, 2] to axes with equal scales, coloured by `values` [n]."""
    axes.add_collection(collection := PolyCollection(list(polygons), array=values, **style))
    axes.autoscale_view()
    axes.set_aspect("equal")
    return collection


def draw_mesh(
    axes: Axes,
    case: Case,
    mesh: Mesh,
    values: ArrayLike | None = None,
    *,
    cut: str | None = None,
    zoom: float = False,
    centre: ArrayLike | None = None,
    **style: Any,
) -> Artist:
    """Draw the elements of a mesh. On an interval, each is a bar at the height of its level.

    A surface or a curve in space is projected, with its finest part towards the viewer.

    Args:
        axes: matplotlib axes.
        case: gives the geometry.
        mesh: a mesh of that case.
        values: [elements] what the colours show; by default the level.
        cut: for a solid, the plane to draw, such as "z = 0.5".
        zoom: True adds an inset that magnifies the finest elements. A number is the size of the
            mesh over that of the inset's window. A solid needs a `cut`.
        centre: the point of the picture to magnify, in place of the finest elements. On a surface
            or a curve, it has the coordinates of the space.
        **style: keywords of matplotlib's `PolyCollection`, such as `cmap`.

    Returns:
        The artist, which can be passed to `colorbar`. An inset is `axes.child_axes[-1]`.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import thbcore
        >>> case = thbcore.make_case(problem="lshape")
        >>> solution = thbcore.solve(case, thbcore.first_mesh(case))
        >>> axes = Figure().subplots()
        >>> artist = thbcore.draw_mesh(axes, case, solution.mesh, thbcore.estimate(solution))
        >>> bar = axes.figure.colorbar(artist, label="indicator")
        >>> axes.figure.savefig("mesh.png")
    """
    space = Space(mesh)
    spline = Spline(case, space, np.zeros(len(space)))
    colours = np.asarray(mesh.level if values is None else values, dtype=float)
    if colours.shape != (len(mesh),):
        raise InputError(f"give one value for each of the {len(mesh)} elements")
    is_zoomed = bool(zoom) or centre is not None
    if is_zoomed and mesh.dim == 3 and cut is None:
        raise InputError('zoom: a solid needs a plane, such as cut="z = 0.5"')
    style = {"edgecolor": "0.15", "linewidth": 0.3, "cmap": PALE if is_zoomed else "YlGnBu"} | style
    edges: dict[str, Any] = {name: style.pop(name) for name in ("edgecolor", "linewidth")}

    def draw(target: Axes, picture: Picture) -> PolyCollection:
        """Draw the mesh or a part of it. A zoom needs the boundary, or a slit would not show."""
        if picture.is_tiled or is_zoomed:
            thick = {"linewidth": 3 * np.max(edges["linewidth"])}
            look = edges if picture.is_tiled else edges | thick
            target.add_collection(LineCollection(list(picture.lines), zorder=2, **look))
        seams = _SEAMLESS if cut else _SEAMLESS | {"linewidth": 0.6}
        look = (seams if picture.is_tiled else edges) | style
        drawn = _add_polygons(target, picture.polygons, colours[picture.elements], look)
        target.set_aspect("equal" if spline.problem.space_dim > 1 else "auto")
        return drawn

    whole = picture_of(spline, None if cut is None else Plane.parsed(cut), centre)
    if not is_zoomed:
        return draw(axes, whole)
    window, part = zoomed(spline, whole, zoom or True, centre)
    artist = draw(axes, whole)
    artist.autoscale_None()
    style |= {"norm": artist.norm}  # so that one colour bar serves both
    draw(inset := inset_for(axes, whole, window), part)
    finish_inset(axes, inset, window)
    return artist


def draw_spline(
    axes: Axes, spline: Spline, *, cut: str | None = None, field: str | None = None, **style: Any
) -> Artist:
    """Draw the values of a spline as colours on its domain, or on an interval as a graph.

    Args:
        axes: matplotlib axes.
        spline: the function. If it has several components, its length is drawn.
        cut: for a solid, the plane to draw, such as "z = 0.5".
        field: a field of the equation to draw in its place, or one entry of it, such as
            "von_mises", "stress_xy" or "displacement_x". A vector or a matrix shows its size.
        **style: keywords of matplotlib's `PolyCollection`, or on an interval of `plot`.

    Returns:
        The artist. Unless it is a graph, it can be passed to `colorbar`.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import thbcore
        >>> case = thbcore.make_case(problem="lshape")
        >>> axes = Figure().subplots()
        >>> artist = thbcore.draw_spline(axes, thbcore.solve(case, thbcore.first_mesh(case)))
        >>> axes.figure.savefig("solution.png")
    """
    known = {} if field is None else quantities(spline)
    shown = OWN if field is None else known[choose(field, known, "field")]
    if cut is not None:
        found = section(spline, Plane.parsed(cut), shown)
        return _add_polygons(axes, found.tiles, found.values, _SEAMLESS | style)
    if spline.problem.space_dim > 1:
        corners, values, _ = surface_of(spline, shown=shown).tiles()
        return _add_polygons(axes, corners, values, _SEAMLESS | style)
    x, y = (np.insert(array, 9, np.nan, axis=1).ravel() for array in curve_of(spline, shown)[:2])
    return axes.plot(x, y, **style)[0]


def _histories(given: Any) -> list[tuple[str, pd.DataFrame]]:
    """The history of each run, with a label. A data frame may hold several, one after the other."""
    if isinstance(given, Run):
        return [(given.path.stem, given.history())]
    if isinstance(given, list | tuple):
        return [pair for one in given for pair in _histories(one)]
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"expected a run, a data frame or a list of these, not {excerpt(given)}")
    if "run" in given and len(given):
        # A run that several studies share is listed for each of them.
        given = given.drop_duplicates(["run", "iteration"]) if "iteration" in given else given
        frames = (frame for _, frame in given.groupby("run", sort=False))
        return [(f.iloc[0].dropna().get("grid", f.run.iloc[0]), f) for f in frames]
    if "iteration" in given and given.iteration.duplicated().any():
        starts = (given.iteration == 0).cumsum().to_numpy()
        return [("", frame) for _, frame in given.groupby(starts)]
    return [("", given)]


def draw_history(
    axes: Axes,
    history: Run | pd.DataFrame | Sequence[Run | pd.DataFrame],
    y: str = "error",
    x: str = "dofs",
    **style: Any,
) -> Artist:
    """Plot one column of a run's history against another.

    Both axes are logarithmic, except an x that counts iterations or levels.

    Args:
        axes: matplotlib axes.
        history: a `Run`, or a data frame. Several runs, in a list or in one data frame, get a line
            each, with a label for a legend.
        y: the column on the vertical axis.
        x: the column on the horizontal axis.
        **style: keywords of matplotlib's `plot`, such as `label`.

    Returns:
        The line, or the last of several.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine", stop={"max_iterations": 3})
        >>> axes = Figure().subplots()
        >>> line = thbcore.draw_history(axes, thbcore.run(case, "sine.h5"), y="estimator")
        >>> len(line.get_xdata())
        3
    """
    histories, label = _histories(history), style.pop("label", None)
    if not histories:
        raise InputError("there is no run to draw")
    for words, frame in histories:
        for name in (name for name in (x, y) if name not in frame):
            raise InputError(f"the history has no column {excerpt(name)}")
        several = len(histories) > 1
        text = ", ".join(filter(None, [label, literal(str(words))])) if several else label
        look: dict[str, Any] = {"marker": ".", "label": text} | style
        (line,) = axes.plot(frame[x], frame[y], **look)
    logarithmic(axes, "y" if x in ("iteration", "levels") else "xy")
    axes.set(xlabel=x, ylabel=y)
    return line


def draw_slope(axes: Axes, rate: float, line: Line2D | None = None) -> Artist:
    """Draw a triangle that shows a rate, beside a curve.

    Call it when all curves and limits are set.

    Args:
        axes: matplotlib axes, both logarithmic.
        rate: the size of the slope. The triangle falls or rises as the curve does.
        line: the curve; by default the one whose own slope is nearest to the rate.

    Returns:
        The artist of the triangle.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import thbcore
        >>> axes = Figure().subplots()
        >>> lines = axes.loglog([10, 100, 1000], [1, 0.1, 0.01])
        >>> triangle = thbcore.draw_slope(axes, 1)
    """
    if not axes.get_xscale() == axes.get_yscale() == "log" or not 0 < abs(rate) < np.inf:
        raise InputError("a slope needs two logarithmic axes, and a rate other than 0")
    slopes = {one: final_slope(one) for one in ([line] if line else axes.lines)}
    lines = [one for one in slopes if np.isfinite(slopes[one])]
    lines.sort(key=lambda one: abs(abs(slopes[one]) - abs(rate)))
    # Curves with about the same slope serve as well, in case there is no room beside the first.
    alike = [one for one in lines if abs(slopes[one] - slopes[lines[0]]) < 0.1 * abs(rate)]
    if not (triangles := add_triangles([(axes, [Slope(abs(rate), alike)])])):
        raise InputError("there is no curve with room for a triangle beside it")
    return triangles[0]
