"""A case: everything that determines one run of the adaptive loop, as immutable records.

The records hold a case that has been *resolved*: every default is filled in, every name is looked
up, and the geometry is held itself, not as the name of a file. Expressions are still text.

A *method* is a replaceable step of the loop, such as the estimator or the solver. So is a
*measure*: a function of an iterate whose value becomes a further column of the run's history.
"""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from math import nan
from pathlib import Path
from typing import Any, Literal

from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.adaptivity.columns import Row
from thbcore.support.errors import InputError


@dataclass(frozen=True)
class Method:
    """A built-in method, a function in a user's file, or a function that a program has passed.

    Nothing here runs a user's code. Two methods are equal if their code and their arguments are.

    Attributes:
        name: the name of the built-in method or of the function.
        sha256: the hash of `text`; empty for a built-in method.
        arguments: the function's keyword arguments, as JSON.
        column: a measure's column in the history; if empty, `name` is used.
        file: the user's file, relative to the working folder. For a passed function it is a
            placeholder in angle brackets.
        path: the file's absolute path. Like `text` and `function`, it is None in a case that was
            read from a stored run.
        text: the code, which a run stores for reference.
        function: the function, if it was passed.
    """

    name: str
    sha256: str = ""
    arguments: str = "{}"
    column: str = ""
    file: str = field(default="", compare=False)
    path: Path | None = field(default=None, compare=False)
    text: str | None = field(default=None, compare=False, repr=False)
    function: Callable[..., Any] | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        given = ", ".join(f"{key}={value}" for key, value in json.loads(self.arguments).items())
        return self.label or (f"{self.name}({given})" if given else self.name)

    @property
    def own(self) -> bool:
        """Whether the user has written this method, as opposed to a built-in one."""
        return bool(self.sha256)

    @property
    def label(self) -> str:
        """The user's argument `label`, which names the method in figures and tables, or else ''."""
        return " ".join(str(json.loads(self.arguments).get("label", "")).split())

    @property
    def place(self) -> str:
        """The method's name for a message, as FILE:NAME if its code is in a user's file."""
        return f"{self.file}:{self.name}" if self.own and not self.function else self.name

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the history's columns in which this measure is stored."""
        if self == SHARP_CONSTANTS:
            return ("C_up_sharp", "Lambda0_sharp")
        return (self.column or self.name,)

    def as_value(self, as_text: bool) -> str | dict[str, Any]:
        """The method as the value of its key in a case file.

        With `as_text`, a function that was passed from Python is replaced by its name.
        """
        if not self.own:
            return self.name
        function = f"{self.file}:{self.name}" if as_text or not self.function else self.function
        keys = {"function": function, "sha256": self.sha256}
        return keys | ({"column": self.column} if self.column else {}) | json.loads(self.arguments)


RESIDUAL_ESTIMATOR = Method("residual")
H_H2 = Method("h-h/2")
SHARP_CONSTANTS = Method("sharp_constants")


@dataclass(frozen=True)
class Refinement:
    """A step that refines the first mesh `times` times: one entry of the key `refine`.

    It acts at a point, or in a box with one (low, high) per direction. Both are in parameters.
    """

    point: tuple[float, ...] | None
    box: tuple[tuple[float, float], ...] | None
    times: int
    patch: int | None = None  # counted from 1; None means every patch


@dataclass(frozen=True)
class Stop:
    """The limits at which a run ends. A limit of None does not apply."""

    max_dofs: int | None = None
    max_iterations: int | None = None
    tolerance: float | None = None
    max_levels: int | None = None

    def reached(self, row: Row) -> str | None:
        """The name of the first limit that an iterate reaches, given its row; or None."""
        if self.tolerance is not None and row["bound"] <= self.tolerance:
            return "tolerance"
        counts = {
            "max_dofs": row["dofs"],
            "max_iterations": row["iteration"] + 1,
            "max_levels": row["levels"],
        }
        for name, count in counts.items():
            if getattr(self, name) is not None and count >= getattr(self, name):
                return name
        return None


@dataclass(frozen=True)
class Case:
    """Everything that determines a run. Make one with `make_case` or `load_case`.

    The keys of a case file are its attributes, as in `case.theta`. Those that may differ by
    direction are tuples. `marking` holds only a name; a function of yours is in `marker`.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="lshape", degree=3)
        >>> other = thbcore.make_case(**case.as_mapping() | {"theta": 0.8})
        >>> other.degree, other.theta
        ((3, 3), 0.8)
        >>> case = thbcore.make_case(problem={"source": "t x", "define": {"t": 0}})
        >>> space = thbcore.Space(thbcore.first_mesh(case))
        >>> print(f"{thbcore.load_vector(case.with_values(t=3), space).sum():.4f}")  # ∫ f
        1.5000
    """

    problem: ProblemData
    dim: int
    degree: tuple[int, ...]
    regularity: tuple[int, ...]
    elements: tuple[int, ...]
    refine: tuple[Refinement, ...]
    split: int
    m: int | None
    admissibility: Literal["T", "H"]
    basis: Literal["THB", "HB"]
    marking: str  # the name of a built-in marking, or a text that describes `marker`
    theta: float
    gamma: float | Literal["theorem"]
    quadrature: int | Literal["auto"]
    reference: bool
    stop: Stop
    estimator: Method = RESIDUAL_ESTIMATOR
    marker: Method | None = None  # a user's marking
    measure: tuple[Method, ...] = ()
    solver_tolerance: float | None = None  # None means that the system is solved exactly
    solver: Method | None = None  # a user's SOLVE
    refinement: Method | None = None  # a user's REFINE
    # The first two mark elements, and differ only for a task that steers the marking.
    mark_by: Literal["goal", "energy", "functions"] = "goal"
    norm: Method | None = None  # a user's norm of `error`, `energy` and h-h/2
    lookahead: int = 1  # the most rounds of MARK and REFINE for each solve

    @property
    def kind(self) -> str:
        """The name of its task, or "own equation" if a user's `solver` says what is solved."""
        return "own equation" if self.solver else self.problem.task.name

    @property
    def methods(self) -> list[Method]:
        """The methods of this case that the user has written, as opposed to built-in ones."""
        steps = (self.estimator, self.marker, *self.measure, self.solver, self.refinement)
        return [method for method in (*steps, self.norm) if method and method.own]

    @property
    def optimal_rate(self) -> float:
        """The best rate of the error against the unknowns. For a norm like H¹ it is p/d.

        It is NaN in a user's `norm`, whose order is not known.
        """
        if self.norm:
            return nan
        return (min(self.degree) + 1 - self.problem.equation.order) / self.dim

    @property
    def refines_uniformly(self) -> bool:
        """Whether every element is marked in every iteration, but for any with the indicator 0."""
        return self.marking == "uniform" or (self.marking == "doerfler" and self.theta == 1)

    @property
    def marks_by_task(self) -> bool:
        """Whether MARK takes indicators of the task's own, and not those of the estimator alone."""
        is_wanted = self.mark_by != "energy" and self.marking != "uniform"
        return self.problem.task.steers_marking and is_wanted

    @property
    def marks_functions(self) -> bool:
        """Whether the marking picks basis functions, and not elements."""
        return self.mark_by == "functions"

    def with_built_in_methods(self) -> "Case":
        """This case with the built-in SOLVE, ESTIMATE, MARK, REFINE and norm, and no measures."""
        steps: dict[str, Any] = dict.fromkeys(("marker", "solver", "refinement", "norm"))
        return replace(self, estimator=RESIDUAL_ESTIMATOR, marking="doerfler", measure=(), **steps)

    def with_values(self, /, **values: float) -> "Case":
        """This case with other numbers for some constants under `define`, such as the time.

        The checks of `make_case` are not repeated. A constant that the geometry uses is refused.

        Args:
            **values: the new numbers, by their names.

        Returns:
            A `Case` with the same meshes and spaces.
        """
        return replace(self, problem=self.problem.with_values(values))

    def as_mapping(self, as_text: bool = False) -> dict[str, Any]:
        """The keys from which `make_case` makes this case again.

        Args:
            as_text: whether a function that was passed from Python is only named, as in a file.

        Returns:
            A dict, with the defaults filled in.
        """
        keys: dict[str, Any] = asdict(self.with_built_in_methods())
        keys |= {"problem": self.problem.as_mapping(), "marking": self.marking}
        for step in keys["refine"]:
            if step["patch"] is None:
                del step["patch"]
        # The names of runs depend on these keys. So that adding a key does not change them, the
        # following ones are left out at their defaults.
        for key in ("estimator", "marker", "measure", "solver", "refinement", "norm"):
            del keys[key]
        for key in ("solver_tolerance", "mark_by", "lookahead"):
            if keys[key] == getattr(Case, key):
                del keys[key]
        steps = {"estimator": self.estimator, "marking": self.marker}
        steps |= {"solver": self.solver, "refinement": self.refinement, "norm": self.norm}
        for key, method in steps.items():
            if method and method != RESIDUAL_ESTIMATOR:
                keys[key] = method.as_value(as_text)
        if self.measure:
            keys["measure"] = [method.as_value(as_text) for method in self.measure]
        return keys


def require_case(case: object) -> Case:
    """Return the argument of a public function if it is a `Case`, and refuse anything else."""
    if not isinstance(case, Case):
        raise InputError(f"expected a case from make_case or load_case, not {type(case).__name__}")
    return case


def per_direction(values: tuple[int, ...]) -> str:
    """A short text for one value per direction: "2" for (2, 2), and "2x3" for (2, 3)."""
    return "x".join(map(str, values if len(set(values)) > 1 else values[:1]))
