"""The pictures of docs/splines.md. Their meshes and functions are computed by thbcore."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import thbcore
from thbcore.output.figures.paper import basis_figure
from thbcore.output.figures.style import COLOURS

X = np.linspace(0, 1, 961)
FAINT, SHADE = "0.75", "#f6c896"


def _on_interval(elements: int, *boxes: tuple[float, float]) -> thbcore.Mesh:
    """A mesh of (0, 1) that is refined in each of the boxes in turn."""
    steps = [{"box": [list(box)]} for box in boxes]
    case = thbcore.make_case(problem="sine", dim=1, elements=elements, refine=steps)
    return thbcore.first_mesh(case)


def _values(space: thbcore.Space) -> np.ndarray:
    """[functions, points] the basis at X, with NaN outside each support."""
    values = thbcore.basis_matrix(space, X).toarray().T
    return np.where(values > 1e-12, values, np.nan)


def levels() -> Figure:
    """All B-splines of three levels, with those of a hierarchical basis in colour."""
    mesh = _on_interval(8, (0.25, 1), (0.5, 0.875))
    space, (low, high) = thbcore.Space(mesh, "HB"), mesh.bounds()
    figure = Figure((7, 3.2), layout="constrained")
    for level, axes in enumerate(figure.subplots(3, sharex=True)):
        region = mesh.level >= level
        axes.axvspan(low[region].min(), high[region].max(), color="0.93")
        axes.plot(X, _values(thbcore.Space(_on_interval(8 * 2**level))).T, color=FAINT)
        axes.plot(X, _values(space)[space.level == level].T, color=COLOURS[level])
        ends = low[mesh.level == level, 0] + 0.002, high[mesh.level == level, 0] - 0.002
        axes.hlines(np.full(len(ends[0]), -0.12), *ends, color=COLOURS[level], linewidth=5)
        axes.set(ylabel=f"level {level}", yticks=[0, 1], ylim=(-0.25, 1.05))
        axes.grid(False)
    axes.set_xlabel("$x$")
    return figure


def truncation() -> Figure:
    """A B-spline of level 0 as a sum of finer ones, before and after its truncation."""
    mesh, number = _on_interval(8, (0.375, 1)), 4
    whole, truncated = (_values(thbcore.Space(mesh, basis))[number] for basis in ("HB", "THB"))
    finer = _values(thbcore.Space(_on_interval(16)))
    figure = Figure((7, 2.3), layout="constrained")
    titles = (
        "a B-spline is a sum of four finer ones",
        "truncated: those wholly in the grey are gone",
    )
    panels = figure.subplots(1, 2, sharey=True)
    for axes, function, title in zip(panels, (whole, truncated), titles, strict=True):
        weights = np.linalg.lstsq(np.nan_to_num(finer.T), np.nan_to_num(function))[0]
        axes.axvspan(0.375, 1, color="0.92", label="refined region")
        axes.plot(X, (weights[:, None] * finer)[weights > 1e-9].T, "--", color=COLOURS[1])
        axes.plot(X, function, color=COLOURS[0], linewidth=2)
        axes.set(title=title, xlabel="$x$", xlim=(0.2, 0.7), ylim=(0, 0.8))
        axes.grid(False)
    panels[1].legend(loc="upper right")
    return figure


def _marked_corner() -> tuple[thbcore.Case, thbcore.Mesh, int]:
    """A mesh whose upper right part is refined once, and an element near that part's corner."""
    case = thbcore.make_case(problem="sine", elements=8, refine=[{"box": [[0.375, 1]] * 2}])
    mesh = thbcore.first_mesh(case)
    return case, mesh, mesh.locate([0.47, 0.47])[0][0]


def _draw(axes: Axes, case: thbcore.Case, mesh: thbcore.Mesh, black: int, title: str) -> None:
    """Draw the lines of a mesh, and fill the element `black` if there is one of that number."""
    colours = ListedColormap(["none", "black"])
    thbcore.draw_mesh(axes, case, mesh, np.arange(len(mesh)) == black, cmap=colours, clim=(0, 1))
    axes.set_title(title)
    axes.set_axis_off()


def _shade_extension(axes: Axes, mesh: thbcore.Mesh, element: int, level: int) -> None:
    width = 1 / 8 / 2**level
    for corner in width * thbcore.support_extension(mesh, element, level):
        axes.add_patch(Rectangle(corner, width, width, color=SHADE, linewidth=0))


def extension() -> Figure:
    """The support extensions of an element of level 1."""
    case, mesh, element = _marked_corner()
    figure = Figure((6, 3), layout="constrained")
    for axes, level in zip(figure.subplots(1, 2), (1, 0), strict=True):
        _shade_extension(axes, mesh, element, level)
        title = f"$S(Q, {level})$ of the black $Q$ of level 1"
        _draw(axes, case, mesh, element, title)
        width = 1 / 8 / 2**level
        corner = width * (mesh.index[element] // 2 ** (1 - level))
        axes.add_patch(Rectangle(corner, width, width, fill=False, linewidth=1.5, zorder=3))
    return figure


def neighbourhood() -> Figure:
    """The neighbourhood of an element for m = 2, and the mesh that REFINE makes."""
    case, mesh, element = _marked_corner()
    figure = Figure((6, 3), layout="constrained")
    before, after = figure.subplots(1, 2)
    _shade_extension(before, mesh, element, 1)
    for corner in mesh.bounds()[0][thbcore.neighborhood(mesh, [element])]:
        before.add_patch(Rectangle(corner, 1 / 8, 1 / 8, fill=False, hatch="////", linewidth=0))
    _draw(before, case, mesh, element, "$S(Q, 1)$, and the hatched neighbourhood")
    _draw(after, case, thbcore.refine(mesh, [element]), -1, "after $Q$ has been refined")
    return figure


def admissible() -> Figure:
    """Meshes that are refined at one point, for several classes of admissibility."""
    figure = Figure((7, 2.5), layout="constrained")
    for axes, m in zip(figure.subplots(1, 3), (None, 3, 2), strict=True):
        steps = [{"point": [0.45, 0.45], "times": 4}]
        case = thbcore.make_case(problem="sine", elements=6, m=m, refine=steps)
        mesh = thbcore.first_mesh(case)
        artist = thbcore.draw_mesh(axes, case, mesh, clim=(0, 6))
        name = f"$m = {m}$" if m else "no closure"
        axes.set_title(f"{name}: {len(thbcore.Space(mesh))} functions")
        axes.set_axis_off()
    figure.colorbar(artist, label="level", ticks=range(5), boundaries=np.arange(6) - 0.5)
    return figure


PICTURES = {
    "levels": levels,
    "truncation": truncation,
    "basis": basis_figure,
    "extension": extension,
    "neighbourhood": neighbourhood,
    "admissible": admissible,
}
