"""The figure of one iteration of a run: its mesh, solution and indicators, and the run's history.

This is what `thbcore plot` draws.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from thbcore.discretization.spline import Spline
from thbcore.figures import fields, style
from thbcore.figures.data import as_data
from thbcore.figures.surface import surface_of
from thbcore.figures.triangles import Slope, add_triangles
from thbcore.problem.case import Case, per_direction
from thbcore.storage.reader import Run
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError
from thbcore.support.messages import counted

TITLES = ("mesh by level", "solution $U$", r"indicators $\varepsilon(Q)$")


def _draw_fields(axes: list[Axes], spline: Spline, indicators: Floats) -> None:
    """Draw the mesh, the solution and the indicators in colours on three axes, for d ≥ 2."""
    mesh, surface = spline.mesh, surface_of(spline, tiles=6000)
    outlines, light = surface.outlines(), surface.light[:, None]
    widths = fields.edge_widths(outlines)
    by_level, by_indicator = fields.level_colours(mesh.levels), fields.indicator_colours(indicators)
    colours = np.asarray(by_level.to_rgba(mesh.level[surface.elements]))[:, :3] * light
    fields.draw_polygons(axes[0], outlines, colours, width=widths, name="mesh")
    by_value, plane = fields.draw_solution(axes[1], spline)

    # An edge in the element's own colour keeps tiny elements from fading. In a plane, the largest
    # indicators are drawn last, so that they show even if their elements are smaller than a dot.
    shown = indicators[surface.elements]
    order = slice(None) if mesh.dim == 3 else np.argsort(shown)
    colours = (np.asarray(by_indicator.to_rgba(shown))[:, :3] * light)[order]
    edges = colours * np.where(widths[order, None] < 0.3, 1, 0.75)
    fields.draw_polygons(axes[2], outlines[order], colours, edges, 0.3)

    view = {2: "", 3: ", cut open" if mesh.patches == 1 else ", from outside"}.get(
        mesh.dim, ", a slice"
    )
    for panel, title, scale in zip(axes, TITLES, (by_level, by_value, by_indicator), strict=True):
        fields.add_colour_bar(panel, scale)
        if plane and scale is by_value:
            panel.set_title(f"{title} at {plane}")
            continue
        panel.set(title=title + view, xlabel="$x$", ylabel="$y$")
        if mesh.dim == 3:
            panel.set_axis_off()
    for panel in (axes[0], axes[2]):
        fields.draw_boundary(panel, spline)


def _draw_curves(axes: list[Axes], spline: Spline, indicators: Floats) -> None:
    """Draw the mesh, the solution and the indicators against x on three axes, for d = 1."""
    x, values = fields.solution_curve(spline)
    fields.draw_levels(axes[0], spline.mesh, x[:, 0], x[:, -1], "mesh")
    order = np.argsort(x[:, 0])
    axes[1].plot(x[order].ravel(), values[order].ravel(), color=style.COLOURS[0])
    axes[2].plot(
        x[order][:, [0, -1]].ravel(), np.repeat(indicators[order], 2), color=style.COLOURS[1]
    )
    style.logarithmic(axes[2], "y")
    for panel, title in zip(axes, TITLES, strict=True):
        panel.set(xlabel="$x$", title=title)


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
        # An error from a reference solution may end early, and then shows no rate.
        whole = [
            line for line in axes.lines if np.isfinite(np.asarray(line.get_ydata())[-2:]).all()
        ]
        add_triangles([(axes, [Slope(rate, whole or list(axes.lines))])])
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


def iteration_heading(run: Run, k: int) -> str:
    """A title of two lines, with a run's case and the size of one of its iterations."""
    elements, levels, dofs = (int(run.columns[name][k]) for name in ("elements", "levels", "dofs"))
    sizes = (
        f"{counted(elements, 'element')} on {counted(levels, 'level')}, {counted(dofs, 'unknown')}"
    )
    return f"{heading(run.case, style.TEXT_WIDTH)}\niteration {k}: {sizes}"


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
    _draw_convergence(axes[3], run, k, rate or min(run.case.degree) / run.case.dim)
    figure.suptitle(iteration_heading(run, k), size=9, y=0.99)
    return figure


def write_picture(draw: Callable[[], Figure], path: Path) -> None:
    """Call `draw` under the settings for print, and save its figure as PNG, PDF or SVG."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{path}: the name must end in .png, .pdf or .svg")
    with style.print_style():
        style.save(draw(), path)
