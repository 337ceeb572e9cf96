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

from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, Case, per_direction
from thbcore.adaptivity.spline import Spline
from thbcore.output.figures import fields, style
from thbcore.output.figures.data import as_data
from thbcore.output.figures.quantities import Quantity, quantities
from thbcore.output.figures.surface import surface_of, view_of
from thbcore.output.figures.triangles import Slope, add_triangles
from thbcore.runs.storage.reader import Run
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError
from thbcore.support.messages import counted

LEVELS, INDICATORS = "mesh by level", r"indicators $\varepsilon(Q)$"  # the titles of two panels
MOST_FUNCTIONS = 7  # of a task that are drawn
ROW = 3.0  # the height of a further row of panels, in inches

Painter = Callable[[Axes], None]
"""Draws one panel."""


class _Panels:
    """Draws a mesh, and functions and indicators on it, each on its own axes."""

    def __init__(self, spline: Spline) -> None:
        self.spline, self.mesh = spline, spline.mesh
        if self.mesh.dim > 1:
            self.view = view_of(spline)
            self.surface = surface_of(spline, self.view, tiles=6000)
            self.outlines, self.light = self.surface.outlines(), self.surface.light[:, None]
            self.widths = fields.edge_widths(self.outlines)

    def _finish(self, axes: Axes, title: str, scale: ScalarMappable, note: str = "") -> None:
        """Give a panel of colours its bar, its title, its axes, and a note below them."""
        solid = ", cut open" if self.mesh.patches == 1 else ", from outside"
        fields.add_colour_bar(axes, scale)
        view = {2: "", 3: solid}.get(self.mesh.dim, ", a slice")
        axes.set_title(title + view)
        if self.view.direction is None:
            axes.set_xlabel(f"$x$\n{note}".strip(), linespacing=1)
            axes.set_ylabel("$y$")
            return
        axes.set(xlabel=note, xticks=[], yticks=[], frame_on=False)
        if self.spline.components[1:]:  # whose directions matter
            fields.draw_coordinate_arrows(axes, self.view.direction, 0.2)

    def levels(self, axes: Axes) -> None:
        """Draw the mesh, coloured by level."""
        if self.mesh.dim == 1:
            fields.draw_levels(axes, self.spline, "mesh")
            axes.set_title(LEVELS)
            return
        scale = fields.level_colours(self.mesh.levels)
        colours = np.asarray(scale.to_rgba(self.mesh.level[self.surface.elements]))[:, :3]
        fields.draw_polygons(
            axes, self.outlines, colours * self.light, width=self.widths, name="mesh"
        )
        fields.draw_boundary(axes, self.spline)
        self._finish(axes, LEVELS, scale)

    def function(self, spline: Spline, shown: Quantity, title: str, axes: Axes) -> None:
        """Draw a quantity of a spline on the mesh."""
        if self.mesh.dim == 1:
            x, values, _ = fields.curve_of(spline, shown)
            axes.plot(x.ravel(), values.ravel(), color=style.COLOURS[0])
            axes.set(xlabel="$x$", title=title)
            return
        scale, plane, factor = fields.draw_quantity(axes, spline, shown)
        if plane:
            fields.add_colour_bar(axes, scale)
            axes.set_title(f"{title} at {plane}")
        else:
            self._finish(axes, title, scale, f"deformation drawn × {factor:g}" if factor else "")

    def indicators(self, indicators: Floats, title: str, axes: Axes) -> None:
        """Draw a number for each element, on a logarithmic scale."""
        if self.mesh.dim == 1:
            x, _, elements = fields.curve_of(self.spline)
            steps = x[:, [0, -1]].ravel(), np.repeat(indicators[elements], 2)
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


def pictures_of(run: Run, k: int) -> list[tuple[Spline, Quantity, str]]:
    """What is drawn of the splines of an iteration, each with its title.

    Each function of the task is drawn itself, and the first is followed by its further fields.
    """
    splines = {"solution": run.solution(k)} | run.splines(k)
    functions = list(run.case.problem.task.report.functions(run.row(k)).items())[:MOST_FUNCTIONS]
    pictures = []
    for n, (name, (symbol, title)) in enumerate(functions):
        spline = splines[name]
        for shown in quantities(spline, only_usual=True).values():
            if not shown.field:
                size = shown.words if name == "solution" else f"size of {title}"
                words = f"{title}, component {shown.entry[0] + 1}" if shown.entry else size
                pictures.append((spline, shown, words if spline.components[1:] else title))
            elif n == 0:
                words = f"{shown.words} of {symbol}" if functions[1:] else shown.words
                pictures.append((spline, shown, words))
    return pictures


def _painters(run: Run, k: int, rate: float) -> list[Painter]:
    """The usual four panels of an iteration, and then those that its equation and its task add."""
    panels, stored = _Panels(run.solution(k)), run.record(k).fields
    first, *others = (partial(panels.function, *picture) for picture in pictures_of(run, k))
    of_task = run.case.problem.task.report.indicators
    return [
        panels.levels,
        first,
        partial(panels.indicators, run.indicators(k), INDICATORS),
        lambda axes: _draw_convergence(axes, run, k, rate),
        *others,
        *(partial(panels.indicators, stored[name], title) for name, (_, title) in of_task.items()),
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
        rf"$\theta$ = {case.theta:g}" if case.marking in ("doerfler", "maximum") else "",
    ]
    parameters = ", ".join(["", *filter(None, words)])
    longer = f"{parameters}, {style.literal(str(case.estimator))} estimator"
    if case.estimator != RESIDUAL_ESTIMATOR and style.width_of(longer, 9) < inches - 1.5:
        parameters = longer
    name_width = inches - 0.3 - style.width_of(parameters, 9)
    name, *overflow = style.fitted(style.literal(case.problem.name), name_width).split("\n")
    return name + ("…" if overflow else "") + parameters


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
