"""Choosing the points at which data are sampled, on elements and on faces alike.

Under `quadrature: auto`, an element is first cut into cells along the surfaces on which the data
are not smooth, and pieces are then cut in two until the rule resolves the data.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Literal, NamedTuple

import numpy as np

from thbcore.expressions.grammar import shape_variables
from thbcore.galerkin.problem.evaluator import Strictness
from thbcore.galerkin.problem.irregularities import SURVEY_POINTS
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import Name, Quantities
from thbcore.galerkin.sampling.face_sets import ElementSet, FaceSet
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.maps import Chart
from thbcore.splines.mesh import CellList
from thbcore.splines.quadrature.adaptive import (
    DEEP,
    BatchTooLargeError,
    Data,
    ProbeResult,
    Samples,
    subdivide_until_resolved,
)
from thbcore.splines.quadrature.cells import Cells
from thbcore.splines.quadrature.decay import DecayTest
from thbcore.splines.quadrature.partition import Surface
from thbcore.splines.quadrature.pieces import Pieces, Rule, gauss
from thbcore.support.arrays import Bools, Floats, Ints

Quadrature = int | Literal["auto"]

BATCH_POINTS = 2**18  # are sampled at a time; Python's share of the work is then small
CELL_POINTS = 2**16  # fewer on cells, where each point has its own table of the polynomials
INTEGRALS = 2  # whose convergence is recorded for each piece, such as the residual and the error
TOLERANCE = 1e-4  # on the square of what a rule does not resolve, relative to the whole
SOURCE_TOLERANCE = 1e-5  # the same for the source, which also governs the load
# Where doubles place points no better than this share of a piece, the bound on the round-off of
# singular data is as large as the data, and would hide them.
LARGEST_RELATIVE_EPS = 1e-6


@dataclass(frozen=True)
class Scheme:
    """How to sample.

    Attributes:
        points: those of the Gauss rule, per direction.
        adaptive: whether pieces are cut until the rule resolves the data.
        strictness: where a value that is not finite is refused.
        survey: whether coarse elements start with several pieces, so that no peak slips through.
        audit_degree: for verification, the degree of the projection in the oscillation. The samples
            then also suffice for that oscillation, and for norms in H¹.
    """

    points: tuple[int, ...]
    adaptive: bool
    strictness: Strictness
    survey: bool = False
    audit_degree: int | None = None

    @classmethod
    def of(
        cls, degree: tuple[int, ...], quadrature: Quadrature, audit_degree: int | None = None
    ) -> "Scheme":
        """The scheme for the key `quadrature` of a case."""
        if quadrature != "auto":
            return cls((quadrature,) * len(degree), False, "points", audit_degree=audit_degree)
        # It takes two Legendre modes above the degree to see how fast the data's modes decay.
        points = tuple(max(p, audit_degree or 0, 2) + 3 for p in degree)
        return cls(points, True, "pieces", survey=True, audit_degree=audit_degree)

    def rule(self, normal: int | None = None) -> Rule:
        """The rule on elements, or on the faces normal to a direction."""
        return gauss(self.points, normal)


def x_part_tests(
    problem: Problem, values: Quantities, degree: tuple[int, ...], row: int
) -> list[DecayTest]:
    """A decay test for each of the `x_parts`: the coefficients in the formulas of an operator.

    Args:
        row: the integral that counts as unconverged if a test fails, such as that of the residual.
    """
    pairs = zip(values.x_parts, problem.x_part_floors if values.x_parts else (), strict=True)
    return [
        DecayTest([part], degree, TOLERANCE, (row,), floor**2, coefficient=True)
        for part, floor in pairs
    ]


def survey_counts(shares: Floats, rule: Rule) -> Ints:
    """[d, n] how many pieces some elements start with in each direction, as powers of 2.

    The whole domain then has about SURVEY_POINTS points per direction, so that no peak slips
    between the points of a coarse element.

    Args:
        shares: [d, n] the width of each element over that of the domain.
    """
    shape = np.array(rule.shape)
    wanted = SURVEY_POINTS.get(len(shape), 1) * (shape > 1) / shape
    return 2 ** np.rint(np.log2(np.maximum(shares * wanted[:, None], 1))).astype(np.int64)


def presplit(pieces: Pieces, counts: Ints) -> Pieces:
    """Cut the piece of each owner into counts [d, owners] equal ones."""
    for k in np.flatnonzero(counts.max(axis=1) > 1).tolist():
        pieces = pieces.cut(k, counts[k, pieces.owner])
    return pieces


def element_batches(mesh: CellList, elements: Ints, scheme: Scheme) -> list[Ints]:
    """Cut a list of elements into batches."""
    counts, rule = np.ones(len(elements), dtype=np.int64), scheme.rule()
    if scheme.survey:
        counts = survey_counts(mesh.shares(elements).T, rule).prod(axis=0)
    batch = (np.cumsum(counts) - counts) * len(rule.product) // BATCH_POINTS
    return np.split(elements, np.flatnonzero(np.diff(batch)) + 1) if len(elements) else []


def _on_cells(mesh: CellList, chart: Chart, cells: Cells, rule: Rule, survey: bool) -> Pieces:
    """The first pieces on the cells into which surfaces of the data cut some elements.

    A cell may be a triangle, mapped from a square. Along one of its coordinates, a spline then has
    the sum of its degrees in all directions, so the rule may need more points than on an element.
    """
    count = max(*rule.shape, ((max(mesh.degree) + 1) * len(rule.free) + 3) // 2)
    pieces = Pieces.whole(rule.with_points(count), len(cells))
    if not survey:
        return pieces
    placed = cells.place(pieces)
    extents = np.array([placed.extents(values)[k] for k, values in enumerate(placed.points)])
    return presplit(pieces, survey_counts(chart.shares[:, cells.owner] * extents, pieces.rule))


def _parts(
    pieces: Pieces, cells: Cells | None, probe_pieces: Callable[[Pieces, Bools], ProbeResult[Data]]
) -> Iterator[tuple[Ints, Samples[Data]]]:
    """Resolve the data on some first pieces. If they outgrow the memory, take fewer at a time."""
    owner = pieces.owner if cells is None else cells.owner[pieces.owner]
    which = owner[np.flatnonzero(np.diff(owner, prepend=-1))]
    try:
        if len(which) > 1 and cells and len(pieces) * len(pieces.rule.product) > CELL_POINTS:
            raise BatchTooLargeError
        samples = subdivide_until_resolved(pieces, probe_pieces, integrals=INTEGRALS, cells=cells)
    except BatchTooLargeError:
        for some in np.array_split(which, min(len(which), 4)):
            yield from _parts(pieces[(owner >= some[0]) & (owner <= some[-1])], cells, probe_pieces)
    else:
        yield which, samples.owned_by(np.searchsorted(which, samples.pieces.owner))


class Reading(NamedTuple, Generic[Data]):
    """What is to be sampled.

    Attributes:
        names: the data of the problem that `probe` reads.
        probe: evaluates whatever is sampled on a frame. It also gets flags for the pieces on which
            it should bound the round-off.
        hessian: whether the frames need the second derivatives of the map.
        surfaces: if `probe` reads the coordinates itself, those on which it jumps. It may then also
            have a peak even if the data `names` are constant.
    """

    names: tuple[Name, ...]
    probe: Callable[[Frame, Bools], ProbeResult[Data]]
    hessian: bool = False
    surfaces: Sequence[Surface] | None = None


def sample(
    problem: Problem, where: ElementSet | FaceSet, scheme: Scheme, reading: Reading[Data]
) -> Iterator[tuple[Ints, Samples[Data]]]:
    """Samples on some elements or faces, in parts that fit the memory.

    Each part comes with its places in `where`. Such places are also the owners in the frames.
    """
    names, probe, hessian, surfaces = reading
    hessian = hessian or problem.program(*names).reads(shape_variables(problem.space_dim))
    mesh, uncut = where.mesh, where.whole(scheme.rule(where.normal))
    chart = problem.geometry.chart(mesh, where.elements)
    irregularities = problem.irregularities(*names) if scheme.adaptive else None
    find_missed = irregularities.thin_feature_check if irregularities and uncut.rule.free else None
    # The terms of a source may cancel near a pole, and leave round-off that grows without bound.
    cancels = "source" in names and not problem.is_constant("source")

    def probe_pieces(pieces: Pieces, bound_round_off: Bools) -> ProbeResult[Data]:
        """`probe` on some pieces, completed by how finely doubles place their points."""
        frame, free = chart.at(pieces, hessian), list(pieces.rule.free)
        if cancels:
            bound_round_off = bound_round_off | (pieces.size.min(axis=0) <= DEEP)
        if bound_round_off.any():
            well_placed = (frame.relative_eps[free] < LARGEST_RELATIVE_EPS).all(axis=0)
            bound_round_off = bound_round_off & well_placed
        result = probe(frame, bound_round_off)
        if not (scheme.adaptive and (result.decay_tests or irregularities)):
            return result
        missed = None
        if find_missed:
            missed = find_missed(pieces, frame.variables, frame.relative_eps[free].max(axis=0))
        return replace(result, relative_eps=frame.relative_eps, missed_features=missed)

    survey = scheme.survey and (surfaces is not None or not problem.is_constant(*names))
    if irregularities is not None and (cells := irregularities.cells(chart, uncut, surfaces or ())):
        yield from _parts(_on_cells(mesh, chart, cells, uncut.rule, survey), cells, probe_pieces)
        uncut = uncut[~np.isin(uncut.owner, cells.owner)]
    if len(uncut):
        counts = survey_counts(chart.shares, uncut.rule)
        yield from _parts(presplit(uncut, counts) if survey else uncut, None, probe_pieces)
