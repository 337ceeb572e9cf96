"""A figure of a solid's mesh, solution and indicators on some planes, with a column for each."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from thbcore.output.figures import fields, style
from thbcore.output.figures.cuts import Plane, bounds_of, section
from thbcore.output.figures.overview import INDICATORS, LEVELS, iteration_heading
from thbcore.output.figures.quantities import quantities
from thbcore.runs.storage.reader import Run
from thbcore.support.errors import InputError

MOST_PLANES = 6
NARROW = 4  # with so many planes, a title takes two lines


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
    height, heading = 1.1 + rows * row_height, 0.65 if planes < NARROW else 0.8
    margins = {"left": 0.08, "right": 0.9, "bottom": 0.45 / height, "top": 1 - heading / height}
    figure = Figure((style.TEXT_WIDTH, height))
    grid = figure.subplots(
        rows, columns, sharex=parallel, sharey=parallel, gridspec_kw=margins | gaps
    )
    return figure, list(grid.flat)


def slices_figure(run: Run, iteration: int, planes: Sequence[Plane] | int = 3) -> Figure:
    """The figure for some planes, or for a number of equally spaced ones of constant z.

    All planes share their colour scales and, if they are parallel, their axes.
    """
    k = run.number(iteration)
    spline, indicators = run.solution(k), run.indicators(k)
    count = planes if isinstance(planes, int) else len(planes)
    if spline.mesh.dim != 3 or not 1 <= count <= MOST_PLANES:
        raise InputError(f"only a solid can be cut, and by 1 to {MOST_PLANES} planes")
    if isinstance(planes, int):
        low, high = bounds_of(spline)[:, 2]
        planes = [Plane.level(low + (high - low) * (n + 1) / (count + 1)) for n in range(count)]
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
