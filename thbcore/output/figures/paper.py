"""The figures that explain the method: marking, REFINE, neighbourhoods and truncation.

They are drawn from small fixed meshes, and depend on no run or study.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.spline import Spline
from thbcore.output.figures import style
from thbcore.output.figures.fields import draw_polygons
from thbcore.output.figures.saving import as_data, publish
from thbcore.runs.inputs.resolve import make_case
from thbcore.splines.admissible import neighborhood, refine
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import Ints

DEGREES = (2, 3, 4)  # the spline degrees that the figures compare
DARK, LIGHT = "0.35", "0.8"  # grey levels for highlighted elements; 0 is black and 1 is white
_NONE = np.arange(0)


def _draw(axes: Axes, mesh: Mesh, title: str, dark: Ints = _NONE, light: Ints = _NONE) -> None:
    """Draw a plane mesh in its parameter domain, with the elements `dark` and `light` in grey."""
    (x0, y0), (x1, y1) = (corner.T for corner in mesh.bounds())
    colours = np.full(len(mesh), "white")
    colours[light] = LIGHT
    colours[dark] = DARK
    outlines = np.array([[x0, x1, x1, x0], [y0, y0, y1, y1]]).T
    name = f"mesh{axes.figure.axes.index(axes) + 1}"
    draw_polygons(axes, outlines, colours.tolist(), "black", 0.5, name)
    axes.set_title(title)
    axes.set_axis_off()


def _grid(rows: int, columns: int, width: float) -> tuple[Figure, Sequence[Axes]]:
    """A figure that is `width` inches wide, and its square panels, row by row."""
    side = width / columns
    figure = Figure((side * columns, (side + 0.2) * rows))
    top = 1 - 0.28 / (side + 0.2) / rows
    margins = {"left": 0.02, "right": 0.98, "bottom": 0.02, "top": top, "wspace": 0.06}
    return figure, list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins).ravel())


def _marked_mesh(degree: int) -> tuple[Mesh, Ints]:
    """A mesh that is refined once along the diagonal, and four of its fine elements to mark."""
    mesh = first_mesh(make_case(problem="constant_load", degree=degree, elements=10))
    mesh = refine(mesh, mesh.index[:, 0] == mesh.index[:, 1])
    return mesh, mesh.locate([[t, t] for t in (0.42, 0.47, 0.52, 0.57)])[0]


def marked_figure() -> Figure:
    """A figure of the example mesh before refinement, without and with its marked elements."""
    figure, axes = _grid(1, 2, style.COLUMN)
    mesh, marked = _marked_mesh(DEGREES[0])
    _draw(axes[0], mesh, r"first mesh $\mathcal{Q}_0$")
    _draw(axes[1], mesh, r"marked elements $\mathcal{M}$", marked)
    return figure


def refined_figure() -> Figure:
    """A figure of the meshes of admissibility class 2 that REFINE makes of the example, by degree.

    The children of the marked elements are dark. Those of the elements that were split to keep the
    mesh admissible are light.
    """
    figure, axes = _grid(1, 3, style.TEXT_WIDTH)
    for panel, degree in zip(axes, DEGREES, strict=True):
        mesh, marked = _marked_mesh(degree)
        fine = refine(mesh, marked, m=2)
        ancestors = fine.ancestors(mesh)
        children = np.flatnonzero(fine.level > mesh.level[ancestors])
        children_of_marked = np.flatnonzero(np.isin(ancestors, marked))
        _draw(panel, fine, f"$p = {degree}$: {len(fine)} elements", children_of_marked, children)
    return figure


def neighborhood_figure() -> Figure:
    """A figure of the neighbourhood N(Q, 2) of each child Q of one split element, by degree.

    Q is dark. Its neighbourhood, the coarser elements that REFINE splits before Q, is light.
    """
    figure, axes = _grid(len(DEGREES), 4, style.TEXT_WIDTH)
    centre = {"point": [0.5, 0.5]}
    for row, degree in enumerate(DEGREES):
        case = make_case(problem="constant_load", degree=degree, elements=7, refine=[centre])
        mesh = first_mesh(case)
        for column, element in enumerate(np.flatnonzero(mesh.level == 1)[:, None]):
            neighbours = neighborhood(mesh, element, m=2)
            _draw(axes[4 * row + column], mesh, f"$p = {degree}$", element, neighbours)
    return figure


def basis_figure() -> Figure:
    """A figure of the quadratic HB- and THB-splines on three levels in 1D, with their sums."""
    boxes = [{"box": [[0.25, 1]]}, {"box": [[0.5, 0.875]]}]
    case = make_case(problem="constant_load", dim=1, elements=8, refine=boxes)
    mesh, x = first_mesh(case), np.linspace(0, 1, 801)
    figure = Figure((style.TEXT_WIDTH, 2.7))
    margins = {"left": 0.06, "right": 0.99, "bottom": 0.25, "top": 0.9, "wspace": 0.06}
    axes = figure.subplots(1, 2, sharey=True, gridspec_kw=margins)
    for panel, space in zip(axes, (Space(mesh, "HB"), Space(mesh, "THB")), strict=True):
        values = np.array([Spline(case, space, unit).value(x) for unit in np.eye(len(space))])
        for level, dashes in enumerate(("-", "--", "-.")):
            shown = np.where(values > 1e-12, values, np.nan)[space.level == level]
            lines = panel.plot(x, shown.T, dashes, color=style.COLOURS[level])
            lines[0].set_label(f"level {level}")
            for n, line in enumerate(lines):
                as_data(line, f"{space.basis} level{level} {n + 1}", "x", "y")
        panel.plot(x, values.sum(axis=0), ":", color="black", label="sum")
        panel.plot(np.unique(mesh.bounds()), np.zeros(len(mesh) + 1), "|", color="black")
        panel.set(title=f"{space.basis}-splines", xlabel="$x$")
    figure.legend(*axes[1].get_legend_handles_labels(), ncols=4, loc="lower center")
    return figure


def write_paper_figures(folder: Path) -> None:
    """Write each figure of the method into `folder`, as PNG and PDF and with its data as CSV."""
    with style.print_style():
        publish(marked_figure(), folder, "marked")
        publish(refined_figure(), folder, "refined")
        publish(neighborhood_figure(), folder, "neighborhoods")
        publish(basis_figure(), folder, "basis")
