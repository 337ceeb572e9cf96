"""The values of an operator's formulas for a spline, on elements and on faces."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from thbcore.equations.general.terms import Partial, Terms
from thbcore.expressions.grammar import variables_in
from thbcore.expressions.graph import Node
from thbcore.expressions.program import Program
from thbcore.expressions.tracing import traced
from thbcore.galerkin.forms.element_data import by_component
from thbcore.galerkin.forms.pull_back import Coefficients, chain_rule, pulled_back
from thbcore.galerkin.sampling.faces import Faces
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.traces import area_normal, just_inside
from thbcore.splines.geometry.frames import Frame, Slopes
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.splines.space import Space
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints
from thbcore.support.pointwise import Entry

# A formula such as u_x / |∇u|^½ is 0 / 0 where the gradient vanishes. There it is evaluated this
# far away.
NEAR_ZERO = 1e-60


def polynomials_of(space: Space, splines: Sequence[Floats], elements: Ints) -> Floats:
    """[components, Π(p + 1), elements] the Legendre coefficients of splines in the carriers."""
    stacked = np.concatenate([space.polynomials(one, elements) for one in splines])
    return by_component(stacked, space.mesh.degree)


@lru_cache(maxsize=256)
def _program(terms: Terms, nodes: tuple[Node, ...]) -> tuple[Program, tuple[Partial, ...]]:
    """The program of some formulas, and the derivatives of components that it reads."""
    axes, read = range(terms.dim), variables_in(nodes)
    orders = [(), *zip(axes), *((a, b) for b in axes for a in range(b + 1))]
    partials = ((i, *along) for i in range(terms.reads) for along in orders)
    return Program(nodes), tuple(one for one in partials if terms.variable(one).value in read)


@traced
def _by_x(slopes: Slopes, by_xi: dict[Partial, Entry], wanted: Sequence[Partial]) -> list[Entry]:
    """Some derivatives of components by x, from all that they need by ξ."""
    rule = chain_rule(slopes, max(map(len, wanted)) - 1)
    rows = ((i, rule[tuple(along)]) for i, *along in wanted)
    return [pointwise.dot(row.values(), (by_xi[i, *a] for a in row)) for i, row in rows]


def values_of(
    terms: Terms,
    nodes: Sequence[Node],
    frame: Frame,
    polynomials: Floats,
    degree: tuple[int, ...],
    x: Floats | None = None,
    takes_limits: bool = True,
) -> list[Entry]:
    """The values of some formulas: each [points, pieces], or a number if it is constant.

    Args:
        polynomials: [components, Π(p + 1), pieces] the Legendre coefficients of what they read.
        x: [d, points, pieces] the points, in place of those of the frame.
        takes_limits: whether a value that is NaN gives way to one at a point `NEAR_ZERO`.
    """
    (program, wanted), pieces, axes = _program(terms, tuple(nodes)), frame.pieces, range(frame.dim)
    components, evaluate = list(polynomials), pieces.evaluator(degree)
    values = {one: pieces.evaluate(components[one[0]], degree) for one in wanted if not one[1:]}
    if slopes := [one for one in wanted if one[1:]]:
        second = [(a, b) for b in axes for a in range(b + 1) if max(map(len, slopes)) > 2]
        partials = {(i, *along) for i, *_ in slopes for along in (*zip(axes), *second)}
        by_xi = {one: evaluate(components[one[0]], *one[1:]) for one in sorted(partials)}
        with np.errstate(all="ignore"):  # a degenerate map has no inverse at some points
            values.update(zip(slopes, _by_x(frame.slopes, by_xi, slopes), strict=True))
    grid = *pieces.rule.shape[::-1], len(pieces)
    variables: list[Entry] = [*frame.variables_for(program), *[0.0] * program.variable_count]
    if x is not None:
        variables[: terms.dim] = x.reshape(-1, *grid)

    def results(shift: float) -> list[Floats]:
        for one, array in values.items():
            shifted = array + shift if shift else array
            variables[int(terms.variable(one).value)] = pieces.spread(shifted).reshape(grid)
        return program(variables)

    found = results(0.0)
    if takes_limits and any(np.isnan(one.sum()) for one in map(np.asarray, found)):
        found = [
            np.where(np.isnan(a), b, a) for a, b in zip(found, results(NEAR_ZERO), strict=True)
        ]
    pairs = zip(nodes, found, strict=True)
    return [node.value if node.constant else pieces.flat(one) for node, one in pairs]


@traced
def by_xi(slopes: Slopes, form: Coefficients, symmetric: bool = False) -> Coefficients:
    """A form's coefficients by ξ, from those by x. A linear form has () in place of the trial."""
    components = {partial[0] for pair in form for partial in pair if partial}
    rule: dict[Partial, dict[Partial, Entry]] = {
        (i, *by_x): {(i, *along): weight for along, weight in weights.items()}
        for i in components
        for by_x, weights in chain_rule(slopes, 1).items()
    }
    return pulled_back(form, rule | {(): {(): 1.0}}, slopes.abs_det, symmetric)


def flux_through(
    terms: Terms, samples: MeshSamples, splines: Sequence[Floats], faces: Faces
) -> Floats:
    """[points, pieces] F·n times the area for the faces' component; on inner faces, its jump."""
    space, where, pieces = samples.space, faces.where, faces.samples.pieces

    def outflow(elements: Ints, own: Pieces, normal: int, side: Ints) -> Floats:
        frame = samples.problem.geometry.chart(space.mesh, elements).at(own)
        polynomials = polynomials_of(space, splines, elements[own.owner])
        x = just_inside(frame, normal, side[own.owner])  # a coefficient may jump at the face
        row = terms.flux(faces.component)
        row = values_of(terms, row, frame, polynomials, space.mesh.degree, x)
        return pieces.spread(pointwise.dot(area_normal(frame, normal, side[own.owner]), row))

    flux = outflow(where.elements, pieces, where.normal, where.side)
    if where.neighbors is None:
        return flux
    # Each side has its own normal, since patches may meet at an angle.
    area_ratio = where.ratios()[pieces.owner] ** (space.mesh.dim - 1.0)
    return flux + outflow(where.neighbors, where.across(pieces), *where.far) / area_ratio
