"""A problem as a case states it: its domain, its boundary conditions and its data, as text.

A side is a pair (patch, side), or on a single unglued patch a bare number; all count from 1.
"""

from dataclasses import asdict, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Literal, get_args

from thbcore.adaptivity.cases.task import Task
from thbcore.expressions.definitions import Definitions, parse_defined
from thbcore.expressions.graph import Node
from thbcore.splines.geometry.patch import Domain, Patch, Side
from thbcore.support.records import leaves

Kind = Literal["dirichlet", "neumann", "robin"]
SideNames = tuple[tuple[str, tuple[Side, ...]], ...]
"""Pairs of a name and the sides that bear it."""


@dataclass(frozen=True)
class Condition:
    """A boundary condition on some sides: u = data, or A∇u·n + coefficient · u = data.

    The one Dirichlet condition whose `sides` are None holds on all sides that no other names. A
    `data` of None follows from the solution.
    """

    kind: Kind
    sides: tuple[int | Side, ...] | None
    data: str | None
    coefficient: str | None = None  # only a Robin condition has one

    @property
    def flux(self) -> str | None:
        """The data of a Neumann or Robin condition."""
        return None if self.kind == "dirichlet" else self.data

    def as_mapping(self) -> dict[str, Any]:
        """The condition as an entry of its key in a case file."""
        robin = {"coefficient": self.coefficient} if self.kind == "robin" else {}
        key = "value" if self.kind == "dirichlet" else "flux"
        return {"sides": self.sides, **robin, key: self.data}


@dataclass(frozen=True)
class ProblemData:
    """The domain and the data of -div(A∇u) + b·∇u + c u = f, with expressions as text.

    A `source` of None follows from the `solution`, unless the `task` has no source.
    `define` holds the user's named expressions, which the others may use. The names of the sides
    and of the domain do not affect a run. The keys of all tasks can be read as attributes, and are
    None unless they are those of this problem's task.
    """

    name: str
    geometry: Patch | Domain
    diffusion: tuple[tuple[str, ...], ...]
    solution: str | None
    source: str | None
    conditions: tuple[Condition, ...]  # the last is that of the sides which the others leave
    define: Definitions = ()
    convection: tuple[str, ...] | None = None
    reaction: str | None = None
    own_equation: bool = False  # a user's `solver` defines the equation, so f need not fit u
    side_names: SideNames = field(default=(), compare=False)
    domain_name: str = field(default="", compare=False)
    task: Task = Task()
    exact_numbers: tuple[float, ...] = field(default=(), compare=False)  # these are not rounded
    is_dual: bool = False  # the operator is the adjoint of the one that these data state

    if not TYPE_CHECKING:  # which would let every misspelt attribute pass

        def __getattr__(self, name: str) -> Any:
            if name not in Task.all_keys():
                raise AttributeError(f"'ProblemData' object has no attribute {name!r}")
            return getattr(self.task, name, None)

    @property
    def domain(self) -> Domain:
        """The geometry as a `Domain`, even if it is a single patch."""
        return Domain.of(self.geometry)

    @property
    def dirichlet(self) -> str | None:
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
    def formulas(self) -> list[str]:
        """The texts of the coefficients, of the data and of the task."""
        conditions = [(c.data, c.coefficient) for c in self.conditions]
        inside = self.diffusion, self.solution, self.source, self.convection, self.reaction
        return list(leaves([inside, conditions, self.task.formulas], str))

    @property
    def exact_values(self) -> tuple[str, ...]:
        """The texts of the exact values that the task states."""
        return tuple(self.task.exact_values.values())

    def listed(self, kind: Kind) -> list[Condition]:
        """The conditions of one kind that list their sides."""
        return [condition for condition in self.conditions[:-1] if condition.kind == kind]

    def with_load(self, source: str) -> "ProblemData":
        """The problem with the same energy and another source: no convection, no boundary data."""
        conditions = tuple(replace(condition, data="0") for condition in self.conditions)
        plain = replace(self, task=Task())
        return replace(plain, solution=None, source=source, conditions=conditions, convection=None)

    def parse(self, text: str) -> Node:
        """The expression graph of a text, which may use the names in `define`."""
        return parse_defined(text, self.domain.dim, self.define)

    def as_mapping(self) -> dict[str, Any]:
        """The problem as the value of the key `problem` in a case file.

        The names of runs depend on it. So a key at its default is left out, and a single condition
        of a kind stands without a list.
        """
        keys = asdict(self) | {"define": dict(self.define), "side_names": dict(self.side_names)}
        given = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        internal = ("own_equation", "conditions", "is_dual")
        parts = [
            self.task.as_mapping() if name == "task" else {name: keys[name]}
            for name in given
            if name not in internal
        ]
        keys = {name: value for part in parts for name, value in part.items()}
        keys |= {"dirichlet": self.dirichlet, "neumann": None}
        for kind in get_args(Kind):
            if entries := [condition.as_mapping() for condition in self.listed(kind)]:
                keys[kind] = entries if entries[1:] else entries[0]
        return keys
