"""A figure of a solid's mesh, solution and indicators on some planes, with a column for each."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from thbcore.output.figures import fields, style
from thbcore.output.figures.cuts import Plane, bounds_of, section
from thbcore.output.figures.overview import INDICATORS, LEVELS, iteration_heading
from thbcore.output.figures.quantities import quantities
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
    # Each row has its title, its colours, and its values on the tiles of each plane.
    rows = [(LEVELS, fields.level_colours(spline.mesh.levels), [levels[c.elements] for c in cuts])]
    for shown in quantities(spline, only_usual=True).values():
        if not (shown.field and shown.entry):
            values = [section(spline, plane, shown).values for plane in planes]
            tiles = np.concatenate([cut.tiles for cut in cuts])
            scale = fields.value_colours(tiles, np.concatenate(values), spline, shown)
            rows.append(
                ("solution $U$" if shown.words == "solution" else shown.words, scale, values)
            )
    scale = fields.indicator_colours(indicators)
    rows.append((INDICATORS, scale, [indicators[cut.elements] for cut in cuts]))
    # A single plane has its pictures side by side, in two lines if there are more than three.
    lines, side = len(rows) if count > 1 else -(-len(rows) // 3), min(5.4 / count, 1.75)
    shape = lines, count if count > 1 else -(-len(rows) // lines)
    height = 1.1 + (
        lines * (side + (0.25 if count < 4 else 0.45))
        if count > 1
        else 1.5
        if lines == 1
        else lines * 2.3
    )
    figure, parallel = (
        Figure((style.TEXT_WIDTH, height)),
        len({p.normal.tobytes() for p in planes}) == 1,
    )
    margins = {
        "left": 0.08,
        "right": 0.9,
        "bottom": 0.45 / height,
        "top": 1 - (0.65 if count < 4 else 0.8) / height,
    }
    margins |= {
        "wspace": 0.95 if count == 1 else 0.12 if parallel else 0.5,
        "hspace": 0.22 if parallel and 1 < count < 4 else 0.5,
    }
    panels = list(
        figure.subplots(*shape, sharex=parallel, sharey=parallel, gridspec_kw=margins).flat
    )
    for title, scale, of_planes in rows:
        for plane, cut, values in zip(planes, cuts, of_planes, strict=True):
            axes, colours = panels.pop(0), np.asarray(scale.to_rgba(values))
            fields.draw_section(axes, cut, plane, colours, edges=title == LEVELS)
            axes.set_title(
                title + (", " if count < 4 else "\n") + style.literal(plane.text), size=8
            )
            if parallel and count > 1:
                axes.label_outer()
        fields.add_colour_bar(axes, scale)
    for unused in panels:
        unused.remove()
    figure.suptitle(iteration_heading(run, k), size=9, y=1 - 0.05 / height)
    return figure
