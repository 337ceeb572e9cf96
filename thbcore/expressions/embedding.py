"""Derivatives of expressions along a domain, which may be a surface or a curve in space.

An expression is written in the coordinates of the space, and does not know the domain. So the shape
of a surface enters by further variables: a unit vector ν, and its derivatives along the surface. On
a surface ν is the normal, and on a curve the tangent. Its sign never matters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from thbcore.expressions.grammar import shape_variables
from thbcore.expressions.graph import ZERO, Node, coordinate, derivative, total


@dataclass(frozen=True)
class Embedding:
    """How a domain with `dim` parameters lies in a space with `space_dim` coordinates.

    Where the two numbers are equal, all its operators are the plain ones.
    """

    dim: int
    space_dim: int

    @property
    def is_flat(self) -> bool:
        """Whether the domain is an open set of its space, and so no surface or curve."""
        return self.dim == self.space_dim

    def _shape(self, row: int) -> list[Node]:
        """ν for the row 0, and its derivative along the surface by coordinate a for row a + 1."""
        indices = shape_variables(self.space_dim)[row * self.space_dim :]
        return [*map(coordinate, indices[: self.space_dim])]

    def projected(self, vector: Sequence[Node]) -> list[Node]:
        """The tangential part of a vector."""
        if self.is_flat or not vector:
            return list(vector)
        length = total(map(Node.__mul__, direction := self._shape(0), vector))
        along = [length * entry for entry in direction]
        return along if self.dim == 1 else [*map(Node.__sub__, vector, along)]

    def turning(self, node: Node, axis: int) -> Node:
        """The part of a tangential derivative that an expression gets from the turning of ν."""
        pairs = () if self.is_flat else zip(self._shape(0), self._shape(axis + 1), strict=True)
        return total(derivative(node, int(entry.value)) * slope for entry, slope in pairs)

    def derivative(self, node: Node, axis: int) -> Node:
        """One entry of the tangential gradient."""
        if self.is_flat:
            return derivative(node, axis)
        slopes = [derivative(node, a) for a in range(self.space_dim)]
        return self.projected(slopes)[axis] + self.turning(node, axis)

    def gradient(self, node: Node) -> list[Node]:
        """The tangential gradient."""
        return [self.derivative(node, axis) for axis in range(self.space_dim)]

    def hessian(self, node: Node) -> list[Node]:
        """The tangential second derivatives, row after row."""
        rows = zip(*map(self.gradient, self.gradient(node)), strict=True)
        return [entry for row in rows for entry in self.projected(row)]

    def divergence_terms(self, vector: Sequence[Node]) -> list[Node]:
        """The summands of the `divergence`, one for each coordinate."""
        return [self.derivative(entry, a) for a, entry in enumerate(self.projected(vector))]

    def divergence(self, vector: Sequence[Node]) -> Node:
        """The divergence of a vector's tangential part."""
        return total(self.divergence_terms(vector))

    def column_divergences(self, matrix: Sequence[Sequence[Node]]) -> list[Node]:
        """The vector w in div(A∇u) = A : ∇²u + w·∇u, for a square matrix A."""
        first, size = matrix[0][0], range(len(matrix))
        if all(matrix[a][b] is (first if a == b else ZERO) for a in size for b in size):
            # The curvature only adds a normal part to w then, which ∇u does not see.
            return [derivative(first, a) for a in size]
        return [*map(self.divergence, zip(*map(self.projected, matrix), strict=True))]
