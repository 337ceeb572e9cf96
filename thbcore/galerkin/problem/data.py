"""The data of the equation -div(A∇u) + b·∇u + c u = f and of its boundary conditions.

One record type, `Data`, holds them either as symbolic expressions or as their values at points. On
Neumann and Robin sides the condition is A∇u·n + α u = g, with α = 0 on the former.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from thbcore.adaptivity.cases.statement import Condition, ProblemData
from thbcore.expressions.angles import respelled
from thbcore.expressions.grammar import uses_normal
from thbcore.expressions.graph import ZERO, Node, derivative, number, total
from thbcore.support.arrays import Floats
from thbcore.support.pointwise import Entry, Matrix
from thbcore.support.records import ArrayRecord, leaves

Name = Literal[
    "diffusion",
    "divergence",
    "convection",
    "reaction",
    "source",
    "solution",
    "gradient",
    "dirichlet",
    "dirichlet_gradient",
    "dirichlet_by_normal",
    "flux",
    "robin",
    "robin_flux",
]


@dataclass(frozen=True, eq=False)
class Data(ArrayRecord):
    """The coefficients, source, solution and boundary data, as expressions or as values.

    An entry that is unknown or was not asked for is empty. The boundary data are those of one
    condition of each kind.
    """

    diffusion: Matrix = ()  # A
    divergence: Sequence[Entry] = ()  # the divergence of each column of A
    convection: Sequence[Entry] = ()  # b, unless it is 0
    reaction: Entry = None  # c, unless it is 0
    source: Entry = None  # f
    solution: Entry = None  # u, if it is known
    gradient: Sequence[Entry] = ()  # ∇u
    dirichlet: Entry = None
    dirichlet_gradient: Sequence[Entry] = ()
    dirichlet_by_normal: Sequence[Entry] = ()  # their derivatives by the normal, if they use it
    flux: Entry = None  # g on the Neumann sides, unless it follows from the solution
    robin: Entry = None  # α
    robin_flux: Entry = None  # g on the Robin sides, unless it follows from the solution

    def only(self, *names: Name) -> "Data":
        """A copy in which all but the named entries are empty."""
        return Data(**{name: getattr(self, name) for name in names})

    def nodes(self, *names: Name) -> list[Node]:
        """The distinct expressions in the named entries, as one list."""
        return list(dict.fromkeys(leaves(self.only(*names), Node)))

    def with_solution(self, u: Node) -> "Data":
        """A copy with the expression u as the solution, and with its gradient."""
        return replace(self, solution=u, gradient=self._gradient_of(u))

    def with_dirichlet(self, g: Node) -> "Data":
        """A copy with the expression g as the Dirichlet data, and with its gradient."""
        dim = len(self.diffusion)
        by_normal = [derivative(g, dim + 1 + i) for i in range(dim * uses_normal(g, dim))]
        return replace(
            self,
            dirichlet=g,
            dirichlet_gradient=self._gradient_of(g),
            dirichlet_by_normal=by_normal if any(s is not ZERO for s in by_normal) else (),
        )

    def _gradient_of(self, node: Node) -> list[Node]:
        return [derivative(node, i) for i in range(len(self.diffusion))]

    def solution_flux(self) -> list[Node]:
        """The expressions of A∇u."""
        rows = self.diffusion if self.gradient else ()
        return [total(a * g for a, g in zip(row, self.gradient, strict=True)) for row in rows]

    def source_terms(self) -> list[Node]:
        """The summands of -div(A∇u) + b·∇u + c u. The first d come from the diffusion."""
        parts = [-derivative(entry, i) for i, entry in enumerate(self.solution_flux())]
        parts += [b * g for b, g in zip(self.convection, self.gradient, strict=False)]
        return parts if self.reaction is None else [*parts, self.reaction * self.solution]

    def adjoint(self) -> "Data":
        """The data of the adjoint operator, -div(A∇z) - b·∇z + (c - div b) z."""
        parts = [-derivative(b, i) for i, b in enumerate(self.convection)]
        reaction = total([*parts, *self.nodes("reaction")])
        convection = [-b for b in self.convection]
        return replace(self, convection=convection, reaction=None if reaction is ZERO else reaction)

    def coercivity(self) -> Node:
        """The expression of c - div b / 2, which the theory needs to be nonnegative."""
        parts = (number(-0.5) * derivative(b, i) for i, b in enumerate(self.convection))
        return total([*parts, *self.nodes("reaction")])


def formulas_of(condition: Condition) -> dict[Name, str | None]:
    """The texts of a boundary condition, by the names of the data."""
    if condition.kind == "robin":
        return {"robin": condition.coefficient, "robin_flux": condition.data}
    return {"dirichlet" if condition.kind == "dirichlet" else "flux": condition.data}


def expressions_of(text: ProblemData, x: Sequence[Floats]) -> Data:
    """The parsed formulas of a problem, with the derivatives that are needed of them.

    Only the upper triangle of A is read. Of the boundary conditions, the first of each kind is
    taken. Without Dirichlet data, the solution serves as these. The source λu of an eigenproblem is
    no datum, so it counts as 0 here.

    Args:
        x: the variables at a few points of the domain.
    """
    axes = range(len(text.diffusion))

    def parsed(formula: str | None) -> Entry:
        return None if formula is None else respelled(text.parse(formula), x)

    matrix = [[parsed(text.diffusion[min(i, j)][max(i, j)]) for j in axes] for i in axes]
    convection, reaction = [parsed(b) for b in text.convection or ()], parsed(text.reaction)
    data = Data(
        diffusion=matrix,
        divergence=[total(derivative(matrix[i][j], i) for i in axes) for j in axes],
        convection=convection if any(b is not ZERO for b in convection) else (),
        reaction=None if reaction is ZERO else reaction,
        source=ZERO if text.eigenvalues else parsed(text.source),
    )
    if text.is_dual:
        data = data.adjoint()
    for condition in reversed(text.conditions):
        given: dict[str, Entry] = {name: parsed(f) for name, f in formulas_of(condition).items()}
        data = replace(data, **given)
    if text.solution is not None:
        data = data.with_solution(parsed(text.solution))
    return data.with_dirichlet(data.dirichlet or data.solution)
