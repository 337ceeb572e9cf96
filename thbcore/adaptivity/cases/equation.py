"""The base class of equations. An *equation* is the left side of -div F(∇u) + s(u, ∇u) = f.

An equation is a folder in equations/, with a line in `equations.EQUATIONS`. It states its flux F
and its lower terms s as arithmetic on expressions. The weak form, the matrix, the residual with its
jumps, the data of a `solution` and the adjoint all follow from these two. Only `flux` has no
default.

Any other operator also brings its own `Discretisation`, and says by `applied` what it does to a
formula. A nonlinear one sets `is_only_norm`, and gives `x_parts` and `holds`. One of fourth order
sets `order`, and gives `moments`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from thbcore.adaptivity.cases.keys import OnFirstUse, ProblemPart
from thbcore.expressions.graph import ZERO
from thbcore.galerkin.problem.formulation import Applied, Parser, Vector
from thbcore.support.errors import InputError

if TYPE_CHECKING:
    from thbcore.adaptivity.loop.solve import Solution
    from thbcore.galerkin.sampling.mesh_samples import MeshSamples
    from thbcore.splines.geometry.maps import Geometry
    from thbcore.splines.geometry.patch import LabelledDomain, Side


class Written(NamedTuple):
    """An equation as a report writes it."""

    left_side: str  # such as "−Δu"
    flux: str  # the flux through a side, such as "A∇u·n"
    symbols: dict[str, Any]  # the formula or the matrix of each coefficient, by its symbol
    title: str = ""  # its name, if the left side does not show that
    value: str = "u"  # what a Dirichlet side fixes


@dataclass(frozen=True)
class Equation(ProblemPart):
    """An equation as a case states it, with its coefficients as text.

    Attributes:
        coefficient: what a message calls the coefficients in the flux.
        lower_coefficients: what it calls those that can make the energy negative.
        words: what pictures call its fields, and the conditions "dirichlet", "neumann", "robin",
            "unloaded" (a flux of 0), "partial" (only some components are fixed) and "hinged".
        solver_factor: the time of an entry of its matrix, over that of Poisson's equation.
        memory_factor: likewise for the memory of an element.
        order: the highest derivative in its norm, so 1 for an equation of second order and 2 for
            one of fourth. The best rate is (p + 1 - order) / d.
        has_theory: whether the statements on the residual estimator are proven for it.
        is_only_norm: whether `flux` and `lower_terms` give only its norm, and not its operator.
        on_surface: what it would be on a surface, if that is not supported.
        Discretisation: the class that gives its Galerkin systems and its residual estimator.
    """

    coefficient: ClassVar[str] = "coefficient"
    lower_coefficients: ClassVar[str] = "a lower term or the Robin coefficient"
    words: ClassVar[dict[str, str]] = {}
    solver_factor: ClassVar[float] = 1.0
    memory_factor: ClassVar[float] = 1.0
    order: ClassVar[int] = 1
    has_theory: ClassVar[bool] = True
    is_only_norm: ClassVar[bool] = False
    on_surface: ClassVar[str] = ""
    Discretisation = OnFirstUse("thbcore.galerkin.discretisation:Discretisation")

    @property
    def components(self) -> int:
        """The number n of components of u."""
        return 1

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names by which its formulas, and so those under `define`, may read the components."""
        return ()

    def component_name(self, component: int) -> str:
        """What a picture calls a component, which counts from 0."""
        return str(component + 1)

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

    def applied(self, u: Vector, parse: Parser) -> Applied | None:
        """F and s of a function u, if `flux` and `lower_terms` are not the whole operator."""
        return None

    def x_parts(self) -> Vector:
        """The parts of the formulas behind `applied` that depend on x and not on u.

        They are that operator's coefficients, which the quadrature has to resolve.
        """
        return []

    def holds(self, component: int) -> bool:
        """Whether the operator of `applied` fixes a component's constant, as a reaction does."""
        return False

    def moments(self, hessian: Sequence[Vector], parse: Parser) -> Sequence[Vector]:
        """For an equation of fourth order, M [d, d] for the second derivatives of a scalar u.

        They must be linear, and M(u) : ∇²v symmetric. div div M then takes the place of -div F, and
        `flux` only tells the size of the coefficients. The equation needs its own `Discretisation`.
        """
        return ()

    @property
    def hinged_sides(self) -> "tuple[int | Side, ...]":
        """The Dirichlet sides on which an equation of fourth order leaves the slope free."""
        return ()

    def on_domain(self, keys: Any, domain: "LabelledDomain") -> tuple[Self, Any]:
        """The equation with any sides that its own keys name, and all keys of `problem`.

        It may add the conditions of those sides to these keys.
        """
        return self, keys

    def rigid_motions(self, x: Vector) -> Sequence[Vector]:
        """A basis of the u without flux, besides the constants, as functions of the coordinates."""
        return []

    def fields(self, u: Vector, gradient: Sequence[Vector], parse: Parser) -> dict[str, Any]:
        """What pictures and VTK show of a u: expressions, or vectors or matrices of these.

        The first is u itself. If that is named "displacement", pictures show the deformed shape.
        """
        return {"solution": u if len(u) > 1 else u[0]}

    def fields_of_hessian(self, hessian: Sequence[Vector], parse: Parser) -> dict[str, Any]:
        """For an equation of fourth order, the further `fields` that ∇²u [d, d] gives."""
        return {}

    @property
    def symmetric_part(self) -> "Equation":
        """The equation without the terms that have no part in its energy."""
        return self

    def repeated(self, count: int) -> "Equation | None":
        """A system of `count` uncoupled copies, or None if the equation has no such system.

        Its energy measures the splines of a user's `solver` that returns several.
        """
        return None

    def require_coefficients(self, asked: str) -> None:
        """Refuse what a user has asked for, unless A, b and c are the whole operator."""
        if self.is_only_norm or self.order > 1:
            raise InputError(
                f"{asked} needs the A, b and c of an equation, and `{self.name}` has none"
            )

    def linear(self) -> "Equation":
        """The equation for a task without a source. One that is not linear is refused."""
        return self

    def check(self, geometry: "Geometry", parse: Parser) -> None:
        """Refuse coefficients that make no sense somewhere on a domain."""

    def causes(self, samples: "MeshSamples") -> list[str]:
        """The codes of its reasons to distrust the Galerkin solution on the samples' mesh."""
        return []

    def causes_at_end(self, solution: "Solution") -> list[str]:
        """Likewise for flaws that are looked for only in the last solution of a run.

        Each code begins with "last_solution:".
        """
        return []

    @property
    def written(self) -> Written:
        """The equation for a report."""
        return Written("−div F + s", "F n", self.texts)
