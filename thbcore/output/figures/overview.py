"""The figures of one run: of an iteration, of planes through a solid, and of its meshes in turn.

`thbcore plot` draws the first two. Call these functions within `style.print_style`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, Case, per_direction
from thbcore.adaptivity.spline import Spline
from thbcore.output.figures import fields, style
from thbcore.output.figures.cuts import Plane, level_planes, section
from thbcore.output.figures.fields import INDICATORS, LEVELS
from thbcore.output.figures.quantities import Quantity, quantities
from thbcore.output.figures.saving import as_data
from thbcore.output.figures.surface import surface_of, view_of
from thbcore.output.figures.triangles import Slope, add_triangles
from thbcore.runs.storage.reader import Run
from thbcore.support.errors import InputError
from thbcore.support.messages import counted

MOST_FUNCTIONS = 7  # of a task that are drawn
ROW = 3.0  # the height of a further row of panels, in inches
MOST_PLANES = 6
NARROW = 4  # with so many planes, a title takes two lines
MOST_MESHES = 4  # in a sequence


def pictures_of(run: Run, k: int) -> list[tuple[Spline, Quantity, str]]:
    """What is drawn of the splines of an iteration, each with its title.

    Each function of the task is drawn itself, and the first is followed by its further fields.
    """
    splines = {"solution": run.solution(k)} | run.splines(k)
    functions = list(run.case.problem.task.report.functions(run.row(k)).items())[:MOST_FUNCTIONS]
    pictures, name_of = [], run.case.problem.equation.component_name
    for n, (name, (symbol, title)) in enumerate(functions):
        spline = splines[name]
        for shown in quantities(spline, only_usual=True).values():
            if not shown.field:
                size = shown.words if name == "solution" else f"size of {title}"
                words = f"{title}, component {name_of(shown.entry[0])}" if shown.entry else size
                pictures.append((spline, shown, words if spline.components[1:] else title))
            elif n == 0:
                words = f"{shown.words} of {symbol}" if functions[1:] else shown.words
                pictures.append((spline, shown, words))
    return pictures


def _draw_convergence(run: Run, iteration: int, rate: float, axes: Axes) -> None:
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
    if norm := run.case.norm:
        axes.set_ylabel(style.fitted(style.literal(style.norm_in_words(str(norm))), 2.2))
    axes.grid(True)
    if axes.lines:
        # An error from a reference solution may end early, and then shows no rate.
        whole = [line for line in axes.lines if np.isfinite(line.get_xydata())[-2:, 1].all()]
        add_triangles([(axes, [Slope(rate, whole or list(axes.lines))] if rate > 0 else [])])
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
        "by functions" if case.marks_functions else "",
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
    mesh = f"{counted(elements, 'element')} on {counted(levels, 'level')}"
    sizes = f"iteration {k}: {mesh}, {counted(dofs, 'unknown')}"
    return f"{heading(run.case, style.TEXT_WIDTH)}\n{sizes}"


def overview(run: Run, iteration: int, rate: float | None = None) -> Figure:
    """A figure with the mesh, solution and indicators of an iteration, and the run's convergence.

    The slope triangle shows `rate`, by default the optimal one if that is known.
    """
    k = run.number(iteration)
    painter, stored = fields.Painter(run.solution(k)), run.record(k).fields
    first, *others = (partial(painter.function, *picture) for picture in pictures_of(run, k))
    of_task = run.case.problem.task.report.indicators
    panels: list[Callable[[Axes], None]] = [
        painter.levels,
        first,
        partial(painter.indicators, run.indicators(k), INDICATORS),
        partial(_draw_convergence, run, k, rate or run.case.optimal_rate),
        *others,
        *(partial(painter.indicators, stored[name], title) for name, (_, title) in of_task.items()),
    ]
    rows = -(-len(panels) // 2)
    height = 6.3 + ROW * (rows - 2)
    figure = Figure((style.TEXT_WIDTH, height))
    margins = {"left": 0.08, "right": 0.9, "bottom": 0.69 / height, "top": 1 - 0.76 / height}
    grid = figure.add_gridspec(rows, 2, wspace=0.55, hspace=0.3 if rows == 2 else 0.45, **margins)
    for n, paint in enumerate(panels):
        paint(figure.add_subplot(grid[n]))
    figure.suptitle(iteration_heading(run, k), size=9, y=1 - 0.06 / height)
    return figure


def last_with_at_most(run: Run, elements: float) -> int:
    """The last iteration whose mesh has at most so many elements, or else the first."""
    return max(int((run.columns["elements"] <= elements).sum()) - 1, 0)


def problem_picture(run: Run) -> Figure:
    """A small picture of the domain of a run, with its solution on a mesh of moderate size."""
    spline = run.solution(last_with_at_most(run, 4000))
    figure, dim = Figure((1.9, 1.45)), spline.problem.space_dim
    axes = figure.add_axes((0.2, 0.17, 0.76 if dim == 1 else 0.52, 0.7))
    axes.tick_params(labelsize=7, length=2, pad=1)
    if dim == 1:
        fields.draw_curve(axes, spline)
        plane, factor = "", 0.0
    else:
        scale, plane, factor = fields.draw_quantity(axes, spline, tiles=2000)
        fields.add_colour_bar(axes, scale)
        axes.child_axes[0].tick_params(labelsize=7, length=2, pad=1)
    axes.locator_params(nbins=3)
    axes.set(xlabel="", ylabel="")
    (name, _), *_ = run.case.problem.task.report.functions(run.row(0)).values()
    name = f"|{name}|" if spline.components[1:] else name
    view = f" at {plane}" if plane else ", a slice" if dim > 3 else ""
    axes.set_title(name + view + (f", warped × {factor:g}" if factor else ""), size=8, pad=2)
    if dim == 3 and not plane:
        axes.set_axis_off()
    return figure


def _grid(pictures: int, planes: int, parallel: bool) -> tuple[Figure, list[Axes]]:
    """An empty figure and its panels, with a row for each picture and a column for each plane.

    A single plane has its pictures side by side, in rows of up to three.
    """
    if planes == 1:
        rows = -(-pictures // 3)
        columns, row_height = -(-pictures // rows), 1.5 if rows == 1 else 2.3
        gaps = {"wspace": 0.95, "hspace": 0.5}
    else:
        rows, columns = pictures, planes
        row_height = min(5.4 / planes, 1.75) + (0.25 if planes < NARROW else 0.45)
        gaps = {"wspace": 0.12 if parallel else 0.5}
        gaps["hspace"] = 0.22 if parallel and planes < NARROW else 0.5
    height, above = 1.1 + rows * row_height, 0.65 if planes < NARROW else 0.8
    margins = {"left": 0.08, "right": 0.9, "bottom": 0.45 / height, "top": 1 - above / height}
    figure = Figure((style.TEXT_WIDTH, height))
    layout = margins | gaps
    grid = figure.subplots(rows, columns, sharex=parallel, sharey=parallel, gridspec_kw=layout)
    return figure, list(grid.flat)


def slices_figure(run: Run, iteration: int, planes: Sequence[Plane] | int = 3) -> Figure:
    """A figure of a solid's mesh, solution and indicators on some planes, with a column for each.

    A number stands for so many equally spaced planes of constant z. All planes share their colour
    scales and, if they are parallel, their axes.
    """
    k = run.number(iteration)
    spline, indicators = run.solution(k), run.indicators(k)
    count = planes if isinstance(planes, int) else len(planes)
    if spline.mesh.dim != 3 or not 1 <= count <= MOST_PLANES:
        raise InputError(f"only a solid can be cut, and by 1 to {MOST_PLANES} planes")
    planes = level_planes(spline, count) if isinstance(planes, int) else planes
    cuts, levels = [section(spline, plane) for plane in planes], spline.mesh.level
    # Each row has its title, its colours, and its values on the tiles of each plane.
    rows = [(LEVELS, fields.level_colours(spline.mesh.levels), [levels[c.elements] for c in cuts])]
    for shown in quantities(spline, only_usual=True).values():
        if not (shown.field and shown.entry):
            values = [section(spline, plane, shown).values for plane in planes]
            tiles = np.concatenate([cut.tiles for cut in cuts])
            scale = fields.value_colours(tiles, np.concatenate(values), spline, shown)
            title = "solution $U$" if shown.words == "solution" else shown.words
            rows.append((title, scale, values))
    scale = fields.indicator_colours(indicators)
    rows.append((INDICATORS, scale, [indicators[cut.elements] for cut in cuts]))
    parallel = len({plane.normal.tobytes() for plane in planes}) == 1
    figure, panels = _grid(len(rows), count, parallel)
    separator = ", " if count < NARROW else "\n"
    for title, scale, of_planes in rows:
        for plane, cut, on_tiles in zip(planes, cuts, of_planes, strict=True):
            axes, colours = panels.pop(0), np.asarray(scale.to_rgba(on_tiles))
            fields.draw_section(axes, cut, plane, colours, edges=title == LEVELS)
            axes.set_title(title + separator + style.literal(plane.text), size=8)
            if parallel and count > 1:
                axes.label_outer()
        fields.add_colour_bar(axes, scale)
    for unused in panels:
        unused.remove()
    figure.suptitle(iteration_heading(run, k), size=9, y=1 - 0.05 / figure.get_figheight())
    return figure


def mesh_sequence(run: Run, last: int) -> Figure:
    """A figure of the meshes of a few evenly spaced iterations, from 0 to `last`.

    All are seen from the same viewpoint. The marked elements are grey, except on an interval.
    """
    iterations = np.unique(np.linspace(0, last, MOST_MESHES).round().astype(int)).tolist()
    is_1d, count = run.case.problem.domain.space_dim == 1, len(iterations)
    figure = Figure((style.TEXT_WIDTH if count > 2 else style.COLUMN, 2.45))
    margins = {"left": (0.08 if count > 2 else 0.15) if is_1d else 0.01, "right": 0.99, "top": 0.74}
    margins |= {"bottom": 0.18 if is_1d else 0.02, "wspace": 0.2 if is_1d else 0.06}
    panels = figure.subplots(1, count, squeeze=False, sharey=is_1d, gridspec_kw=margins)[0]
    view = view_of(run.solution(last))
    for axes, k in zip(panels, iterations, strict=True):
        spline, name = run.solution(k), f"iteration{k}"
        sizes = f"{counted(len(spline.mesh), 'element')}\n{counted(spline.dofs, 'unknown')}"
        axes.set_title(f"iteration {k}: {sizes}", size=8, linespacing=1.2)
        if is_1d:
            fields.draw_levels(axes, spline, name)
            axes.label_outer()
            continue
        surface = surface_of(spline, view, tiles=1500)
        outlines, marked = surface.outlines(), np.isin(surface.elements, run.marked(k))
        greys = np.where(marked, 0.62, 1.0) * (1 + surface.light.round(2)) / 2
        colours = np.repeat(greys[:, None], 3, axis=1)
        if surface.edges:
            fields.draw_elements(axes, surface, colours, name)
        else:
            # In a plane no element hides another, so those that look alike can be sorted together
            # and drawn as one path. A solid must keep its order from back to front.
            widths = fields.edge_widths(outlines).clip(0.1)
            n = np.lexsort([widths, greys]) if view.direction is None else slice(None)
            fields.draw_polygons(axes, outlines[n], colours[n], "black", widths[n], name)
        fields.draw_boundary(axes, spline, surface)
        axes.set_axis_off()
    figure.suptitle(heading(run.case, figure.get_figwidth()), size=9)
    return figure
