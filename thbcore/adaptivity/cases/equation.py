"""The base class of equations. An *equation* is the left side of -div F(∇u) + s(u, ∇u) = f.

An equation is a folder in equations/, with a line in `equations.EQUATIONS`. It states its flux F
and its lower terms s as arithmetic on expressions. The weak form, the matrix, the residual with its
jumps, the data of a `solution` and the adjoint all follow from these two. Only `flux` has no
default.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from thbcore.expressions.graph import ZERO
from thbcore.expressions.values import Keys
from thbcore.galerkin.problem.formulation import Parser, Vector

if TYPE_CHECKING:
    from thbcore.galerkin.problem.problem import Problem
    from thbcore.splines.geometry.maps import Geometry


class Hypothesis(NamedTuple):
    """A hypothesis of the theory that the coefficients of a problem break."""

    words: str  # what a statement would need, as in "bounded coefficients"
    note: str | None = None  # a warning that says where it is broken


class Written(NamedTuple):
    """An equation as a report writes it."""

    left_side: str  # such as "−Δu"
    flux: str  # the flux through a side, such as "A∇u·n"
    symbols: dict[
        str, Any
    ]  # the formula of each coefficient, or a matrix of formulas, by its symbol
    title: str = ""  # its name, if the left side does not show that


@dataclass(frozen=True)
class Equation:
    """An equation as a case states it, with its coefficients as text.

    Attributes:
        name: stands in the run's file.
        Keys: the model of its keys of `problem`. Each has the default None.
        coefficient: what a message calls the coefficients in the flux.
        words: what pictures call its fields, and the conditions "dirichlet", "neumann", "robin",
            "unloaded" (a flux of 0) and "partial" (only some components are fixed).
        solver_factor: the time of an entry of its matrix, over that of Poisson's equation.
    """

    name: ClassVar[str]
    Keys: ClassVar[type[Keys]] = Keys
    coefficient: ClassVar[str] = "coefficient"
    words: ClassVar[dict[str, str]] = {}
    solver_factor: ClassVar[float] = 1.0

    @classmethod
    def all_keys(cls) -> set[str]:
        """The names of the keys of this equation and of all that derive from it."""
        return set(cls.Keys.model_fields).union(*(sub.all_keys() for sub in cls.__subclasses__()))

    @classmethod
    def read(cls, keys: Any, dim: int) -> Self:
        """The equation that the keys of a problem state, on a domain of some dimension."""
        return cls(**{name: getattr(keys, name) for name in cls.Keys.model_fields})

    def as_mapping(self) -> dict[str, Any]:
        """Its keys as a case file has them. The names of runs depend on these."""
        return {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}

    @property
    def texts(self) -> dict[str, Any]:
        """Its formulas, or nested tuples of them, by their keys."""
        return self.as_mapping()

    @property
    def components(self) -> int:
        """The number n of components of u."""
        return 1

    def flux(self, gradient: Sequence[Vector], parse: Parser) -> Sequence[Vector]:
        """F [n, d] for a gradient [n, d]. It must be linear, and F(∇u) : ∇v symmetric in u and v.

        Args:
            parse: turns one of its formulas into an expression.
        """
        raise NotImplementedError

    def lower_terms(self, u: Vector, gradient: Sequence[Vector], parse: Parser) -> Vector:
        """s [n], which must be linear.

        An equation whose s(u, ∇u)·v is not symmetric must also give its `symmetric_part`, and list
        "symmetric" among its `unmet_hypotheses`.
        """
        return [ZERO] * self.components

    def rigid_motions(self, x: Vector) -> Sequence[Vector]:
        """A basis of the u without flux, besides the constants, as functions of the coordinates."""
        return []

    def fields(self, u: Vector, gradient: Sequence[Vector], parse: Parser) -> dict[str, Any]:
        """What pictures and VTK show of a u: expressions, or vectors or matrices of these.

        The first is u itself. If that is named "displacement", pictures show the deformed shape.
        """
        return {"solution": u if len(u) > 1 else u[0]}

    @property
    def symmetric_part(self) -> "Equation":
        """The equation without the terms that have no part in its energy."""
        return self

    def key_of(self, coefficient: str) -> str:
        """The key that a message blames for a coefficient, named as in galerkin/problem/data.py."""
        return self.name

    def check(self, geometry: "Geometry", parse: Parser) -> None:
        """Refuse coefficients that make no sense somewhere on a domain."""

    def unmet_hypotheses(self, problem: "Problem") -> dict[str, Hypothesis]:
        """The hypotheses on its own coefficients that a problem breaks, by their names."""
        return {}

    @property
    def written(self) -> Written:
        """The equation for a report."""
        return Written("−div F + s", "F n", self.texts)
