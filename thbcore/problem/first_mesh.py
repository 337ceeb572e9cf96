"""The first mesh of a case."""

import itertools
import warnings
from bisect import bisect_right
from fractions import Fraction
from math import floor, prod

import numpy as np

from thbcore.problem.case import Case, Refinement, checked
from thbcore.problem.problem import problem_of
from thbcore.splines.admissible import refine
from thbcore.splines.knots import Knots
from thbcore.splines.mesh import Mesh
from thbcore.support import limits
from thbcore.support.arrays import Ints
from thbcore.support.errors import BreakdownError, InputError


def knots_of(case: Case) -> tuple[Knots, ...]:
    """The knots of the space, which at the geometry's own knots is no smoother than the map."""
    own = problem_of(checked(case).problem).geometry.mesh
    directions = []
    for shape, p, r, parts in zip(
        own.knots, case.degree, case.regularity, case.elements, strict=True
    ):
        breaks = tuple(p - min(r, shape.degree - repeats) for repeats in shape.break_multiplicities)
        seam = p - min(r, shape.degree - 1)
        directions.append(
            Knots(p, shape.breaks, breaks, parts, case.split, p - r, own.levels - 1, seam)
        )
    return tuple(directions)


def check_mesh(case: Case, mesh: object) -> None:
    """Refuse a mesh of another case: it brings its own degree, regularity and knots."""
    if knots_of(case) != getattr(mesh, "knots", None):
        raise InputError(
            "the mesh does not stem from `first_mesh` of this case: "
            "degree, regularity, elements, split or the geometry's knots differ"
        )


def _check_size(case: Case, elements: int, key: str) -> None:
    largest = min(limits.FIRST_MESH, limits.FIRST_MATRIX // prod(2 * p + 1 for p in case.degree))
    if elements > largest:
        raise InputError(
            f"{key}: the first mesh would have {elements} elements or more; "
            f"the limit for this degree and dimension is {largest}"
        )


def _in_spans(knots: Knots, t: float) -> Fraction:
    """A parameter in units of spans, exactly. 0.1 is a tenth, and 0.3333333333333333 a third."""
    span = min(bisect_right(knots.breaks, t), len(knots.spans)) - 1
    low, high, given = (Fraction(repr(v)) for v in (*knots.breaks[span : span + 2], t))
    share = (given - low) / (high - low)
    simple = share.limit_denominator(10**5)
    return span + (simple if abs(simple - share) <= 1e-15 * share else share)


def _finest_at(mesh: Mesh, point: tuple[float, ...]) -> Ints:
    level, candidates = mesh.levels - 1, []
    for knots, t in zip(mesh.knots, point, strict=True):
        place = _in_spans(knots, t) * int(knots.cells_per_span[level])
        cells = {floor(place), -floor(-place) - 1}
        candidates.append([cell for cell in cells if 0 <= cell < knots.cells[level]])
    index = np.array(list(itertools.product(*candidates)))
    touching = mesh.element_of_cell[mesh.find(np.full(len(index), level), index)]
    return touching[mesh.level[touching] == mesh.level[touching].max()]


def _inside(mesh: Mesh, box: tuple[tuple[float, float], ...]) -> Ints:
    inside = np.ones(len(mesh), dtype=bool)
    for k, (knots, ends) in enumerate(zip(mesh.knots, box, strict=True)):
        low, high = (_in_spans(knots, t) for t in ends)
        counts = knots.cells_per_span[: mesh.levels].tolist()
        first, end = np.array([(-floor(-low * n), floor(high * n)) for n in counts]).T
        inside &= (mesh.index[:, k] >= first[mesh.level]) & (mesh.index[:, k] < end[mesh.level])
    return np.flatnonzero(inside)


def _refine(case: Case, mesh: Mesh, marked: Ints, key: str) -> Mesh:
    _check_size(case, len(mesh) + len(marked) * (case.split**case.dim - 1), key)
    try:
        mesh = refine(mesh, marked, case.m, case.admissibility)
    except BreakdownError as error:
        raise InputError(f"{key}: too deep: {error}") from None
    _check_size(case, len(mesh), key)
    return mesh


def _apply(case: Case, mesh: Mesh, step: Refinement, key: str) -> Mesh:
    for _ in range(step.times):
        marked = _finest_at(mesh, step.point) if step.point else _inside(mesh, step.box or ())
        if not len(marked):
            warnings.warn(f"{key}: no element lies inside the box", stacklevel=2)
            break
        mesh = _refine(case, mesh, marked, key)
    return mesh


def first_mesh(case: Case) -> Mesh:
    """Cut each knot span into `elements` parts, take in the mesh of a THB map, apply `refine`."""
    knots, geometry = knots_of(case), problem_of(case.problem).geometry
    _check_size(case, prod(len(t.spans) * t.parts for t in knots), "elements")
    mesh, parts = Mesh(knots), 2 ** (geometry.mesh.levels - 1)
    if case.split != 2 and any(count % parts for count in case.elements):
        raise InputError(
            f"split: on this THB map it must be 2, or `elements` a multiple of {parts}"
        )
    while (straddling := geometry.straddling(mesh)).any():
        mesh = _refine(case, mesh, np.flatnonzero(straddling), "problem.geometry")
    for number, step in enumerate(case.refine):
        mesh = _apply(case, mesh, step, f"refine[{number}]")
    return mesh
