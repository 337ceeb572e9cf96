"""A problem as a case states it: its domain, its boundary conditions and its data, as text.

A side is a pair (patch, side), or on a single unglued patch a bare number; all count from 1.
"""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, get_args

from thbcore.adaptivity.cases.equation import Equation
from thbcore.adaptivity.cases.keys import ProblemPart
from thbcore.adaptivity.cases.task import Task
from thbcore.adaptivity.columns import Column
from thbcore.expressions.definitions import Definitions, parse_defined, used_by
from thbcore.expressions.grammar import uses_unknowns
from thbcore.expressions.graph import Node
from thbcore.expressions.tokens import standard_name
from thbcore.expressions.values import real
from thbcore.galerkin.problem.formulation import Condition, Kind, Texts, per_component
from thbcore.splines.geometry.patch import Domain, Patch, Side
from thbcore.support.errors import InputError, at, excerpt
from thbcore.support.trees import leaves

FREE = "free"  # in Dirichlet data, the word for a component that they do not fix
SideNames = tuple[tuple[str, tuple[Side, ...]], ...]
"""Pairs of a name and the sides that bear it."""


# The keys that messages blame for the data, by the names that these have in galerkin/.
_KEYS = {
    "source": "source",
    "solution": "solution",
    "gradient": "solution: its gradient",
    "hessian": "solution: its second derivative",
    "solution_flux": "solution: its flux",
    "density": "density",
    "dirichlet": "dirichlet",
    "flux": "neumann.flux",
    "robin": "robin.coefficient",
    "robin_flux": "robin.flux",
}


def formulas_in(texts: Texts | None) -> list[str]:
    """The formulas in the data of a condition, without the word for a free component."""
    return [text for text in per_component(texts) if text != FREE or isinstance(texts, str)]


def is_partial(condition: Condition) -> bool:
    """Whether a condition fixes only some components, as a roller does."""
    return isinstance(condition.data, tuple) and FREE in condition.data


def _homogeneous(condition: Condition) -> Condition:
    """A condition with the data 0."""
    zeros = tuple(text if text == FREE else "0" for text in per_component(condition.data))
    return replace(condition, data=zeros if is_partial(condition) else "0")


def _own(texts: Texts | None, component: int) -> str | None:
    """The formula of one component. A single one stands for all."""
    return texts[component] if isinstance(texts, tuple) else texts


def names_in(geometry: Any, define: Definitions) -> tuple[str, ...]:
    """The defined names that a value of the key `geometry` uses."""
    names = set[str]()
    for text in leaves(geometry, str) if define and isinstance(geometry, dict) else ():
        with suppress(InputError):  # the name of a file need not be a formula
            names.update(dict(used_by(text, define)))
    return tuple(sorted(names))


@dataclass(frozen=True)
class ProblemData:
    """The domain, the equation, the task and the data of a problem, with expressions as text.

    A `source` of None follows from the `solution`, unless the `task` has no source.
    `define` holds the user's named expressions, which the others may use. The names of the sides
    and of the domain do not affect a run. The keys of all equations and tasks can be read as
    attributes, and are None unless they are those of this problem's own.
    """

    name: str
    geometry: Patch | Domain
    equation: Equation
    solution: Texts | None
    source: Texts | None
    conditions: tuple[Condition, ...]  # the last is that of the sides which the others leave
    define: Definitions = ()
    own_equation: bool = False  # a user's `solver` defines the equation, so f need not fit u
    side_names: SideNames = field(default=(), compare=False)
    domain_name: str = field(default="", compare=False)
    task: Task = Task()
    exact_numbers: tuple[float, ...] = field(default=(), compare=False)  # these are not rounded
    is_dual: bool = False  # the operator is the adjoint of the one that these data state
    blamed: tuple[tuple[str, str], ...] = ()  # the keys that a derived problem's data come from
    shaping: tuple[str, ...] = field(default=(), compare=False)  # names that the geometry has used

    if not TYPE_CHECKING:  # which would let every misspelt attribute pass

        def __getattr__(self, name: str) -> Any:
            if name in ProblemPart.all_keys():
                return getattr(self.task, name, self.equation.as_mapping().get(name))
            raise AttributeError(f"'ProblemData' object has no attribute {name!r}")

    @property
    def domain(self) -> Domain:
        """The geometry as a `Domain`, even if it is a single patch."""
        return Domain.of(self.geometry)

    @property
    def dirichlet(self) -> Texts | None:
        """The value of u on the sides that no condition names."""
        return self.conditions[-1].data

    @property
    def neumann(self) -> Condition | None:
        """The first Neumann condition, if there is any."""
        return next(iter(self.listed("neumann")), None)

    @property
    def robin(self) -> Condition | None:
        """The first Robin condition, if there is any."""
        return next(iter(self.listed("robin")), None)

    @property
    def has_exact_errors(self) -> bool:
        """Whether the column `error` follows from the case, and needs no reference solution."""
        return self.solution is not None or self.task.has_exact_errors

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that the task adds to the history."""
        return tuple(column.name for column in self.task.columns)

    @property
    def added_columns(self) -> tuple[Column, ...]:
        """All columns that the equation and the task add to the history."""
        return self.equation.columns + self.task.columns

    @property
    def density(self) -> str | None:
        """The weight ρ in the mass ∫ ρ u·v, if the task has one."""
        return getattr(self.task, "density", None)

    @property
    def texts_inside(self) -> dict[str, Any]:
        """The formulas that hold inside the domain, or nested tuples of them, by their keys."""
        own = {"solution": self.solution, "source": self.source}
        return own | self.equation.texts | self.task.texts

    @property
    def formulas(self) -> list[str]:
        """The texts of the coefficients, of the data and of the task."""
        problems = [load.problem for load in self.task.loads(self)]
        on_sides = [(formulas_in(c.data), c.coefficient) for p in problems for c in p.conditions]
        return list(leaves([self.texts_inside, self.equation.written.symbols, on_sides], str))

    @property
    def exact_values(self) -> tuple[str, ...]:
        """The texts of the exact values that the task states."""
        return tuple(self.task.exact_values.values())

    def listed(self, kind: Kind) -> list[Condition]:
        """The conditions of one kind that list their sides."""
        return [condition for condition in self.conditions[:-1] if condition.kind == kind]

    def conditions_of(self, component: int) -> list[Condition]:
        """The boundary conditions of one component.

        Where it is free and no flux is given, that is 0, or follows from the solution.
        """
        own = [
            Condition(c.kind, c.sides, _own(c.data, component), _own(c.coefficient, component))
            for c in self.conditions
        ]
        if not any(map(is_partial, self.conditions)):
            return own
        unloaded = Condition("neumann", None, "0" if self.solution is None else None)
        # Of two conditions on a side, a fixed value counts first, and then a given flux.
        ordered = sorted(own[:-1], key=lambda c: (c.data == FREE, c.kind != "dirichlet"))
        conditions, taken = [], set[int | Side]()
        for condition in [*ordered, own[-1]]:
            sides = condition.sides and tuple(s for s in condition.sides if s not in taken)
            held = unloaded if condition.data == FREE else condition
            conditions.append(replace(held, sides=sides))
            taken.update(sides or ())
        return conditions

    def with_load(self, source: Texts) -> "ProblemData":
        """The symmetric problem with the same energy, another source, and zero boundary data.

        A single formula stands for all components.
        """
        n = self.equation.components
        conditions = tuple(map(_homogeneous, self.conditions))
        source = (source,) * n if n > 1 and isinstance(source, str) else source
        plain = replace(self, equation=self.equation.symmetric_part, task=Task())
        return replace(plain, solution=None, source=source, conditions=conditions)

    def with_values(self, values: dict[str, Any]) -> "ProblemData":
        """The problem with other numbers for some constants under `define`."""
        texts, equation = dict(self.define), self.equation
        for given, value in values.items():
            with at(given):
                if (name := standard_name(given)) not in texts:
                    raise InputError(f"it is not under `define`, which has {excerpt([*texts])}")
                if name in self.shaping:
                    raise InputError("the geometry uses it, so a new value needs `make_case`")
                texts[name] = repr(real(value))
        change: dict[str, Any] = {"define": tuple(texts.items())}
        if hasattr(equation, "define"):  # one that is stated by its formulas parses them itself
            equation = replace(equation, **change)
        return replace(self, equation=equation, **change)

    def for_splines(self, count: int) -> "ProblemData":
        """The problem by which a spline with so many components is measured.

        A user's `solver` may return several splines for the data of one. These data are then the
        first's, and nothing is known of the others.
        """
        equation = self.equation.repeated(count) if self.own_equation and count > 1 else None
        if equation is None:
            return self
        zeros, free = ("0",) * count, (FREE,) * (count - 1)
        conditions = tuple(
            replace(
                c, data=(str(c.data or self.solution), *free) if c.kind == "dirichlet" else zeros
            )
            for c in self.conditions
        )
        return replace(self, equation=equation, solution=None, source=zeros, conditions=conditions)

    def key_of(self, name: str) -> str | None:
        """The place that a message gives for some data, by their name in `Quantities`."""
        if name in ("diffusion", "divergence", "convection", "reaction", "bending", "x_parts"):
            key = "diffusion" if name == "divergence" else name
            key = key if key in self.equation.Keys.model_fields else self.equation.name
            return f"problem.{key}: its derivative" if name == "divergence" else f"problem.{key}"
        if self.solution is not None and name == "source" and self.source is None:
            return "problem.solution: the source derived from it"
        keys = _KEYS | dict(self.blamed) | ({"dirichlet": "solution"} if self.solution else {})
        return f"problem.{keys[name]}" if name in keys else None

    def parse(self, text: str) -> Node:
        """The expression graph of a text, which may use the names in `define`."""
        dim, unknowns = self.domain.space_dim, self.equation.unknowns
        node = parse_defined(text, dim, self.define, unknowns)
        if unknowns and uses_unknowns(node, dim):
            where = "only the `flux` and the `reaction` under `equation` may"
            raise InputError(f"{excerpt(text)} depends on the unknown solution, which {where}")
        return node

    def as_mapping(self) -> dict[str, Any]:
        """The problem as the value of the key `problem` in a case file.

        The names of runs depend on it. So a key at its default is left out, and a single condition
        of a kind stands without a list.
        """
        keys = asdict(self) | {"define": dict(self.define), "side_names": dict(self.side_names)}
        given = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        internal = ("own_equation", "conditions", "is_dual", "blamed", "shaping")
        parts = [
            getattr(self, name).as_mapping() if name in ("equation", "task") else {name: keys[name]}
            for name in given
            if name not in internal
        ]
        keys = {name: value for part in parts for name, value in part.items()}
        keys |= {"dirichlet": self.dirichlet, "neumann": None}
        for kind in get_args(Kind):
            if entries := [condition.as_mapping() for condition in self.listed(kind)]:
                keys[kind] = entries if entries[1:] else entries[0]
        return keys
