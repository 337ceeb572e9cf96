"""The keys `eigenvalues` and `exact_eigenvalues`, and the columns and the cost of their runs."""

import re
from dataclasses import dataclass
from itertools import pairwise
from math import prod
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator

from thbcore.adaptivity.allowances import SQUARE_SHARE
from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, Case
from thbcore.adaptivity.cases.keys import Hypothesis, OnFirstUse
from thbcore.adaptivity.cases.rounding import check_constant, rounding_of
from thbcore.adaptivity.cases.statement import ProblemData, formulas_in
from thbcore.adaptivity.cases.task import Cost, Given, Task
from thbcore.adaptivity.columns import Column, Row
from thbcore.expressions.graph import ZERO
from thbcore.expressions.values import Expression, Keys, Many, real, whole
from thbcore.support import limits
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError, at
from thbcore.support.messages import counted

ROUND_OFF = 1e-12  # a single eigenvalue's error is not trusted to this share of their sum
EIGENVECTOR_BYTES = 250  # per unknown and eigenvalue, for the many vectors of LOBPCG

_EQUATION = "a(u, v) = λ (u, v)"
_SPLIT = (
    "lie within 1% of each other, and `eigenvalues` lists only one of them, so the indicators are "
    "nearly arbitrary; list both, unless only coarse meshes have them so close"
)
_EXCLUDED = {
    "goal": "a run is adapted either to a goal or to `eigenvalues`, so give only one of them",
    "source": f"`eigenvalues` are those of {_EQUATION}, which has no source",
    "solution": "beside `eigenvalues`, what is known goes under `exact_eigenvalues`",
    "convection": f"`eigenvalues` are those of {_EQUATION}; with convection they may be complex",
}


def _eigenvalue_number(value: Any) -> int:
    if isinstance(value, str) and re.fullmatch(r"\d+ *(-|–|:|\.\.+) *\d+", value):
        raise InputError("list each number, as in [1, 2, 3]")
    if not real(value).is_integer():
        raise InputError(
            "expected their numbers, from 1; their values go under `exact_eigenvalues`"
        )
    if real(value) < 1:
        raise InputError(f"they are counted from 1, so there is no number {real(value):g}")
    return whole(1, limits.EIGENVALUE)(value)


_Number = Annotated[int, BeforeValidator(_eigenvalue_number)]


class _Keys(Keys):
    eigenvalues: Annotated[list[_Number], Many] | None = None
    exact_eigenvalues: Annotated[list[Expression], Many] | None = None
    density: Expression | None = None


def _exact(texts: list[str], numbers: list[int], data: ProblemData) -> tuple[str, ...]:
    """The exact eigenvalues, in the order of their numbers."""
    if len(texts) != len(numbers):
        hint = "; one number k means the k-th alone" if len(numbers) == 1 else ""
        raise InputError(
            f"expected one value for each number under `eigenvalues`, which has {len(numbers)}, "
            f"and not {len(texts)}{hint}"
        )
    for text in texts:
        check_constant(data, text)
    ordered = tuple(text for _, text in sorted(zip(numbers, texts, strict=True)))
    values = [data.parse(text).value for text in ordered]
    if any(low > high + 1e-9 * abs(high) for low, high in pairwise(values)):
        raise InputError("eigenvalues are counted from the smallest, so their values cannot fall")
    return ordered


def _column(number: int | str) -> Column:
    why = "the run does not ask for this eigenvalue, or has left it empty; see its notes"
    headings = f"eigenvalue {number}", rf"$\Lambda_{{{number}}}$"
    return Column(f"eigenvalue_{number}", *headings, ".10g", empty=why)


def _error_column(number: int | str) -> Column:
    why = "the run lacks this eigenvalue, or the exact one is not known closely enough"
    headings = f"error of eigenvalue {number}", rf"$\Lambda_{{{number}}}-\lambda_{{{number}}}$"
    return Column(f"eigenvalue_error_{number}", *headings, ".2e", log=True, empty=why)


@dataclass(frozen=True)
class EigenvalueTask(Task):
    """Find one eigenvalue, or a cluster of several. A negative reaction only shifts them."""

    eigenvalues: tuple[int, ...]  # their numbers from 1, in ascending order
    exact_eigenvalues: tuple[str, ...] | None = None
    density: str | None = None  # ρ in a(u, v) = λ ∫ ρ u·v

    name = "eigenvalues"
    Keys = _Keys
    Steps = OnFirstUse("thbcore.tasks.eigenvalues.steps:EigenvalueSteps")
    Checks = OnFirstUse("thbcore.tasks.eigenvalues.checks:EigenvalueChecks")
    Report = OnFirstUse("thbcore.tasks.eigenvalues.report:EigenvalueReport")
    has_source = False
    exact_key = "exact_eigenvalues"
    main_statement = "eigenvalues_fall"
    cause_words = {
        "eigenvalue": "the eigenvalues are",
        "split_cluster:{}:{}": "the computed eigenvalues {} and {} " + _SPLIT,
        "split_cluster": "two eigenvalues " + _SPLIT,  # stored runs may lack the numbers
        "infinite_energy": (
            "the integral of the energy is not known closely enough at the pole of a coefficient, "
            "where some B-splines may have no finite energy"
        ),
        "skipped": (
            "an eigenvalue has been skipped: where the mesh is still coarse, a finer one has a "
            "further eigenvalue below a listed one, so their numbers are wrong; raise `elements`, "
            "or list more `eigenvalues`"
        ),
        "below_exact": (
            "the eigenvalues lie below the `exact_eigenvalues`, which are rounded or wrong, or "
            "belong to other numbers (an eigenvalue 0 counts, and a double one counts twice); or "
            "else `quadrature` has too few points"
        ),
    }

    @classmethod
    def read(cls, keys: Any, given: Given) -> Self:
        data, numbers, texts = given.problem, keys.eigenvalues, keys.exact_eigenvalues
        if numbers is None and texts is None:
            raise InputError(
                "problem.density: it weights the mass of `eigenvalues`, so ask for some"
            )
        if numbers is None:
            raise InputError("problem.exact_eigenvalues: give their numbers under `eigenvalues`")
        if not numbers or len(set(numbers)) < len(numbers):
            raise InputError(
                "problem.eigenvalues: expected distinct numbers, such as 1 or [2, 3]; a double "
                "eigenvalue has two numbers"
            )
        for key, cause in _EXCLUDED.items():
            if getattr(keys, key) is not None:
                raise InputError(f"problem.{key}: {cause}")
        for place, condition in given.conditions:
            if any(data.parse(text) is not ZERO for text in formulas_in(condition.data)):
                raise InputError(f"{place}: beside `eigenvalues`, the boundary data must be 0")
        with at("problem.exact_eigenvalues"):
            exact = None if texts is None else _exact(texts, numbers, data)
        return cls(tuple(sorted(numbers)), exact, keys.density)

    def check_methods(self, case: Case) -> None:
        if case.solver:
            needs = "the matrix of the built-in equation, and its solver"
            raise InputError(f"solver: `eigenvalues` need {needs}")
        if case.estimator != RESIDUAL_ESTIMATOR:
            raise InputError("estimator: `eigenvalues` have only the residual estimator")
        if case.solver_tolerance:
            raise InputError("solver_tolerance: `eigenvalues` are always solved for exactly")

    def check_data(self, case: Case) -> None:
        from thbcore.adaptivity.cases.first_mesh import first_mesh
        from thbcore.galerkin.hypotheses.flaws import require_positive
        from thbcore.galerkin.problem.problem import problem_of
        from thbcore.splines.space import Space

        problem = problem_of(case.problem)
        if self.density:
            rule = "problem.density: it must be positive"
            require_positive(problem.geometry, problem.expressions.density, rule)
        unknowns = problem.unknowns(Space(first_mesh(case))).sum()
        if self.eigenvalues[-1] > unknowns:
            raise InputError(
                f"problem.eigenvalues: the first mesh has {counted(unknowns, 'unknown')}, and so "
                f"no eigenvalue number {self.eigenvalues[-1]}; raise `elements`"
            )

    def unmet_hypotheses(self, case: Case) -> dict[str, Hypothesis]:
        return {"given_source": Hypothesis("a source problem, and this one asks for eigenvalues")}

    @property
    def texts(self) -> dict[str, Any]:
        return {"density": self.density}

    @property
    def exact_values(self) -> dict[str, str]:
        return dict(zip(self.answers, self.exact_eigenvalues or (), strict=False))

    @property
    def columns(self) -> tuple[Column, ...]:
        return tuple(map(_column, self.eigenvalues))

    @classmethod
    def column(cls, name: str) -> Column | None:
        match = re.fullmatch(r"eigenvalue_(error_)?(\d+)", name)
        return (_error_column if match[1] else _column)(match[2]) if match else None

    @property
    def computed_columns(self) -> tuple[Column, ...]:
        return tuple(map(_error_column, self.eigenvalues))

    def computed(
        self, problem: ProblemData, history: dict[str, Floats], reference: Row | None
    ) -> list[Floats]:
        """Λ - λ for each eigenvalue, as its share of the squared `error`.

        The reference's own error is known only for the sum, so all of it may belong to any one.
        """
        texts, total = self.exact_eigenvalues or (), history["error"] ** 2
        lower = [(problem.parse(text).value, rounding_of(problem, text)) for text in texts]
        if not lower:
            row = dict.fromkeys([*self.answers, "error"], np.nan) | (reference or {})
            lower = [(row[name], row["error"] ** 2) for name in self.answers]
        exact, doubt = np.array(lower).T[:, :, None]
        gaps = np.array([history[name] for name in self.answers]) - exact
        with np.errstate(all="ignore"):
            errors = total * gaps / gaps.sum(axis=0)
        noise = np.minimum(ROUND_OFF * abs(exact).sum(), SQUARE_SHARE * total / 2)
        return list(np.where(SQUARE_SHARE * errors >= np.maximum(doubt, noise), errors, np.nan))

    @property
    def splines(self) -> tuple[str, ...]:
        return tuple(f"eigenfunction_{k}" for k in self.eigenvalues)

    def cost(self, case: Case) -> Cost:
        """The factor on the memory is for the mass matrix, and the finer mesh of the last check."""
        unknowns = prod(p - r for p, r in zip(case.degree, case.regularity, strict=True))
        count = self.eigenvalues[-1]
        return Cost(1.6, EIGENVECTOR_BYTES * unknowns * count, time=1 + count)
