"""Drawing the levels of a mesh, a solution and indicators as colours on a domain."""

from dataclasses import replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection, LineCollection, PathCollection, PolyCollection
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize, to_rgba_array
from matplotlib.path import Path as Outline
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from thbcore.adaptivity.spline import Spline
from thbcore.output.figures import style
from thbcore.output.figures.cuts import Plane, Section, section
from thbcore.output.figures.quantities import OWN, Quantity, centres_of, magnification
from thbcore.output.figures.saving import as_data
from thbcore.output.figures.scene import camera_of
from thbcore.output.figures.surface import Surface, View, boundary_lines, surface_of, view_of
from thbcore.splines.quadrature.pieces import Pieces, lattice
from thbcore.support.arrays import Floats, Ints

MOST_PATHS = 1200  # polygons that would need more vector paths than this are rasterised
PEAKS = 0.002  # the share of a picture's area whose values may lie beyond an end of the colours
LEVELS, INDICATORS = "mesh by level", r"indicators $\varepsilon(Q)$"  # the titles of two panels


def draw_polygons(
    axes: Axes,
    polygons: Floats,
    colours: Any,
    edges: Any = "0.15",
    width: Any = 0.4,
    name: str = "",
) -> None:
    """Fill polygons [n, corners, 2], in their order, on axes with equal scales.

    The fill `colours`, the colours of the `edges` and the line `width` in points are each given
    once or per polygon. With a `name`, the polygons are exported with the figure's data.
    """
    colours, edges = (np.resize(to_rgba_array(c), (len(polygons), 4)) for c in (colours, edges))
    looks = np.column_stack([colours, edges, np.broadcast_to(width, len(polygons))])
    # Consecutive polygons that look alike become one path, since the cost of a PDF grows with its
    # number of paths.
    starts = np.flatnonzero(np.append(True, (looks[1:] != looks[:-1]).any(axis=1)))
    collection: Collection
    if len(starts) > MOST_PATHS:
        collection = PolyCollection(polygons, rasterized=True)  # type: ignore[arg-type]
    else:
        parts, looks = np.split(polygons, starts[1:]), looks[starts]
        collection = PathCollection(list(map(Outline.make_compound_path_from_polys, parts)))
    collection.set(facecolor=looks[:, :4], edgecolor=looks[:, 4:8], linewidth=looks[:, 8])
    if name:
        as_data(collection, name, "x", "y")
    axes.add_collection(collection, autolim=False)
    axes.update_datalim(polygons.reshape(-1, 2))
    axes.margins(0.01)
    axes.autoscale_view()
    axes.set_aspect("equal")


def edge_widths(outlines: Floats) -> Floats:
    """A line width in points for each of the element outlines [n, corners, 2].

    Small elements get thin lines, which would otherwise hide their colour. Sizes are rounded to
    powers of two, so that many elements share a width.
    """
    extent = np.ptp(outlines, axis=1).max(axis=1) / np.ptp(outlines, axis=(0, 1)).max()
    return np.minimum(0.4, 14 * 2 ** np.log2(extent + 1e-300).round())


def level_bars(spline: Spline) -> Floats:
    """For d = 1, each element as a bar at the height of its level, [elements, 4, 2]."""
    ends = spline.on(Pieces.whole(lattice((2,)), len(spline.mesh)))[0].points()[0]
    heights = spline.mesh.level + np.array([[-0.4], [-0.4], [0.4], [0.4]])
    return np.stack([ends[[0, 1, 1, 0]], heights]).T


def draw_levels(axes: Axes, spline: Spline, name: str) -> None:
    """Draw the `level_bars`, which are exported with the figure's data under `name`."""
    mesh, bars = spline.mesh, level_bars(spline)
    colours = matplotlib.colormaps["YlGnBu"](0.1 + 0.7 * mesh.level / max(mesh.levels - 1, 1))
    widths = np.minimum(0.4, 60 * np.ptp(bars[..., 0], axis=1) / np.ptp(bars[..., 0]))
    draw_polygons(axes, bars, colours, width=widths, name=name)
    axes.set(aspect="auto", xlabel="$x$", ylabel=r"level $\ell$")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def level_colours(levels: int) -> ScalarMappable:
    """The colours of the levels. The coarse ones cover most of a picture, so they get the most."""
    shades = np.log1p(np.arange(levels) / 3) / np.log1p(max(levels - 1, 1) / 3)
    palette = ListedColormap(matplotlib.colormaps["YlGnBu"](0.85 * shades))
    return ScalarMappable(BoundaryNorm(np.arange(levels + 1) - 0.5, levels), palette)


def value_colours(tiles: Floats, values: Floats, spline: Spline, shown: Quantity) -> ScalarMappable:
    """The colours of the values [tiles] that a quantity has on some tiles [tiles, corners, 2].

    If these hardly vary, the scale spans the whole field, since it would else magnify round-off.
    A derived field may have a pole, whose few large values would leave one colour for the rest. The
    scale then ends below them. An entry of such a field is red above 0 and blue below.
    """
    whole, known = shown.range_of(spline), np.nan_to_num(values)
    low, high = known.min(), known.max()
    if high - low <= (1e-6 if shown.field else 1e-9) * np.ptp(whole):
        low, high = whole
    elif shown.field:
        areas = np.ptp(tiles, axis=1).prod(axis=1)
        bulk = np.quantile(known, [PEAKS, 1 - PEAKS], weights=areas, method="inverted_cdf")
        if (spread := np.ptp(bulk)) > 0:
            low = bulk[0] if low < bulk[0] - spread else low
            high = bulk[1] if high > bulk[1] + spread else high
    if is_signed := bool(shown.field and shown.entry):
        low, high = -max(-low, high), max(-low, high)
    if high - low <= 1e-9 * abs(high):  # a constant, whose one colour is the middle of the scale
        low, high = low - (abs(low) or 1), high + (abs(high) or 1)
    scale = ScalarMappable(Normalize(low, high), "coolwarm" if is_signed else "viridis")
    scale.set_array(known if shown.field else None)  # for the arrows at the ends of its bar
    return scale


def span_hidden(scale: ScalarMappable, spline: Spline, shown: Quantity) -> None:
    """Widen a scale to the values on all of a surface, so that its bar tells of a hidden peak."""
    values = shown.on(spline, Pieces.whole(lattice((5,) * spline.mesh.dim), len(spline.mesh)))[1]
    low, high = scale.get_clim()
    scale.set_clim(np.nanmin(values, initial=low), np.nanmax(values, initial=high))


def indicator_colours(indicators: Floats) -> ScalarMappable:
    """The colours of indicators on a logarithmic scale, darkest for the largest."""
    positive = indicators[indicators > 0] if (indicators > 0).any() else np.ones(1)
    least = min(max(np.quantile(positive, 0.01), 1e-6 * positive.max()), positive.max() / 100)
    palette = matplotlib.colormaps["magma_r"].with_extremes(bad="white")
    return ScalarMappable(LogNorm(least, positive.max()), palette)


def add_colour_bar(axes: Axes, colours: ScalarMappable) -> None:
    """Add a colour bar to the right of some axes. It ends in an arrow if values lie beyond it."""
    values, (low, high), beyond = colours.get_array(), colours.get_clim(), "neither"
    if values is not None:
        ends = [["neither", "max"], ["min", "both"]]
        beyond = ends[int(values.min() < low)][int(values.max() > high)]
    whole = isinstance(colours.norm, BoundaryNorm)
    ticks = MaxNLocator(8, integer=True, min_n_ticks=1) if whole else None
    bar_axes = axes.inset_axes((1.04, 0, 0.045, 1))
    bar = axes.figure.colorbar(colours, cax=bar_axes, ticks=ticks, extend=beyond)
    bar.minorticks_off()
    if isinstance(bar.formatter, ScalarFormatter):  # long labels would leave the figure
        bar_axes.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
        bar_axes.yaxis.set_offset_position("left")


def draw_section(
    axes: Axes, cut: Section, plane: Plane, colours: Floats, edges: bool = False
) -> None:
    """Fill the tiles of a section with colours [tiles, 4]. `edges` adds those of the elements."""
    draw_polygons(axes, cut.tiles, colours, colours, 0.3)
    if edges:
        lengths = np.linalg.norm(np.diff(cut.lines, axis=1)[:, 0], axis=1)
        sizes = np.bincount(cut.line_elements, lengths)[cut.line_elements] / 4
        widths = np.minimum(0.4, 14 * sizes / np.ptp(cut.tiles, axis=(0, 1)).max())
        lines = LineCollection(list(cut.lines), color="0.15", linewidths=widths)
        as_data(lines, f"mesh {plane.text.replace('−', 'minus')}", "x", "y")
        axes.add_collection(lines)
    axes.set(xlabel=plane.axes[1][0], ylabel=plane.axes[1][1])


def draw_elements(axes: Axes, surface: Surface, colours: Floats, name: str = "") -> None:
    """Fill the quads of a surface or a curve with colours [quads, 3], and edge the elements."""
    assert surface.edges
    draw_polygons(axes, surface.outlines(), colours, colours, 0.3)
    lines, owners = surface.edges.lines, surface.elements[surface.edges.quads]
    # The sides of a band would make all its elements seem large, so the size is from the area.
    p = surface.points
    a, b = (p[:, -1, -1] - p[:, 0, 0]).T, (p[:, -1, 0] - p[:, 0, -1]).T
    areas = np.bincount(surface.elements, abs(a[0] * b[1] - a[1] * b[0]) / 2)[owners]
    widths = np.minimum(0.4, 14 * np.sqrt(areas) / np.ptp(p, axis=(0, 1, 2)).max())
    drawn = LineCollection(list(lines), color="0.15", linewidths=widths, capstyle="round")
    if name:
        as_data(drawn, name, "x", "y")
    axes.add_collection(drawn)


def draw_boundary(axes: Axes, spline: Spline, surface: Surface) -> None:
    """Outline a domain with d = 2. That also shows a slit, which no element edge does."""
    if spline.mesh.dim == 2:
        lines = list(surface.edges.rim) if surface.edges else boundary_lines(spline)
        look: dict[str, Any] = {"capstyle": "round"} if surface.edges else {}
        axes.add_collection(LineCollection(lines, color="black", linewidth=0.9, **look))


def draw_coordinate_arrows(
    axes: Axes, viewer: Floats, length: float = 0.08, outside: bool = False
) -> None:
    """Show the directions of x, y and z in the corner of the picture of a body in space.

    Args:
        viewer: [3] the direction from which it is seen.
        length: of the arrows, as a share of the axes.
        outside: whether they stand beside the axes, which the picture may fill.
    """
    box = (-0.6 * length, -0.4 * length, length, 1) if outside else (0, 0, length, length)
    corner, line = axes.inset_axes(box), {"arrowstyle": "<-", "shrinkB": 0}
    corner.set(aspect="equal", anchor="SW", xticks=[], yticks=[], frame_on=False)
    for name, (right, up) in zip("xyz", camera_of(viewer).T[:, :2], strict=True):
        corner.annotate(f"${name}$", (0, 0), (right, up), arrowprops=line, ha="center", va="center")


def draw_quantity(
    axes: Axes, spline: Spline, shown: Quantity = OWN, tiles: int = 6000, view: View | None = None
) -> tuple[ScalarMappable, str, float]:
    """Draw a quantity as colours on the domain. A displacement is drawn on the shape it gives.

    Only the boundary of several patches can be seen, where a scalar U is mostly 0. So they are cut,
    at the z of the element in whose middle |U| is largest.

    Returns:
        The scale of the colours, the plane of a cut or "", and the factor on a displacement or 0.
    """
    if spline.mesh.dim == 3 and spline.mesh.patches > 1 and len(spline.components) == 1:
        frame, values = OWN.on(spline, centres_of(spline))
        plane = Plane.level(frame.points()[2, 0, abs(values[0]).argmax()])
        cut = section(spline, plane, shown)
        scale = value_colours(cut.tiles, cut.values, spline, shown)
        draw_section(axes, cut, plane, np.asarray(scale.to_rgba(cut.values)))
        return scale, plane.text, 0.0
    factor = 0.0 if shown.field else magnification(spline)
    surface = surface_of(spline, replace(view or view_of(spline), deformation=factor), tiles, shown)
    corners, values, light = surface.tiles(across=tiles / 100)
    scale = value_colours(corners, values, spline, shown)
    if surface.edges and not shown.field:
        span_hidden(scale, spline, shown)
    colours = np.asarray(scale.to_rgba(values))[:, :3] * (1 if surface.edges else light[:, None])
    draw_polygons(axes, corners, colours, colours, 0.3)
    draw_boundary(axes, spline, surface)
    return scale, "", factor


def curve_of(spline: Spline, shown: Quantity = OWN) -> tuple[Floats, Floats, Ints]:
    """For d = 1, points x [elements, 9] from left to right, the values there, and the elements."""
    frame, values = shown.on(spline, Pieces.whole(lattice((9,)), len(spline.mesh)))
    x = frame.points()[0]
    x, values = (np.where(x[0] < x[-1], array, array[::-1]).T for array in (x, values))
    order = np.argsort(x[:, 0])
    return x[order], values[order], order


def draw_curve(axes: Axes, spline: Spline, shown: Quantity = OWN) -> None:
    """For d = 1, draw a quantity as a curve."""
    x, values, _ = curve_of(spline, shown)
    axes.plot(x.ravel(), values.ravel(), color=style.COLOURS[0])


class Painter:
    """Draws a mesh, and functions and indicators on it, each on its own axes."""

    def __init__(self, spline: Spline) -> None:
        self.spline, self.mesh = spline, spline.mesh
        self.is_interval = spline.problem.space_dim == 1
        if not self.is_interval:
            self.view = view_of(spline)
            self.surface = surface_of(spline, self.view, tiles=6000)
            self.outlines = self.surface.outlines()
            self.widths = edge_widths(self.outlines)

    def _finish(self, axes: Axes, title: str, scale: ScalarMappable, note: str = "") -> None:
        """Give a panel of colours its bar, its title, its axes, and a note below them."""
        solid = ", cut open" if self.mesh.patches == 1 else ", from outside"
        add_colour_bar(axes, scale)
        view = {1: "", 2: "", 3: solid}.get(self.mesh.dim, ", a slice")
        axes.set_title(title + view)
        if self.view.direction is None:
            axes.set_xlabel(f"$x$\n{note}".strip(), linespacing=1)
            axes.set_ylabel("$y$")
            return
        axes.set(xlabel=note, xticks=[], yticks=[], frame_on=False)
        if self.surface.edges:
            draw_coordinate_arrows(axes, self.view.direction, 0.15, outside=True)
        elif self.spline.components[1:]:  # whose directions matter
            draw_coordinate_arrows(axes, self.view.direction, 0.2)

    def levels(self, axes: Axes) -> None:
        """Draw the mesh, coloured by level."""
        if self.is_interval:
            draw_levels(axes, self.spline, "mesh")
            axes.set_title(LEVELS)
            return
        scale = level_colours(self.mesh.levels)
        colours = np.asarray(scale.to_rgba(self.mesh.level[self.surface.elements]))[:, :3]
        if self.surface.edges:
            draw_elements(axes, self.surface, colours, "mesh")
        else:
            draw_polygons(axes, self.outlines, colours, width=self.widths, name="mesh")
        draw_boundary(axes, self.spline, self.surface)
        self._finish(axes, LEVELS, scale)

    def function(self, spline: Spline, shown: Quantity, title: str, axes: Axes) -> None:
        """Draw a quantity of a spline on the mesh."""
        if self.is_interval:
            draw_curve(axes, spline, shown)
            axes.set(xlabel="$x$", title=title)
            return
        scale, plane, factor = draw_quantity(axes, spline, shown, view=self.view)
        if plane:
            add_colour_bar(axes, scale)
            axes.set_title(f"{title} at {plane}")
        else:
            at_rest = "black outline: at rest; " if self.mesh.dim == 2 else ""
            note = f"{at_rest}deformation drawn × {factor:g}" if factor else ""
            self._finish(axes, title, scale, note)

    def indicators(self, indicators: Floats, title: str, axes: Axes) -> None:
        """Draw a number for each element, on a logarithmic scale."""
        if np.isnan(indicators).all():
            axes.set_title(title)
            axes.text(0.5, 0.5, "left empty;\nthe run's notes say why", ha="center", va="center")
            axes.set_axis_off()
            return
        if self.is_interval:
            x, _, elements = curve_of(self.spline)
            steps = x[:, [0, -1]].ravel(), np.repeat(indicators[elements], 2)
            axes.plot(*steps, color=style.COLOURS[1])
            style.logarithmic(axes, "y")
            axes.set(xlabel="$x$", title=title)
            return
        # An edge in the element's own colour keeps tiny elements from fading. In a plane, the
        # largest indicators are drawn last, so that they show even if they are smaller than a dot.
        scale, shown = indicator_colours(indicators), indicators[self.surface.elements]
        order = np.argsort(shown) if self.view.direction is None else slice(None)
        colours = np.asarray(scale.to_rgba(shown))[order, :3]
        is_plain = (self.widths[order, None] < 0.3) | bool(self.surface.edges)
        edges = colours * np.where(is_plain, 1, 0.75)
        draw_polygons(axes, self.outlines[order], colours, edges, 0.3)
        draw_boundary(axes, self.spline, self.surface)
        self._finish(axes, title, scale)
