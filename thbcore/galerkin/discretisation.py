"""How a problem becomes a system of equations on a mesh, and how a spline's residual is measured.

The samples hold the A, b and c of a problem. Where these are its whole operator, `Discretisation`
serves as it stands. An operator of another kind, such as a nonlinear one, brings a subclass.
Splines are given by their `coefficients` in the carriers.
"""

from collections.abc import Callable
from functools import cached_property

from thbcore.galerkin.assembly.equation_matrices import EquationMatrices
from thbcore.galerkin.assembly.system import DualSystem, GalerkinSystem
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.norms import estimator as norms
from thbcore.galerkin.norms.norm import (
    ElementIntegrals,
    Norm,
    integrate_elements,
    norm_of,
    with_lost_digits,
)
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.sampling.elements import RESIDUAL
from thbcore.galerkin.sampling.faces import Faces
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.support.arrays import Bools, Floats


class Discretisation:
    """The Galerkin system and the residual estimator of a problem, from its samples on one mesh."""

    def __init__(self, samples: MeshSamples) -> None:
        self.samples = samples

    @classmethod
    def estimator_unit(cls, problem: Problem) -> float:
        """Roughly the residual estimator of an error whose norm is 1."""
        return problem.residual_unit

    def system(self, previous: EquationMatrices | None = None) -> GalerkinSystem:
        """The Galerkin system. It takes over what it can of a coarser mesh's element matrices."""
        return GalerkinSystem(self.samples, previous)

    def dual_system(self, primal: GalerkinSystem, previous: MeshSamples | None) -> DualSystem:
        """The system of a dual problem, given that of the primal one.

        Args:
            previous: the samples of the dual problem on a coarser mesh, if there are any.
        """
        return DualSystem(primal, self.samples)

    def integrate(
        self,
        coefficients: Floats,
        integrals: Callable[[SampledSpline], ElementIntegrals],
        only: Bools | None = None,
    ) -> ElementIntegrals:
        """As `integrate_elements`, for integrals that may involve the residual."""
        return integrate_elements(self.samples, coefficients, integrals, only)

    def jump_values(self, coefficients: Floats, faces: Faces) -> Floats:
        """[points, pieces] the jump J times the area, as the flux out of the element counts."""
        return norms.jump_values(self.samples.space, coefficients, faces)

    def coupling(self, coefficients: Floats) -> float:
        """The terms of a(U, U) that ⦀U⦀² lacks, such as a penalty on the kinks of the space."""
        return 0.0

    @cached_property
    def volume_weights(self) -> Floats:
        """[elements] the factor h² on ‖r‖² in the estimator."""
        return self.samples.sizes**2

    def volume_norm(self, integrals: ElementIntegrals) -> Norm:
        """The estimator's term h² ‖r‖²_Q, from a spline's `residual_integral`."""
        samples, divergent = self.samples, bool(flaws_of(self.samples.problem).infinite_source)
        norm = norm_of(samples, RESIDUAL, integrals["residual"], divergent)
        weights = self.volume_weights
        return Norm(weights * norm.squares, weights * norm.uncertain, norm.cause)

    def jump_norm(self, coefficients: Floats, degree: int | None = None) -> Norm:
        """The estimator's term h ‖J‖²_∂Q, or its oscillation about polynomials of a degree."""
        jumps = ((faces, self.jump_values(coefficients, faces)) for faces in self.samples.faces)
        return norms.jump_norm(self.samples, jumps, degree)

    def indicator_norm(
        self, coefficients: Floats, integrals: ElementIntegrals | None = None
    ) -> Norm:
        """The residual estimator. `integrals` holds the `residual_integral`, if that is at hand."""
        integrals = integrals or self.integrate(coefficients, norms.residual_integral)
        norm = self.volume_norm(integrals) + self.jump_norm(coefficients)
        return with_lost_digits(norm, self.samples, coefficients, "source", self.volume_weights)

    def dirichlet_norm(self, coefficients: Floats) -> Norm:
        """The Dirichlet term, which measures how far a spline misses the Dirichlet data."""
        return norms.dirichlet_norm(self.samples, coefficients)

    def dual_flux(self, coefficients: Floats, dual: Floats, faces: Faces) -> Floats:
        """[points, pieces] the flux of a dual solution through Dirichlet faces, times the area.

        Args:
            coefficients: those of the primal solution.
        """
        return norms.conormal_flux(self.samples, dual, faces)

    def dirichlet_shares(self, coefficients: Floats, dual: Floats) -> Floats:
        """[elements] what the missed Dirichlet data add to the error of a goal."""
        faces = self.samples.dirichlet_faces if self.samples.problem.dim > 1 else ()
        fluxes = ((some, self.dual_flux(coefficients, dual, some)) for some in faces)
        return norms.dirichlet_shares(self.samples, coefficients, fluxes)


def discretised(samples: MeshSamples) -> Discretisation:
    """The `Discretisation` of the problem that some samples belong to."""
    return samples.problem.data.equation.Discretisation(samples)
