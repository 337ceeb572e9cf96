"""The steps that a case may replace: estimator, marking, measures, solver and refinement.

Built-in functions and those of users have the same signatures. What a user's function returns is
checked here, and what it raises becomes a message with the user's own line. No other module runs
a function that a case names.
"""

import inspect
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.method import Method
from thbcore.adaptivity.loop.estimate import h_h2_indicators, residual_indicators
from thbcore.adaptivity.loop.mark import mark
from thbcore.adaptivity.loop.measures import MEASURES, Measured
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.loop.user_code import UserFolder
from thbcore.adaptivity.spline import Spline
from thbcore.splines.admissible import refine
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, Ints
from thbcore.support.blame import described, users_line
from thbcore.support.errors import BreakdownError, InputError, excerpt

BUILT_IN: dict[str, Callable[..., Any]] = {
    "residual": residual_indicators,
    "h-h/2": h_h2_indicators,
    **MEASURES,
}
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


class Methods:
    """The replaceable steps of one run. Making this object imports the users' files."""

    def __init__(self, case: Case) -> None:
        self.case, self._folders = case, dict[Path, UserFolder]()
        self._estimator = self._function("estimator", case.estimator, 1)
        self._marking = case.marker and self._function("marking", case.marker, 2)
        self._measures = [self._function("measure", one, 1) for one in case.measure]
        self._solver = case.solver and self._function("solver", case.solver, 3)
        self._refinement = case.refinement and self._function("refinement", case.refinement, 2)

    def _function(self, key: str, method: Method, count: int) -> Callable[..., Any]:
        """The function of a method, with its arguments bound. It takes `count` further ones."""
        if not method.own:
            return BUILT_IN[method.name]
        surroundings: Callable[[], AbstractContextManager[None]] = nullcontext
        function = method.function
        if function is None:
            if method.path is None or method.text is None:
                raise InputError(
                    f"{key}: a stored case does not run {excerpt(method.file)}; "
                    "name the file in a case file, or pass the case's keys to make_case"
                )
            place = method.path.parent.resolve()
            folder = self._folders.setdefault(place, UserFolder(place))
            surroundings = folder.importable
            with _reported(key, method, InputError), surroundings():
                function = getattr(folder.module(method.path, method.text), method.name)
        with _reported(key, method, InputError):
            arguments, signature = json.loads(method.arguments), inspect.signature(function)
            takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
            if not (takes_any or "label" in signature.parameters):
                arguments.pop("label", None)
            signature.bind(*[None] * count, **arguments)
        bound = partial(function, **arguments)

        def call(*given: Any) -> Any:
            with _reported(key, method, BreakdownError), surroundings():
                return bound(*given)

        return call

    def solved(self, case: Case, mesh: Mesh, previous: Spline | None) -> Spline:
        """The result of the user's solver on a mesh."""
        assert self._solver
        result = self._solver(case, mesh, previous)
        if not isinstance(result, Spline):
            cause = f"returned {_in_words(result)}, not a thbcore.Spline(case, space, coefficients)"
        elif result.mesh.knots != mesh.knots or not np.array_equal(
            result.mesh.refined, mesh.refined
        ):
            cause = "returned a spline on another mesh, or of another degree, than it was given"
        elif not (abs(result.coefficients) < LARGEST_INDICATOR).all():
            cause = "returned a spline with a coefficient that is NaN, infinite or huge"
        else:
            return Spline(case, result.space, result.coefficients)
        raise _fault("solver", self.case.solver, cause)

    def indicators(self, solution: Solution) -> Floats:
        """[elements] the indicators ε(Q) of the case's estimator."""
        method, count = self.case.estimator, len(solution.mesh)
        if self._solver and self._estimator is h_h2_indicators:
            return h_h2_indicators(solution, self.solved)
        values = _real_numbers("estimator", method, self._estimator(solution))
        if values.shape != (count,):
            cause = (
                f"returned the shape {values.shape}, not one indicator for each of {count} elements"
            )
            raise _fault("estimator", method, cause)
        faults = {"NaN": np.isnan(values), "negative": values < 0}
        for words, wrong in (faults | {"infinite or huge": values > LARGEST_INDICATOR}).items():
            if wrong.any():
                cause = f"returned an indicator that is {words}, on element {wrong.argmax()}"
                raise _fault("estimator", method, cause)
        return values

    def marked(self, indicators: Floats, solution: Solution) -> Ints:
        """MARK: the numbers of the elements to refine."""
        case = self.case
        if not self._marking:
            return mark(indicators, case.theta, case.marking)
        result = self._marking(indicators.copy(), solution)
        try:
            marked = solution.mesh.selection(result)
        except (InputError, TypeError, ValueError) as error:
            raise _fault("marking", case.marker, f"returned {_in_words(result)}: {error}") from None
        if not len(marked) and indicators.any():
            raise _fault("marking", case.marker, "marked no element, so the run cannot go on")
        return marked

    def refined(self, mesh: Mesh, marked: Ints) -> Mesh:
        """REFINE: the next mesh."""
        case = self.case
        if not self._refinement:
            return refine(mesh, marked, case.m, case.admissibility)
        result = self._refinement(mesh, marked.copy())
        if not isinstance(result, Mesh):
            cause = f"returned {_in_words(result)}, not a Mesh"
        elif (result.knots, result.gluing) != (mesh.knots, mesh.gluing) or result.ancestors(
            mesh
        ).min() < 0:
            cause = "returned a mesh that is no refinement of the one it was given"
        elif len(result) == len(mesh):
            cause = "split no element, so the run cannot go on"
        else:
            return result
        raise _fault("refinement", case.refinement, cause)

    def measures(self, solution: Solution) -> Measured:
        """The values of all the case's measures."""
        row, causes = dict[str, float](), list[str]()
        for method, function in zip(self.case.measure, self._measures, strict=True):
            result = function(solution)
            if method.own:
                value = _real_numbers("measure", method, result)
                if value.size != 1:
                    cause = f"returned the shape {value.shape}, not one number"
                    raise _fault("measure", method, cause)
                result = Measured({method.columns[0]: value.item()})
            row |= result.columns
            causes += result.causes
        return Measured(row, tuple(causes))


def _in_words(result: Any) -> str:
    return f"the shape {result.shape}" if isinstance(result, np.ndarray) else excerpt(result)
