"""The base class of tasks. A *task* is what a run is to find: a solution, a number, a spectrum.

A task is a folder in tasks/, with a line in `tasks.TASKS`. It has four parts:

| File | Subclass of | Holds |
| --- | --- | --- |
| task.py | `Task`, in this file | its keys, columns, cost and causes |
| steps.py | `loop.steps.Steps` | SOLVE and ESTIMATE, its notes, and its part in the reference |
| checks.py | `audit.checks.Checks` | what `verify` computes again, and its statements |
| report.py | `report.Report` | its standard figures and tables, and its words |

Every member has a default, which is right for a problem with a given source. The last three parts
are imported on first use. They may thus import the case that holds the task, and a change to the
checks or to the report does not count as one to the numerics.
"""

from dataclasses import dataclass, fields
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from thbcore.adaptivity.columns import Column
from thbcore.expressions.values import Keys
from thbcore.support.errors import InputError

if TYPE_CHECKING:
    from thbcore.adaptivity.cases.case import Case
    from thbcore.adaptivity.cases.statement import ProblemData
    from thbcore.galerkin.problem.formulation import Condition
    from thbcore.splines.geometry.labels import LabelledDomain


class OnFirstUse:
    """A class attribute that is imported when it is read. Its place is "module:name"."""

    def __init__(self, place: str) -> None:
        self._place = place

    def __get__(self, *_: object) -> Any:
        return resolve_name(self._place)


class Given(NamedTuple):
    """What a task is read from."""

    keys: Any  # all keys of `problem`, each checked on its own
    problem: "ProblemData"  # with all but its task
    domain: "LabelledDomain"
    conditions: "dict[str, Condition]"  # by their places in the case, such as "problem.robin[1]"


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


@dataclass(frozen=True)
class Task:
    """A task as a case states it. The fields of a subclass are its keys of `problem`.

    Attributes:
        name: stands in the run's file.
        Keys: the model of its keys. Each has the default None.
        run_columns: the columns that it adds to summary.csv, besides the last values of `columns`.
        has_source: whether the equation has a given source, and so needs to be coercive.
        solves_equation: whether the iterates are Galerkin solutions of the case's equation. Only
            then is there a reference solution, and can `verify` solve the equations again.
        error_is_distance: whether the column `error` is the energy norm of u - U.
        steers_marking: whether it has indicators of its own for MARK, unless `mark_by` is "energy".
        bound: the column that `tolerance` is about.
        bound_order: the best rate of that column, over p/d.
        exact_key: the key that holds its `exact_values`.
        errors: those of its columns that are errors.
        main_statement: the statement of `verify` that says most about its convergence.
        subjects, reasons: the words for the two parts of its causes; see loop/causes.py.
        usual_reasons: those that say only what is to be expected, and are no warnings.
    """

    name: ClassVar[str] = "source"
    Keys: ClassVar[type[Keys]] = Keys
    Steps = OnFirstUse("thbcore.adaptivity.loop.steps:Steps")
    Checks = OnFirstUse("thbcore.adaptivity.audit.checks:Checks")
    Report = OnFirstUse("thbcore.adaptivity.report:Report")

    run_columns: ClassVar[tuple[Column, ...]] = ()
    has_source: ClassVar[bool] = True
    solves_equation: ClassVar[bool] = True
    error_is_distance: ClassVar[bool] = True
    steers_marking: ClassVar[bool] = False
    bound: ClassVar[str] = "estimator"
    bound_order: ClassVar[int] = 1
    exact_key: ClassVar[str] = ""
    errors: ClassVar[tuple[str, ...]] = ()
    main_statement: ClassVar[str] = "contraction"
    subjects: ClassVar[dict[str, str]] = {}
    reasons: ClassVar[dict[str, str]] = {}
    usual_reasons: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def all_keys(cls) -> set[str]:
        """The names of the keys of this task and of all that derive from it."""
        return set(cls.Keys.model_fields).union(*(sub.all_keys() for sub in cls.__subclasses__()))

    @classmethod
    def of(cls, problem: "ProblemData") -> Self:
        """The task of a problem, which must be of this class."""
        assert isinstance(problem.task, cls)
        return problem.task

    @classmethod
    def read(cls, given: Given) -> Self:
        """The task that some keys ask for. Whatever does not go with it is refused."""
        return cls(**{name: getattr(given.keys, name) for name in cls.Keys.model_fields})

    def as_mapping(self) -> dict[str, Any]:
        """Its keys as a case file has them. The names of runs depend on these."""
        return {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}

    def with_own_solver(self) -> "Task":
        """The task that this one becomes if the user gives a `solver`."""
        raise InputError(f"solver: `{self.name}` needs the built-in solver")

    def check_methods(self, case: "Case") -> None:
        """Refuse the methods of a case that make no sense for this task."""

    def check_data(self, case: "Case") -> None:
        """Refuse what shows only on the domain or on the first mesh. This may take some time."""

    def notes(self, case: "Case") -> list[str]:
        """A sentence for each flaw of a case's problem that matters only to this task."""
        return []

    def in_words(self, reason: str, numbers: list[str]) -> str:
        """The words for one of its `reasons`, with the numbers that a cause has after it."""
        return self.reasons[reason].format(*numbers)

    @property
    def texts_inside(self) -> dict[str, Any]:
        """Its expressions that hold inside the domain, by their keys."""
        return {}

    @property
    def formulas(self) -> list[Any]:
        """All its expressions, but for the exact values."""
        return [*self.texts_inside.values()]

    @property
    def exact_values(self) -> dict[str, str]:
        """The exact values that the case states for some columns, as expressions."""
        return {}

    @property
    def has_exact_errors(self) -> bool:
        """Whether its keys give the column `error`, without a `solution` or a reference."""
        return False

    @property
    def columns(self) -> tuple[Column, ...]:
        """The columns that it adds to the history. They are the `values` of its solutions."""
        return ()

    @classmethod
    def column(cls, name: str) -> Column | None:
        """The column of this name, if any task of this class may have it.

        A task whose `columns` depend on its keys overrides this.
        """
        fixed = cls.columns if isinstance(cls.columns, tuple) else ()
        return next((c for c in (*fixed, *cls.run_columns) if c.name == name), None)

    @property
    def answers(self) -> tuple[str, ...]:
        """The names of the columns that hold the numbers which the user has asked for."""
        return tuple(column.name for column in self.columns)

    @property
    def splines(self) -> tuple[str, ...]:
        """The names of the further splines that its solutions have."""
        return ()

    def loads(self, problem: "ProblemData") -> list[Load]:
        """The right-hand sides for which it solves. The first is that of the problem itself."""
        return [Load("source", problem, "energy", "estimator")]

    def errors_from_reference(self, problem: "ProblemData") -> tuple[str, ...]:
        """The names of those of its `errors` that only a reference solution can give."""
        return ()

    @property
    def plain(self) -> "Task":
        """The cheapest task that has the same solution and the same column `error`."""
        return Task()

    def cost(self, case: "Case") -> Cost:
        """Its memory and its time."""
        return Cost()

    @property
    def report(self) -> Any:
        """Its `Report`, which says how its results are shown."""
        return self.Report(self)
