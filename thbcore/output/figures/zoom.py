"""The part of a mesh that a zoom shows, and the frame and the marks that tie it to the whole."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import ConnectionPatch, Rectangle
from numpy.typing import ArrayLike

from thbcore.adaptivity.spline import Spline
from thbcore.output.figures import fields, style
from thbcore.output.figures.cuts import Plane, section
from thbcore.output.figures.scene import projected
from thbcore.output.figures.surface import View, boundary_lines, is_embedded, surface_of, view_of
from thbcore.output.figures.window import Window, point_of, window_of
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import InputError, at

FRAME = style.COLOURS[1]  # the colour of the window's mark and of the zoom's frame
INSET = 0.42  # the side of an inset, as a share of its axes
# The finest levels fill a zoom, so even their colour must be light enough for lines to show.
PALE = ListedColormap(matplotlib.colormaps["YlGnBu"](np.linspace(0, 0.55, 256)))


class Picture(NamedTuple):
    """A mesh on the page."""

    polygons: Floats  # [polygons, corners, 2]
    elements: Ints  # [polygons] the element of each
    lines: Floats  # [lines, points, 2] a plane domain's boundary, or else the edges of the elements
    is_tiled: bool = False  # whether the polygons are only parts of elements
    view: View | None = None  # of a surface or a curve


def _nearest(spline: Spline, centre: ArrayLike) -> tuple[Floats, Ints]:
    """The point of a surface or a curve that a user's centre stands for, and its element [1]."""
    point = point_of(centre, spline.problem.space_dim)
    with at("centre"):
        parameters, patch = spline.parameters(point), spline.patch_of(point)
    return spline.position(parameters, patch=patch)[0], spline.mesh.locate(parameters, patch)[0]


def _seen(spline: Spline, view: View) -> Picture:
    """The picture of the mesh of a surface or a curve."""
    surface = surface_of(spline, view)
    assert surface.edges
    lines = np.vstack([surface.edges.lines, surface.edges.rim])
    return Picture(surface.outlines(), surface.elements, lines, True, view)


def picture_of(spline: Spline, plane: Plane | None, centre: ArrayLike | None = None) -> Picture:
    """The picture of a spline's mesh, or of its section with a plane.

    A surface turns the `centre` of a zoom to the viewer.
    """
    if plane:
        cut = section(spline, plane)
        return Picture(cut.tiles, cut.elements, cut.lines, True)
    if is_embedded(spline):
        elements = None if centre is None else _nearest(spline, centre)[1]
        return _seen(spline, view_of(spline, elements))
    dim, no_lines = spline.mesh.dim, np.empty((0, 2, 2))
    if dim == 1:
        return Picture(fields.level_bars(spline), np.arange(len(spline.mesh)), no_lines)
    surface = surface_of(spline)
    boundary = np.reshape(boundary_lines(spline), (-1, 9, 2)) if dim == 2 else no_lines
    return Picture(surface.outlines(), surface.elements, boundary)


def zoomed(
    spline: Spline, whole: Picture, zoom: float, centre: ArrayLike | None
) -> tuple[Window, Picture]:
    """The window of a zoom, and the part of a picture in it, measured from the window's centre."""
    if whole.view and centre is not None:
        centre = projected(_nearest(spline, centre)[0], whole.view.direction)[:2]
    # The band of a curve does not count for the size of its elements, and is not magnified.
    curve = whole.view if spline.mesh.dim == 1 else None
    polygons, elements, *_ = _seen(spline, replace(curve, band=0)) if curve else whole
    places = polygons[..., : spline.problem.space_dim]
    window = window_of(places, elements, spline.mesh.level[elements], zoom, centre, not curve)
    if curve:
        whole = _seen(spline, replace(curve, band=2 * curve.band / window.factor))
    polygons, elements, lines, *_ = whole
    near = window.meets(polygons)
    polygons, elements = window.clipped(polygons[near]), elements[near]
    # The box around a slanted element may reach into the window although the element does not.
    if not (seen := replace(window, centre=0 * window.centre).meets(polygons)).any():
        raise InputError("centre: the window there misses the domain")
    lines = window.shifted(lines[window.meets(lines)])
    return window, Picture(polygons[seen], elements[seen], lines, whole.is_tiled)


def number(value: float) -> str:
    """A positive number with up to three digits, such as 400 or 2.5·10⁻⁹."""
    if 1e-3 <= value < 1e4:
        return f"{float(f'{value:.3g}'):g}"
    digits, power = f"{value:.2e}".split("e")
    return rf"${float(digits):g}{{\cdot}}10^{{{int(power)}}}$".replace(r"$1{\cdot}", "$")


def frame(axes: Axes, panel: Axes, window: Window, corners: Sequence[tuple[int, int]]) -> None:
    """Limit a panel to the window, mark that on the whole mesh, and join them at some corners.

    A window that is too small to be seen is marked by a ring, which claims no size.
    """
    half, is_1d, is_tiny = window.width / 2, len(window.centre) == 1, window.factor > 50
    panel.set(xlim=(-half, half), xticks=[])
    if not is_1d:
        panel.set(ylim=(-half, half), yticks=[])
    panel.spines[:].set(color=FRAME, linewidth=1)
    box = np.column_stack([panel.get_xlim(), panel.get_ylim()]) - window.shifted(np.zeros(2))
    look: dict[str, Any] = {"color": FRAME, "zorder": 4, "clip_on": False, "in_layout": False}
    if is_ring := is_tiny and not is_1d:
        axes.plot(
            *window.centre, "o", ms=8, mfc="none", mew=1.2, scalex=False, scaley=False, **look
        )
    else:
        (left, bottom), (width, height) = box[0], box[1] - box[0]
        axes.add_artist(Rectangle((left, bottom), width, height, fill=False, lw=1.2, **look))
    for i, j in corners:
        ends = (box[i, 0], box[j, 1]), (i, j), axes.transData, panel.transAxes
        axes.add_artist(ConnectionPatch(*ends, shrinkA=4 if is_ring else 0, lw=0.6, **look))


def inset_for(axes: Axes, whole: Picture, window: Window) -> Axes:
    """An empty inset, in the corner of the axes where it hides the least of a picture."""
    places = axes.transLimits.transform(whole.polygons.mean(axis=1))
    marks = axes.transLimits.transform(whole.polygons[window.meets(whole.polygons)].mean(axis=1))

    def hidden(corner: tuple[int, int]) -> list[int]:
        return [(abs(x - corner).max(axis=1) < INSET + 0.04).sum() for x in (marks, places)]

    i, j = min([(1, 1), (0, 1), (1, 0), (0, 0)], key=hidden)
    left, bottom = (0.98 - INSET if end else 0.02 for end in (i, j))
    return axes.inset_axes((left, bottom, INSET, INSET), anchor=(i, j))


def finish_inset(axes: Axes, inset: Axes, window: Window) -> None:
    """Frame an inset that is drawn, and write the window's width into it."""
    i, j = map(int, inset.get_anchor())
    frame(axes, inset, window, [(i, 1 - j), (1 - i, j)])
    inset.set_aspect("auto" if len(window.centre) == 1 else "equal")
    inset.yaxis.set_ticks_position("left" if i else "right")
    inset.tick_params(labelsize="small")
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    # Outside the inset the label would hide more of the mesh, such as a slit.
    place: dict[str, Any] = {"transform": inset.transAxes, "ha": "right", "va": "top"}
    inset.text(0.97, 0.97, f"width {number(window.width)}", size="small", bbox=box, **place)
