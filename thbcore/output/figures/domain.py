"""A picture of a case's domain: its patches, sides, interfaces and boundary conditions.

It needs no solution, so users can look up the numbers of patches and sides before a run. The
picture counts both from 1. The *kind* of a side is its boundary condition, or "interface" if it is
glued to another.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from thbcore.adaptivity.cases.case import Case
from thbcore.galerkin.problem.problem import Problem, problem_of
from thbcore.output.figures import style
from thbcore.output.figures.surface import camera_of
from thbcore.splines.geometry.checks import map_at
from thbcore.splines.geometry.labels import names_of_sides
from thbcore.splines.geometry.patch import Side
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import InputError

# Each kind of side is drawn in its own line style.
KINDS: dict[str, dict[str, Any]] = {
    "Dirichlet": {"color": "black", "linewidth": 1.8},
    "Neumann": {"color": "#D55E00", "linewidth": 2.2},
    "Robin": {"color": "#009E73", "linewidth": 2.2},
    "interface": {"color": "#0072B2", "linewidth": 1.0, "linestyle": "--"},
}
MOST_LABELLED = 150  # with more patches than this, the sides are not numbered (d < 3)
MOST_NAMED = 40  # up to this many planar sides, each gets its name
MOST_PANELS = 35  # a solid with up to this many patches also gets a panel for each
_ALONG = np.linspace(0, 1, 65)  # the parameters at which an edge of a patch is sampled


def _kinds(problem: Problem) -> Ints:
    """The kind of each side of each patch, as a position in KINDS, [patches, 2d]."""
    mesh = problem.geometry.mesh
    kinds = np.full(2 * mesh.dim * mesh.patches, len(KINDS) - 1)
    for n, sides in enumerate(
        (problem.dirichlet_sides, problem.neumann_sides, problem.robin_sides)
    ):
        kinds[list(sides)] = n
    return kinds.reshape(mesh.patches, -1)


def _on_page(problem: Problem, parameters: Floats, patch_indices: Ints) -> Floats:
    """The page coordinates of the points `parameters` [n, d] of the unit cube, in each patch.

    The result is [patches, n, 3], with components to the right, upward and towards the viewer.
    """
    everywhere = np.broadcast_to(parameters, (len(patch_indices), *parameters.shape))
    return _projected(map_at(problem.geometry, everywhere, patch_indices[:, None])[0])


def _projected(x: Floats) -> Floats:
    """The page coordinates […, 3] of physical points or vectors […, d]."""
    if x.shape[-1] == 3:
        return x @ camera_of(np.array([1, 0.62, 0.5])).T
    return np.concatenate([x, np.zeros((*x.shape[:-1], 3 - x.shape[-1]))], axis=-1)


def _side_outlines(dim: int) -> Iterator[Floats]:
    """For each side of the unit cube, points [n, d] that trace its outline."""
    zero, one = 0 * _ALONG, 0 * _ALONG + 1
    square = [[_ALONG, one, 1 - _ALONG, zero], [zero, _ALONG, one, 1 - _ALONG]]
    along = (np.empty((1, 0)), _ALONG[:, None], np.reshape(square, (2, -1)).T)[dim - 1]
    return (np.insert(along, k, end, axis=1) for k, end in np.ndindex(dim, 2))


def _draw(axes: Axes, problem: Problem, patch_indices: Ints, numbered: bool, size: float) -> None:
    """Draw some patches, with their sides coloured by kind.

    `numbered` says whether the sides get their numbers, and `size` is the font size of these in
    points. The number of a side at the back of a solid is put in parentheses.
    """
    dim, kinds, looks = problem.dim, _kinds(problem)[patch_indices], list(KINDS.values())
    outlines = np.stack(
        [_on_page(problem, outline, patch_indices) for outline in _side_outlines(dim)], axis=1
    )[..., :2]
    if dim == 2:
        rings = np.hstack(
            [outlines[:, 0], outlines[:, 3], outlines[:, 1, ::-1], outlines[:, 2, ::-1]]
        )
        axes.add_collection(PolyCollection(list(rings), facecolors="0.94", edgecolors="none"))
    # In the plane an interface is drawn once, or its two rows of dashes would fill each other in.
    partner = problem.geometry.mesh.gluing.partner
    repeated = (partner > np.arange(len(partner))).reshape(-1, 2 * dim)[patch_indices] & (dim == 2)
    # Interfaces are drawn first, so that the boundary lies on top of them.
    for n in (3, 0, 1, 2):
        sides_of_kind, look = list(outlines[(kinds == n) & ~repeated]), looks[n]
        if dim == 1:
            axes.plot(
                *np.reshape(sides_of_kind, (-1, 2)).T,
                "|",
                color=look["color"],
                markersize=22,
                mew=2,
            )
        elif dim == 2:
            axes.add_collection(LineCollection(sides_of_kind, **look))
        elif n:
            axes.add_collection(PolyCollection(sides_of_kind, facecolors=look["color"], alpha=0.13))
    if dim != 2:
        edges = outlines[:, :, 0] if dim == 1 else outlines.reshape(-1, *outlines.shape[2:])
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


def _centres_and_normals(problem: Problem, sides: tuple[Side, ...]) -> tuple[Floats, Floats]:
    """The middle and the outer normal of some sides, each [sides, 3] in page coordinates."""
    geometry, numbers = problem.geometry, np.array([problem.data.domain.number(s) for s in sides])
    patch_indices, faces = np.divmod(numbers, 2 * problem.dim)
    low, high = geometry.corners(patch_indices)
    shares = np.where(np.arange(problem.dim)[:, None] == faces // 2, faces % 2, 0.5)
    parameters = low * (1 - shares) + high * shares
    x = np.array(geometry.variables(parameters, patch_indices)[:-1])
    return _projected(x.T), _projected(geometry.normals(parameters, numbers).T)


def _name_sides(axes: Axes, problem: Problem, names: dict[str, tuple[Side, ...]]) -> None:
    """Write the names beside their sides, with a line that leads there.

    Names stand outside the domain, but at a slit on their own bank. If there are many sides, or on
    a solid, a name stands once: at its middle side, which faces the viewer if any does.
    """
    dim, kinds, looks = problem.dim, _kinds(problem), list(KINDS.values())
    places = {name: _centres_and_normals(problem, sides) for name, sides in names.items()}
    centres, normals = (np.vstack(part) for part in zip(*places.values(), strict=True))
    for name, (at, outward) in places.items():
        hidden = outward[:, 2] < -1e-9
        distance = np.linalg.norm(at - at.mean(axis=0), axis=1) / problem.geometry.size
        chosen = np.argsort(distance.round(6) + 10 * hidden, kind="stable")
        for n in chosen[: None if dim < 3 and len(centres) <= MOST_NAMED else 1]:
            near = np.linalg.norm(centres - at[n], axis=1) < 0.02 * problem.geometry.size
            on_slit = (normals[near] @ outward[n] < -0.9).any()
            right, up = outward[n, :2] / (np.linalg.norm(outward[n, :2]) or 1) * (1 - 2 * on_slit)
            patch, side = names[name][n]
            colour = looks[kinds[patch - 1, side - 1]]["color"]
            axes.annotate(
                style.literal(f"({name[:40]})" if hidden[n] else name[:40]),
                (at[n, 0], at[n, 1]),
                (16 * right, 16 * up) if dim > 1 else (0, 24),
                textcoords="offset points",
                color=colour,
                size=float(np.clip(50 / np.sqrt(len(names)), 5, 10)),
                ha=("right", "center", "left")[int(np.digitize(right * (dim > 1), [-0.5, 0.5]))],
                va=("top", "center", "bottom")[int(np.digitize(up, [-0.5, 0.5]))],
                arrowprops={"arrowstyle": "-", "color": colour, "linewidth": 0.7, "shrinkB": 0},
                bbox={"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"},
            )
    axes.margins(0.08 + 0.02 * min(max(map(len, names)), 12), 0.1)


def _draw_coordinate_arrows(axes: Axes) -> None:
    """Show the directions of x, y and z in the corner of the picture of a solid."""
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
    """A figure of a case's domain, with the numbers and names of patches and sides, for d ≤ 3.

    If a solid has several patches, each is also drawn on its own, and its sides are numbered there.
    """
    if case.dim > 3:
        raise InputError(f"a domain is drawn in up to three dimensions, not {case.dim}")
    problem = problem_of(case.problem)
    patch_indices = np.arange(problem.geometry.mesh.patches)
    has_patch_panels = case.dim == 3 and 1 < len(patch_indices) <= MOST_PANELS
    columns = int(np.ceil(np.sqrt(1.5 * len(patch_indices)))) if has_patch_panels else 1
    rows = -(-len(patch_indices) // columns) * has_patch_panels
    width = max(8.0, 2.0 * columns)
    figure = Figure((width, (2.5, 7.5, 5.0)[case.dim - 1] + 2.1 * rows), layout="constrained")
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[2.2] + [1] * rows)
    numbered = len(patch_indices) <= (1 if case.dim == 3 else MOST_LABELLED)
    main_axes = figure.add_subplot(grid[0, :])
    _draw(
        main_axes,
        problem,
        patch_indices,
        numbered,
        float(np.clip(30 / np.sqrt(len(patch_indices)), 3, 10)),
    )
    names = names_of_sides(case.problem.domain, case.problem.side_names)
    if 0 < len(names) <= MOST_LABELLED:
        _name_sides(main_axes, problem, names)
    if case.dim == 2:  # a wide domain would leave most of a square figure blank
        extent = main_axes.viewLim
        figure.set_figheight(1.5 + 6 * np.clip(extent.height / extent.width, 0.25, 1))
    if case.dim == 3:
        _draw_coordinate_arrows(main_axes)
    for patch_index in patch_indices.tolist() if has_patch_panels else ():
        axes = figure.add_subplot(
            grid[1 + patch_index // columns, patch_index % columns],
            title=f"patch {patch_index + 1}",
        )
        _draw(axes, problem, patch_indices[[patch_index]], True, 9)
    used = [name for n, name in enumerate(KINDS) if n in _kinds(problem)]
    handles = [Line2D([], [], label=name, **KINDS[name]) for name in used]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(used), frameon=False)
    sides = ", sides in the colour of their condition" * bool(numbered or has_patch_panels or names)
    sides += ", hidden ones in parentheses" * (case.dim == 3 and bool(sides))
    figure.suptitle(f"{style.literal(case.problem.name)}: patches in bold{sides}")
    return figure
