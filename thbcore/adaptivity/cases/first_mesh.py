"""The mesh on which the adaptive loop of a case starts: its knots, its elements and their shape.

A *span* is the interval between two distinct knots of the geometry's map. A *cell* is an element of
any level, whether it is active or has been refined. In the *metric of A* a vector v has the length
|A^(-1/2) v|, so that the diffusion is isotropic. A *bundle* is a block of stretched elements of one
level, side by side, that is about as wide as it is long in this metric.
"""

import warnings
from bisect import bisect_right
from fractions import Fraction
from functools import lru_cache
from math import floor, prod

import numpy as np

from thbcore.adaptivity.cases.case import Case, Refinement, require_case
from thbcore.galerkin.problem.metric import edges, frames
from thbcore.galerkin.problem.problem import problem_of
from thbcore.splines.admissible import cells_of, continued, refine
from thbcore.splines.gluing import Gluing
from thbcore.splines.knots import Knots
from thbcore.splines.mesh import Mesh
from thbcore.support import limits
from thbcore.support.arrays import Bools, Ints
from thbcore.support.errors import BreakdownError, InputError

WELL_SHAPED = 4.0  # up to this stretch, the efficiency index of the residual estimator is steady


def _check_directions(case: Case, gluing: Gluing) -> None:
    """Refuse a degree, regularity or `elements` that differs across an interface."""
    for first, second, axes, _ in gluing.interfaces:
        along = [k for k in range(case.dim) if k != second // 2 % case.dim]
        for key in ("degree", "regularity", "elements"):
            values, words = getattr(case, key), case.problem.domain.words
            if any(values[k] != values[axes[k]] for k in along):
                raise InputError(
                    f"{key}: it disagrees along the interface of {words(first)} and "
                    f"{words(second)}, whose directions are turned; give one value for all"
                )


@lru_cache(maxsize=16)
def _knots(case: Case) -> tuple[Knots, ...]:
    """The knots of a case's space, per direction. Degree p is C^r at a knot of multiplicity p - r.

    The space has the case's regularity, but is no smoother than the map at the map's own knots.
    These are its breaks, and for a THB map also the knots of its finer levels, called seams.
    """
    geometry, directions = problem_of(case.problem).geometry, []
    map_mesh = geometry.mesh
    _check_directions(case, map_mesh.gluing)
    settings = zip(map_mesh.knots, case.degree, case.regularity, strict=True)
    for k, (map_knots, p, r) in enumerate(settings):
        at_breaks = tuple(
            tuple(p - min(r, map_knots.degree - n) for n in of_patch)
            for of_patch in map_knots.break_multiplicities
        )
        knots = Knots(
            degree=p,
            breaks=map_knots.breaks,
            break_multiplicities=at_breaks,
            parts=case.elements[k],
            split=case.split,
            multiplicity=p - r,
            seam_level=map_mesh.levels - 1,
            seam_multiplicity=p - min(r, int(geometry.seam_smoothness[k])),
        )
        directions.append(knots)
    return tuple(directions)


def knots_of(case: Case) -> tuple[Knots, ...]:
    """The knots of a case's space, for each direction.

    At the geometry's own knots, the space is no smoother than the map.
    """
    return _knots(require_case(case))


def mesh_of(case: Case, refined: Bools | None = None) -> Mesh:
    """The mesh of a case in which the cells flagged in `refined` are split; by default none is."""
    return Mesh(knots_of(case), refined, problem_of(case.problem).geometry.mesh.gluing)


def check_mesh(case: Case, mesh: object) -> None:
    """Refuse a mesh of another case: it brings its own degree, regularity, knots and interfaces."""
    expected = knots_of(case), problem_of(case.problem).geometry.mesh.gluing
    if expected != (getattr(mesh, "knots", None), getattr(mesh, "gluing", None)):
        raise InputError(
            "the mesh does not stem from `first_mesh` of this case: "
            "degree, regularity, elements, split or the geometry's knots or interfaces differ"
        )


def _check_size(case: Case, elements: int, key: str) -> None:
    """Refuse a first mesh with too many elements, and blame the case's `key` for it."""
    largest = min(limits.FIRST_MESH, limits.FIRST_MATRIX // prod(2 * p + 1 for p in case.degree))
    if elements > largest:
        raise InputError(
            f"{key}: the first mesh would have {elements} elements or more; "
            f"the limit for this degree and dimension is {largest}"
        )


def _in_spans(knots: Knots, patch_index: int, t: float) -> Fraction:
    """The position of the parameter t of a patch as an exact fraction, counted in spans.

    The spans are numbered through all patches. The number is read as the user meant it: 0.1 is a
    tenth, and 0.3333333333333333 a third.
    """
    breaks = knots.breaks[patch_index]
    span = min(bisect_right(breaks, t), len(breaks) - 1) - 1
    low, high, given = (Fraction(repr(v)) for v in (*breaks[span : span + 2], t))
    share = (given - low) / (high - low)
    simple = share.limit_denominator(10**5)
    meant = simple if abs(simple - share) <= 1e-15 * share else share
    return int(knots.first_spans[patch_index]) + span + meant


def _finest_at(mesh: Mesh, patch_index: int, point: tuple[float, ...]) -> Ints:
    """The finest of the elements that touch a point of a patch, also across interfaces."""
    level, ranges, ends = mesh.levels - 1, [], []
    for knots, t in zip(mesh.knots, point, strict=True):
        place = _in_spans(knots, patch_index, t) * int(knots.cells_per_span[level])
        first, end = knots.first_cells[level, patch_index : patch_index + 2].tolist()
        ranges.append((max(-floor(-place) - 1, first), min(floor(place), end - 1)))
        ends += [place == first, place == end]
    low, high = np.transpose([ranges], (2, 0, 1))
    cells = cells_of(*continued(mesh, np.array([level]), low, high, np.array([ends])))
    touching = mesh.element_of_cell[mesh.find(*cells)]
    return touching[mesh.level[touching] == mesh.level[touching].max()]


def _inside(mesh: Mesh, patch_index: int, box: tuple[tuple[float, float], ...]) -> Ints:
    """The elements that lie wholly inside a box of a patch's parameters."""
    inside = np.ones(len(mesh), dtype=bool)
    for k, (knots, ends) in enumerate(zip(mesh.knots, box, strict=True)):
        low, high = (_in_spans(knots, patch_index, t) for t in ends)
        counts = knots.cells_per_span[: mesh.levels].tolist()
        first, end = np.array([(-floor(-low * n), floor(high * n)) for n in counts]).T
        inside &= (mesh.index[:, k] >= first[mesh.level]) & (mesh.index[:, k] < end[mesh.level])
    return np.flatnonzero(inside)


def _refine(case: Case, mesh: Mesh, marked: Ints, key: str) -> Mesh:
    """The mesh refined admissibly at `marked`. If it gets too large or deep, `key` is blamed."""
    _check_size(case, len(mesh) + len(marked) * (case.split**case.dim - 1), key)
    try:
        mesh = refine(mesh, marked, case.m, case.admissibility)
    except BreakdownError as error:
        raise InputError(f"{key}: too deep: {error}") from None
    _check_size(case, len(mesh), key)
    return mesh


def _apply(case: Case, mesh: Mesh, step: Refinement, key: str) -> Mesh:
    """The mesh after one entry of the case's `refine`."""
    patch_indices = [step.patch - 1] if step.patch else range(mesh.patches)
    for _ in range(step.times):
        by_patch = [
            _finest_at(mesh, n, step.point) if step.point else _inside(mesh, n, step.box or ())
            for n in patch_indices
        ]
        marked = np.unique(np.concatenate(by_patch))
        if not len(marked):
            warnings.warn(f"{key}: no element lies inside the box", stacklevel=2)
            break
        mesh = _refine(case, mesh, marked, key)
    return mesh


def first_mesh(case: Case) -> Mesh:
    """The mesh on which the adaptive loop of a case starts.

    Each knot span of the geometry is cut into `elements` parts. On a THB map, the mesh is then
    refined until each element lies within one of the map's. Last come the steps of `refine`.

    Args:
        case: gives the geometry, the degree and those keys.

    Returns:
        A `Mesh`.

    Examples:
        >>> import thbcore
        >>> thbcore.first_mesh(thbcore.make_case(problem="sine", elements=3))
        <Mesh: 9 elements on 1 levels, d = 2>
    """
    geometry = problem_of(require_case(case).problem).geometry
    _check_size(case, int((geometry.mesh.cell_level == 0).sum()) * prod(case.elements), "elements")
    mesh, parts = mesh_of(case), 2 ** (geometry.mesh.levels - 1)
    if case.split != 2 and any(count % parts for count in case.elements):
        raise InputError(
            f"split: on this THB map it must be 2, or `elements` a multiple of {parts}"
        )
    while (straddling := geometry.straddling(mesh)).any():
        mesh = _refine(case, mesh, np.flatnonzero(straddling), "problem.geometry")
    for number, step in enumerate(case.refine):
        mesh = _apply(case, mesh, step, f"refine[{number}]")
    return mesh


@lru_cache(maxsize=1)
def stretch(case: Case) -> float:
    """The ratio of the longest to the shortest axis in the first mesh, in the metric of A.

    Each element is first scaled to volume 1. For congruent elements and a constant A this is the
    aspect ratio. It bounds how far the efficiency index of the residual estimator can drift.
    Refinement keeps the shapes, so the first mesh suffices.
    """
    problem, longest, shortest = problem_of(case.problem), 0.0, np.inf
    for frame in frames(problem, first_mesh(case), (2,) * case.dim):
        axes = np.linalg.svd(edges(problem, frame), compute_uv=False)
        axes = axes / frame.abs_det[..., None] ** (1 / case.dim)
        longest, shortest = max(longest, axes.max()), min(shortest, axes.min())
    return float(longest / shortest)


def bundle(case: Case) -> Ints:
    """[patches, d] how many elements side by side are about as wide as one of them is long.

    Each count is the median over a patch of the first mesh, rounded down to a power of 2.
    """
    problem, mesh, parts = problem_of(case.problem), first_mesh(case), []
    for frame in frames(problem, mesh, (1,) * case.dim):
        lengths = np.linalg.norm(edges(problem, frame), axis=-2).reshape(-1, case.dim)
        parts.append(lengths.max(axis=1, keepdims=True) / lengths)
    ratios = np.concatenate(parts)
    medians = [np.median(ratios[mesh.patch_index == n], axis=0) for n in range(mesh.patches)]
    return 2 ** np.log2(medians).clip(0, 40).astype(np.int64)


def lagging(mesh: Mesh, bundle: Ints) -> Ints:
    """The elements whose bundle also holds finer elements.

    `bundle` [patches, d] is the number of elements that a bundle has in each direction.
    """
    lags = np.zeros(len(mesh), dtype=bool)
    for level in range(mesh.levels - 1):
        elements = np.flatnonzero(mesh.level >= level)
        depth = mesh.level[elements] - level
        patch_index = mesh.patch_index[elements]
        ancestor = mesh.index[elements] // mesh.split ** depth[:, None]
        bundle_index = (ancestor - mesh.first_cells[level, patch_index]) // bundle[patch_index]
        places = np.column_stack([patch_index, bundle_index])
        group = np.unique(places, axis=0, return_inverse=True)[1].ravel()
        lags[elements[(depth == 0) & (np.bincount(group, depth)[group] > 0)]] = True
    return np.flatnonzero(lags)
