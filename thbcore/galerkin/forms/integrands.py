"""The integrands of the squared norms of a spline U, of its error and of its residual.

Each is integrated over an element's own coordinates ξ, so it includes the factor |det J|.
"""

from collections.abc import Callable, Sequence
from functools import cache

from thbcore.galerkin.forms.element_data import ElementData, Partial
from thbcore.galerkin.forms.pull_back import Product, folded, products
from thbcore.support.pointwise import Entry

Function = Callable[..., Entry]
"""A function at the samples: `u(i)` is its component i, and `u(i, 0, 1)` a derivative by ξ."""
Integrand = Callable[[ElementData, Function], Entry]
"""A function of the data and of U. It does arithmetic only, so that it can be traced."""


def _squared(form: Sequence[Product], u: Function) -> Entry:
    return sum(c * u(*a) * u(*b) for c, a, b in folded(form))


def energy(data: ElementData, u: Function) -> Entry:
    """The integrand of ⦀U⦀²."""
    return _squared(data.energy_terms(), u)


def energy_size(data: ElementData, u: Function) -> Entry:
    """The integrand of ⦀U⦀² without what may cancel in it. Its round-off goes by this size."""
    return sum(abs(c) * u(*a) ** 2 for c, a, b in data.energy_terms() if a == b)


def reaction(data: ElementData, u: Function) -> Entry:
    """The integrand of ∫ c U·U."""
    return _squared(data.reaction_terms(), u)


def l2(data: ElementData, u: Function) -> Entry:
    """The integrand of the squared L² norm of U."""
    return sum(u(i) ** 2 for i in data.components) * data.abs_det


def mass(data: ElementData, u: Function) -> Entry:
    """The integrand of ∫ ρ U·U, with the density ρ."""
    return sum(u(i) ** 2 for i in data.components) * data.mass


def h1(data: ElementData, u: Function) -> Entry:
    """The integrand of the squared H¹ norm of U."""
    return _squared(products(data.h1_form), u) + l2(data, u)


@cache
def of_error(integrand: Integrand) -> Integrand:
    """An integrand that takes the error u - U where the given one takes U."""
    return lambda data, u: integrand(data, lambda *along: data.solution(*along) - u(*along))


energy_error, l2_error, h1_error = map(of_error, (energy, l2, h1))


@cache
def _weighted(component: int) -> Integrand:
    return lambda data, u: u(component) * data.abs_det


@cache
def _flux(test: Partial) -> Integrand:
    return lambda data, u: sum(c * u(*a) for c, a, b in data.energy_terms() if b == test)


def l2_product(data: ElementData) -> dict[Partial, Integrand]:
    """The L² product of U and V, as the integrand that multiplies each component of V."""
    return {(i,): _weighted(i) for i in data.components}


def energy_product(data: ElementData) -> dict[Partial, Integrand]:
    """The energy product of U and V, as the integrand that multiplies each derivative of V."""
    return {term.test: _flux(term.test) for term in data.energy_terms()}


def _weighted_residual(data: ElementData, u: Function, component: int) -> Entry:
    if data.applied:
        return data.source[component] + data.applied[component]
    return sum((c * u(*a) for a, c in data.operator(component)), data.source[component])


@cache
def residual(component: int) -> Integrand:
    """One component of r = f + div(A∇U) - b·∇U - c U itself, without the factor |det J|."""
    return lambda data, u: _weighted_residual(data, u, component) / data.abs_det


def squared_residual(data: ElementData, u: Function) -> Entry:
    """The integrand of ‖r‖²."""
    return sum(_weighted_residual(data, u, i) ** 2 for i in data.components) / data.abs_det
