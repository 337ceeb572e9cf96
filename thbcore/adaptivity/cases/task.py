"""The base class of tasks. A *task* is what a run is to find: a solution, a number, a spectrum.

A task is a folder in tasks/, with a line in `tasks.TASKS`. It has four parts:

| File | Subclass of | Holds |
| --- | --- | --- |
| task.py | `Task`, in this file | its keys, columns, cost, causes and hypotheses |
| steps.py | `loop.steps.Steps` | SOLVE and ESTIMATE, and its part in the reference |
| checks.py | `audit.checks.Checks` | what `verify` computes again, and its statements |
| report.py | `report.Report` | its standard figures and tables, and its words |

Every member has a default, which solves a problem with a given source exactly. The last three parts
are imported on first use. They may thus import the case that holds the task, and a change to the
checks or to the report does not count as one to the numerics.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from thbcore.adaptivity.cases.keys import OnFirstUse, ProblemPart
from thbcore.adaptivity.columns import Column, Row
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError

if TYPE_CHECKING:
    from thbcore.adaptivity.cases.case import Case
    from thbcore.adaptivity.cases.statement import ProblemData
    from thbcore.galerkin.problem.formulation import Condition
    from thbcore.splines.geometry.patch import LabelledDomain


class Given(NamedTuple):
    """What a task is read from, besides the keys."""

    problem: "ProblemData"  # with all but its task
    domain: "LabelledDomain"
    conditions: "list[tuple[str, Condition]]"  # each after its place, such as "problem.robin[1]"


class Cost(NamedTuple):
    """What a task costs, beside a problem with a given source on the same mesh."""

    memory: float = 1.0  # a factor
    element_bytes: float = 0.0  # the further memory of each element
    time: float = 1.0  # a factor
    reference_dofs: int = 4000  # the fewest unknowns that its reference solution is taken to have


class Load(NamedTuple):
    """A right-hand side for which a task solves."""

    words: str  # what a message calls it
    problem: "ProblemData"  # the problem whose source it is
    result: str  # a column that is 0 if the load is
    estimator: str  # the column of its estimator
    spline: str = ""  # which of the task's `splines` is its solution


@dataclass(frozen=True)
class Task(ProblemPart):
    """A task as a case states it.

    Attributes:
        has_source: whether the equation has a given source. Only then must it be coercive, is the
            column `error` the energy norm of u - U, and can the contraction theorem apply.
        steers_marking: whether it has indicators of its own for MARK, unless `mark_by` is "energy".
        bound: the column that `tolerance` is about.
        bound_order: the best rate of that column, over p/d.
        main_statement: the statement of `verify` that says most about its convergence.
        errors: those of its `columns` that are errors.
        exact_key: the key that holds its `exact_values`.
        usual_reasons: those of its `cause_words` that are to be expected, and so no warnings.
    """

    name = "source"
    Steps = OnFirstUse("thbcore.adaptivity.loop.steps:Steps")
    Checks = OnFirstUse("thbcore.adaptivity.audit.checks:Checks")
    Report = OnFirstUse("thbcore.adaptivity.report:Report")

    has_source: ClassVar[bool] = True
    steers_marking: ClassVar[bool] = False
    bound: ClassVar[str] = "estimator"
    bound_order: ClassVar[int] = 1
    main_statement: ClassVar[str] = "contraction"
    errors: ClassVar[tuple[str, ...]] = ()
    exact_key: ClassVar[str] = ""
    usual_reasons: ClassVar[tuple[str, ...]] = ()

    @property
    def answers(self) -> tuple[str, ...]:
        """The names of the columns that hold the numbers which the user has asked for."""
        return tuple(column.name for column in self.columns)

    @property
    def exact_values(self) -> dict[str, str]:
        """The exact values that the case states for some columns, as expressions."""
        return {}

    @property
    def splines(self) -> tuple[str, ...]:
        """The names of the further splines that its solutions have."""
        return ()

    @property
    def computed_columns(self) -> tuple[Column, ...]:
        """The columns that it adds to the history without storing them."""
        return ()

    def computed(
        self, problem: "ProblemData", history: dict[str, Floats], reference: Row | None
    ) -> list[Floats]:
        """The values of the `computed_columns`, from a stored history and its reference's row."""
        return []

    def loads(self, problem: "ProblemData") -> list[Load]:
        """The right-hand sides that its steps solve for, to be checked. The first is its own."""
        return [Load("source", problem, "energy", "estimator")]

    def cost(self, case: "Case") -> Cost:
        """Its memory and its time."""
        return Cost()

    def check_methods(self, case: "Case") -> None:
        if case.solver and self.as_mapping():
            raise InputError(f"solver: `{self.name}` needs the built-in solver")

    # The rest follows from the above, and need not be overridden.

    @classmethod
    def of(cls, problem: "ProblemData") -> Self:
        """The task of a problem, which must be of this class."""
        assert isinstance(problem.task, cls)
        return problem.task

    @property
    def has_exact_errors(self) -> bool:
        """Whether its keys give the column `error`, without a `solution` or a reference."""
        return bool(self.exact_values) and not self.has_source

    def errors_from_reference(self, problem: "ProblemData") -> tuple[str, ...]:
        """The names of those of its `errors` that only a reference solution can give."""
        return () if self.exact_values or problem.solution is not None else self.errors

    @property
    def plain(self) -> "Task":
        """The cheapest task that has the same solution and the same column `error`."""
        return Task() if self.has_source else self

    @property
    def report(self) -> Any:
        """Its `Report`, which says how its results are shown."""
        return self.Report(self)
