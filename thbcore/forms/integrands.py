"""What the norms of a spline U integrate over an element's coordinates, each with its |J|."""

from collections.abc import Callable, Sequence
from functools import cache

from thbcore.forms.pull_back import Derivative, Product, folded, gradient_form
from thbcore.sampling.elements import ElementData
from thbcore.support.pointwise import Entry

Function = Callable[..., Entry]
"""directions → a function, derived along them."""
Integrand = Callable[[ElementData, Function], Entry]
"""Of the data and U. It does arithmetic only, so that it can be traced."""


def _squared(form: Sequence[Product], u: Function) -> Entry:
    return sum(c * u(*a) * u(*b) for c, a, b in folded(form))


def energy(data: ElementData, u: Function) -> Entry:
    """Of ⦀U⦀²."""
    return _squared(data.form(), u)


def l2(data: ElementData, u: Function) -> Entry:
    """Of ‖U‖²."""
    return u() ** 2 * data.abs_det


def h1(data: ElementData, u: Function) -> Entry:
    """Of ‖U‖²_H¹."""
    return _squared(gradient_form(data.plain), u) + l2(data, u)


def _of_error(integrand: Integrand) -> Integrand:
    return lambda data, u: integrand(data, lambda *along: data.solution(*along) - u(*along))


energy_error, l2_error, h1_error = map(_of_error, (energy, l2, h1))


@_of_error
def weighted_error(data: ElementData, u: Function) -> Entry:
    """What multiplies V in the L² product of u - U and V."""
    return u() * data.abs_det


@cache
def flux_error(along: Derivative) -> Integrand:
    """What multiplies this derivative of V in their product of the energy."""
    return _of_error(lambda data, u: sum(c * u(*a) for c, a, b in data.form() if b == along))


def _weighted_residual(data: ElementData, u: Function) -> Entry:
    return sum((c * u(*along) for along, c in data.operator()), data.source)


def residual_of(data: ElementData, u: Function) -> Entry:
    """r itself."""
    return _weighted_residual(data, u) / data.abs_det


def residual(data: ElementData, u: Function) -> Entry:
    """Of ‖r‖²."""
    return _weighted_residual(data, u) ** 2 / data.abs_det
