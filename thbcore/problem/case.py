"""A case: everything that determines one run of the adaptive loop, as immutable records.

The records hold a case that has been *resolved*: every default is filled in, every name is looked
up, and the geometry is held itself, not as the name of a file. Expressions are still text. A side
is a pair (patch, side), or on a single unglued patch a bare number; all count from 1.
"""

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Literal, get_args

from thbcore.expressions.definitions import Definitions, parse_defined
from thbcore.expressions.graph import Node
from thbcore.geometry.patch import Domain, Patch, Side
from thbcore.problem.method import RESIDUAL_ESTIMATOR, Method
from thbcore.support.errors import InputError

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

    A `source` of None follows from the `solution`. `define` holds the user's named expressions,
    which the others may use. The names of the sides and of the domain do not affect a run.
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

    def listed(self, kind: Kind) -> list[Condition]:
        """The conditions of one kind that list their sides."""
        return [condition for condition in self.conditions[:-1] if condition.kind == kind]

    def with_load(self, source: str) -> "ProblemData":
        """The problem with the same energy and another source: no convection, no boundary data."""
        conditions = tuple(replace(condition, data="0") for condition in self.conditions)
        return replace(self, solution=None, source=source, conditions=conditions, convection=None)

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
        keys = {name: keys[name] for name in given if name not in ("own_equation", "conditions")}
        keys |= {"dirichlet": self.dirichlet, "neumann": None}
        for kind in get_args(Kind):
            if entries := [condition.as_mapping() for condition in self.listed(kind)]:
                keys[kind] = entries if entries[1:] else entries[0]
        return keys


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

    def reached(self, iteration: int, levels: int, dofs: int, bound: float) -> str | None:
        """The name of the first limit that an iterate reaches, or None. Iterations count from 0.

        `bound` is the larger of the estimator and the Dirichlet term.
        """
        if self.tolerance is not None and bound <= self.tolerance:
            return "tolerance"
        counts = {"max_dofs": dofs, "max_iterations": iteration + 1, "max_levels": levels}
        for name, count in counts.items():
            if getattr(self, name) is not None and count >= getattr(self, name):
                return name
        return None


@dataclass(frozen=True)
class Case:
    """Everything that determines a run. Make one with `load_case` or `make_case`.

    The fields are the keys of a case file, which `make_case` describes. Only the key `marking` is
    two fields: `marking` has its name, and `marker` the function if it is a user's.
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

    @property
    def methods(self) -> list[Method]:
        """The methods of this case that the user has written, as opposed to built-in ones."""
        steps = (self.estimator, self.marker, *self.measure, self.solver, self.refinement)
        return [method for method in steps if method and method.own]

    @property
    def refines_uniformly(self) -> bool:
        """Whether every element is marked in every iteration, but for any with the indicator 0."""
        return self.marking == "uniform" or (self.marking == "doerfler" and self.theta == 1)

    def with_built_in_methods(self) -> "Case":
        """This case with the built-in SOLVE, ESTIMATE, MARK and REFINE, and without measures."""
        steps: dict[str, Any] = dict.fromkeys(("marker", "solver", "refinement"))
        return replace(self, estimator=RESIDUAL_ESTIMATOR, marking="doerfler", measure=(), **steps)

    def as_mapping(self, as_text: bool = False) -> dict[str, Any]:
        """The keys from which `make_case` makes this case again.

        Args:
            as_text: whether a function that was passed from Python is only named, as in a file.
        """
        keys: dict[str, Any] = asdict(self.with_built_in_methods())
        keys |= {"problem": self.problem.as_mapping(), "marking": self.marking}
        for step in keys["refine"]:
            if step["patch"] is None:
                del step["patch"]
        # The names of runs depend on these keys. So that adding a key does not change them, the
        # following ones are left out at their defaults.
        for key in ("estimator", "marker", "measure", "solver", "refinement"):
            del keys[key]
        if self.solver_tolerance is None:
            del keys["solver_tolerance"]
        steps = {"estimator": self.estimator, "marking": self.marker}
        steps |= {"solver": self.solver, "refinement": self.refinement}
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
