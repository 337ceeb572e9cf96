"""The data of the equation -div(A∇u) + b·∇u + c u = f and of its boundary conditions.

One record type, `Data`, holds them either as symbolic expressions or as their values at points. On
Neumann and Robin sides the condition is A∇u·n + α u = g, with α = 0 on the former.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from thbcore.expressions.graph import ZERO, Node, derivative, number, total
from thbcore.expressions.spelling import respelled
from thbcore.problem.case import ProblemData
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
    "flux",
    "robin",
    "robin_flux",
]


@dataclass(frozen=True, eq=False)
class Data(ArrayRecord):
    """The coefficients, source, solution and boundary data, as expressions or as values.

    An entry that is unknown or was not asked for is empty.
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
        return replace(self, dirichlet=g, dirichlet_gradient=self._gradient_of(g))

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

    def coercivity(self) -> Node:
        """The expression of c - div b / 2, which the theory needs to be nonnegative."""
        parts = (number(-0.5) * derivative(b, i) for i, b in enumerate(self.convection))
        return total([*parts, *self.nodes("reaction")])


def expressions_of(text: ProblemData, x: Sequence[Floats]) -> Data:
    """The parsed formulas of a problem, with the derivatives that are needed of them.

    Only the upper triangle of A is read. Without Dirichlet data, the solution serves as these.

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
        source=parsed(text.source),
        flux=parsed(text.neumann.flux if text.neumann else None),
        robin=parsed(text.robin.coefficient if text.robin else None),
        robin_flux=parsed(text.robin.flux if text.robin else None),
    )
    if text.solution is not None:
        data = data.with_solution(parsed(text.solution))
    return data.with_dirichlet(parsed(text.dirichlet) or data.solution)
