"""The figure of one iteration of a run: its mesh, solution and indicators, and the run's history.

This is what `thbcore plot` draws.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from thbcore.adaptivity.cases.case import Case, per_direction
from thbcore.adaptivity.cases.method import RESIDUAL_ESTIMATOR
from thbcore.adaptivity.spline import Spline
from thbcore.output.figures import fields, style
from thbcore.output.figures.data import as_data
from thbcore.output.figures.surface import surface_of
from thbcore.output.figures.triangles import Slope, add_triangles
from thbcore.runs.storage.reader import Run
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError
from thbcore.support.messages import counted

TITLES = ("mesh by level", "solution $U$", r"indicators $\varepsilon(Q)$")
MOST_EIGENFUNCTIONS = 7  # that are drawn
ROW = 3.0  # the height of a further row of panels, in inches

Painter = Callable[[Axes], None]
"""Draws one panel."""


class _Panels:
    """Draws a mesh, and functions and indicators on it, each on its own axes."""

    def __init__(self, spline: Spline) -> None:
        self.spline, self.mesh = spline, spline.mesh
        if self.mesh.dim > 1:
            self.surface = surface_of(spline, tiles=6000)
            self.outlines, self.light = self.surface.outlines(), self.surface.light[:, None]
            self.widths = fields.edge_widths(self.outlines)

    def _finish(self, axes: Axes, title: str, scale: ScalarMappable) -> None:
        """Give a panel of colours its bar, its title and its axes."""
        solid = ", cut open" if self.mesh.patches == 1 else ", from outside"
        fields.add_colour_bar(axes, scale)
        view = {2: "", 3: solid}.get(self.mesh.dim, ", a slice")
        axes.set(title=title + view, xlabel="$x$", ylabel="$y$")
        if self.mesh.dim == 3:
            axes.set_axis_off()

    def levels(self, axes: Axes) -> None:
        """Draw the mesh, coloured by level."""
        if self.mesh.dim == 1:
            x = fields.solution_curve(self.spline)[0]
            fields.draw_levels(axes, self.mesh, x[:, 0], x[:, -1], "mesh")
            axes.set(xlabel="$x$", title=TITLES[0])
            return
        scale = fields.level_colours(self.mesh.levels)
        colours = np.asarray(scale.to_rgba(self.mesh.level[self.surface.elements]))[:, :3]
        fields.draw_polygons(
            axes, self.outlines, colours * self.light, width=self.widths, name="mesh"
        )
        fields.draw_boundary(axes, self.spline)
        self._finish(axes, TITLES[0], scale)

    def function(self, spline: Spline, title: str, axes: Axes) -> None:
        """Draw a spline on the mesh."""
        if self.mesh.dim == 1:
            x, values = fields.solution_curve(spline)
            order = np.argsort(x[:, 0])
            axes.plot(x[order].ravel(), values[order].ravel(), color=style.COLOURS[0])
            axes.set(xlabel="$x$", title=title)
            return
        scale, plane = fields.draw_solution(axes, spline)
        if plane:
            fields.add_colour_bar(axes, scale)
            axes.set_title(f"{title} at {plane}")
        else:
            self._finish(axes, title, scale)

    def indicators(self, indicators: Floats, title: str, axes: Axes) -> None:
        """Draw a number for each element, on a logarithmic scale."""
        if self.mesh.dim == 1:
            x = fields.solution_curve(self.spline)[0]
            by_x = np.argsort(x[:, 0])
            steps = x[by_x][:, [0, -1]].ravel(), np.repeat(indicators[by_x], 2)
            axes.plot(*steps, color=style.COLOURS[1])
            style.logarithmic(axes, "y")
            axes.set(xlabel="$x$", title=title)
            return
        # An edge in the element's own colour keeps tiny elements from fading. In a plane, the
        # largest indicators are drawn last, so that they show even if they are smaller than a dot.
        scale, shown = fields.indicator_colours(indicators), indicators[self.surface.elements]
        order = slice(None) if self.mesh.dim == 3 else np.argsort(shown)
        colours = (np.asarray(scale.to_rgba(shown))[:, :3] * self.light)[order]
        edges = colours * np.where(self.widths[order, None] < 0.3, 1, 0.75)
        fields.draw_polygons(axes, self.outlines[order], colours, edges, 0.3)
        fields.draw_boundary(axes, self.spline)
        self._finish(axes, title, scale)


def _painters(run: Run, k: int, rate: float) -> list[Painter]:
    """The usual four panels of an iteration, then any dual solution or further eigenfunctions."""
    splines, report = {"solution": run.solution(k)} | run.splines(k), run.case.problem.task.report
    panels, stored = _Panels(splines["solution"]), run.record(k).fields
    first, *others = (
        partial(panels.function, splines[name], title)
        for name, (_, title) in report.functions(run.row(k)).items()
    )
    last = [partial(panels.indicators, stored[n], t) for n, (_, t) in report.indicators.items()]
    return [
        panels.levels,
        first,
        partial(panels.indicators, run.indicators(k), TITLES[2]),
        lambda axes: _draw_convergence(axes, run, k, rate),
        *others[: MOST_EIGENFUNCTIONS - 1],
        *last,
    ]


def _draw_convergence(axes: Axes, run: Run, iteration: int, rate: float) -> None:
    """Plot a run's norms against its unknowns, with `iteration` marked and a slope triangle."""
    dofs = np.where(run.columns["dofs"] > 0, run.columns["dofs"], np.nan)
    task = run.case.problem.task
    curves, rate = task.report.curves, rate * task.bound_order
    for number, (name, label) in enumerate(curves.items()):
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

    The problem's name is cut short if the line would be wider than `inches`. An estimator other
    than the residual one is named if there is room.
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
    longer = f"{parameters}, {style.literal(str(case.estimator))} estimator"
    if case.estimator != RESIDUAL_ESTIMATOR and style.width_of(longer, 9) < inches - 1.5:
        parameters = longer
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
    painters = _painters(run, k, rate or min(run.case.degree) / run.case.dim)
    rows = -(-len(painters) // 2)
    height = 6.3 + ROW * (rows - 2)
    figure = Figure((style.TEXT_WIDTH, height))
    margins = {"left": 0.08, "right": 0.9, "bottom": 0.69 / height, "top": 1 - 0.76 / height}
    grid = figure.add_gridspec(rows, 2, wspace=0.55, hspace=0.3 if rows == 2 else 0.45, **margins)
    for n, paint in enumerate(painters):
        paint(figure.add_subplot(grid[n]))
    figure.suptitle(iteration_heading(run, k), size=9, y=1 - 0.06 / height)
    return figure


def write_picture(draw: Callable[[], Figure], path: Path) -> None:
    """Call `draw` under the settings for print, and save its figure as PNG, PDF or SVG."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{path}: the name must end in .png, .pdf or .svg")
    with style.print_style():
        style.save(draw(), path)
