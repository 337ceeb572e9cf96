"""A figure of a solid's mesh, solution and indicators on some planes, with a column for each."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from thbcore.output.figures import fields, style
from thbcore.output.figures.cuts import Plane, bounds_of, section
from thbcore.output.figures.overview import TITLES, iteration_heading
from thbcore.runs.storage.reader import Run
from thbcore.support.errors import InputError

MOST_PLANES = 6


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
    scales = (
        fields.level_colours(spline.mesh.levels),
        fields.value_colours(np.concatenate([cut.values for cut in cuts]), spline),
        fields.indicator_colours(indicators),
    )
    # A single plane has its three pictures side by side.
    shape, side = (1, 3) if count == 1 else (3, count), min(5.4 / count, 1.75)
    height = 1.1 + (1.5 if count == 1 else 3 * (side + 0.25))
    figure, parallel = (
        Figure((style.TEXT_WIDTH, height)),
        len({p.normal.tobytes() for p in planes}) == 1,
    )
    margins = {"left": 0.08, "right": 0.9, "bottom": 0.45 / height, "top": 1 - 0.65 / height}
    margins |= {
        "wspace": 0.95 if count == 1 else 0.12 if parallel else 0.5,
        "hspace": 0.22 if parallel else 0.5,
    }
    panels = figure.subplots(*shape, sharex=parallel, sharey=parallel, gridspec_kw=margins).reshape(
        3, count
    )
    for column, plane, cut in zip(panels.T, planes, cuts, strict=True):
        shown = levels[cut.elements], cut.values, indicators[cut.elements]
        for axes, title, scale, values in zip(column, TITLES, scales, shown, strict=True):
            colours = np.asarray(scale.to_rgba(values))
            fields.draw_section(axes, cut, plane, colours, edges=scale is scales[0])
            where = style.literal(plane.text)
            axes.set_title(
                f"{title}, {where}" if count < 4 else f"{title.split()[0]}, {where}", size=8
            )
            if parallel and count > 1:
                axes.label_outer()
    for axes, scale in zip(panels[:, -1], scales, strict=True):
        fields.add_colour_bar(axes, scale)
    figure.suptitle(iteration_heading(run, k), size=9, y=1 - 0.05 / height)
    return figure
