"""A figure of several meshes of a run side by side, from the first to a fine one."""

import numpy as np
from matplotlib.figure import Figure

from thbcore.output.figures import style
from thbcore.output.figures.fields import draw_boundary, draw_levels, draw_polygons, edge_widths
from thbcore.output.figures.overview import heading
from thbcore.output.figures.surface import surface_of, view_of
from thbcore.runs.storage.reader import Run
from thbcore.support.messages import counted

SHOWN = 4  # the most meshes in the figure


def mesh_sequence(run: Run, last: int) -> Figure:
    """A figure of the meshes of a few evenly spaced iterations, from 0 to `last`.

    All are seen from the same viewpoint. For d ≥ 2 the marked elements are grey.
    """
    iterations = np.unique(np.linspace(0, last, SHOWN).round().astype(int)).tolist()
    is_1d, count = run.case.dim == 1, len(iterations)
    figure = Figure((style.TEXT_WIDTH if count > 2 else style.COLUMN, 2.45))
    margins = {"left": (0.08 if count > 2 else 0.15) if is_1d else 0.01, "right": 0.99, "top": 0.74}
    margins |= {"bottom": 0.18 if is_1d else 0.02, "wspace": 0.2 if is_1d else 0.06}
    panels = figure.subplots(1, count, squeeze=False, sharey=is_1d, gridspec_kw=margins)[0]
    view = view_of(run.solution(last))
    for axes, k in zip(panels, iterations, strict=True):
        spline, name = run.solution(k), f"iteration{k}"
        axes.set_title(
            f"iteration {k}: {counted(len(spline.mesh), 'element')}\n"
            f"{counted(spline.dofs, 'unknown')}",
            size=8,
            linespacing=1.2,
        )
        if is_1d:
            draw_levels(axes, spline, name)
            axes.label_outer()
            continue
        surface = surface_of(spline, view, tiles=1500)
        outlines, marked = surface.outlines(), np.isin(surface.elements, run.marked(k))
        greys = np.where(marked, 0.62, 1.0) * (1 + surface.light.round(2)) / 2
        colours = np.repeat(greys[:, None], 3, axis=1)
        widths = edge_widths(outlines).clip(0.1)
        # In a plane no element hides another, so those that look alike can be sorted together and
        # drawn as one path. A solid must keep its order from back to front.
        order = np.lexsort([widths, greys]) if view.direction is None else slice(None)
        draw_polygons(axes, outlines[order], colours[order], "black", widths[order], name)
        draw_boundary(axes, spline)
        axes.set_axis_off()
    figure.suptitle(heading(run.case, figure.get_figwidth()), size=9)
    return figure
