"""Reading the keys `eigenvalues` and `exact_eigenvalues`, and refusing what excludes them."""

from dataclasses import replace
from itertools import pairwise

from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.expressions.graph import ZERO
from thbcore.runs.inputs.conditions import Entry
from thbcore.runs.inputs.schema import ProblemKeys
from thbcore.support.errors import InputError, at
from thbcore.tasks.goal.keys import check_constant

_EQUATION = "−div(A∇u) + c u = λ u"
_EXCLUDED = {
    "goal": "a run is adapted either to a goal or to `eigenvalues`, so give only one of them",
    "source": f"`eigenvalues` are those of {_EQUATION}, which has no source",
    "solution": "beside `eigenvalues`, what is known goes under `exact_eigenvalues`",
    "convection": f"`eigenvalues` are those of {_EQUATION}; with convection they may be complex",
}


def _exact(texts: list[str], numbers: list[int], data: ProblemData) -> tuple[str, ...]:
    """The exact eigenvalues, in the order of their numbers."""
    if len(texts) != len(numbers):
        raise InputError(
            f"expected one value for each number under `eigenvalues`, which has {len(numbers)}, "
            f"and not {len(texts)}" + "; one number k means the k-th alone" * (len(numbers) == 1)
        )
    for text in texts:
        check_constant(data, text)
    ordered = tuple(text for _, text in sorted(zip(numbers, texts, strict=True)))
    values = [data.parse(text).value for text in ordered]
    if any(low > high + 1e-9 * abs(high) for low, high in pairwise(values)):
        raise InputError("eigenvalues are counted from the smallest, so their values cannot fall")
    return ordered


def with_eigenvalues(data: ProblemData, keys: ProblemKeys, entries: list[Entry]) -> ProblemData:
    """A problem whose other data have been read, with the eigenvalues that its keys ask for."""
    numbers = keys.eigenvalues
    if not numbers or len(set(numbers)) < len(numbers):
        raise InputError(
            "problem.eigenvalues: expected distinct numbers, such as 1 or [2, 3]; a double "
            "eigenvalue has two numbers"
        )
    for key, cause in _EXCLUDED.items():
        if getattr(keys, key) is not None:
            raise InputError(f"problem.{key}: {cause}")
    for entry in entries:
        if data.parse(entry.condition.data or "0") is not ZERO:
            raise InputError(f"{entry.place}: beside `eigenvalues`, the boundary data must be 0")
    with at("problem.exact_eigenvalues"):
        given = keys.exact_eigenvalues
        exact = None if given is None else _exact(given, numbers, data)
    return replace(data, eigenvalues=tuple(sorted(numbers)), exact_eigenvalues=exact)
