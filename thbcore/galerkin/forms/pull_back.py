"""From derivatives by the physical coordinates x to those by an element's own, ξ in (0, 1)^d.

Integrals are taken over ξ. A form is *pulled back* by the chain rule and by the factor |det J|,
where J is the Jacobian of x by ξ. A coefficient is an array [points or 1, pieces], or the number 0.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from thbcore.expressions.tracing import traced
from thbcore.galerkin.forms.fields import Derivative, derivatives, tensor_of
from thbcore.galerkin.problem.quantities import in_groups
from thbcore.splines.geometry.frames import Frame, Slopes
from thbcore.support import pointwise
from thbcore.support.arrays import Floats
from thbcore.support.pointwise import Entry, Matrix

Key = TypeVar("Key", bound=Hashable)
Coefficients = dict[tuple[Derivative, Derivative], Entry]
"""A bilinear form, as the coefficient of each pair of a derivative of U and a derivative of V."""


class Product(NamedTuple):
    """One term of a bilinear form: ∫ coefficient · ∂^trial U · ∂^test V dξ."""

    coefficient: Floats
    trial: Derivative
    test: Derivative


def products(form: Coefficients) -> list[Product]:
    """The terms of a form as a list."""
    return [Product(coefficient, *pair) for pair, coefficient in form.items()]


def folded(form: Sequence[Product]) -> list[Product]:
    """A symmetric form with each two mirrored terms as one. For U = V it has the same value."""
    return [Product(c if a == b else 2 * c, a, b) for c, a, b in form if a <= b]


def _add(row: dict[Key, Entry], key: Key, first: Entry, second: Entry) -> None:
    """row[key] += first · second, without making an entry for a product that is 0."""
    if not pointwise.is_zero(term := pointwise.dot([first], [second])):
        row[key] = row[key] + term if key in row else term


def chain_rule(map_derivatives: Slopes, order: int) -> dict[Derivative, dict[Derivative, Entry]]:
    """Each physical derivative up to an order, as the weights of the derivatives by ξ in it.

    Call it inside a traced function, or else take `evaluated_chain_rule`.
    """
    inverse, axes = map_derivatives.inverse, range(map_derivatives.dim)
    coordinates = range(map_derivatives.space_dim)
    rule: dict[Derivative, dict[Derivative, Entry]] = {(): {(): 1.0}}
    for i in coordinates if order else ():
        rule[i,] = {(a,): inverse[a][i] for a in axes if not pointwise.is_zero(inverse[a][i])}
    for i, j in derivatives(len(coordinates), 2) if order > 1 else ():
        rule[i, j] = row = dict[Derivative, Entry]()
        for a, b in product(axes, axes):
            _add(row, (min(a, b), max(a, b)), inverse[a][i], inverse[b][j])
        # The curvature of the map brings in first derivatives.
        weights = [row.get(pair, 0.0) for pair in map_derivatives.hessian]
        bend = [
            pointwise.dot(weights, (second[k] for second in map_derivatives.hessian.values()))
            for k in coordinates
        ]
        for a in axes:
            _add(row, (a,), -1.0, pointwise.dot(inverse[a], bend))
    return rule


_traced_chain_rule = traced(chain_rule)


def evaluated_chain_rule(frame: Frame, order: int) -> dict[Derivative, dict[Derivative, Entry]]:
    """The `chain_rule` at the points of a frame. For order 2, the frame needs the map's Hessian."""
    with np.errstate(all="ignore"):  # a degenerate map has no inverse at some points
        return _traced_chain_rule(frame.slopes, order)


def physical_derivatives(
    frame: Frame, polynomials: Floats, degree: tuple[int, ...], order: int
) -> Floats:
    """[d, …, d, 1, 1, points, pieces] the derivatives of one order of a spline, by x.

    Args:
        polynomials: [Π(p + 1), pieces] the spline's Legendre coefficients.
    """
    rule, pieces = evaluated_chain_rule(frame, order), frame.pieces
    by_xi = cache(lambda along: pieces.evaluate(polynomials, degree, *along))

    def derivative(along: Derivative) -> Floats:
        return pieces.spread(pointwise.dot(rule[along].values(), map(by_xi, rule[along])))

    with np.errstate(all="ignore"):
        return tensor_of(frame.space_dim, order, derivative)


def pulled_back(
    form: Mapping[tuple[Key, Key], Entry],
    rule: Mapping[Key, Mapping[Key, Entry]],
    measure: Entry,
    symmetric: bool = False,
) -> dict[tuple[Key, Key], Entry]:
    """The coefficients of a form by ξ, from those by x.

    Args:
        rule: the `chain_rule`.
        measure: |det J|, or its like on a face.
        symmetric: whether the form is. Mirrored coefficients are then one array.
    """
    half: dict[tuple[Key, Key], Entry] = {}
    for (trial, test), coefficient in form.items():
        for a, weight in rule[trial].items():
            _add(half, (a, test), coefficient, weight)
    whole: dict[tuple[Key, Key], Entry] = {}
    for (a, test), coefficient in half.items():
        for b, weight in rule[test].items():
            _add(whole, (a, b), coefficient, weight)
    result: dict[tuple[Key, Key], Entry] = {}
    for a, b in whole:
        mirrored = symmetric and (b, a) in result
        result[a, b] = result[b, a] if mirrored else whole[a, b] * measure
    return result


def conormal(frame: Frame, diffusion: Matrix, component: int, normal: int) -> list[Entry]:
    """[n d] the weights that turn the slopes of U by ξ into one component of its flux.

    That is the flux through the faces across which ξ_normal rises, times their area.
    """
    dim = len(frame.jacobian)
    columns = pointwise.transpose(in_groups(diffusion, dim)[component])
    by_x = [pointwise.dot(frame.inverse[normal], column) for column in columns]
    by_xi = (w for one in in_groups(by_x, dim) for w in pointwise.times(frame.inverse, one))
    return [pointwise.dot([weight], [frame.abs_det]) for weight in by_xi]
