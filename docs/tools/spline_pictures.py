"""The pictures of docs/splines.md. Their meshes and functions are computed by thbcore."""

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import thbcore
from thbcore.figures.paper import basis_figure
from thbcore.figures.style import COLOURS

X = np.linspace(0, 1, 961)
FAINT = "0.82"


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
        "truncated: those inside the grey are gone",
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


def extension() -> Figure:
    """The support extensions of an element of level 1."""
    case = thbcore.make_case(problem="sine", elements=8, refine=[{"box": [[0.375, 1]] * 2}])
    mesh = thbcore.first_mesh(case)
    (element,), _ = mesh.locate([0.53, 0.53])
    chosen = np.arange(len(mesh)) == element
    figure = Figure((5.4, 2.8), layout="constrained")
    for axes, level in zip(figure.subplots(1, 2), (1, 0), strict=True):
        width = 1 / 8 / 2**level
        for corner in width * thbcore.support_extension(mesh, element, level):
            axes.add_patch(Rectangle(corner, width, width, color="#f6c896", linewidth=0))
        thbcore.draw_mesh(axes, case, mesh, chosen, cmap=ListedColormap(["none", "black"]))
        axes.set_title(f"$S(Q, {level})$ of the black $Q$ of level 1")
        axes.set_axis_off()
    return figure


def admissible() -> Figure:
    """Meshes that are refined at one point, for several classes of admissibility."""
    figure = Figure((7, 2.5), layout="constrained")
    for axes, m in zip(figure.subplots(1, 3), (None, 3, 2), strict=True):
        steps = [{"point": [0.45, 0.45], "times": 4}]
        case = thbcore.make_case(problem="sine", elements=6, m=m, refine=steps)
        mesh = thbcore.first_mesh(case)
        artist = thbcore.draw_mesh(axes, case, mesh, clim=(0, 6))
        axes.set_title(f"{f'$m = {m}$' if m else 'no closure'}: {len(mesh)} elements")
        axes.set_axis_off()
    figure.colorbar(artist, label="level", ticks=range(5), boundaries=np.arange(6) - 0.5)
    return figure


PICTURES = {
    "levels": levels,
    "truncation": truncation,
    "basis": basis_figure,
    "extension": extension,
    "admissible": admissible,
}
