"""The faces across which the splines have a kink, and the terms that keep the plate stiff there.

These are the interfaces and the C⁰ lines of the map. With the jump [∂ₙV] of the normal slope and
the mean {Mₙₙ(U)} of the bending moment, the interior penalty method of Brenner and Sung (2005) adds

    ∫ σ [∂ₙU] [∂ₙV] - {Mₙₙ(U)} [∂ₙV] - [∂ₙU] {Mₙₙ(V)}

to the form. The exact solution still satisfies it. The penalty σ makes it positive.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array, vstack

from thbcore.galerkin.forms.fields import Derivative
from thbcore.galerkin.forms.pull_back import evaluated_chain_rule
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import Name, pairs
from thbcore.galerkin.sampling.face_probe import VALUES
from thbcore.galerkin.sampling.face_sets import FaceSet, on_kinks
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.scheme import SOURCE_TOLERANCE, TOLERANCE, Reading, sample
from thbcore.galerkin.sampling.traces import face_geometry, traces
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.maps import Chart
from thbcore.splines.quadrature.adaptive import DEEP, ProbeResult
from thbcore.splines.quadrature.decay import DecayTest
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.splines.space import Space
from thbcore.support import pointwise
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.pointwise import Entry
from thbcore.support.trees import ArrayRecord, leaves, mapped

Weights = dict[Derivative, Entry]
"""A differential operator, as the weight [points, pieces] of each derivative by ξ."""

_NAMES: tuple[Name, ...] = ("bending", "hessian")
_DEPTHS = (0.4, 0.9)  # how far into an element, as shares of its width, its stiffness is looked at


@dataclass(frozen=True, eq=False)
class Bank(ArrayRecord):
    """What the element on one side of some faces has at their points. Its normal n points out."""

    slope: Weights  # gives ∂ₙU
    moment: Weights  # gives Mₙₙ(U)
    exact_moment: Floats  # Mₙₙ(u), or 0 if u is not known
    penalty: Floats  # its part of σ
    length: Floats  # of the face, per unit of ξ


def _combined(rule: dict[Derivative, Weights], by_x: Weights) -> Weights:
    """An operator by ξ, from the same by x and the chain rule."""
    keys = dict.fromkeys(key for along in by_x for key in rule[along])
    rows = [rule[along] for along in by_x]
    return {key: pointwise.dot(by_x.values(), (row.get(key, 0.0) for row in rows)) for key in keys}


def _across(frame: Frame, stiffness: Entry, normal: int) -> tuple[Floats, Floats]:
    """The width of elements along ξ_normal, and the energy of a unit second derivative by it."""
    width = frame.pieces.spread(1 / np.hypot(*frame.inverse[normal]))
    return width, stiffness * frame.abs_det / width**4


@np.errstate(all="ignore")
def bank_of(problem: Problem, chart: Chart, frame: Frame, normal: int, end: Ints) -> Bank:
    """The `Bank` at a frame on the faces where ξ_normal is `end` [pieces].

    A polynomial of degree p has ∫_face v² ≤ (p + 1)² / width · ∫_element v². The penalty is D times
    that factor, which `Kinks` completes by (p + 1)². It is raised as far as the element is softer
    inside than at the face, through its material or through its map.
    """
    pieces, data = frame.pieces, traces(problem, frame, normal, end, "none", *_NAMES)
    width, at_face = _across(frame, stiffness := data.bending[0][0], normal)
    n = [pieces.spread((2 * end - 1) * width * entry) for entry in frame.inverse[normal]]
    by_second = pointwise.times(data.bending, [n[a] * n[b] for a, b in pairs(2)])
    contrast, inward = np.ones(pieces.shape), np.outer(np.eye(2)[normal], 1 - 2 * end)
    for depth in () if problem.has_constant_form else _DEPTHS:
        inner = chart.at(pieces.moved(depth * inward, np.ones(inward.shape)))
        there = problem.evaluate(inner, "bending", strictness="none").bending[0][0]
        contrast = np.fmax(contrast, at_face / _across(inner, there, normal)[1])
    rule = evaluated_chain_rule(frame, 2)
    bank = Bank(
        _combined(rule, {(a,): entry for a, entry in enumerate(n)}),
        _combined(rule, dict(zip(pairs(2), by_second, strict=True))),
        pieces.spread(pointwise.dot(by_second, data.hessian) if data.hessian else 0.0),
        contrast * stiffness / width,
        pieces.spread(face_geometry(frame, normal)[2]),
    )
    return mapped(lambda values: np.nan_to_num(values, posinf=0, neginf=0), bank)


def _probe(
    problem: Problem, where: FaceSet, charts: list[Chart], frame: Frame, _: Bools
) -> ProbeResult[list[Bank]]:
    """Both banks of some faces, and the tests of whether the points resolve their moments."""
    owner, (far, far_end), degree = frame.pieces.owner, where.far, where.mesh.degree
    other = charts[1].at(where.across(frame.pieces), hessian=True)
    near = bank_of(problem, charts[0], frame, where.normal, where.side[owner])
    banks = [near, bank_of(problem, charts[1], other, far, far_end[owner])]
    weights = list(leaves([bank.moment for bank in banks]))
    exact = [bank.exact_moment for bank in banks]
    noise = (problem.floor("hessian") * problem.typical["bending"]) ** 2
    tests = [
        DecayTest(weights, degree, TOLERANCE, (VALUES,), deepest=DEEP, coefficient=True),
        DecayTest(exact, degree, SOURCE_TOLERANCE, (VALUES,), noise, deepest=DEEP),
    ]
    return ProbeResult(banks, tests)


def rows_of(space: Space, elements: Ints, pieces: Pieces, weights: Weights) -> csr_array:
    """[pieces · points, functions] an operator applied to the THB-splines at each point.

    `elements` are those that the pieces' owners number.
    """
    degree, size = space.mesh.degree, space.functions_per_cell
    terms = (pieces.spread(w).T[..., None] * pieces.basis(degree, *d) for d, w in weights.items())
    holders = elements[pieces.owner].repeat(pieces.shape[0])
    local = space.b_spline_integrals(holders, np.reshape(sum(terms), (-1, size)).T.copy()).T
    columns, starts = space.cell_carriers[space.mesh.cells[holders]], np.arange(len(holders) + 1)
    shape = len(holders), space.carrier_count
    return csr_array((local.ravel(), columns.ravel(), size * starts), shape) @ space.thb_extraction


class Kinks(NamedTuple):
    """The quadrature points on all faces with a kink. Arrays are [points]."""

    jump: csr_array  # [points, functions] gives [∂ₙU]
    mean: csr_array  # likewise {Mₙₙ(U)}
    exact_mean: Floats  # {Mₙₙ(u)}, or 0 if u is not known
    penalty: Floats  # σ
    weights: Floats  # those of the rule, times the length
    elements: Ints  # [2, points] on either side

    def matrix(self) -> csr_array:
        """[functions, functions] the terms on the faces."""
        tested = self.jump.T * self.weights
        half = tested @ (self.jump * (self.penalty[:, None] / 2) - self.mean)
        return csr_array(half + half.T)

    def times(self, x: Floats) -> Floats:
        """The product of that matrix and some THB coefficients."""
        jump, mean = self.weights * (self.jump @ x), self.weights * (self.mean @ x)
        return (self.penalty * jump - mean) @ self.jump - jump @ self.mean

    def energy(self, x: Floats) -> float:
        """The same terms for U = V, from the THB coefficients."""
        jump = self.jump @ x
        return float((self.weights * jump * (self.penalty * jump - 2 * (self.mean @ x))).sum())

    def load(self) -> Floats:
        """[functions] the same terms for the exact solution, which has no kink."""
        return -(self.weights * self.exact_mean) @ self.jump


def _sampled(samples: MeshSamples) -> Kinks | None:
    problem, space, parts = samples.problem, samples.space, []
    factor = (max(space.mesh.degree) + 1) ** 2
    for where in on_kinks(space.mesh):
        assert where.neighbors is not None
        elements = np.array([where.elements, where.neighbors])
        charts = [problem.geometry.chart(space.mesh, some) for some in elements]
        reading = Reading(_NAMES, partial(_probe, problem, where, charts), hessian=True)
        for faces, found in sample(problem, where, samples.scheme, reading):
            pieces, (near, far), (own, other) = found.pieces, found.data, elements[:, faces]
            here = partial(rows_of, space, own, pieces)
            there = partial(rows_of, space, other, where[faces].across(pieces))
            part = Kinks(
                here(near.slope) + there(far.slope),
                (here(near.moment) + there(far.moment)) / 2,
                (near.exact_moment + far.exact_moment).T.ravel() / 2,
                factor * (near.penalty + far.penalty).T.ravel(),
                (pieces.weights * near.length).T.ravel(),
                elements[:, faces[pieces.owner]].repeat(pieces.shape[0], axis=1),
            )
            parts.append(part)
    if not parts:
        return None
    jump, mean, *arrays = zip(*parts, strict=True)
    return Kinks(vstack(jump, "csr"), vstack(mean, "csr"), *map(np.hstack, arrays))


_KEPT = WeakKeyDictionary[MeshSamples, Kinks | None]()


def kinks_of(samples: MeshSamples) -> Kinks | None:
    """The `Kinks` of a mesh, which are kept as long as its samples; None if the space is C¹."""
    if samples not in _KEPT:
        _KEPT[samples] = _sampled(samples)
    return _KEPT[samples]
