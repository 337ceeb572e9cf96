"""Running the steps that a user has written: estimator, marking, solver, norm and so on.

What a user's function returns is checked here, and what it raises becomes a message with the user's
own line. No other module runs a function that a case names.
"""

import inspect
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, Case, Method
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.functions import Functions
from thbcore.adaptivity.loop.measures import Measured
from thbcore.adaptivity.loop.methods import Methods
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.spline import Spline
from thbcore.runs.inputs.method_keys import MOST_SPLINES, NO_RESIDUAL
from thbcore.runs.user_code import UserFolder
from thbcore.runs.users_norm import UsersNorm
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import BreakdownError, InputError, excerpt
from thbcore.support.messages import counted, described, users_line

LARGEST_INDICATOR = 1e140  # the squares of many such still fit a double


@contextmanager
def _reported(key: str, method: Method, error_class: type[Exception]) -> Iterator[None]:
    """Turn what a user's code raises into an error of ours, and send its prints to stderr."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        if isinstance(error, MemoryError):
            raise
        line = users_line(error, method.path)
        place = f"{method.file}, {line.number_and_text}" if line and method.path else line
        if line and line.number_and_text in str(error):  # a mistake in a form names its own line
            raise error_class(f"{key}: {described(error)}") from error
        raise error_class(f"{key}: {place or method.file}: {described(error)}") from error


def _fault(key: str, method: Method | None, cause: str) -> BreakdownError:
    """The error for a wrong result of a method."""
    return BreakdownError(f"{key}: {method.place if method else ''} {cause}")


def _real_numbers(key: str, method: Method, result: Any) -> Floats:
    try:
        if result is None or np.iscomplexobj(result) or isinstance(result, str):
            raise TypeError
        return np.array(result, dtype=float)
    except (TypeError, ValueError):
        raise _fault(key, method, f"returned {excerpt(result)}, not real numbers") from None


class UsersMethods(Methods):
    """The replaceable steps of one run. Making this object imports the user's files."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._folders = dict[Path, UserFolder]()
        self._estimator = case.estimator.own and self._function("estimator", case.estimator, 1)
        self._marking = case.marker and self._function("marking", case.marker, 2)
        self._measures = {one: self._function("measure", one, 1) for one in case.measure if one.own}
        self._solver = case.solver and self._function("solver", case.solver, 3)
        self._refinement = case.refinement and self._function("refinement", case.refinement, 2)
        self._norm = case.norm and UsersNorm(self._bound("norm", case.norm, 2))

    @contextmanager
    def _running(
        self, key: str, method: Method | None, error_class: type[Exception] = BreakdownError
    ) -> Iterator[None]:
        """A context for a method's code: its errors are reported, and its folder is importable."""
        assert method
        place = method.path and method.path.parent.resolve()
        if place and place not in self._folders:
            self._folders[place] = UserFolder(place)
        surroundings = self._folders[place].importable() if place else nullcontext()
        with _reported(key, method, error_class), surroundings:
            yield

    def _bound(self, key: str, method: Method, count: int) -> partial[Any]:
        """The function of a method, with its arguments bound. It takes `count` further ones."""
        function = method.function
        if function is None:
            if method.path is None or method.text is None:
                raise InputError(
                    f"{key}: a stored case does not run {excerpt(method.file)}; "
                    "name the file in a case file, or pass the case's keys to make_case"
                )
            with self._running(key, method, InputError):
                folder = self._folders[method.path.parent.resolve()]
                function = getattr(folder.module(method.path, method.text), method.name)
        with _reported(key, method, InputError):
            arguments, signature = json.loads(method.arguments), inspect.signature(function)
            takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
            if not (takes_any or "label" in signature.parameters):
                arguments.pop("label", None)
            signature.bind(*[None] * count, **arguments)
        return partial(function, **arguments)

    def _function(self, key: str, method: Method, count: int) -> Callable[..., Any]:
        """As `_bound`, but ready to be called from our code."""
        bound = self._bound(key, method, count)

        def call(*given: Any) -> Any:
            with self._running(key, method):
                return bound(*given)

        return call

    def solved(self, case: Case, mesh: Mesh, previous: Spline | None) -> Spline:
        if not self._solver:
            return super().solved(case, mesh, previous)
        result = self._solver(case, mesh, previous)
        splines = list(result) if isinstance(result, list | tuple) and result else [result]
        for spline in splines:
            if cause := _wrong_in_spline(spline, mesh):
                raise _fault("solver", self.case.solver, f"returned {cause}")
        columns = [one.thb_coefficients for spline in splines for one in spline.components]
        if cause := _wrong_in_count(len(columns), case, previous):
            raise _fault("solver", self.case.solver, f"returned {cause}")
        if len(splines) == 1:
            return Spline(case, splines[0].space, splines[0].coefficients)
        return Spline.from_thb(case, splines[0].space, np.column_stack(columns).ravel())

    def in_case_norm(self, solution: Solution, estimate: Estimate) -> Estimate:
        is_partial = solution.case.problem.solution is not None and not solution.problem.exact
        if self._norm:
            with self._running("norm", self.case.norm):
                solution.energy = float(self._norm.squares(solution).sum())
                estimate = replace(estimate, error=self._norm.error(solution))
                if self._solver:  # which need not be troubled by the built-in equation's data
                    estimate = replace(estimate, energy_is_known=True)
                if self.case.estimator != RESIDUAL_ESTIMATOR:
                    solution.norm_unit = self._norm.unit(solution)
        if is_partial and not estimate.error:
            return replace(estimate, causes=(*estimate.causes, "error:partial_solution"))
        return estimate

    def squared_distances(self, fine: Spline, coarse: Spline) -> Floats:
        if not self._norm:
            return super().squared_distances(fine, coarse)
        gap = fine.thb_coefficients - coarse.prolonged(fine.space)[fine.vector_space.active]
        with self._running("norm", self.case.norm):
            return self._norm.squares(Spline.from_thb(fine.case, fine.space, gap))

    def indicators(self, solution: Solution, name: str) -> Floats:
        method, count = self.case.estimator, len(solution.mesh)
        if self._solver and not self._estimator:
            return super().indicators(solution, name)
        own = self._estimator
        result = own(solution) if own else super().indicators(solution, name)
        values = _real_numbers("estimator", method, result)
        if values.shape != (count,):
            wanted = f"one indicator for each of {count} elements"
            raise _fault("estimator", method, f"returned the shape {values.shape}, not {wanted}")
        faults = {"NaN": np.isnan(values), "negative": values < 0}
        for words, wrong in (faults | {"infinite or huge": values > LARGEST_INDICATOR}).items():
            if wrong.any():
                cause = f"returned an indicator that is {words}, on element {wrong.argmax()}"
                raise _fault("estimator", method, cause)
        return values

    def picked(self, indicators: Floats, solution: Solution) -> Ints:
        case = self.case
        if not self._marking:
            return super().picked(indicators, solution)
        result = self._marking(indicators.copy(), solution)
        among = Functions(solution.space) if case.marks_functions else solution.mesh
        try:
            marked = among.selection(result)
        except (InputError, TypeError, ValueError) as error:
            raise _fault("marking", case.marker, f"returned {_in_words(result)}: {error}") from None
        if not len(marked) and indicators.any():
            raise _fault("marking", case.marker, "marked no element, so the run cannot go on")
        return marked

    def refined(self, mesh: Mesh, marked: Ints) -> Mesh:
        case = self.case
        if not self._refinement:
            return super().refined(mesh, marked)
        result, patches = self._refinement(mesh, marked.copy()), (mesh.knots, mesh.gluing)
        if not isinstance(result, Mesh):
            cause = f"returned {_in_words(result)}, not a Mesh"
        elif (result.knots, result.gluing) != patches or result.ancestors(mesh).min() < 0:
            cause = "returned a mesh that is no refinement of the one it was given"
        elif len(result) == len(mesh):
            cause = "split no element, so the run cannot go on"
        else:
            return result
        raise _fault("refinement", case.refinement, cause)

    def measured(self, method: Method, solution: Solution) -> Measured:
        if not method.own:
            return super().measured(method, solution)
        value = _real_numbers("measure", method, self._measures[method](solution))
        if value.size != 1:
            raise _fault("measure", method, f"returned the shape {value.shape}, not one number")
        return Measured({method.columns[0]: value.item()})


def _wrong_in_spline(spline: Any, mesh: Mesh) -> str:
    """What is wrong with one of the splines that a solver has returned for a mesh, or ""."""
    if not isinstance(spline, Spline):
        return f"{_in_words(spline)}, not a thbcore.Spline(case, space, coefficients) or a list"
    if spline.mesh.knots != mesh.knots or not np.array_equal(spline.mesh.refined, mesh.refined):
        return "a spline on another mesh, or of another degree, than it was given"
    if not (abs(spline.coefficients) < LARGEST_INDICATOR).all():
        return "a spline with a coefficient that is NaN, infinite or huge"
    return ""


def _wrong_in_count(count: int, case: Case, previous: Spline | None) -> str:
    """What is wrong with the number of scalar splines that a solver has returned, or ""."""
    splines = counted(count, "spline")
    if previous and (before := previous.vector_space.components) != count:
        return f"{splines}, and on a coarser mesh {before}"
    if count > MOST_SPLINES:
        return f"more than the limit of {MOST_SPLINES} splines"
    if (n := case.problem.for_splines(count).equation.components) != count:
        return f"{splines}, but the case's problem has {counted(n, 'component')}"
    if count > case.problem.equation.components and case.estimator == RESIDUAL_ESTIMATOR:
        raise InputError(NO_RESIDUAL)
    return ""


def _in_words(result: Any) -> str:
    return f"the shape {result.shape}" if isinstance(result, np.ndarray) else excerpt(result)
