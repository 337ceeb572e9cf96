"""The built-in equation -div(A∇u) + b·∇u + c u = f as a form, and its data on an element.

The form is written like a user's, and its coefficients are read off it in the same way. It is
called only once, with expressions for its data, so that its coefficients are evaluated in one pass.
Its symmetric terms define the energy. The others, the convection, are called its transport.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from thbcore.expressions.graph import Node
from thbcore.expressions.tracing import traced
from thbcore.galerkin.forms.fields import Derivative, Field, Probes, as_components, derivatives, dot
from thbcore.galerkin.forms.pull_back import (
    Coefficients,
    Product,
    chain_rule,
    folded,
    products,
    pulled_back,
)
from thbcore.galerkin.problem.data import Data, Name
from thbcore.splines.geometry.maps import Slopes
from thbcore.support import pointwise
from thbcore.support.arrays import Floats
from thbcore.support.pointwise import Entry
from thbcore.support.records import ArrayRecord

NEEDS: tuple[Name, ...] = ("diffusion", "divergence", "convection", "reaction")  # for the left side


def equation(u: Field, v: Field, at: Any) -> Floats:
    """The integrand of a(u, v) on elements."""
    flux = dot(at.diffusion, u.grad)
    return dot(flux, v.grad) + (dot(at.convection, u.grad) + at.reaction * u) * v


def _h1_seminorm(u: Field, v: Field, at: Any) -> Floats:
    return dot(u.grad, v.grad)


@dataclass(frozen=True, eq=False)
class ElementData(ArrayRecord):
    """The data of the equation at the points of some pieces, by the elements' own coordinates ξ.

    Each array is [points or 1, pieces]. What was not asked for is empty.
    """

    abs_det: Floats  # |det J|
    energy_form: Coefficients  # the terms of a(U, V) that are symmetric: diffusion and reaction
    transport_form: Coefficients  # the others: convection
    diffusion_divergence: Sequence[Entry]  # [d] the divergence by ξ of the pulled-back diffusion
    source: Entry = None  # f |det J|
    slope: Sequence[Floats] = ()  # [d] the derivatives of the solution u by ξ
    value: Entry = None  # u
    h1_form: Coefficients = field(default_factory=dict)  # of ∇U·∇V

    def energy_terms(self) -> list[Product]:
        """The terms of the energy product."""
        return products(self.energy_form)

    def transport_terms(self) -> list[Product]:
        """The terms of a(U, V) that have no part in the energy."""
        return products(self.transport_form)

    def operator(self) -> list[tuple[Derivative, Floats]]:
        """(div(A∇U) - b·∇U - c U) |det J|, as derivatives of U with their coefficients.

        It follows from the form, by parts in the terms that have a derivative of V.
        """
        terms = folded(self.energy_terms())
        second = [(trial + test, c) for c, trial, test in terms if test]
        first = [
            ((a,), b) for a, b in enumerate(self.diffusion_divergence) if not pointwise.is_zero(b)
        ]
        return (
            second + first + [(a, -c) for c, a, test in self.transport_terms() + terms if not test]
        )

    def mean_diffusion(self) -> list[Floats]:
        """[d, pieces] the mean diffusion in each direction, which scales slopes to an energy."""
        diagonal = (self.energy_form[(a,), (a,)] for a in range(len(self.diffusion_divergence)))
        return [entry.mean(axis=0) + 1e-300 for entry in diagonal]

    def solution(self, *along: int) -> Floats:
        """u, or its derivative along one direction of ξ."""
        return self.slope[along[0]] if along else self.value


def _coefficients(form: Callable[..., Floats], values: Data) -> Coefficients:
    """The coefficients by x of a form with first derivatives, for data that are expressions."""
    dim = len(values.diffusion)

    def components(entries: Sequence[Entry], *shape: int) -> Floats:
        return as_components([np.array(entry, dtype=object) for entry in entries], shape)

    at = SimpleNamespace(
        diffusion=components([entry for row in values.diffusion for entry in row], dim, dim),
        convection=components(values.convection or [0.0] * dim, dim),
        reaction=components([0.0 if values.reaction is None else values.reaction]),
    )
    used = [*derivatives(dim, 1), ()]
    u, v = (Probes(dim, [(0, along) for along in used], axis).field for axis in (0, 1))
    coefficients: Coefficients = {}
    for (i, j), entry in np.ndenumerate(form(u, v, at)[:, :, 0, 0]):
        term: Entry = entry.value if isinstance(entry, Node) and entry.constant else entry
        if not pointwise.is_zero(term):
            coefficients[used[i], used[j]] = term
    return coefficients


def _diffusion_divergence(
    map_derivatives: Slopes, form: Coefficients, divergence: Sequence[Entry]
) -> list[Entry]:
    """The divergence by ξ of the pulled-back diffusion, from that of A and the map's curvature."""
    hessian = map_derivatives.hessian
    weights = [form.get(((a,), (b,)), 0.0) * (1 if a == b else 2) for a, b in hessian]
    physical = [
        pointwise.dot([map_derivatives.abs_det], [entry])
        - pointwise.dot(weights, (second[i] for second in hessian.values()))
        for i, entry in enumerate(divergence)
    ]
    return pointwise.times(map_derivatives.inverse, physical)


@traced
def element_data(map_derivatives: Slopes, values: Data, with_h1: bool) -> ElementData:
    """The values of the data, pulled back to the elements' own coordinates."""
    rule, abs_det = chain_rule(map_derivatives, 1), map_derivatives.abs_det
    form = _coefficients(equation, values)
    symmetric = {pair: c for pair, c in form.items() if form.get(pair[::-1]) == c}
    transport = {pair: c for pair, c in form.items() if pair not in symmetric}
    energy = pulled_back(symmetric, rule, abs_det, symmetric=True)
    h1 = _coefficients(_h1_seminorm, values) if with_h1 else {}
    tangents = pointwise.transpose(map_derivatives.jacobian) if values.gradient else ()
    return ElementData(
        abs_det,
        energy,
        pulled_back(transport, rule, abs_det),
        _diffusion_divergence(map_derivatives, energy, values.divergence),
        None if values.source is None else values.source * abs_det,
        pointwise.times(tangents, values.gradient),
        values.solution,
        pulled_back(h1, rule, abs_det, symmetric=True),
    )
