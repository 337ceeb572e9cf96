"""The figure of one iteration of a run: its mesh, solution and indicators, and the run's history.

This is what `thbcore plot` draws. The module also has the functions that draw meshes for the other
figures.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection, PathCollection, PolyCollection
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline
from matplotlib.ticker import MaxNLocator

from thbcore.discretization.spline import Spline
from thbcore.figures import style
from thbcore.figures.data import as_data
from thbcore.figures.surface import surface_of
from thbcore.figures.triangles import add_triangles
from thbcore.problem.case import Case, per_direction
from thbcore.quadrature.pieces import Pieces, lattice
from thbcore.splines.mesh import Mesh
from thbcore.storage.reader import Run
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError

MOST_PATHS = 1200  # polygons that would need more vector paths than this are rasterised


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
    colours, edges = (
        np.broadcast_to(to_rgba_array(c), (len(polygons), 4)) for c in (colours, edges)
    )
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


def _add_colour_bar(
    axes: Axes, norm: Normalize, colours: Any, values: Floats, light: Floats, **bar: Any
) -> Floats:
    """Add a colour bar, and return the RGB colours [n, 3] of `values`, dimmed by `light` [n]."""
    mappable = ScalarMappable(norm, colours)
    bar_axes = axes.inset_axes((1.04, 0, 0.045, 1))
    axes.figure.colorbar(mappable, cax=bar_axes, **bar).minorticks_off()
    return np.asarray(mappable.to_rgba(values))[:, :3] * light[:, None]


def edge_widths(outlines: Floats) -> Floats:
    """A line width in points for each of the element outlines [n, corners, 2].

    Small elements get thin lines, which would otherwise hide their colour. Sizes are rounded to
    powers of two, so that many elements share a width.
    """
    extent = np.ptp(outlines, axis=1).max(axis=1) / np.ptp(outlines, axis=(0, 1)).max()
    return np.minimum(0.4, 14 * 2 ** np.log2(extent + 1e-300).round())


def _draw_fields(axes: list[Axes], spline: Spline, indicators: Floats) -> None:
    """Draw the mesh, the solution and the indicators in colours on three axes, for d ≥ 2."""
    mesh, surface = spline.mesh, surface_of(spline, tiles=6000)
    outlines, light = surface.outlines(), surface.light
    widths = edge_widths(outlines)

    # The coarse levels cover most of the picture, so they get most of the colours.
    shades = np.log1p(np.arange(mesh.levels) / 3) / np.log1p(max(mesh.levels - 1, 1) / 3)
    palette = ListedColormap(matplotlib.colormaps["YlGnBu"](0.85 * shades))
    steps = BoundaryNorm(np.arange(mesh.levels + 1) - 0.5, mesh.levels)
    ticks = MaxNLocator(8, integer=True, min_n_ticks=1)
    colours = _add_colour_bar(
        axes[0], steps, palette, mesh.level[surface.elements] * 1.0, light, ticks=ticks
    )
    draw_polygons(axes[0], outlines, colours, width=widths, name="mesh")

    tiles, values = surface.tiles()
    shades = np.repeat(light, len(tiles) // len(light))
    # A solid may show only sides on which U vanishes. The colour scale then spans U's coefficients,
    # since it would otherwise magnify round-off.
    scale = values if np.ptp(values) > 1e-9 * np.ptp(spline.coefficients) else spline.coefficients
    colours = _add_colour_bar(
        axes[1], Normalize(scale.min(), scale.max()), "viridis", values, shades
    )
    draw_polygons(axes[1], tiles, colours, colours, 0.3)

    if (indicators > 0).any():
        least = max(np.quantile(indicators[indicators > 0], 0.01), 1e-6 * indicators.max())
        norm = LogNorm(min(least, indicators.max() / 100), indicators.max())
        shown = np.maximum(indicators[surface.elements], least)
        colours = _add_colour_bar(axes[2], norm, matplotlib.colormaps["magma_r"], shown, light)
        draw_polygons(axes[2], outlines, colours, "0.4", widths / 2)
    else:
        draw_polygons(axes[2], outlines, "white", width=widths)
    for panel in axes:
        if mesh.dim == 3:
            panel.set_axis_off()
        else:
            panel.set(xlabel="$x$", ylabel="$y$")


def draw_levels(axes: Axes, mesh: Mesh, left: Floats, right: Floats, name: str) -> None:
    """Draw a one-dimensional mesh, with each element as a bar at the height of its level.

    `left` and `right` [elements] are the physical ends of the elements. The bars are exported with
    the figure's data under `name`.
    """
    bars = np.stack(
        [[left, right, right, left], mesh.level + np.array([[-0.4], [-0.4], [0.4], [0.4]])]
    ).T
    colours = matplotlib.colormaps["YlGnBu"](0.1 + 0.7 * mesh.level / max(mesh.levels - 1, 1))
    widths = np.minimum(0.4, 60 * abs(right - left) / np.ptp([left, right]))
    draw_polygons(axes, bars, colours, width=widths, name=name)
    axes.set(aspect="auto", ylabel=r"level $\ell$")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _draw_curves(axes: list[Axes], spline: Spline, indicators: Floats) -> None:
    """Draw the mesh, the solution and the indicators against x on three axes, for d = 1."""
    frame, values, _ = spline.on(Pieces.whole(lattice((9,)), len(spline.mesh)))
    x = frame.points()[0]
    left, right = x[0], x[-1]
    draw_levels(axes[0], spline.mesh, left, right, "mesh")
    x, values = (np.where(left < right, array, array[::-1]) for array in (x, values))
    order = np.argsort(x[0])
    axes[1].plot(x.T[order].ravel(), values.T[order].ravel(), color=style.COLOURS[0])
    axes[2].plot(
        x[[0, -1]].T[order].ravel(), np.repeat(indicators[order], 2), color=style.COLOURS[1]
    )
    style.logarithmic(axes[2], "y")
    for panel in axes:
        panel.set_xlabel("$x$")


def _draw_convergence(axes: Axes, run: Run, iteration: int, rate: float) -> None:
    """Plot a run's norms against its unknowns, with `iteration` marked and a slope triangle."""
    dofs = np.where(run.columns["dofs"] > 0, run.columns["dofs"], np.nan)
    for number, (name, label) in enumerate(style.NORMS.items()):
        values = np.where(run.columns[name] > 0, run.columns[name], np.nan)
        if (values > 0).any():
            # The quasi-error is dotted, because it lies almost on top of the error.
            dashes = ":" if name == "quasi_error" else "-"
            look = style.curve_style(number, len(run))
            as_data(axes.plot(dofs, values, dashes, label=label, **look)[0], "run", "dofs", name)
            axes.plot(dofs[iteration], values[iteration], "o", color=style.COLOURS[number])
    style.logarithmic(axes, "xy")
    axes.set(xlabel="unknowns $N$", title="convergence; this iteration is filled")
    axes.grid(True)
    if axes.lines:
        add_triangles(axes, [(axes.lines[0], rate)])
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17)}
        axes.legend(ncols=3, columnspacing=0.8, handletextpad=0.4, **place)


def heading(case: Case, inches: float) -> str:
    """A one-line title with a case's problem and the parameters of its method.

    The problem's name is cut short if the line would be wider than `inches`.
    """
    marking = {"doerfler": "", "uniform": "uniform"}.get(case.marking, style.literal(case.marking))
    words = [
        f"$d$ = {case.dim}",
        f"$p$ = {per_direction(case.degree)}",
        f"$m$ = {case.m}" if case.m else "no closure",
        marking,
        rf"$\theta$ = {case.theta:g}" * (case.marking in ("doerfler", "maximum")),
    ]
    parameters = ", ".join(["", *filter(None, words)])
    name_width = inches - 0.3 - style.width_of(parameters, 9)
    name, *overflow = style.fitted(style.literal(case.problem.name), name_width).split("\n")
    return name + "…" * bool(overflow) + parameters


def overview(run: Run, iteration: int, rate: float | None = None) -> Figure:
    """A figure with the mesh, solution and indicators of an iteration, and the run's convergence.

    The slope triangle shows `rate`, by default p/d. Call this within `style.print_style`.
    """
    k = run.number(iteration)
    spline, figure = run.solution(k), Figure((style.TEXT_WIDTH, 6.3))
    margins = {
        "left": 0.08,
        "right": 0.9,
        "bottom": 0.11,
        "top": 0.88,
        "wspace": 0.55,
        "hspace": 0.3,
    }
    axes = list(figure.subplots(2, 2, gridspec_kw=margins).ravel())
    (_draw_curves if run.case.dim == 1 else _draw_fields)(axes[:3], spline, run.indicators(k))
    note = {1: "", 2: "", 3: ", cut open" if spline.mesh.patches == 1 else ", from outside"}.get(
        run.case.dim, ", a slice"
    )
    for panel, title in zip(
        axes, ("mesh by level", "solution $U$", r"indicators $\varepsilon(Q)$"), strict=False
    ):
        panel.set_title(title + note)
    _draw_convergence(axes[3], run, k, rate or min(run.case.degree) / run.case.dim)
    figure.suptitle(
        f"{heading(run.case, style.TEXT_WIDTH)}\niteration {k}: "
        f"{len(spline.mesh)} elements on {spline.mesh.levels} levels, {spline.dofs} unknowns",
        size=9,
        y=0.99,
    )
    return figure


def write_picture(draw: Callable[[], Figure], path: Path) -> None:
    """Call `draw` under the settings for print, and save its figure as PNG, PDF or SVG."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{path}: the name must end in .png, .pdf or .svg")
    with style.print_style():
        style.save(draw(), path)


def plot_run(run: Run, iteration: int, path: Path) -> None:
    """Save the figure of an iteration's mesh, solution and indicators, and the run's history."""
    write_picture(lambda: overview(run, iteration), path)
