"""The energy product a(U, V) straight from the samples, for problems whose matrix loses digits.

On elements that are stretched S to 1, an entry of the matrix adds two terms of which one is S²
times the other. A solution that is constant across the thin direction depends on the smaller term,
and for S = 10⁸ no digit of that is left. At the pole of a coefficient, the huge entries of one
B-spline likewise spoil those of its neighbours. Here the slopes and values of U are found first,
and the large coefficients then multiply what is nearly zero.
"""

from dataclasses import dataclass

import numpy as np

from thbcore.adaptivity.cases.stretch import metric_of
from thbcore.galerkin.assembly.dirichlet import face_load
from thbcore.galerkin.assembly.vectors import vector_from_moments
from thbcore.galerkin.forms import integrands
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.norms.elements import ElementIntegrals, integrate_elements
from thbcore.galerkin.norms.estimator import energies
from thbcore.galerkin.norms.faces import values_on
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.support.arrays import Floats

STRETCHED = 100  # beyond this aspect ratio, the matrix loses more than four digits


def _moments(spline: SampledSpline) -> ElementIntegrals:
    """Under "moments", [Π(p + 1), elements] the energy product with each Legendre polynomial."""
    tests = list(dict.fromkeys(term.test for term in spline.data.energy_terms()))
    fluxes = spline.values(*map(integrands.flux, tests))
    parts = (
        spline.pieces.legendre_integrals(flux, spline.degree, *along)
        for along, flux in zip(tests, fluxes, strict=True)
    )
    return {"moments": np.sum(list(parts), axis=0)}


@dataclass(frozen=True)
class SampledForm:
    """The energy product on one mesh. Vectors are [functions], in the truncated basis."""

    samples: MeshSamples

    @classmethod
    def if_needed(cls, samples: MeshSamples) -> "SampledForm | None":
        """The form of some samples, or None if their matrix is accurate enough."""
        stretched = metric_of(samples.problem, samples.space.mesh).aspect_ratio > STRETCHED
        return cls(samples) if stretched or flaws_of(samples.problem).unbounded else None

    def __call__(self, x: Floats) -> Floats:
        """The energy product of a spline with each function."""
        samples, space = self.samples, self.samples.space
        coefficients = space.thb_extraction @ x
        moments = integrate_elements(samples, coefficients, _moments)["moments"]
        product = vector_from_moments(space, [(np.arange(len(space.mesh)), moments)])
        for faces in samples.robin_faces:
            values = faces.samples.data.robin * values_on(space, coefficients, faces)
            product += face_load(space, faces, values)
        return space.thb_extraction.T @ product

    def energy(self, x: Floats) -> float:
        """⦀U⦀² for the spline with the coefficients x."""
        return float(energies(self.samples, self.samples.space.thb_extraction @ x).sum())
