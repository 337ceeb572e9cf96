"""The formulas of -div F(x, u, ∇u) + s(x, u, ∇u), and what follows from them by differentiation.

The weak form is ∫ F : ∇v + s·v. It is kept as the expression that multiplies each derivative of v,
where (i,) stands for component i itself and (i, a) for its derivative along axis a.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from thbcore.expressions.embedding import Embedding
from thbcore.expressions.grammar import unknown, uses_unknowns
from thbcore.expressions.graph import (
    ONE,
    STEPS,
    ZERO,
    Node,
    derivative,
    ordered,
    substituted,
    total,
)
from thbcore.galerkin.problem.formulation import Applied, Vector

Partial = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Terms:
    """An operator on n components. It may read further functions, as further components.

    Attributes:
        weak: the factor of each derivative of v.
        reads: the number of components that its formulas may read.
    """

    embedding: Embedding
    weak: dict[Partial, Node]
    reads: int

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.embedding.space_dim

    @property
    def components(self) -> range:
        """The numbers of the components of v."""
        return range(len(self.weak) // (self.dim + 1))

    def variable(self, partial: Partial) -> Node:
        """The variable that stands for a derivative of a component."""
        return unknown(self.dim, *partial)

    def by(self, node: Node, partial: Partial) -> Node:
        """The derivative of an expression by such a variable."""
        return derivative(node, int(self.variable(partial).value))

    def flux(self, component: int) -> list[Node]:
        """[d] one row of F."""
        return [self.weak[component, a] for a in range(self.dim)]

    @cached_property
    def jacobian(self) -> dict[tuple[Partial, Partial], Node]:
        """The linearised form: the factor of each derivative of a change in u with one of v."""
        pairs = ((trial, test) for test in self.weak for trial in self.weak)
        entries = {(trial, test): self.by(self.weak[test], trial) for trial, test in pairs}
        return {pair: node for pair, node in entries.items() if node is not ZERO}

    @cached_property
    def is_linear(self) -> bool:
        """Whether the Jacobian does not depend on u, and the terms do not jump with u."""
        steps = (node for node in ordered(self.weak.values()) if node.operation in STEPS)
        return not any(uses_unknowns(node, self.dim) for node in (*self.jacobian.values(), *steps))

    @cached_property
    def adjoint(self) -> "Terms":
        """The adjoint of the linearisation. It reads u, and after that the dual solution z."""
        n, weak = len(self.components), dict.fromkeys(self.weak, ZERO)
        for (trial, (i, *along)), node in self.jacobian.items():
            weak[trial] += node * self.variable((n + i, *along))
        return Terms(self.embedding, weak, 2 * n)

    @cached_property
    def strong(self) -> list[Node]:
        """[n] div F - s, by the chain rule. It reads second derivatives."""
        axes, embedding = range(self.dim), self.embedding
        # The variables by which the terms read the functions, each with its gradient. On a surface,
        # ∇u stays tangential, and so turns with the surface.
        gradients: dict[Partial, list[Node]] = {}
        for j in range(self.reads):
            gradients[j,] = [self.variable((j, a)) for a in axes]
            for b, entry in enumerate(embedding.projected(gradients[j,])):
                turning = [embedding.turning(entry, a) for a in axes]
                gradients[j, b] = [self.variable((j, b, a)) + turning[a] for a in axes]

        def slope(node: Node, a: int) -> Node:
            through_u = (self.by(node, one) * gradient[a] for one, gradient in gradients.items())
            return embedding.derivative(node, a) + total(through_u)

        fluxes = (embedding.projected(self.flux(i)) for i in self.components)
        return [total(map(slope, flux, axes)) - self.weak[i,] for i, flux in enumerate(fluxes)]

    def applied(self, u: Vector) -> Applied:
        """F and s of a function whose components are expressions of the coordinates."""
        values = {
            self.variable((i, *along)): self.embedding.derivative(u[i], *along) if along else u[i]
            for i, *along in self.weak
        }
        weak = {test: substituted(node, values) for test, node in self.weak.items()}
        flux = [[weak[i, a] for a in range(self.dim)] for i in self.components]
        return flux, [weak[i,] for i in self.components]

    def x_parts(self, formulas: Iterable[Node]) -> list[Node]:
        """The largest parts of some formulas that depend on the point, but not on u."""
        parts, with_u = list[Node](), set[Node]()
        for node in ordered(formulas := list(formulas)):
            is_unknown = not node.arguments and uses_unknowns(node, self.dim)
            if is_unknown or not with_u.isdisjoint(node.arguments):
                with_u.add(node)
                own = [argument for argument in node.arguments if argument not in with_u]
                divides = node.operation == "/" and own == [node.arguments[1]]
                parts += [ONE / own[0]] if divides else own
        parts += [node for node in formulas if node not in with_u]
        return [part for part in dict.fromkeys(parts) if not part.constant]
