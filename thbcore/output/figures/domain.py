"""A picture of a case's domain: its patches, sides, interfaces and boundary conditions.

It needs no solution, so users can look up the numbers of patches and sides before a run. The
picture counts both from 1.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.expressions.program import Program
from thbcore.galerkin.problem.problem import Problem, problem_of
from thbcore.output.figures import scene, style
from thbcore.output.figures.fields import draw_coordinate_arrows, draw_polygons
from thbcore.output.figures.side_kinds import KINDS, kinds_of, loads_of
from thbcore.splines.geometry.map_checks import map_at
from thbcore.splines.geometry.patch import Side, names_of_sides
from thbcore.support.arrays import Bools, Floats, Ints, multi_indices
from thbcore.support.errors import InputError

MOST_LABELLED = 150  # with more patches than this, the sides are not numbered (d < 3)
MOST_NAMED = 40  # up to this many planar sides, each gets its name
MOST_PANELS = 35  # a solid with up to this many patches also gets a panel for each
ARROWS = {2: 6, 3: 2}  # per direction on a side with a given flux, by the dimension
_VIEWER = np.array([1, 0.62, 0.5])  # the direction from which a solid is seen
_ALONG = np.linspace(0, 1, 65)  # the parameters at which an edge of a patch is sampled


def _on_page(problem: Problem, parameters: Floats, patch_indices: Ints) -> Floats:
    """The page coordinates of the points `parameters` [n, d] of the unit cube, in each patch.

    The result is [patches, n, 3], with components to the right, upward and towards the viewer.
    """
    everywhere = np.broadcast_to(parameters, (len(patch_indices), *parameters.shape))
    return _projected(problem, map_at(problem.geometry, everywhere, patch_indices[:, None])[0])


@lru_cache(maxsize=1)
def _viewer(problem: Problem) -> Floats | None:
    """The direction from which a domain is seen, if it has three coordinates."""
    mesh = problem.geometry.mesh
    if problem.dim == 3:
        return _VIEWER
    return scene.direction_to(problem.geometry, mesh, np.arange(len(mesh)))


def _projected(problem: Problem, x: Floats) -> Floats:
    """The page coordinates […, 3] of physical points or vectors."""
    return scene.projected(x, _viewer(problem))


@lru_cache(maxsize=1)
def _parts(problem: Problem) -> Floats:
    """The `scene.lattices_of` a whole surface, from back to front."""
    parts = scene.lattices_of(scene.whole_of(problem.geometry, 50), _viewer(problem), 0)
    return parts[np.argsort(parts[:, 1, 1, 2])]


def _hidden(problem: Problem, places: Floats) -> Bools:
    """Whether a surface hides some of its points, given in page coordinates […, 3]."""
    if (problem.dim, problem.space_dim) == (2, 3):
        return scene.hidden_by(_parts(problem), places)
    return np.zeros(places.shape[:-1], dtype=bool)


def _side_outlines(dim: int) -> Iterator[Floats]:
    """For each side of the unit cube, points [n, d] that trace its outline."""
    zero, one = 0 * _ALONG, 0 * _ALONG + 1
    square = [[_ALONG, one, 1 - _ALONG, zero], [zero, _ALONG, one, 1 - _ALONG]]
    along = (np.empty((1, 0)), _ALONG[:, None], np.reshape(square, (2, -1)).T)[dim - 1]
    return (np.insert(along, k, end, axis=1) for k, end in np.ndindex(dim, 2))


def _draw(axes: Axes, data: ProblemData, patch_indices: Ints, numbered: bool, size: float) -> None:
    """Draw some patches, with their sides coloured by kind.

    `numbered` says whether the sides get their numbers, and `size` is the font size of these in
    points. A number at the back is put in parentheses, and a side that a surface hides is pale.
    """
    problem, (kinds, _, looks) = problem_of(data), kinds_of(data)
    dim, kinds = problem.dim, kinds[patch_indices]
    by_side = [_on_page(problem, line, patch_indices) for line in _side_outlines(dim)]
    outlines, is_interval = np.stack(by_side, axis=1), problem.space_dim == 1
    hidden, outlines = _hidden(problem, outlines)[..., None], outlines[..., :2]
    if (dim, problem.space_dim) == (2, 3):
        greys = np.outer(0.95 * scene.light_on(scene.normals_of(_parts(problem)).T), [1, 1, 1])
        draw_polygons(axes, _parts(problem)[:, [0, 0, 2, 2], [0, 2, 2, 0], :2], greys, greys, 0.3)
    elif dim == 2:
        left, right, bottom, top = outlines.swapaxes(0, 1)
        rings = np.hstack([left, top, right[:, ::-1], bottom[:, ::-1]])
        axes.add_collection(PolyCollection(list(rings), facecolors="0.94", edgecolors="none"))
    # For d = 2 an interface is drawn once, or its two rows of dashes would fill each other in.
    partner = problem.geometry.mesh.gluing.partner
    repeated = (partner > np.arange(len(partner))).reshape(-1, 2 * dim)[patch_indices] & (dim == 2)
    # Interfaces are drawn first, so that the boundary lies on top of them.
    for n in sorted(range(len(looks)), key=lambda n: looks[n] != KINDS["interface"]):
        chosen, look = (kinds == n) & ~repeated, looks[n]
        sides_of_kind = list(np.where(hidden, np.nan, outlines)[chosen])
        if hidden[chosen].any():
            behind = np.where(hidden, outlines, np.nan)[chosen]
            axes.add_collection(LineCollection(list(behind), alpha=0.2, **look))
        if dim == 1:
            ends = np.reshape(sides_of_kind, (-1, 2)).T
            mark, height = ("|", 22) if is_interval else ("o", 6)
            axes.plot(*ends, mark, color=look["color"], markersize=height, mew=2)
        elif dim == 2:
            axes.add_collection(LineCollection(sides_of_kind, **look))
        elif look != KINDS["unloaded" if problem.components > 1 else "dirichlet"]:  # the commonest
            axes.add_collection(PolyCollection(sides_of_kind, facecolors=look["color"], alpha=0.13))
    if dim != 2:
        edges = outlines.reshape(-1, *outlines.shape[2:])
        edges = _on_page(problem, _ALONG[:, None], patch_indices)[..., :2] if dim == 1 else edges
        axes.add_collection(LineCollection(list(edges), color="0.3", linewidth=0.6))

    middle = np.full((1, dim), 0.5)
    centres = _on_page(problem, middle, patch_indices)
    centred: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center"}
    if dim < 3 or not numbered:
        lift = (0, 16 if dim == 1 else 0)
        labels = zip(patch_indices + 1, centres[:, 0], _hidden(problem, centres[:, 0]), strict=True)
        for number, place, is_behind in labels:
            text, colour = (f"({number})", "0.4") if is_behind else (str(number), "black")
            axes.annotate(
                text, place[:2], lift, size=1.5 * size, weight="bold", c=colour, **centred
            )
    inset = 0.0 if dim == 3 else 0.11
    for side in range(2 * dim if numbered else 0):
        place = np.where(np.arange(dim) == side // 2, abs(side % 2 - inset), middle)
        places = _on_page(problem, place, patch_indices)
        at_back = places[..., 2] < centres[..., 2] if dim == 3 else _hidden(problem, places)
        for kind, (at,), (is_behind,) in zip(kinds[:, side], places, at_back, strict=True):
            if is_behind and dim == 2 and len(kinds) > 1 and looks[kind] == KINDS["interface"]:
                continue  # these would crowd the picture of a closed surface
            text = f"({side + 1})" if is_behind else str(side + 1)
            lift = (0, -10 if dim == 1 else 0)
            axes.annotate(text, at[:2], lift, size=size, color=looks[kind]["color"], **centred)
    axes.margins(0.04)
    axes.autoscale_view()
    axes.set_aspect("auto" if is_interval else "equal")
    if problem.space_dim == 3:
        axes.set_axis_off()
    else:
        axes.set(xlabel="$x$", ylabel="" if is_interval else "$y$")
        axes.yaxis.set_visible(not is_interval)


def _on_sides(problem: Problem, sides: Ints, shares: Floats) -> tuple[list[Floats], Floats]:
    """The variables of formulas, and the outer normals [d, n], at a point on each of n sides.

    Args:
        shares: [n, d - 1] the places of the points along their sides, from 0 to 1.
    """
    patch_indices, faces = np.divmod(sides, 2 * problem.dim)
    local = [np.insert(at, face // 2, face % 2) for at, face in zip(shares, faces, strict=True)]
    low, high = problem.geometry.corners(patch_indices)
    parameters = low * (1 - np.transpose(local)) + high * np.transpose(local)
    variables = list(problem.geometry.variables(parameters, patch_indices))
    return variables, problem.geometry.normals(parameters, sides)


def _centres_and_normals(problem: Problem, sides: tuple[Side, ...]) -> tuple[Floats, Floats]:
    """The middle and the outer normal of some sides, each [sides, 3] in page coordinates."""
    numbers = np.array([problem.data.domain.number(side) for side in sides])
    x, normals = _on_sides(problem, numbers, np.full((len(sides), problem.dim - 1), 0.5))
    return _projected(problem, np.transpose(x[:-1])), _projected(problem, normals.T)


def _name_sides(axes: Axes, data: ProblemData, names: dict[str, tuple[Side, ...]]) -> None:
    """Write the names beside their sides, with a line that leads there.

    Names stand outside the domain, but at a slit on their own bank. If there are many sides, or on
    a solid, a name stands once: at its middle side, which faces the viewer if any does.
    """
    problem, dim, (kinds, _, looks) = problem_of(data), data.domain.dim, kinds_of(data)
    places = {name: _centres_and_normals(problem, sides) for name, sides in names.items()}
    centres, normals = (np.vstack(part) for part in zip(*places.values(), strict=True))
    gap = 7 if dim == 3 and len(kinds) == 1 else 0  # points kept free for the number of a side
    is_interval = problem.space_dim == 1
    for name, (at, outward) in places.items():
        hidden = outward[:, 2] < -1e-9 if dim == 3 else _hidden(problem, at)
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
                (0, 24) if is_interval else (16 * right, 16 * up),
                textcoords="offset points",
                color=colour,
                size=float(np.clip(50 / np.sqrt(len(names)), 5, 10)),
                ha=("right", "center", "left")[
                    int(np.digitize(0 if is_interval else right, [-0.5, 0.5]))
                ],
                va=("top", "center", "bottom")[int(np.digitize(up, [-0.5, 0.5]))],
                arrowprops={"arrowstyle": "-", "color": colour, "linewidth": 0.7, "shrinkB": gap},
                bbox={"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"},
            )
    axes.margins(0.08 + 0.02 * min(max(map(len, names)), 12), 0.1)


def _draw_loads(axes: Axes, data: ProblemData) -> None:
    """Draw the given fluxes as arrows that leave their sides, if these are vectors in space."""
    problem, dim = problem_of(data), data.domain.dim
    found = [np.empty((2, 0, dim))]
    shares = (multi_indices((ARROWS[dim],) * (dim - 1)) + 0.5) / ARROWS[dim]
    for side, texts in loads_of(data).items():
        if texts:
            x, normals = _on_sides(problem, np.full(len(shares), side), shares)
            values = Program(list(map(data.parse, texts)))([*x, *normals])
            flux = [value + np.zeros(len(shares)) for value in values]
            found.append(np.transpose(np.broadcast_arrays(x[:dim], flux), (0, 2, 1)))
    points, fluxes = np.hstack(found)
    sizes = np.nan_to_num(np.linalg.norm(fluxes, axis=1), posinf=0)
    if not (loaded := sizes > 0).any():
        return
    tails = _projected(problem, points[loaded])[:, :2]
    arrows = _projected(problem, fluxes[loaded])[:, :2] * (
        0.1 * problem.geometry.size / sizes.max()
    )
    in_data: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
    axes.quiver(*tails.T, *arrows.T, color=KINDS["neumann"]["color"], width=0.003, **in_data)
    axes.update_datalim(tails + arrows)
    axes.autoscale_view()


def domain_figure(case: Case) -> Figure:
    """A figure of a case's domain, with the numbers and names of patches and sides, for d ≤ 3.

    If a solid has several patches, each is also drawn on its own, and its sides are numbered there.
    """
    if case.dim > 3:
        raise InputError(f"a domain is drawn in up to three dimensions, not {case.dim}")
    data, patch_indices = case.problem, np.arange(len(case.problem.domain.patches))
    has_patch_panels = case.dim == 3 and 1 < len(patch_indices) <= MOST_PANELS
    columns = int(np.ceil(np.sqrt(1.5 * len(patch_indices)))) if has_patch_panels else 1
    rows = -(-len(patch_indices) // columns) if has_patch_panels else 0
    width = max(8.0, 2.0 * columns)
    space_dim = data.domain.space_dim
    height = 2.5 if space_dim == 1 else 5.0 if case.dim == 3 else 7.5
    figure = Figure((width, height + 2.1 * rows), layout="constrained")
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[2.2] + [1] * rows)
    numbered = len(patch_indices) <= (1 if case.dim == 3 else MOST_LABELLED)
    main_axes = figure.add_subplot(grid[0, :])
    font_size = float(np.clip(30 / np.sqrt(len(patch_indices)), 3, 10))
    _draw(main_axes, data, patch_indices, numbered, font_size)
    if data.equation.components == case.dim == space_dim > 1:
        _draw_loads(main_axes, data)
    names = names_of_sides(data.domain, data.side_names)
    if 0 < len(names) <= MOST_LABELLED:
        _name_sides(main_axes, data, names)
    if space_dim == 2:  # a wide domain would leave most of a square figure blank
        extent = main_axes.viewLim
        figure.set_figheight(1.5 + 6 * np.clip(extent.height / extent.width, 0.25, 1))
    if (viewer := _viewer(problem_of(data))) is not None:
        draw_coordinate_arrows(main_axes, viewer)
    for patch_index in patch_indices.tolist() if has_patch_panels else ():
        axes = figure.add_subplot(grid[columns + patch_index], title=f"patch {patch_index + 1}")
        _draw(axes, data, patch_indices[[patch_index]], True, 9)
    _, words, looks = kinds_of(data)
    handles = [Line2D([], [], label=text, **look) for text, look in zip(words, looks, strict=True)]
    figure.legend(handles=handles, loc="outside lower center", ncols=min(len(words), 5))
    has_labels = numbered or has_patch_panels or names
    sides = ", sides in the colour of their condition" if has_labels else ""
    sides += ", hidden ones in parentheses" if space_dim == 3 and case.dim > 1 and sides else ""
    figure.suptitle(f"{style.literal(case.problem.name)}: patches in bold{sides}")
    return figure
