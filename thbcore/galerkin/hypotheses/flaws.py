"""The search for *flaws*: ways in which a problem breaks the hypotheses of the theory.

A flaw, such as a solution that jumps or a source that is not in L², often means that the problem is
not what its author thinks. All are looked for before anything is solved; `jumps.py` finds the
jumps. The other searches sample the data all over the domain, and count a value within its
round-off as zero. Each returns a place in words, or None.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np

from thbcore.expressions.bounds import with_round_off
from thbcore.expressions.grammar import shape_variables
from thbcore.expressions.graph import ONE, ZERO, Node, total
from thbcore.expressions.program import Program
from thbcore.galerkin.hypotheses.boundary_jumps import boundary_jump, corner_jump
from thbcore.galerkin.hypotheses.jumps import Jump, inner_jump, interface_jump
from thbcore.galerkin.problem.irregularities import Irregularities
from thbcore.galerkin.problem.noise import without_noise
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import Name, in_groups, mean_block
from thbcore.splines.geometry.frames import Frame, in_words
from thbcore.splines.geometry.interfaces import domain_notes
from thbcore.splines.geometry.map_checks import SEAM_GAP, find_seams, scattered_frame
from thbcore.splines.geometry.maps import Geometry
from thbcore.splines.geometry.tangents import tangential
from thbcore.splines.quadrature.decay import DEEPEST
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.support import pointwise
from thbcore.support.arrays import Bools, Floats, Ints, batches, multi_indices
from thbcore.support.errors import InputError

# The distances of the boxes from a face, edge or corner, as shares of the cell's width. Each box
# reaches from half its distance to its distance.
DISTANCES = 2.0 ** -np.arange(12, 125, 8)
CLOSING_IN = 6  # the most subdivisions of the elements near a pole, before cells are made
# A round front has a cone at its centre, often of slope 1e-100. A pole that adds less than this
# share of the integral, down to the smallest pieces, is left to the quadrature.
FAINT = 1e-6
# The ratio of the integrals on two successive boxes from which they count as not decaying. With it,
# x^-0.498 still counts as square integrable.
LASTING = 0.98

Found = TypeVar("Found")


def _values_and_round_off(
    geometry: Geometry, frame: Frame, nodes: Sequence[Node]
) -> tuple[Floats, Floats]:
    """The values of some expressions and their round-off, each [nodes, points, pieces]."""
    program = Program(nodes)
    dim = geometry.space_dim
    errors = [geometry.round_off] * dim + [0.0] + [SEAM_GAP] * (shape_variables(dim).stop - dim - 1)
    pairs = with_round_off(program, frame.variables_for(program), errors)
    values, bounds = ([frame.pieces.flat(v) for v in rows] for rows in zip(*pairs, strict=True))
    return np.array(values), np.array(bounds)


def _first_place(frames: Iterable[Frame], test: Callable[[Frame], Bools]) -> str | None:
    """The first point of the frames at which a test [points, pieces] holds, in words; or None."""
    with np.errstate(all="ignore"):
        return next((frame.place(wrong) for frame in frames if (wrong := test(frame)).any()), None)


def find_negative(
    geometry: Geometry,
    node: Node,
    faces: tuple[Ints, Pieces] | None = None,
    flow: Sequence[Node] = (),
) -> str | None:
    """A place where the expression node + flow · n is negative, with n the outer normal.

    Args:
        faces: elements of the map, with a box on a face of each, to search instead of the domain.
        flow: the components of a vector field. It needs `faces`.
    """
    if node.constant and node.value >= 0 and not flow:
        return None
    irregularities = Irregularities([part for part in (node, *flow) if not part.constant], geometry)

    def negative(frame: Frame) -> Bools:
        (value, *b), (bound, *errors) = _values_and_round_off(geometry, frame, [node, *flow])
        if flow:
            value = value + np.sum(b * frame.outer_normal(), axis=0)
            # A flow along a side is tangential only to the accuracy of the geometry's file.
            bound = bound + np.sum(errors, axis=0) + 10 * SEAM_GAP * np.linalg.norm(b, axis=0)
        return value < -bound

    return _first_place(irregularities.survey(faces), negative)


def require_positive(geometry: Geometry, node: Node, rule: str) -> None:
    """Refuse an expression that is not positive inside the domain, in the words of a rule."""
    if node.constant:
        if not node.value > 0:
            raise InputError(rule)
        return

    def wrong(frame: Frame) -> Bools:
        return ~(frame.pieces.flat(Program([node])(frame.variables)[0]) > 0)

    if place := _first_place(Irregularities([node], geometry).survey(), wrong):
        raise InputError(f"{rule}; that fails at {place}")


def _singular_on_surface(geometry: Geometry, diffusion: pointwise.Matrix) -> str | None:
    """As `find_singular`, for the tangential part of A. A itself may be singular everywhere."""
    trace = total(row[a] for a, row in enumerate(diffusion))

    def singular(frame: Frame) -> Bools:
        rows = [[*_values_and_round_off(geometry, frame, row)[0]] for row in diffusion]
        size = pointwise.determinant(tangential(frame.jacobian, rows))
        return np.isinf(size) | (
            size <= 16 * geometry.round_off / geometry.size * np.nanmedian(size)
        )

    return _first_place(Irregularities([ONE / trace], geometry).survey(closed=True), singular)


def find_singular(geometry: Geometry, diffusion: pointwise.Matrix) -> str | None:
    """A place in the closed domain where A has an eigenvalue 0, or an infinite one."""
    minors = [minor for minor in pointwise.leading_minors(diffusion) if not minor.constant]
    if not minors:
        return None
    if geometry.dim < geometry.space_dim:
        return _singular_on_surface(geometry, diffusion)
    # The zeros of the minors are poles of their reciprocals. The elements are cut along poles, and
    # the closed survey has points on these cuts.
    irregularities = Irregularities([ONE / minor for minor in minors], geometry)
    if not irregularities.poles:
        return None

    def singular(frame: Frame) -> Bools:
        values, bounds = _values_and_round_off(geometry, frame, minors)
        return np.logical_or.reduce((values <= bounds) | np.isinf(values))

    return _first_place(irregularities.survey(closed=True), singular)


def find_unbounded(geometry: Geometry, nodes: Sequence[Node]) -> str | None:
    """A place in the closed domain where one of some expressions is infinite."""
    nodes = [node for node in nodes if not node.constant]
    if not (nodes and (irregularities := Irregularities(nodes, geometry)).poles):
        return None

    def infinite(frame: Frame) -> Bools:
        # A point that is meant to lie on the pole misses it by round-off. The value there is then
        # finite, but huge and with hardly a digit right.
        values, bounds = _values_and_round_off(geometry, frame, nodes)
        size = abs(values) / np.nanmedian(abs(values), axis=(1, 2), keepdims=True)
        missed = (size > 10) & (bounds > 0.01 * abs(values))
        # Two poles may leave ∞ - ∞ there. Unlike 0 / 0, that has huge values beside it.
        undefined = np.isnan(values) & (size > 1e5).any(axis=1, keepdims=True)
        return np.logical_or.reduce(np.isinf(values) | missed | undefined)

    return _first_place(irregularities.survey(closed=True), infinite)


def find_divergence(
    geometry: Geometry, irregularities: Irregularities, square: Callable[[Frame], Floats]
) -> str | None:
    """A place, in words, near which the integral of a function is infinite; or None.

    The elements are cut into cells, such that all poles lie on their faces, edges and corners. The
    function is then integrated over a sequence of disjoint boxes that shrink towards each of these.
    The integral diverges if its share on these boxes does not decay.

    Args:
        irregularities: the surfaces, poles and thin features of the data in the function.
        square: gives the function's values [points, pieces] at the points of a frame.
    """
    mesh, dim = geometry.mesh, geometry.dim
    elements = irregularities.near_poles(geometry.chart(mesh))
    # Smaller elements round the poles save making cells far from any pole.
    for _ in range(CLOSING_IN if irregularities.surfaces else 0):
        if 0 < len(elements) <= 2**dim:
            mesh = mesh.subdivide(elements)
            elements = irregularities.near_poles(geometry.chart(mesh))
    if not len(elements):
        return None
    chart, rule = geometry.chart(mesh, elements), gauss((2,) * dim)
    cells = irregularities.cover(chart, Pieces.whole(rule, len(elements)))
    cells = cells[irregularities.near_poles(chart, cells)]
    frame = scattered_frame(geometry)
    with np.errstate(all="ignore"):
        mean = np.nan_to_num(square(frame) * frame.abs_det, posinf=0).mean()
    total_integral = mean * len(geometry.mesh)
    bases = Program([critical.argument for critical in irregularities.poles])
    # A facet is a face, an edge or a corner. In each direction it spans the cell (0), lies at the
    # low end (1) or lies at the high end (2).
    facets = multi_indices((3,) * dim)[1:]
    facets = facets[np.argsort((facets > 0).sum(axis=1), kind="stable")].T[:, :, None]
    size = np.where(facets > 0, DISTANCES / 2, 1).reshape(dim, -1)
    low = np.choose(facets, [0, DISTANCES / 2, 1 - DISTANCES]).reshape(dim, -1)
    for batch in batches(len(cells), 2**18 // (size.shape[1] * len(rule.product))):
        owner = np.repeat(np.arange(batch.start, batch.stop), size.shape[1])
        boxes = Pieces(rule, owner, *(np.tile(v, batch.stop - batch.start) for v in (low, size)))
        frame = chart.at(cells.place(boxes))
        with np.errstate(all="ignore"):
            mass = frame.pieces.integral(square(frame) * frame.abs_det)
            distinguishable = (frame.relative_eps < 1e-3) | (boxes.size == 1)
        # The last two distances that doubles can tell apart decide.
        by_distance = distinguishable.all(axis=0).reshape(-1, len(DISTANCES))
        count = np.cumprod(by_distance, axis=1).sum(axis=1)
        last = np.flatnonzero(count >= 2)
        last = last * len(DISTANCES) + count[last] - 1
        lasting = last[(mass[last] >= LASTING * mass[last - 1]) & (mass[last - 1] > 0)]
        # Data that jump by a large factor can also keep the integral from decaying. Only at a pole
        # does a base shrink as well.
        base_sizes = (abs(frame.pieces.flat(base)).max(axis=0) for base in bases(frame.variables))
        lasting = lasting[np.any([s[lasting] <= 0.9 * s[lasting - 1] for s in base_sizes], axis=0)]
        # The integral is extrapolated down to the smallest pieces, to pass over faint poles.
        with np.errstate(over="ignore"):
            steps = np.log2(DISTANCES[lasting % len(DISTANCES)] / DEEPEST) / 8
            growth = np.maximum(mass[lasting] / mass[lasting - 1], 1)
            extrapolated = steps * mass[lasting] * growth**steps
        if len(lasting := lasting[extrapolated > FAINT * total_integral]):
            return in_words(frame.points()[:, 0, lasting[0]], 1e-9 * geometry.size)
    return None


@dataclass(frozen=True)
class Flaws:
    """The flaws of a problem. Each field tells where one was found, or is None or empty."""

    degenerate: str | None  # the map is not bi-Lipschitz
    seams: list[str]  # warnings on the domain, such as sides that coincide but are not glued
    diffusion_jump: Jump | None
    solution_jump: Jump | None
    flux_jump: Jump | None
    dirichlet_jump: Jump | None
    infinite_energy: str | None  # the energy of the solution diverges
    infinite_source: str | None  # the L² norm of f diverges
    negative_energy: str | None  # c or α is negative
    singular_diffusion: str | None  # A has an eigenvalue 0, or an infinite one
    unbounded: str | None  # b or c has a pole

    @property
    def false_solution(self) -> bool:
        """Whether the `solution` does not solve the problem that is derived from it."""
        return bool(self.solution_jump or self.flux_jump or self.infinite_energy)


@lru_cache(maxsize=16)
def flaws_of(problem: Problem) -> Flaws:
    """The hypotheses that a problem breaks, each with a place. The result is cached."""
    geometry, data, typical = problem.geometry, problem.expressions, problem.typical
    irregularities = problem.irregularities("diffusion", "bending", "source")
    stiffness: Name = "bending" if problem.is_fourth_order else "diffusion"

    def energy(frame: Frame) -> Floats:
        values = problem.evaluate(frame, stiffness, problem.leading, strictness="none")
        values = without_noise(problem, frame, values, [problem.leading])[0]
        leading = getattr(values, problem.leading)
        return pointwise.dot(pointwise.times(getattr(values, stiffness), leading), leading)

    def source(frame: Frame) -> Floats:
        values = problem.evaluate(frame, "source", strictness="none")
        f = without_noise(problem, frame, values, ["source"])[0].source
        return np.asarray(pointwise.dot(f, f))

    def jump(nodes: Sequence[Node], size: float, flux: bool = False) -> Jump | None:
        found = inner_jump(geometry, irregularities, nodes, size, flux)
        return found or interface_jump(geometry, nodes, size, flux)

    solution_jump = flux_jump = dirichlet_jump = infinite_energy = None
    if problem.exact:
        flux, rows = typical["solution_flux"], in_groups(data.solution_flux, problem.space_dim)
        if problem.dim < problem.space_dim:  # the flux is round-off if ∇u is normal to the surface
            flux = max(flux, 1e-6 * typical["diffusion"] * typical["gradient"])
        solution_jump = jump(data.solution, typical["solution"])
        if problem.is_fourth_order:  # a kink has infinite energy too
            solution_jump = solution_jump or jump(data.gradient, typical["gradient"])
        flux_jump = _first(jump(row, flux, flux=True) for row in rows)
        infinite_energy = find_divergence(geometry, irregularities, energy)
    else:
        dirichlet_jump = _first(map(_dirichlet_jump, problem.by_component))
    return Flaws(
        problem.degenerate,
        find_seams(geometry) + domain_notes(problem.data.domain, geometry.mesh.gluing),
        inner_jump(geometry, problem.irregularities(stiffness), data.nodes(stiffness), 0.0),
        solution_jump,
        flux_jump,
        dirichlet_jump,
        infinite_energy,
        find_divergence(geometry, irregularities, source),
        _first(
            find_negative(geometry, data.rate(i, i)) or negative_on_sides(one, [])
            for i, one in enumerate(() if problem.is_only_norm else problem.by_component)
        ),
        find_singular(geometry, mean_block(data.diffusion, problem.space_dim)),
        find_unbounded(geometry, data.nodes("convection", "reaction")),
    )


def _first(findings: Iterable[Found | None]) -> Found | None:
    """The first of some findings that is not None."""
    return next(filter(None, findings), None)


def _dirichlet_jump(problem: Problem) -> Jump | None:
    """Where the Dirichlet data of one component jump."""
    if not (sides := problem.dirichlet_sides):
        return None
    geometry, given = problem.geometry, problem.boundary_data["dirichlet"]
    return boundary_jump(geometry, given, sides) or corner_jump(geometry, given, sides)


def negative_on_sides(problem: Problem, flow: list[Node]) -> str | None:
    """A place on a Neumann or Robin side where α + flow · n is negative."""
    for sides in (problem.robin_sides, problem.neumann_sides if flow else ()):
        for variant, elements, whole in problem.on_sides(sides):
            alpha = variant.expressions.robin if sides is problem.robin_sides else ZERO
            if place := find_negative(problem.geometry, alpha, (elements, whole), flow):
                return place
    return None
