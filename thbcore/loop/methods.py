"""The estimator, the marking and the measures of a case, as functions whose results are checked.

Built-in ones and those of users have the same signatures. Only `Methods` runs a user's file.
"""

import inspect
import json
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from thbcore.loop.estimate import estimate, finer_distance
from thbcore.loop.mark import mark
from thbcore.loop.measures import condition, nonzeros
from thbcore.loop.solve import Solution
from thbcore.loop.user_code import UserFolder
from thbcore.problem.case import Case
from thbcore.problem.method import Method
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import BreakdownError, InputError, excerpt

BUILT_IN: dict[str, Callable[..., Any]] = {
    "residual": estimate,
    "h-h/2": finer_distance,
    "nonzeros": nonzeros,
    "condition": condition,
}


@contextmanager
def _blamed(key: str, method: Method, kind: type[Exception]) -> Iterator[None]:
    """Turn what a user's code raises into a message with the user's own line."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        if isinstance(error, MemoryError) or not method.own:
            raise
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if frame.filename == str(method.path)]
        place = f", line {own[-1].lineno}, `{(own[-1].line or '')[:120]}`" if own else ""
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        raise kind(f"{key}: {method.file}{place}: {cause}") from error


class Methods:
    """Those of one run."""

    def __init__(self, case: Case) -> None:
        self.case, self._folders = case, dict[Path, UserFolder]()
        self._estimator = self._function("estimator", case.estimator, 1)
        self._marker = case.marker and self._function("marking", case.marker, 2)
        self._measures = [self._function("measure", one, 1) for one in case.measure]

    def _function(self, key: str, method: Method, count: int) -> Callable[..., Any]:
        if not method.own:
            return BUILT_IN[method.name]
        if method.path is None or method.text is None:
            raise InputError(
                f"{key}: a stored case does not run {excerpt(method.file)}; "
                "name the file in a case file, or pass the case's keys to make_case"
            )
        place = method.path.parent.resolve()
        folder = self._folders.setdefault(place, UserFolder(place))
        with _blamed(key, method, InputError), folder.importable():
            function = getattr(folder.module(method.path, method.text), method.name)
            arguments = json.loads(method.arguments)
            inspect.signature(function).bind(*[None] * count, **arguments)

        def call(*given: Any) -> Any:
            with folder.importable():
                return function(*given, **arguments)

        return call

    def _fault(self, key: str, method: Method, cause: str) -> BreakdownError:
        return BreakdownError(f"{key}: {method.file}:{method.name} {cause}")

    def _numbers(self, key: str, method: Method, found: Any) -> Floats:
        try:
            if found is None or np.iscomplexobj(found) or isinstance(found, str):
                raise TypeError
            return np.array(found, dtype=float)
        except (TypeError, ValueError):
            raise self._fault(key, method, f"returned {excerpt(found)}, not real numbers") from None

    def indicators(self, solution: Solution) -> Floats:
        """[elements] ε(Q)."""
        method, count = self.case.estimator, len(solution.mesh)
        with _blamed("estimator", method, BreakdownError):
            found = self._estimator(solution)
        values = self._numbers("estimator", method, found)
        if values.shape != (count,):
            cause = (
                f"returned the shape {values.shape}, not one indicator for each of {count} elements"
            )
            raise self._fault("estimator", method, cause)
        faults = {
            "NaN": np.isnan(values),
            "negative": values < 0,
            "infinite or huge": values > 1e140,
        }
        for word, wrong in faults.items():
            if wrong.any():
                cause = f"returned an indicator that is {word}, on element {wrong.argmax()}"
                raise self._fault("estimator", method, cause)
        return values

    def marked(self, indicators: Floats, solution: Solution) -> Ints:
        """The numbers of the marked elements."""
        case = self.case
        if not (self._marker and case.marker):
            return mark(indicators, case.theta, case.marking)
        with _blamed("marking", case.marker, BreakdownError):
            found = self._marker(indicators.copy(), solution)
        try:
            marked = solution.mesh.selection(found)
        except (InputError, TypeError, ValueError) as error:
            shape = f"the shape {found.shape}" if isinstance(found, np.ndarray) else excerpt(found)
            raise self._fault("marking", case.marker, f"returned {shape}: {error}") from None
        if not len(marked) and indicators.any():
            raise self._fault("marking", case.marker, "marked no element, so the run cannot go on")
        return marked

    def measures(self, solution: Solution) -> dict[str, float]:
        """By the names of their columns."""
        row = {}
        for method, function in zip(self.case.measure, self._measures, strict=True):
            with _blamed("measure", method, BreakdownError):
                found = function(solution)
            value = self._numbers("measure", method, found)
            if value.size != 1:
                raise self._fault(
                    "measure", method, f"returned the shape {value.shape}, not one number"
                )
            row[method.heading] = value.item()
        return row
