"""The terms of the equation, pulled back to each element's own coordinates ξ.

A term gives its part of the bilinear form, of the residual and of the energy. J is the Jacobian
by ξ, and a coefficient is an array [points or 1, pieces], or the number 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from thbcore.geometry.maps import Slopes
from thbcore.problem.data import Data, Name
from thbcore.quadrature.decay import DecayTest
from thbcore.support import pointwise
from thbcore.support.arrays import Floats
from thbcore.support.pointwise import Entry, Matrix
from thbcore.support.records import Record

Derivative = tuple[int, ...]
"""The directions in which a function is derived."""

RESIDUAL, ERROR = 0, 1  # the integrals over elements, as the rows of their doubts


class Product(NamedTuple):
    """∫ coefficient · ∂^trial U · ∂^test V dξ."""

    coefficient: Floats
    trial: Derivative
    test: Derivative


def folded(form: Sequence[Product]) -> list[Product]:
    """A symmetric form with each pair of mirrored products as one. It is the same for U = V."""
    return [Product(c if a == b else 2 * c, a, b) for c, a, b in form if a <= b]


def metric(frame: Slopes, diffusion: Matrix) -> Matrix:
    """G = |J| J⁻¹ A J⁻ᵀ."""
    plain = pointwise.congruence(frame.inverse, diffusion)
    upper = {id(g): pointwise.dot([g], [frame.abs_det]) for row in plain for g in row}
    return [[upper[id(g)] for g in row] for row in plain]


def gradient_form(matrix: Matrix) -> list[Product]:
    """∫ matrix ∇U · ∇V dξ."""
    entries = ((g, a, b) for a, row in enumerate(matrix) for b, g in enumerate(row))
    return [Product(g, (a,), (b,)) for g, a, b in entries if not pointwise.is_zero(g)]


class Term(Record):
    """A term of the equation. The first of the data that it `needs` says whether it is there."""

    needs: ClassVar[tuple[Name, ...]]

    @classmethod
    def pulled_back(cls, frame: Slopes, values: Data) -> "Term":
        """The term at the points of a frame."""
        raise NotImplementedError

    def form(self) -> list[Product]:
        """Its symmetric part of a(U, V), which is also its part of the energy."""
        return []

    def transport(self) -> list[Product]:
        """Its part of a(U, V) that has no part in the energy."""
        return []

    def operator(self) -> list[tuple[Derivative, Floats]]:
        """Its part of |J| r, as derivatives of U with their coefficients."""
        return [(trial, -c) for c, trial, _ in self.form() + self.transport()]

    def decay_tests(
        self, degree: tuple[int, ...], tolerance: float, deepest: float
    ) -> list[DecayTest]:
        """How to judge whether its coefficients are resolved."""
        entries = [c for c, a, b in self.form() if a <= b] + [c for c, _, _ in self.transport()]
        both = (RESIDUAL, ERROR)
        return [DecayTest(entries, degree, tolerance, both, deepest=deepest, coefficient=True)]


@dataclass(frozen=True, eq=False)
class Diffusion(Term):
    """-div(A∇u), for which |J| div(A∇U) = G : ∇²U + div G · ∇U."""

    needs: ClassVar[tuple[Name, ...]] = ("diffusion", "divergence")

    metric: Matrix  # G
    drift: Sequence[Entry]  # div G

    @classmethod
    def pulled_back(cls, frame: Slopes, values: Data) -> "Diffusion":
        g, hessian = metric(frame, values.diffusion), frame.hessian
        bend = [g[a][b] * (1 if a == b else 2) for a, b in hessian]
        push = [
            pointwise.dot([frame.abs_det], [entry])
            - pointwise.dot(bend, (second[i] for second in hessian.values()))
            for i, entry in enumerate(values.divergence)
        ]
        return cls(g, pointwise.times(frame.inverse, push))

    def form(self) -> list[Product]:
        return gradient_form(self.metric)

    def operator(self) -> list[tuple[Derivative, Floats]]:
        first = [((a,), b) for a, b in enumerate(self.drift) if not pointwise.is_zero(b)]
        return [(a + b, g) for g, a, b in folded(self.form())] + first

    def stiffness(self) -> list[Floats]:
        """Per direction, [pieces] the mean of G, which scales data to the units of the energy."""
        return [row[a].mean(axis=0) + 1e-300 for a, row in enumerate(self.metric)]

    def decay_tests(
        self, degree: tuple[int, ...], tolerance: float, deepest: float
    ) -> list[DecayTest]:
        decay_tests = super().decay_tests(degree, tolerance, deepest)
        if drift := [b for b in self.drift if not pointwise.is_zero(b)]:
            lower, noise = tuple(p - 1 for p in degree), np.square(1e-12 * sum(self.stiffness()))
            decay_tests.append(
                DecayTest(
                    drift, lower, tolerance, (RESIDUAL,), noise, True, deepest, coefficient=True
                )
            )
        return decay_tests


@dataclass(frozen=True, eq=False)
class Convection(Term):
    """b·∇u."""

    needs: ClassVar[tuple[Name, ...]] = ("convection",)

    flow: Sequence[Entry]  # |J| J⁻¹ b

    @classmethod
    def pulled_back(cls, frame: Slopes, values: Data) -> "Convection":
        flow = pointwise.times(frame.inverse, values.convection)
        return cls([pointwise.dot([b], [frame.abs_det]) for b in flow])

    def transport(self) -> list[Product]:
        return [Product(b, (a,), ()) for a, b in enumerate(self.flow) if not pointwise.is_zero(b)]


@dataclass(frozen=True, eq=False)
class Reaction(Term):
    """c u."""

    needs: ClassVar[tuple[Name, ...]] = ("reaction",)

    weight: Floats  # |J| c

    @classmethod
    def pulled_back(cls, frame: Slopes, values: Data) -> "Reaction":
        return cls(values.reaction * frame.abs_det)

    def form(self) -> list[Product]:
        return [Product(self.weight, (), ())]


TERMS: tuple[type[Term], ...] = (Diffusion, Convection, Reaction)
NEEDS = tuple(name for term in TERMS for name in term.needs)


def terms_at(frame: Slopes, values: Data) -> list[Term]:
    """The terms that a problem has, with diffusion first."""
    data = ((term, getattr(values, term.needs[0])) for term in TERMS)
    return [
        term.pulled_back(frame, values)
        for term, entry in data
        if entry is not None and (not isinstance(entry, Sequence) or len(entry))
    ]
