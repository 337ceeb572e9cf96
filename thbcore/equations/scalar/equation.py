"""The scalar equation -div(A∇u) + b·∇u + c u = f."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator

from thbcore.adaptivity.cases.equation import Equation, Written
from thbcore.adaptivity.cases.keys import Hypothesis
from thbcore.expressions.graph import ZERO, total
from thbcore.expressions.values import Expression, Keys, Many, rows
from thbcore.galerkin.problem.formulation import Parser, Vector
from thbcore.support.errors import InputError

if TYPE_CHECKING:
    from thbcore.adaptivity.cases.case import Case
    from thbcore.galerkin.sampling.mesh_samples import MeshSamples

_COMMA = "inside [ ], put quotes around an entry with a comma"
_Vector = Annotated[list[Expression], Many]


class _Keys(Keys):
    diffusion: Annotated[list[_Vector], BeforeValidator(rows)] | None = None
    convection: _Vector | None = None
    reaction: Expression | None = None


def _matrix(given: list[list[str]], dim: int) -> tuple[tuple[str, ...], ...]:
    """The matrix A as texts [d, d]. One expression, or one row of them, is its diagonal."""
    if [len(row) for row in given] in ([1], [dim]):
        diagonal = given[0] * (dim // len(given[0]))
        return tuple(tuple(diagonal[i] if i == j else "0" for j in range(dim)) for i in range(dim))
    if [len(row) for row in given] != [dim] * dim:
        raise InputError(
            f"problem.diffusion: expected one expression, the {dim} of a diagonal, or a "
            f"{dim}×{dim} matrix; {_COMMA}"
        )
    return tuple(map(tuple, given))


@dataclass(frozen=True)
class ScalarEquation(Equation):
    """Diffusion A, convection b and reaction c.

    A user's `solver` may find several splines. There is then an uncoupled copy for each.
    """

    diffusion: tuple[tuple[str, ...], ...]
    convection: tuple[str, ...] | None = None
    reaction: str | None = None
    copies: int = 1

    name = "scalar"
    Keys = _Keys
    coefficient = "diffusion"
    lower_coefficients = "the reaction or the Robin coefficient"
    cause_words = {
        "coarse_for_convection": "the mesh is too coarse for the convection: the Péclet number "
        "|b| h / (2 p A) of an element exceeds 1, so the solution may oscillate"
    }

    @classmethod
    def read(cls, keys: Any, dim: int) -> Self:
        if keys.convection is not None and len(keys.convection) != dim:
            raise InputError(
                f"problem.convection: expected {dim} expressions, one per coordinate, not "
                f"{len(keys.convection)}; {_COMMA}"
            )
        diffusion = _matrix([["1"]] if keys.diffusion is None else keys.diffusion, dim)
        lists = (len(data) for data in (keys.solution, keys.source) if isinstance(data, tuple))
        convection = keys.convection and tuple(keys.convection)
        return cls(diffusion, convection, keys.reaction, next(lists, 1) or 1)

    def as_mapping(self) -> dict[str, Any]:
        return {key: value for key, value in super().as_mapping().items() if key != "copies"}

    @property
    def components(self) -> int:
        return self.copies

    def repeated(self, count: int) -> Equation | None:
        return replace(self, copies=count) if self.copies == 1 else None

    def flux(self, gradient: Sequence[Vector], parse: Parser) -> Sequence[Vector]:
        return [[_dot(row, slopes, parse) for row in self.diffusion] for slopes in gradient]

    def lower_terms(self, u: Vector, gradient: Sequence[Vector], parse: Parser) -> Vector:
        reaction = ZERO if self.reaction is None else parse(self.reaction)
        pairs = zip(u, gradient, strict=True)
        return [_dot(self.convection or (), slopes, parse) + reaction * v for v, slopes in pairs]

    @property
    def symmetric_part(self) -> Equation:
        return replace(self, convection=None)

    def causes(self, samples: "MeshSamples") -> list[str]:
        return ["solution:coarse_for_convection"] if samples.peclet > 1 + 1e-9 else []

    def unmet_hypotheses(self, case: "Case") -> dict[str, Hypothesis]:
        from thbcore.equations.scalar.hypotheses import unmet_by_flow

        return unmet_by_flow(case.problem) if self.copies == 1 else {}

    @property
    def written(self) -> Written:
        matrix, first = self.diffusion, self.diffusion[0][0]
        is_multiple = matrix == _matrix([[first]], len(matrix))
        is_laplacian = is_multiple and first in ("1", "1.0")
        lower = {"b·∇u": self.convection, "c u": self.reaction}
        terms = ["−Δu" if is_laplacian else "−div(A∇u)", *(t for t in lower if lower[t])]
        diffusion = None if is_laplacian else first if is_multiple else matrix
        symbols = {"A": diffusion, "b": self.convection, "c": self.reaction}
        return Written(" + ".join(terms), "A∇u·n", {s: text for s, text in symbols.items() if text})


def _dot(texts: Sequence[str], vector: Vector, parse: Parser) -> Any:
    """The product of a vector of formulas, which may be empty, with one of expressions."""
    return total(parse(text) * entry for text, entry in zip(texts, vector, strict=False))
