"""The energy product a(U, V) straight from the samples, for problems whose matrix loses digits.

On elements that are stretched S to 1, an entry of the matrix adds two terms of which one is S²
times the other. A solution that is constant across the thin direction depends on the smaller term,
and for S = 10⁸ no digit of that is left. At the pole of a coefficient, the huge entries of one
B-spline likewise spoil those of its neighbours. Here the slopes and values of U are found first,
and the large coefficients then multiply what is nearly zero.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thbcore.galerkin.assembly.dirichlet import face_load
from thbcore.galerkin.assembly.vectors import vector_from_moments
from thbcore.galerkin.forms.element_data import ElementData, Partial
from thbcore.galerkin.forms.integrands import Integrand, energy_product
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.norms.elements import ElementIntegrals, integrate_elements
from thbcore.galerkin.norms.estimator import energies
from thbcore.galerkin.norms.faces import values_on
from thbcore.galerkin.problem.metric import metric_of
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.support.arrays import Floats

STRETCHED = 100  # beyond this aspect ratio, the matrix loses more than four digits


def products_with_functions(
    samples: MeshSamples, x: Floats, product: Callable[[ElementData], dict[Partial, Integrand]]
) -> Floats:
    """[carriers] a product on the elements of the spline x [functions] with each B-spline."""
    space = samples.space

    def of_batch(spline: SampledSpline) -> ElementIntegrals:
        return {"moments": spline.moments(product(spline.data))}

    moments = integrate_elements(samples, space.thb_extraction @ x, of_batch)["moments"]
    return vector_from_moments(space, [(np.arange(len(space.mesh)), moments)])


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
        product = products_with_functions(samples, x, energy_product)
        for faces in samples.robin_faces:
            values = faces.samples.data.robin * values_on(space, coefficients, faces)
            product += face_load(space, faces, values)
        return space.thb_extraction.T @ product

    def energy(self, x: Floats) -> float:
        """⦀U⦀² for the spline with the coefficients x."""
        return float(energies(self.samples, self.samples.space.thb_extraction @ x).sum())
