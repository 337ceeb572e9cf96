"""The coefficients and data of -div(A∇u) + b·∇u + c u = f, for a u with n components.

Any linear operator of second order has this form. ∇u lists the d derivatives of the first
component, then those of the second, so that A is a matrix [n d, n d] of n × n blocks. One record
type, `Quantities`, holds all these either as symbolic expressions or as their values at points. On
Neumann and Robin sides the condition is A∇u·n + α u = g, with α = 0 on the former. On a surface,
d counts the coordinates here, and A, b and ∇u have their normal parts too, which do not act.

An operator of fourth order, for a scalar u, has div div M in place of -div(A∇u). Its moments M are
linear in ∇²u. Its A is then no term: it only tells how stiff the operator is in each direction.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, combinations, combinations_with_replacement
from typing import Literal

import numpy as np

from thbcore.expressions.embedding import Embedding
from thbcore.expressions.grammar import uses_normal
from thbcore.expressions.graph import ONE, ZERO, Node, derivative, total
from thbcore.expressions.program import Program
from thbcore.galerkin.problem.formulation import Applied, Condition, Operator, Parser, Texts, Vector
from thbcore.splines.geometry.frames import Frame
from thbcore.support.errors import InputError
from thbcore.support.pointwise import Entry, Matrix, times, transpose
from thbcore.support.trees import ArrayRecord, leaves

Name = Literal[
    Literal["diffusion", "divergence", "convection", "reaction", "bending", "density", "x_parts"],
    Literal["source", "solution", "gradient", "hessian", "solution_flux"],
    Literal["dirichlet", "dirichlet_gradient", "dirichlet_by_normal"],
    Literal["flux", "robin", "robin_flux"],
]


def in_groups(entries: Sequence[Entry], size: int) -> list[Sequence[Entry]]:
    """A list cut into parts of one size, such as ∇u into the gradient of each component."""
    return [entries[first : first + size] for first in range(0, len(entries), size)]


def block(diffusion: Matrix, component: int, dim: int) -> Matrix:
    """The block [d, d] of A that couples a component with itself."""
    return [in_groups(row, dim)[component] for row in in_groups(diffusion, dim)[component]]


def mean_block(diffusion: Matrix, dim: int) -> Matrix:
    """The mean [d, d] of the diagonal blocks of A. It gives the stiffness in each direction."""
    if (n := len(diffusion) // dim) <= 1:
        return diffusion
    blocks = [block(diffusion, i, dim) for i in range(n)]
    return [[sum(one[a][b] for one in blocks) / n for b in range(dim)] for a in range(dim)]


def pairs(dim: int) -> list[tuple[int, int]]:
    """The directions of each distinct second derivative: xx, xy and yy in the plane."""
    return list(combinations_with_replacement(range(dim), 2))


def bending_moments(bending: Matrix, hessian: Sequence[Entry], dim: int) -> Matrix:
    """The moments M [d, d], from the distinct second derivatives of a function."""
    distinct = dict(zip(pairs(dim), times(bending, hessian), strict=True))
    halved = {(a, b): m if a == b else m / 2 for (a, b), m in distinct.items()}
    return [[halved[min(a, b), max(a, b)] for b in range(dim)] for a in range(dim)]


def _bending_of(operator: Operator, dim: int, parse: Parser) -> Matrix:
    """The matrix B of an operator: its moments where one second derivative is 1."""
    columns, axes = [], range(dim)
    for pair in pairs(dim):
        unit = [[ONE if pair in ((a, b), (b, a)) else ZERO for b in axes] for a in axes]
        if moments := operator.moments(unit, parse):
            columns.append([len({a, b}) * moments[a][b] for a, b in pairs(dim)])
    return [
        [columns[max(i, j)][min(i, j)] for j in range(len(columns))] for i in range(len(columns))
    ]


def _unless_zero(matrix: Matrix) -> Matrix:
    return matrix if any(entry is not ZERO for entry in chain(*matrix)) else ()


def _divergences(rows: Matrix, embedding: Embedding) -> list[Node]:
    """[n d] the divergence of each column of the blocks in the d rows of A for one component."""
    blocks = zip(*(in_groups(row, len(rows)) for row in rows), strict=True)
    return [entry for one in blocks for entry in embedding.column_divergences(one)]


def _times(matrix: Matrix, vector: Vector) -> list[Node]:
    return [total(a * x for a, x in zip(row, vector, strict=True)) for row in matrix]


@dataclass(frozen=True, eq=False)
class Quantities(ArrayRecord):
    """The coefficients, source, solution and boundary data, as expressions or as values.

    An entry that is unknown or was not asked for is empty. The boundary data are those of one
    component, under one condition of each kind.
    """

    diffusion: Matrix = ()  # A [n d, n d], which is symmetric
    divergence: Matrix = ()  # [n, n d] the divergence of each column of each block of A
    convection: Matrix = ()  # b [n, n d], unless it is 0
    reaction: Matrix = ()  # c [n, n], unless it is 0
    density: Entry = None  # the weight ρ of the mass, unless it is 1
    x_parts: Sequence[Entry] = ()  # see `Equation.x_parts`
    source: Sequence[Entry] = ()  # f [n]
    solution: Sequence[Entry] = ()  # u [n], if it is known
    gradient: Sequence[Entry] = ()  # ∇u [n d]
    solution_flux: Sequence[Entry] = ()  # F [n d] of u
    dirichlet: Entry = None
    dirichlet_gradient: Sequence[Entry] = ()
    dirichlet_by_normal: Sequence[Entry] = ()  # their derivatives by the normal, if they use it
    flux: Entry = None  # g on the Neumann sides, unless it follows from the solution
    robin: Entry = None  # α
    robin_flux: Entry = None  # g on the Robin sides, unless it follows from the solution
    applied: Callable[[Vector], Applied | None] | None = None  # see `Equation.applied`
    embedding: Embedding = Embedding(0, 0)  # that of the domain, for expressions
    # For fourth order. With ∇²u as a vector in the order of `pairs`, M(u) : ∇²v is ∇²v · B ∇²u.
    bending: Matrix = ()  # B, which is symmetric
    hessian: Sequence[Entry] = ()  # ∇²u

    @classmethod
    def of_operator(cls, operator: Operator, frame: Frame, parse: Parser, key: str) -> "Quantities":
        """The A, b and c of an operator: its values where u or ∇u is a unit vector.

        An A that is not symmetric at the points of a frame is refused, with the blame on `key`.
        """
        dim, embedding = frame.space_dim, Embedding(frame.dim, frame.space_dim)
        n, size = operator.components, operator.components * dim
        units = [[ONE if k == j else ZERO for k in range(size)] for j in range(size)]
        gradients, no_gradient = [in_groups(unit, dim) for unit in units], [[ZERO] * dim] * n
        columns = [[*chain(*operator.flux(gradient, parse))] for gradient in gradients]
        for j, i in combinations(range(size), 2):
            if columns[i][j] is not columns[j][i]:
                a, b = Program([columns[j][i], columns[i][j]])(frame.variables)
                if not np.allclose(a, b, rtol=1e-12, atol=1e-14 * np.max(abs(b)), equal_nan=True):
                    raise InputError(
                        f"{key}: the matrix is not symmetric: entries "
                        f"({i + 1}, {j + 1}) and ({j + 1}, {i + 1}) differ"
                    )
        matrix = [[columns[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]
        first = [operator.lower_terms([ZERO] * n, gradient, parse) for gradient in gradients]
        zeroth = [operator.lower_terms(unit[:n], no_gradient, parse) for unit in units[:n]]
        return cls(
            diffusion=matrix,
            divergence=[_divergences(rows, embedding) for rows in in_groups(matrix, dim)],
            convection=_unless_zero(transpose(first)),
            reaction=_unless_zero(transpose(zeroth)),
            x_parts=operator.x_parts(),
            applied=partial(operator.applied, parse=parse),
            embedding=embedding,
            bending=_bending_of(operator, dim, parse),
        )

    @property
    def _dim(self) -> int:
        return len(self.diffusion) // len(self.divergence)

    def only(self, *names: Name) -> "Quantities":
        """A copy in which all but the named entries are empty."""
        return Quantities(**{name: getattr(self, name) for name in names})

    def nodes(self, *names: Name) -> list[Node]:
        """The distinct expressions in the named entries, as one list."""
        return list(dict.fromkeys(leaves(self.only(*names), Node)))

    def with_solution(self, u: Vector) -> "Quantities":
        """A copy with the expressions u as the solution, and with its derivatives and its flux."""
        gradient = [derivative(component, a) for component in u for a in range(self._dim)]
        second = pairs(self._dim) if u and self.bending else ()
        derivatives = replace(self, hessian=[derivative(gradient[a], b) for a, b in second])
        terms, slopes = self._applied_to(u), self._tangential(gradient)
        flux = [*chain(*terms[0])] if terms else _times(self.diffusion if u else (), slopes)
        return replace(derivatives, solution=list(u), gradient=gradient, solution_flux=flux)

    def _tangential(self, gradient: Vector) -> list[Node]:
        return [*chain(*map(self.embedding.projected, in_groups(gradient, self._dim)))]

    def _applied_to(self, u: Vector) -> Applied | None:
        return self.applied(u) if self.applied and u else None

    def with_dirichlet(self, g: Node) -> "Quantities":
        """A copy with the expression g as the Dirichlet data, and with its gradient."""
        dim = self._dim
        by_normal = [derivative(g, dim + 1 + a) for a in range(dim)] if uses_normal(g, dim) else []
        return replace(
            self,
            dirichlet=g,
            dirichlet_gradient=[derivative(g, a) for a in range(dim)],
            dirichlet_by_normal=by_normal if any(s is not ZERO for s in by_normal) else (),
        )

    def source_terms(self, component: int) -> list[Node]:
        """The summands of one component of -div F + s for the solution. The first d come from F."""
        flux = in_groups(self.solution_flux, self._dim)[component]
        terms = [-term for term in self.embedding.divergence_terms(flux)]
        if applied := self._applied_to(self.solution):
            return [*terms, applied[1][component]]
        slopes = self._tangential(self.gradient)
        for matrix, vector in ((self.convection, slopes), (self.reaction, self.solution)):
            terms += map(Node.__mul__, matrix[component] if matrix else (), vector)
        return terms

    def flow(self, i: int, j: int) -> Vector:
        """The vector in b that multiplies the gradient of component j in equation i."""
        return in_groups(self.convection[i], self._dim)[j] if self.convection else ()

    def rate(self, i: int, j: int) -> Node:
        """The entry of c that multiplies component j in equation i."""
        return self.reaction[i][j] if self.reaction else ZERO

    def adjoint(self) -> "Quantities":
        """The data of the adjoint operator, -div(A∇z) - bᵀ·∇z + (c - div b)ᵀ z."""
        all_ = range(len(self.divergence))
        convection = [[-b for j in all_ for b in self.flow(j, i)] for i in all_]
        divergence = self.embedding.divergence
        reaction = [[self.rate(j, i) - divergence(self.flow(j, i)) for j in all_] for i in all_]
        return replace(self, convection=_unless_zero(convection), reaction=_unless_zero(reaction))


def formulas_of(condition: Condition) -> dict[Name, Texts | None]:
    """The texts of a boundary condition, by the names of the data."""
    if condition.kind == "robin":
        return {"robin": condition.coefficient, "robin_flux": condition.data}
    return {"dirichlet" if condition.kind == "dirichlet" else "flux": condition.data}
