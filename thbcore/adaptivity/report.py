"""The base class of what a task tells the pictures, the tables and the report of a study."""

from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.adaptivity.cases.task import Task
from thbcore.adaptivity.columns import Row, names_of

if TYPE_CHECKING:
    import pandas


class Chart(NamedTuple):
    """A standard figure of a study.

    Attributes:
        caption: what the report says about it.
        keys: those of an entry of a study file's `figures`. `auto` is set for it.
        rows: gives the points of one run, from its `Result`. It may add columns to the iterations.
        x_names: for a column of y whose x stands apart in the data file, the name of that x.
    """

    caption: str
    keys: dict[str, Any]
    rows: Callable[[Any], "pandas.DataFrame"] = attrgetter("by_iteration")
    x_names: Mapping[str, str] = {}


class Report:
    """How the results of a task are shown. A task's subclass is in its file report.py.

    The defaults show whatever columns and splines the task has. Titles and labels may hold
    mathematics between dollar signs.

    Attributes:
        curves: the columns whose convergence the picture of a run shows, with their labels.
        indicators: its further numbers for each element. The name of each in the run's file leads
            to its name in a VTK file and to its title.
        formulas: its statements of `verify`, in LaTeX.
        terms: its entries in the report's list of terms.
        held: a sentence on when its runs have *held*, if that is not by the contraction theorem.
        notes: sentences to stand below its table in the report.
    """

    curves: ClassVar[dict[str, str]] = {
        "error": "error",
        "estimator": r"estimator $\varepsilon$",
        "quasi_error": "quasi-error",
    }
    indicators: ClassVar[dict[str, tuple[str, str]]] = {}
    formulas: ClassVar[dict[str, str]] = {}
    terms: ClassVar[dict[str, str]] = {}
    held: ClassVar[str] = ""
    notes: ClassVar[tuple[str, ...]] = ()

    def __init__(self, task: Task) -> None:
        self.task = task

    @property
    def accuracy(self) -> tuple[str, ...]:
        """The columns at whose equal values costs are compared, if not at equal errors."""
        return (*self.task.errors, self.task.bound) if self.task.errors else ()

    @property
    def figures(self) -> dict[str, Chart]:
        """Its standard figures of a study, by their names."""
        parts = [{"y": name} for name in self.task.answers]
        chart = Chart("What the runs are to find, against the unknowns.", {"parts": parts})
        return {self.task.name: chart} if parts else {}

    def table(self, columns: list[str]) -> list[str]:
        """The columns of its standard table, given all that it adds to the histories of a study."""
        return ["dofs", *columns, *names_of(self.task.run_columns)]

    @property
    def symbols(self) -> dict[str, str]:
        """The columns whose best values the report gives in a sentence, each with its symbol."""
        return {c.name: c.words or c.name for c in self.task.columns if c.name in self.task.answers}

    @property
    def right_side(self) -> str:
        """The right side of the equation, as the report prints it."""
        return "f"

    def data(self, problem: ProblemData, place: Callable[[Any], str]) -> list[tuple[str, Any]]:
        """Its part in the statement of a problem, as pairs of words and expressions.

        Args:
            place: puts a list of sides into words.
        """
        return list(self.task.texts.items())

    def functions(self, row: Row) -> dict[str, tuple[str, str]]:
        """The splines that the picture of an iteration shows, each with its symbol and its title.

        Args:
            row: the iteration's row of the history.

        Returns:
            A mapping from "solution", or the name of a further spline.
        """
        further = {name: (name, name.replace("_", " ")) for name in self.task.splines}
        return {"solution": ("$U$", "solution $U$")} | further
