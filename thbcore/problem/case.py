"""A resolved case: every default filled in, every name looked up, the geometry inline."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Literal

from thbcore.expressions.definitions import Definitions, parse_defined
from thbcore.expressions.graph import Node
from thbcore.geometry.patch import Domain, Patch, Side
from thbcore.problem.method import RESIDUAL_ESTIMATOR, Method
from thbcore.support.errors import InputError


@dataclass(frozen=True)
class Neumann:
    """The sides with a given flux A∇u·n. No `flux`: that of the solution."""

    sides: tuple[int | Side, ...]
    flux: str | None


@dataclass(frozen=True)
class Robin:
    """The sides with A∇u·n + coefficient · u = flux. No `flux`: that of the solution."""

    sides: tuple[int | Side, ...]
    coefficient: str
    flux: str | None


@dataclass(frozen=True)
class ProblemData:
    """The data of -div(A∇u) + b·∇u + c u = f, as text. What is None follows from the solution."""

    name: str
    geometry: Patch | Domain
    diffusion: tuple[tuple[str, ...], ...]
    solution: str | None
    source: str | None
    dirichlet: str | None
    neumann: Neumann | None
    define: Definitions = ()
    convection: tuple[str, ...] | None = None
    reaction: str | None = None
    robin: Robin | None = None

    @property
    def domain(self) -> Domain:
        """The geometry, also if it is one patch."""
        return Domain.of(self.geometry)

    def parse(self, text: str) -> Node:
        """The expression that one of these texts stands for."""
        return parse_defined(text, self.domain.dim, self.define)

    def as_mapping(self) -> dict[str, Any]:
        """The keys of this problem. One at its default is left out, so that the names of runs
        do not change when a field with a default is added."""
        keys = asdict(self) | {"define": dict(self.define)}
        return {f.name: keys[f.name] for f in fields(self) if getattr(self, f.name) != f.default}


@dataclass(frozen=True)
class Refinement:
    """One entry of `refine`: a point, or a box with one (low, high) per direction."""

    point: tuple[float, ...] | None
    box: tuple[tuple[float, float], ...] | None
    times: int
    patch: int | None = None  # None: every patch


@dataclass(frozen=True)
class Stop:
    """The limits of a run. None does not apply."""

    max_dofs: int | None = None
    max_iterations: int | None = None
    tolerance: float | None = None
    max_levels: int | None = None

    def reached(self, iteration: int, levels: int, dofs: int, estimator: float) -> str | None:
        """The first limit that an iterate reaches."""
        if self.tolerance is not None and estimator <= self.tolerance:
            return "tolerance"
        counts = {"max_dofs": dofs, "max_iterations": iteration + 1, "max_levels": levels}
        for name, count in counts.items():
            if getattr(self, name) is not None and count >= getattr(self, name):
                return name
        return None


@dataclass(frozen=True)
class Case:
    """Everything that determines a run. Make one with `load_case` or `make_case`."""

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
    marking: str  # a built-in one, or the words for `marker`
    theta: float
    gamma: float | Literal["theorem"]
    quadrature: int | Literal["auto"]
    reference: bool
    stop: Stop
    estimator: Method = RESIDUAL_ESTIMATOR
    marker: Method | None = None  # a user's marking
    measure: tuple[Method, ...] = ()
    solver_tolerance: float | None = None  # None: exact

    @property
    def methods(self) -> list[Method]:
        """Those of users."""
        return [one for one in (self.estimator, self.marker, *self.measure) if one and one.own]

    def plain(self) -> "Case":
        """With the residual estimator, Dörfler marking and no measure."""
        return replace(
            self, estimator=RESIDUAL_ESTIMATOR, marking="doerfler", marker=None, measure=()
        )

    def as_mapping(self) -> dict[str, Any]:
        """The keys of a case file that resolves to this case."""
        keys: dict[str, Any] = asdict(self) | {"problem": self.problem.as_mapping()}
        for step in keys["refine"]:
            if step["patch"] is None:
                del step["patch"]
        # As for a problem, later keys are left out at their defaults.
        del keys["estimator"], keys["marker"], keys["measure"]
        if self.estimator != RESIDUAL_ESTIMATOR:
            keys["estimator"] = self.estimator.as_value()
        if self.marker:
            keys["marking"] = self.marker.as_value()
        if self.measure:
            keys["measure"] = [one.as_value() for one in self.measure]
        if self.solver_tolerance is None:
            del keys["solver_tolerance"]
        return keys


def checked(case: object) -> Case:
    """The argument of a public function, if it is a case."""
    if not isinstance(case, Case):
        raise InputError(f"expected a case from make_case or load_case, not {type(case).__name__}")
    return case


def per_direction(values: tuple[int, ...]) -> str:
    """2 for (2, 2), and 2x3 for (2, 3)."""
    return "x".join(map(str, values if len(set(values)) > 1 else values[:1]))
