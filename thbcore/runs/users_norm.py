"""Measuring splines and their errors in a norm that a user has written.

The user's function `f(v, at)` returns the integrand of the squared norm of v. It is integrated like
any other form, by `integrate`.
"""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.ingredients.assembling import integrate
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.forms.fields import Field
from thbcore.galerkin.norms.norm import Norm
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.splines.space import Space
from thbcore.support.arrays import EPS, Floats
from thbcore.support.errors import InputError

NOISE = 1e-8  # the share of the largest square by which round-off may falsify another
_BY_ORDER = ("value", "grad", "hessian")


class _Fields(list[Field]):
    """A list of fields that also has their arrays, with the components first, as `at.U` has."""

    def __getattr__(self, name: str) -> Floats:
        if name not in (*_BY_ORDER, "laplacian"):
            raise AttributeError(f"v is a list of {len(self)} fields, and has no {name!r}")
        return np.array(np.broadcast_arrays(*(getattr(field, name) for field in self)))


def _listed(field: Any, count: int) -> list[Field]:
    """The components of a field that has so many."""
    return [field[i] for i in range(count)] if count > 1 else [field]


def _difference(a: Field, b: Field) -> Field:
    """The field a - b, inside the elements."""
    return Field(lambda _, order: getattr(a, _BY_ORDER[order]) - getattr(b, _BY_ORDER[order]))


def _with_gauss_rule(case: Case) -> Case:
    """A case whose integrals are only Gauss sums, and so cheap."""
    return replace(case, quadrature=max(case.degree) + 1)


def last_digit_change(spline: Spline) -> Spline:
    """A change by one in the last digit of each coefficient of a spline, with random signs."""
    signs = np.random.default_rng(0).choice([-1, 1], spline.coefficients.shape)
    return Spline(_with_gauss_rule(spline.case), spline.space, EPS * signs * spline.coefficients)


class UsersNorm:
    """A user's norm. Its methods raise an `InputError` if the function is not that of a norm."""

    def __init__(self, function: partial[Any]) -> None:
        self._function, self._is_checked = function, False

    def _integrated(
        self, spline: Spline, v_of: Callable[[Any, list[Field]], list[Field]]
    ) -> Floats:
        """[elements] the squared norm of v, or NaN where its integral does not converge.

        Args:
            v_of: gives the components of v, from `at` and the components of the spline.
        """
        count = spline.vector_space.components

        def form(at: Any) -> Any:
            v = v_of(at, _listed(at.U, count))
            return self._function(_Fields(v) if count > 1 else v[0], at)

        # A mistake in the form is then shown at the user's own line.
        vars(form).update(__signature__=inspect.signature(form), __wrapped__=self._function.func)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the form .* on element")
            squares = integrate(form, spline.case, spline.mesh, U=spline)
        if (negative := squares < -NOISE * np.fmax.reduce(abs(squares))).any():
            raise InputError(f"the square of the norm is negative on element {negative.argmax()}")
        return np.maximum(squares, 0)

    def _check(self, case: Case, count: int) -> None:
        """Refuse a function unless random splines satisfy the parallelogram law in it."""
        space, self._is_checked = Space(first_mesh(case)), True
        a, b = np.random.default_rng(0).normal(size=(2, len(space), count))
        a, b = (x[:, 0] if count == 1 else x for x in (a, b))
        splines = (Spline(_with_gauss_rule(case), space, x) for x in (a, b, a + b, a - b))
        of_a, of_b, of_sum, of_gap = map(self.squares, splines)
        if (abs(of_sum + of_gap - 2 * (of_a + of_b)) > 1e-6 * (of_a + of_b).max()).any():
            raise InputError(
                "the function is not quadratic in v; it must return the integrand of the squared "
                "norm, such as v**2, without a root and without subtracting the solution"
            )
        if not of_a.any():
            raise InputError("the function is 0 for every v")

    def squares(self, spline: Spline) -> Floats:
        """[elements] the squared norm of a spline on each element."""
        if not self._is_checked:
            self._check(spline.case, spline.vector_space.components)
        squares = self._integrated(spline, lambda _, fields: fields)
        if (failed := np.isnan(squares)).any():
            raise InputError(f"the integral does not converge on element {failed.argmax()}")
        return squares

    def unit(self, solution: Solution) -> float:
        """The norm of the `last_digit_change`, over its energy norm."""
        size = np.sqrt(self.squares(last_digit_change(solution)).sum())
        return float(size / solution.last_digit_norm) if solution.last_digit_norm > 0 else 1.0

    def error(self, spline: Spline) -> Norm | None:
        """The norm of u - U; None unless the `solution` has all the components that it reads."""
        problem, unknown_reads = spline.case.problem, list[int]()
        if problem.solution is None:
            return None

        def unknown(field: Field, _: int, order: int) -> Floats:
            unknown_reads.append(order)
            return 0 * getattr(field, _BY_ORDER[order])

        def errors(at: Any, fields: list[Field]) -> list[Field]:
            exact = _listed(at.solution, problem.equation.components)
            others = (Field(partial(unknown, field)) for field in fields[len(exact) :])
            return [*map(_difference, exact, fields), *others]

        squares = self._integrated(spline, errors)
        if unknown_reads:
            return None
        failed = np.isnan(squares)
        cause = Unconverged.SINGULAR if failed.any() else Unconverged.NONE
        return Norm(
            np.where(failed, 0, squares), np.where(failed, 1 + np.nansum(squares), 0), cause
        )
