"""The figure of a mesh with a zoom beside it. Make it within `style.print_style`."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from thbcore.adaptivity.spline import Spline
from thbcore.output.figures import fields, style
from thbcore.output.figures.cuts import Plane
from thbcore.output.figures.overview import iteration_heading
from thbcore.output.figures.quantities import centres_of
from thbcore.output.figures.saving import as_data
from thbcore.output.figures.zoom import PALE, Picture, frame, number, picture_of, zoomed
from thbcore.runs.storage.reader import Run


def _finest_plane(spline: Spline) -> Plane:
    """The plane of constant z through the middle of one of the finest elements of a solid."""
    finest = np.flatnonzero(spline.mesh.level == spline.mesh.levels - 1)
    z = np.sort(spline.on(centres_of(spline)[finest])[0].points()[2, 0])[len(finest) // 2]
    return replace(Plane.level(z), offset=float(z))


def _draw(axes: Axes, picture: Picture, colours: Any, name: str) -> None:
    """Draw a picture for print. Many elements get thin lines, or they would merge to a blot."""
    polygons, _, lines, is_tiled, _ = picture
    if is_tiled:
        fields.draw_polygons(axes, polygons, colours, colours, 0.3)
    else:
        width = np.clip(10 / np.sqrt(len(polygons)), 0.05, 0.35)
        fields.draw_polygons(axes, polygons, colours, "black", width, name)
    if len(lines):
        drawn = LineCollection(list(lines), color="black", linewidth=0.25 if is_tiled else 0.9)
        as_data(drawn, name if is_tiled else f"{name} boundary", "x", "y")
        axes.add_collection(drawn, autolim=False)


def zoom_figure(
    run: Run,
    iteration: int,
    zoom: float = True,
    centre: ArrayLike | None = None,
    plane: Plane | None = None,
) -> Figure:
    """A figure of an iteration's mesh, and beside it a zoom that is coloured by level.

    A solid is cut by `plane`, by default at the z of one of its finest elements.
    """
    k = run.number(iteration)
    spline, dim = run.solution(k), run.case.problem.domain.space_dim
    plane = plane or (_finest_plane(spline) if run.case.dim == 3 else None)
    whole = picture_of(spline, plane, centre)
    window, part = zoomed(spline, whole, zoom, centre)
    levels = spline.mesh.level[part.elements]
    steps = np.arange(levels.min(), levels.max() + 2) - 0.5
    present = np.unique(levels)  # without the closure, most levels between these may be missing
    shades = np.interp(steps[1:] - 0.5, present, np.linspace(0.1, 1, len(present)))
    palette = ListedColormap(PALE(shades))
    scale = ScalarMappable(BoundaryNorm(steps, palette.N), palette)

    figure = Figure((style.TEXT_WIDTH, 3.75))
    margins = {"left": 0.085, "right": 0.905, "bottom": 0.11, "top": 0.82, "wspace": 0.17}
    axes, panel = figure.subplots(1, 2, gridspec_kw=margins)
    _draw(axes, whole, "0.95", "mesh")
    _draw(panel, part, scale.to_rgba(levels), "zoom")
    if dim == 1:
        for one in (axes, panel):
            one.set(aspect="auto", ylabel=r"level $\ell$")
            one.locator_params(axis="y", integer=True, min_n_ticks=1)
        panel.yaxis.set(ticks_position="right", label_position="right")
        axes.set_xlabel("$x$")
    else:
        x, y = plane.axes[1] if plane else ("$x$", "$y$")
        axes.set(xlabel=x, ylabel=y)
        axes.locator_params(nbins=5)
        if run.case.dim == 1:  # the window is centred on the curve, and must not reach the title
            axes.margins(0.13)
        fields.add_colour_bar(panel, scale)
        panel.child_axes[0].set_ylabel(r"level $\ell$")
    frame(axes, panel, window, [(0, 0), (0, 1)])
    view = f" at {style.literal(plane.text)}" if plane else ", a slice" if dim > 3 else ""
    axes.set_title("mesh" + view)
    panel.set_title(f"zoom × {number(window.factor)}")
    digits = 3 - int(np.floor(np.log10(window.width * window.factor)))
    point = window.centre
    if whole.view and whole.view.direction is not None:  # whose page coordinates would mean nothing
        axes.set_axis_off()
        fields.draw_coordinate_arrows(axes, whole.view.direction, 0.14, outside=True)
        middle = part.elements[[abs(part.polygons.mean(axis=1)).max(axis=1).argmin()]]
        point = spline.on(centres_of(spline)[middle])[0].points().ravel()
        point = point if centre is None else np.ravel(centre).astype(float)
    place = ", ".join(f"{x + 0:g}" for x in point.round(digits)).replace("-", "−")
    place = f"({place})" if dim > 1 else f"$x$ = {place}"
    panel.set_xlabel(f"a window of width {number(window.width)} near {place}")
    figure.suptitle(iteration_heading(run, k), size=9)
    return figure
