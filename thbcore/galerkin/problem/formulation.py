"""What this package asks of a problem: its domain, its operator, and the texts of its data.

The problem is -div F(∇u) + s(u, ∇u) = f for a u with n components, with a flux F and lower
terms s. A side is a pair (patch, side), or on a single unglued patch a bare number; all count
from 1.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from thbcore.expressions.graph import Node
from thbcore.splines.geometry.patch import Domain, Side

Kind = Literal["dirichlet", "neumann", "robin"]
Parser = Callable[[str], Node]
Vector = Sequence[Node]
Applied = tuple[Sequence[Vector], Vector]
"""The flux F [n, d] and the lower terms s [n] of one function u, as expressions."""
Texts = str | tuple[str, ...]
"""The formula of some data, or with several components one formula for each."""


def per_component(texts: Texts | None) -> tuple[str, ...]:
    """The formula of each component, also if there is only one. Data that are None have none."""
    return (texts,) if isinstance(texts, str) else texts or ()


@dataclass(frozen=True)
class Condition:
    """A boundary condition on some sides: u = data, or F n + coefficient · u = data.

    The one condition whose `sides` are None holds on all sides that no other names. A `data` of
    None follows from the solution.
    """

    kind: Kind
    sides: tuple[int | Side, ...] | None
    data: Texts | None
    coefficient: Texts | None = None  # only a Robin condition has one

    @property
    def flux(self) -> Texts | None:
        """The data of a Neumann or Robin condition."""
        return None if self.kind == "dirichlet" else self.data

    def as_mapping(self) -> dict[str, Any]:
        """The condition as an entry of its key in a case file."""
        robin = {"coefficient": self.coefficient} if self.kind == "robin" else {}
        key = "value" if self.kind == "dirichlet" else "flux"
        return {"sides": self.sides, **robin, key: self.data}


class Operator(Protocol):
    """The left side -div F + s. `adaptivity.cases.equation.Equation` describes each member."""

    @property
    def Discretisation(self) -> Any: ...  # noqa: N802  it is a class

    @property
    def order(self) -> int: ...

    @property
    def is_only_norm(self) -> bool: ...

    @property
    def components(self) -> int: ...

    def flux(self, gradient: Sequence[Vector], parse: Parser) -> Sequence[Vector]: ...

    def lower_terms(self, u: Vector, gradient: Sequence[Vector], parse: Parser) -> Vector: ...

    def applied(self, u: Vector, parse: Parser) -> Applied | None: ...

    def x_parts(self) -> Vector: ...

    def holds(self, component: int) -> bool: ...

    def moments(self, hessian: Sequence[Vector], parse: Parser) -> Sequence[Vector]: ...

    @property
    def hinged_sides(self) -> tuple[int | Side, ...]: ...

    def rigid_motions(self, x: Vector) -> Sequence[Vector]: ...

    def check(self, geometry: Any, parse: Parser) -> None: ...


class Formulation(Hashable, Protocol):
    """A boundary value problem with its data as text. It is immutable, and so can be hashed."""

    @property
    def domain(self) -> Domain: ...

    @property
    def equation(self) -> Operator: ...

    @property
    def solution(self) -> Texts | None: ...

    @property
    def source(self) -> Texts | None:
        """f. If it is None it follows from the solution, and without one it is 0."""

    @property
    def density(self) -> str | None:
        """The weight ρ in the mass ∫ ρ u·v, unless it is 1."""

    @property
    def is_dual(self) -> bool:
        """Whether the operator is the adjoint of the `equation`."""

    @property
    def own_equation(self) -> bool:
        """Whether the solution may solve another equation, so that f need not fit it."""

    def conditions_of(self, component: int) -> Sequence[Condition]:
        """The boundary conditions of one component, each with a single formula."""

    def with_load(self, source: Texts) -> "Formulation":
        """The symmetric problem with the same energy, this source, and zero boundary data."""

    def parse(self, text: str) -> Node: ...

    def key_of(self, name: Any) -> str | None:
        """The place that a message gives for the named data; None if they are not to be blamed."""
