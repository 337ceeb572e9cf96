"""The form of -div(A∇u) + b·∇u + c u = f and its data, in an element's own coordinates ξ.

The symmetric terms of the form define the energy. The others are called its transport. For an
operator of fourth order, the term with second derivatives takes the place of that with A.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import product
from math import prod

import numpy as np

from thbcore.expressions.tracing import traced
from thbcore.galerkin.forms.pull_back import (
    Coefficients,
    Product,
    chain_rule,
    products,
    pulled_back,
)
from thbcore.galerkin.problem.quantities import Name, Quantities, in_groups, pairs
from thbcore.splines.geometry.frames import Slopes
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support import pointwise
from thbcore.support.arrays import Floats
from thbcore.support.pointwise import Entry, Matrix
from thbcore.support.trees import ArrayRecord

NEEDS: tuple[Name, ...] = (
    "diffusion",
    "divergence",
    "convection",
    "reaction",
    "density",
    "bending",
)

Partial = tuple[int, ...]
"""A derivative of one component: the component, and then the directions. (0,) is its value."""

Row = list[tuple[Partial, Floats]]
"""A differential operator with a scalar result, as derivatives of U with their coefficients."""


def by_component(polynomials: Floats, degree: tuple[int, ...]) -> Floats:
    """Stacked Legendre coefficients [n Π(p + 1), …] as a view [n, Π(p + 1), …]."""
    return polynomials.reshape(-1, prod(p + 1 for p in degree), *polynomials.shape[1:])


def moments(
    pieces: Pieces, degree: tuple[int, ...], n: int, terms: Iterable[tuple[Partial, Entry]]
) -> Floats:
    """[n Π(p + 1), owners] a linear form of V, for each Legendre polynomial in each component.

    Each term is a derivative of V, with the values that it is integrated against.
    """
    sums = np.zeros((n, prod(p + 1 for p in degree), pieces.owner[-1] + 1))
    for (i, *along), values in terms:
        sums[i] += pieces.legendre_integrals(pieces.spread(values), degree, *along)
    return sums.reshape(-1, sums.shape[-1])


@dataclass(frozen=True, eq=False)
class ElementData(ArrayRecord):
    """The data of a problem at the points of some pieces, by the elements' own coordinates ξ.

    Each array is [points or 1, pieces]. What was not asked for is empty. Forms are keyed by pairs
    of a `Partial` of U and one of V.
    """

    abs_det: Floats  # |det J|
    energy_form: Coefficients  # the terms of a(U, V) that are symmetric
    transport_form: Coefficients  # the others
    diffusion_divergence: Matrix  # [n, n d] the divergence by ξ of the pulled-back A
    source: Sequence[Entry] = ()  # [n] f |det J|
    slope: Sequence[Floats] = ()  # the `derivatives` of the solution u by ξ
    value: Sequence[Entry] = ()  # [n] u
    h1_form: Coefficients = field(default_factory=dict)  # of ∇U·∇V, and of any leading derivatives
    weighted_det: Entry = None  # ρ |det J|, if there is a density ρ
    # [n] (div F - s) |det J| of the spline in hand, for an operator whose forms are only its norm
    applied: Sequence[Entry] = ()

    @property
    def components(self) -> range:
        """The numbers of the components."""
        return range(len(self.diffusion_divergence))

    @property
    def first_derivatives(self) -> list[Partial]:
        """The first derivatives of all components."""
        dim = len(self.diffusion_divergence[0]) // len(self.components)
        return list(product(self.components, range(dim)))

    @property
    def leading_derivatives(self) -> list[Partial]:
        """The derivatives of the highest order in the energy: the first, or else the second."""
        second = sorted({trial for trial, _ in self.energy_form if len(trial) > 2})
        return second or self.first_derivatives

    @property
    def derivatives(self) -> list[Partial]:
        """The first derivatives and any further leading ones, in the order of `slope`."""
        return list(dict.fromkeys(self.first_derivatives + self.leading_derivatives))

    @property
    def leading_slope(self) -> Sequence[Floats]:
        """The `leading_derivatives` of the solution u, if it is sampled."""
        return self.slope[-len(self.leading_derivatives) :]

    @property
    def mass(self) -> Floats:
        """ρ |det J|."""
        return self.abs_det if self.weighted_det is None else self.weighted_det

    def energy_terms(self) -> list[Product]:
        """The terms of the energy product."""
        return products(self.energy_form)

    def transport_terms(self) -> list[Product]:
        """The terms of a(U, V) that have no part in the energy."""
        return products(self.transport_form)

    def reaction_terms(self) -> list[Product]:
        """The terms of the energy product that have no derivative."""
        return [term for term in self.energy_terms() if len(term.trial + term.test) == 2]

    def operator(self, component: int) -> Row:
        """One component of (div(A∇U) - b·∇U - c U) |det J|.

        It follows from the form, by parts in the terms that have a derivative of V.
        """
        row = dict(zip(self.first_derivatives, self.diffusion_divergence[component], strict=True))
        for c, (j, *along), (i, *by_parts) in self.energy_terms() + self.transport_terms():
            if i == component:
                key = (j, *sorted(along + by_parts))
                row[key] = row.get(key, 0.0) + (c if by_parts else -c)
        return [(key, c) for key, c in row.items() if not pointwise.is_zero(c)]

    def diagonal(self) -> list[Floats]:
        """The coefficient of each squared leading derivative: the diagonal of the pulled-back A."""
        return [self.energy_form[key, key] for key in self.leading_derivatives]

    def mean_diffusion(self) -> list[Floats]:
        """[pieces] the mean of each of the `diagonal`, which scales a derivative to an energy."""
        return [entry.mean(axis=0) + 1e-300 for entry in self.diagonal()]

    def solution(self, component: int, *along: int) -> Floats:
        """A component of u, or its derivative along some directions of ξ."""
        if not along:
            return self.value[component]
        return self.slope[self.derivatives.index((component, *along))]


def _diffusion_divergence(
    map_derivatives: Slopes, form: Coefficients, i: int, j: int, divergence: Sequence[Entry]
) -> list[Entry]:
    """The divergence by ξ of a block of the pulled-back A, from A's own and the map's curvature."""
    hessian = map_derivatives.hessian
    weights = [
        sum(form.get(((j, a), (i, b)), 0.0) for a, b in sorted({pair, pair[::-1]}))
        for pair in hessian
    ]
    physical = [
        pointwise.dot([map_derivatives.abs_det], [entry])
        - pointwise.dot(weights, (second[k] for second in hessian.values()))
        for k, entry in enumerate(divergence)
    ]
    return pointwise.times(map_derivatives.inverse, physical)


def _terms(matrix: Matrix, tests: list[Partial], trials: list[Partial]) -> Coefficients:
    """The form with a matrix of coefficients, whose rows belong to the derivatives of V."""
    entries = ((trials[j], tests[i], c) for i, row in enumerate(matrix) for j, c in enumerate(row))
    return {(trial, test): c for trial, test, c in entries if not pointwise.is_zero(c)}


@traced
def element_data(map_derivatives: Slopes, values: Quantities, with_h1: bool) -> ElementData:
    """The values of the data, pulled back to the elements' own coordinates."""
    abs_det, dim = map_derivatives.abs_det, map_derivatives.space_dim
    all_ = range(len(values.divergence))
    zeroth: list[Partial] = [(i,) for i in all_]
    first: list[Partial] = list(product(all_, range(dim)))
    rule = {
        (i, *by_x): {(i, *by_xi): weight for by_xi, weight in weights.items()}
        for i in all_
        for by_x, weights in chain_rule(map_derivatives, 2 if values.bending else 1).items()
    }
    second: list[Partial] = [(0, *pair) for pair in pairs(dim)] if values.bending else []
    form = _terms(values.bending, second, second) or _terms(values.diffusion, first, first)
    form |= _terms(values.convection, zeroth, first) | _terms(values.reaction, zeroth, zeroth)
    symmetric = {pair: c for pair, c in form.items() if form.get(pair[::-1]) == c}
    transport = {pair: c for pair, c in form.items() if pair not in symmetric}
    energy = pulled_back(symmetric, rule, abs_det, symmetric=True)
    h1 = {(key, key): 1.0 for key in first + second} if with_h1 else {}
    divergence: list[list[Entry]] = [[] for _ in all_]
    for i in all_:
        for j, of_block in enumerate(in_groups(values.divergence[i], dim)):
            if values.bending:
                divergence[i] += [0.0] * dim
            else:
                divergence[i] += _diffusion_divergence(map_derivatives, energy, i, j, of_block)
    return ElementData(
        abs_det,
        energy,
        pulled_back(transport, rule, abs_det),
        divergence,
        [f * abs_det for f in values.source],
        slopes_of(map_derivatives.jacobian, values.gradient)
        + _hessian_by_xi(map_derivatives, values),
        values.solution,
        pulled_back(h1, rule, abs_det, symmetric=True),
        None if values.density is None else values.density * abs_det,
    )


def _hessian_by_xi(map_derivatives: Slopes, values: Quantities) -> list[Entry]:
    """The second derivatives of the solution by ξ, if those by x are given."""
    if not values.hessian:
        return []
    dim, bends = len(values.gradient), map_derivatives.hessian
    distinct = dict(zip(pairs(dim), values.hessian, strict=True))
    hessian = [[distinct[min(a, b), max(a, b)] for b in range(dim)] for a in range(dim)]
    by_xi = pointwise.congruence(pointwise.transpose(map_derivatives.jacobian), hessian)
    return [
        by_xi[a][b] + pointwise.dot(bends.get((a, b), [0.0] * dim), values.gradient)
        for a, b in pairs(dim)
    ]


def slopes_of(jacobian: Matrix, gradient: Sequence[Entry]) -> list[Entry]:
    """[n d] the derivatives by ξ of all components of a function, from those by x."""
    tangents = pointwise.transpose(jacobian)
    return [s for one in in_groups(gradient, len(jacobian)) for s in pointwise.times(tangents, one)]
