"""Marking by basis functions, after Buffa and Garau: their indicators, and the elements they mark.

Write 1 = Σ a β in the basis of the case. M(β) holds the elements of β's own level in the support of
its untruncated B-spline, and h is the largest size among them. The indicator of β is

    ε²(β) = a (h² ∫ r² β + h ∫ J² β),

and a function that MARK picks marks M(β). Squares that are known only for each element, such as
those of a user's estimator, are *shared out*: β gets from each element the mean of a β on it.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from thbcore.galerkin.discretisation import discretised
from thbcore.galerkin.forms.integrands import squared_residual
from thbcore.galerkin.norms.norm import ElementIntegrals
from thbcore.galerkin.sampling.elements import RESIDUAL, sample_elements
from thbcore.galerkin.sampling.groups import Group
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.galerkin.sampling.scheme import element_batches
from thbcore.splines.mesh import selected_numbers
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints

FIELD = "function_indicators"  # the name under which a run stores what MARK has taken


class Residual(NamedTuple):
    """A spline whose r and J make up an estimator, or a part of one."""

    samples: MeshSamples
    coefficients: Floats  # in the carriers
    with_source: Callable[[SampledSpline], SampledSpline] | None = None  # if f is not the problem's


def _in_full(samples: MeshSamples, elements: Ints) -> MeshSamples:
    """Samples that have the source itself, for some elements that hold only its projection.

    That projection suffices for ∫ r², but not for ∫ r² β. The result has only these elements.
    """
    parts = sample_elements(
        samples.problem, samples.space.mesh, elements, samples.scheme, ("source",)
    )
    result = copy(samples)
    result.groups = [Group(some, raw, np.zeros((0, len(some))), None, None) for some, raw in parts]
    return result


def _volume_moments(residual: Residual) -> Floats:
    """[Π(p + 1), elements] the integrals of r² against the Legendre polynomials."""
    samples, coefficients, with_source = residual
    mesh = samples.space.mesh

    def integrals(spline: SampledSpline) -> ElementIntegrals:
        spline = with_source(spline) if with_source else spline
        moments = spline.pieces.legendre_integrals(spline.values(squared_residual)[0], mesh.degree)
        # The estimator leaves out the round-off that a pole blows up, and so must its parts.
        total = spline.checked_integral(squared_residual, RESIDUAL)[0]
        return {"moments": moments * (total / np.where(moments[0] > 0, moments[0], np.inf))}

    if not (samples.scheme.adaptive and samples.problem.has_constant_form):
        return discretised(samples).integrate(coefficients, integrals)["moments"]
    batches = element_batches(mesh, np.arange(len(mesh)), samples.scheme)
    parts = (discretised(_in_full(samples, batch)) for batch in batches)
    return np.hstack([part.integrate(coefficients, integrals)["moments"] for part in parts])


def _face_moments(residual: Residual) -> Floats:
    """[Π(p + 1), elements] likewise those of J². A face counts once, for its finer element."""
    samples, space = residual.samples, residual.samples.space
    moments = np.zeros((len(space.mesh), len(space.local)))
    for faces in samples.faces:
        jump = discretised(samples).jump_values(residual.coefficients, faces)
        squares = jump**2 / faces.samples.data.area
        on_faces = faces.samples.pieces.legendre_integrals(squares, space.mesh.degree)
        np.add.at(moments, faces.where.elements, on_faces.T)
    return np.ascontiguousarray(moments.T)


class Functions:
    """The basis functions of a space, as MARK sees them. All components share one function."""

    def __init__(self, space: Space) -> None:
        self.space = space = space.scalar
        self._carriers = space.cell_carriers[space.mesh.cells]

    @cached_property
    def _of_elements(self) -> Ints:
        """[elements, Π(p + 1)] the functions β with an element in M(β), filled up with -1."""
        numbers = np.full(self.space.carrier_count, -1)
        numbers[self.space.active] = np.arange(len(self.space))
        return numbers[self.space.original][self._carriers]

    @cached_property
    def _unity(self) -> Floats:
        """[functions] the coefficients a of the function 1.

        For HB, each B-spline that finer ones replace hands its coefficient on to them. Nothing is
        subtracted in that, so a coefficient that should vanish is exactly 0.
        """
        space = self.space
        if space.basis == "THB":
            return np.ones(len(space))
        first = 1.0 * (space.carrier_level == 0)
        replaced = space.inherit_from_coarser(first * space.deactivated, ~space.deactivated)
        return (first + space.two_scale @ replaced)[space.active]

    def _integrals(self, moments: Floats) -> Floats:
        """[functions] a ∫ g β, from the Legendre moments [Π(p + 1), elements] of some g ≥ 0."""
        space = self.space
        local = space.b_spline_integrals(np.arange(len(space.mesh)), moments)
        total = np.bincount(self._carriers.T.ravel(), local.ravel(), space.carrier_count)
        return self._unity * np.maximum(total @ space.basis_extraction, 0)

    def shared(self, squares: Floats) -> Floats:
        """[functions] squares [elements] shared out among the functions. Their sum stays."""
        moments = np.zeros((len(self.space.local), len(squares)))
        moments[0] = squares
        return self._integrals(moments)

    def squares(self, residuals: Sequence[Residual]) -> Floats:
        """[functions] the sum of ε²(β) over some splines on this space."""
        sizes = np.zeros(len(self.space) + 1)  # the last entry takes the places with -1
        np.maximum.at(sizes, self._of_elements, residuals[0].samples.sizes[:, None])
        inside = self._integrals(np.sum([*map(_volume_moments, residuals)], axis=0))
        on_faces = self._integrals(np.sum([*map(_face_moments, residuals)], axis=0))
        return sizes[:-1] ** 2 * inside + sizes[:-1] * on_faces

    def elements_of(self, functions: Ints) -> Ints:
        """The numbers of the elements that some functions mark."""
        return np.flatnonzero(np.isin(self._of_elements, functions).any(axis=1))

    def covered_by(self, elements: Ints) -> Ints:
        """The numbers of the functions β for which all of M(β) is among some elements."""
        others = np.delete(self._of_elements, elements, axis=0)
        return np.setdiff1d(np.arange(len(self.space)), others)

    def selection(self, functions: ArrayLike) -> Ints:
        """Sorted numbers of functions, from a user's numbers or from one flag for each function."""
        rule = "with `mark_by: functions`, give numbers of functions"
        return selected_numbers(functions, len(self.space), rule)
