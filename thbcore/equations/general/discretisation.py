"""The residual estimator of an `equation`, and of the dual problem of its linearisation.

The residual is r = f + div F - s. J is the jump of F n, or g - α U - F n on a side.
"""

from collections.abc import Callable

import numpy as np

from thbcore.equations.general.evaluation import flux_through, polynomials_of, values_of
from thbcore.equations.general.hypotheses import size_of_flux, terms_of
from thbcore.equations.general.system import GeneralDualSystem, GeneralSystem
from thbcore.equations.general.terms import Terms
from thbcore.galerkin.assembly.equation_matrices import EquationMatrices
from thbcore.galerkin.assembly.system import DualSystem, GalerkinSystem
from thbcore.galerkin.discretisation import Discretisation
from thbcore.galerkin.norms.estimator import values_on
from thbcore.galerkin.norms.norm import ElementIntegrals
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.sampling.faces import Faces
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.support.arrays import Bools, Floats
from thbcore.support.errors import InputError


class GeneralDiscretisation(Discretisation):
    """The systems and the estimator that follow from the formulas."""

    @classmethod
    def estimator_unit(cls, problem: Problem) -> float:
        return size_of_flux(problem)

    def system(self, previous: EquationMatrices | None = None) -> GalerkinSystem:
        return GeneralSystem(self.samples, previous)

    def dual_system(self, primal: GalerkinSystem, previous: MeshSamples | None) -> DualSystem:
        """If the primal system is not solved, as for h-h/2, the coarser mesh's solution counts."""
        if previous and previous.linearised_at and primal.solution is None:
            coarse, space = previous.space, self.samples.space
            known = coarse.thb_extraction @ previous.linearised_at()
            primal.solution = space.prolong(coarse, known)[space.active]
        return GeneralDualSystem(primal, self.samples)

    def _operator(self, coefficients: Floats) -> tuple[Terms, list[Floats]]:
        """The terms of the problem, and the splines that they read when applied to one."""
        samples, terms = self.samples, terms_of(self.samples.problem)
        if not samples.problem.data.is_dual:
            return terms, [coefficients]
        if samples.linearised_at is None:
            raise InputError("the dual problem of an `equation` needs the solution itself")
        return terms.adjoint, [samples.space.thb_extraction @ samples.linearised_at(), coefficients]

    def integrate(
        self,
        coefficients: Floats,
        integrals: Callable[[SampledSpline], ElementIntegrals],
        only: Bools | None = None,
    ) -> ElementIntegrals:
        (terms, splines), space = self._operator(coefficients), self.samples.space
        problem = self.samples.problem

        def with_operator(spline: SampledSpline) -> ElementIntegrals:
            pieces = spline.pieces
            frame = problem.geometry.chart(space.mesh, spline.elements).at(pieces, hessian=True)
            polynomials = pieces.of_owners(polynomials_of(space, splines, spline.elements))
            with np.errstate(all="ignore"):
                strong = values_of(terms, terms.strong, frame, polynomials, spline.degree)
                applied = [pieces.spread(values * spline.data.abs_det) for values in strong]
                if problem.degenerate:
                    applied = [np.nan_to_num(values, posinf=0, neginf=0) for values in applied]
                return integrals(spline.with_data(applied=applied))

        return super().integrate(coefficients, with_operator, only)

    def jump_values(self, coefficients: Floats, faces: Faces) -> Floats:
        (terms, splines), data = self._operator(coefficients), faces.samples.data
        jump = flux_through(terms, self.samples, splines, faces)
        if data.robin is not None:
            jump = jump + data.robin * values_on(self.samples.space, coefficients, faces)
        return jump if data.given is None else jump - data.given

    def dual_flux(self, coefficients: Floats, dual: Floats, faces: Faces) -> Floats:
        adjoint = terms_of(self.samples.problem).adjoint
        return flux_through(adjoint, self.samples, [coefficients, dual], faces)
