"""The integrands of the squared norms of a spline U, of its error and of its residual.

Each is integrated over an element's own coordinates ξ, so it includes the factor |det J|.
"""

from collections.abc import Callable, Sequence
from functools import cache

from thbcore.galerkin.forms.equation import ElementData
from thbcore.galerkin.forms.fields import Derivative
from thbcore.galerkin.forms.pull_back import Product, folded, products
from thbcore.support.pointwise import Entry

Function = Callable[..., Entry]
"""A function at the samples: `u()` is its value, and `u(0, 1)` a derivative by ξ."""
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
    """The integrand of ∫ c U²."""
    return data.energy_form[(), ()] * u() ** 2


def l2(data: ElementData, u: Function) -> Entry:
    """The integrand of the squared L² norm of U."""
    return u() ** 2 * data.abs_det


def h1(data: ElementData, u: Function) -> Entry:
    """The integrand of the squared H¹ norm of U."""
    return _squared(products(data.h1_form), u) + l2(data, u)


def _of_error(integrand: Integrand) -> Integrand:
    """An integrand that takes the error u - U where the given one takes U."""
    return lambda data, u: integrand(data, lambda *along: data.solution(*along) - u(*along))


energy_error, l2_error, h1_error = map(_of_error, (energy, l2, h1))


@_of_error
def weighted_error(data: ElementData, u: Function) -> Entry:
    """(u - U) |det J|, which multiplies V in the L² product of the error and V."""
    return u() * data.abs_det


@cache
def flux(along: Derivative) -> Integrand:
    """The integrand that multiplies one derivative of V in the energy product of U and V."""
    return lambda data, u: sum(c * u(*a) for c, a, b in data.energy_terms() if b == along)


@cache
def flux_error(along: Derivative) -> Integrand:
    """The same as `flux`, for the error u - U."""
    return _of_error(flux(along))


def _weighted_residual(data: ElementData, u: Function) -> Entry:
    return sum((c * u(*along) for along, c in data.operator()), data.source)


def residual(data: ElementData, u: Function) -> Entry:
    """The residual r = f + div(A∇U) - b·∇U - c U itself, without the factor |det J|."""
    return _weighted_residual(data, u) / data.abs_det


def squared_residual(data: ElementData, u: Function) -> Entry:
    """The integrand of ‖r‖²."""
    return _weighted_residual(data, u) ** 2 / data.abs_det
