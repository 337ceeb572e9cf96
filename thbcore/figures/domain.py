"""The domain of a case before any solve: its patches, sides, interfaces and boundary conditions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from thbcore.figures import style
from thbcore.figures.surface import camera_of
from thbcore.geometry.checks import map_at
from thbcore.problem.case import Case
from thbcore.problem.problem import Problem, problem_of
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import InputError

KINDS: dict[str, dict[str, Any]] = {
    "Dirichlet": {"color": "black", "linewidth": 1.8},
    "Neumann": {"color": "#D55E00", "linewidth": 2.2},
    "Robin": {"color": "#009E73", "linewidth": 2.2},
    "interface": {"color": "#0072B2", "linewidth": 1.0, "linestyle": "--"},
}
MOST_LABELLED = 150  # patches in the plane, beyond which their sides are not numbered
MOST_PANELS = 35  # solids that are also drawn on their own
_ALONG = np.linspace(0, 1, 65)


def _kinds(problem: Problem) -> Ints:
    """[patches, 2d] the place in KINDS of each side."""
    mesh = problem.geometry.mesh
    kinds = np.full(2 * mesh.dim * mesh.patches, len(KINDS) - 1)
    for n, sides in enumerate(
        (problem.dirichlet_sides, problem.neumann_sides, problem.robin_sides)
    ):
        kinds[list(sides)] = n
    return kinds.reshape(mesh.patches, -1)


def _on_page(problem: Problem, places: Floats, patch_indices: Ints) -> Floats:
    """[homes, n, 3] right, up and towards the viewer, for places [n, d] in the unit cube."""
    everywhere = np.broadcast_to(places, (len(patch_indices), *places.shape))
    x = map_at(problem.geometry, everywhere, patch_indices[:, None])[0]
    x = np.pad(x, [(0, 0), (0, 0), (0, 3 - problem.dim)])
    return x @ camera_of(np.array([1, 0.62, 0.5])).T if problem.dim == 3 else x


def _rims(dim: int) -> Iterator[Floats]:
    """[n, d] for each side, the places that outline it."""
    zero, one = 0 * _ALONG, 0 * _ALONG + 1
    square = [[_ALONG, one, 1 - _ALONG, zero], [zero, _ALONG, one, 1 - _ALONG]]
    along = (np.empty((1, 0)), _ALONG[:, None], np.reshape(square, (2, -1)).T)[dim - 1]
    return (np.insert(along, k, end, axis=1) for k, end in np.ndindex(dim, 2))


def _draw(axes: Axes, problem: Problem, patch_indices: Ints, numbered: bool, size: float) -> None:
    dim, kinds, looks = problem.dim, _kinds(problem)[patch_indices], list(KINDS.values())
    rims = np.stack([_on_page(problem, rim, patch_indices) for rim in _rims(dim)], axis=1)[..., :2]
    if dim == 2:
        rings = np.hstack([rims[:, 0], rims[:, 3], rims[:, 1, ::-1], rims[:, 2, ::-1]])
        axes.add_collection(PolyCollection(list(rings), facecolors="0.94", edgecolors="none"))
    for n in (3, 0, 1, 2):
        own, look = list(rims[kinds == n]), looks[n]
        if dim == 1:
            axes.plot(*np.reshape(own, (-1, 2)).T, "|", color=look["color"], markersize=22, mew=2)
        elif dim == 2:
            axes.add_collection(LineCollection(own, **look))
        elif n:
            axes.add_collection(PolyCollection(own, facecolors=look["color"], alpha=0.13))
    if dim != 2:
        edges = rims[:, :, 0] if dim == 1 else rims.reshape(-1, *rims.shape[2:])
        axes.add_collection(LineCollection(list(edges), color="0.3", linewidth=0.6))

    middle = np.full((1, dim), 0.5)
    centres = _on_page(problem, middle, patch_indices)
    if dim < 3 or not numbered:
        lift = (0, 16 * (dim == 1))
        for patch_index, (place,) in zip(patch_indices, centres, strict=True):
            axes.annotate(
                str(patch_index + 1),
                place[:2],
                lift,
                textcoords="offset points",
                size=1.5 * size,
                weight="bold",
                ha="center",
                va="center",
            )
    inset = 0.0 if dim == 3 else 0.11
    for side in range(2 * dim * numbered):
        place = np.where(np.arange(dim) == side // 2, abs(side % 2 - inset), middle)
        for kind, (at,), (centre,) in zip(
            kinds[:, side], _on_page(problem, place, patch_indices), centres, strict=True
        ):
            colour, lift = looks[kind]["color"], (0, -10 * (dim == 1))
            axes.annotate(
                f"({side + 1})" if at[2] < centre[2] else str(side + 1),
                at[:2],
                lift,
                textcoords="offset points",
                size=size,
                color=colour,
                ha="center",
                va="center",
            )
    axes.margins(0.04)
    axes.autoscale_view()
    axes.set_aspect("equal" if dim > 1 else "auto")
    if dim == 3:
        axes.set_axis_off()
    else:
        axes.set(xlabel="$x$", ylabel="$y$" * (dim == 2))
        axes.yaxis.set_visible(dim == 2)


def _compass(axes: Axes) -> None:
    for name, arrow in zip("xyz", 0.08 * camera_of(np.array([1, 0.62, 0.5])).T[:, :2], strict=True):
        axes.annotate(
            f"${name}$",
            (0, 0),
            arrow,
            "axes fraction",
            "axes fraction",
            {"arrowstyle": "<-", "shrinkB": 0},
            ha="center",
            va="center",
        )


def domain_figure(case: Case) -> Figure:
    """The domain. Each patch of a solid is also drawn on its own, with its sides."""
    if case.dim > 3:
        raise InputError(f"a domain is drawn in up to three dimensions, not {case.dim}")
    problem = problem_of(case.problem)
    patch_indices = np.arange(problem.geometry.mesh.patches)
    apart = case.dim == 3 and 1 < len(patch_indices) <= MOST_PANELS
    columns = int(np.ceil(np.sqrt(1.5 * len(patch_indices)))) if apart else 1
    rows = -(-len(patch_indices) // columns) * apart
    width = max(8.0, 2.0 * columns)
    figure = Figure((width, (2.5, 7.5, 5.0)[case.dim - 1] + 2.1 * rows), layout="constrained")
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[2.2] + [1] * rows)
    numbered = len(patch_indices) <= (1 if case.dim == 3 else MOST_LABELLED)
    whole = figure.add_subplot(grid[0, :])
    _draw(
        whole,
        problem,
        patch_indices,
        numbered,
        float(np.clip(30 / np.sqrt(len(patch_indices)), 3, 10)),
    )
    if case.dim == 3:
        _compass(whole)
    for patch_index in patch_indices.tolist() if apart else ():
        axes = figure.add_subplot(
            grid[1 + patch_index // columns, patch_index % columns],
            title=f"patch {patch_index + 1}",
        )
        _draw(axes, problem, patch_indices[[patch_index]], True, 9)
    used = [name for n, name in enumerate(KINDS) if n in _kinds(problem)]
    handles = [Line2D([], [], label=name, **KINDS[name]) for name in used]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(used), frameon=False)
    sides = ", sides in the colour of their condition" * (numbered or apart)
    sides += " (at the back)" * (case.dim == 3 and bool(sides))
    figure.suptitle(f"{style.literal(case.problem.name)}: patches in bold{sides}")
    return figure
