"""The solution on an element as a polynomial, which takes far less memory than its samples.

With P the polynomial and e = u - P, a squared norm of the error is
‖u - U‖² = ‖P - U‖² + 2 (e, P - U) + ‖e‖². That is exact for any P, and as P is near the best,
little cancels.
"""

from dataclasses import dataclass, replace

import numpy as np

from thbcore.galerkin.forms import integrands
from thbcore.galerkin.forms.element_data import ElementData
from thbcore.galerkin.sampling.elements import ERROR
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.splines.quadrature.samples import Samples
from thbcore.support.arrays import Floats
from thbcore.support.trees import ArrayRecord

CONTRAST = 1e4  # the largest ratio of two values of A in an element; so many digits may cancel


@dataclass(frozen=True, eq=False)
class SolutionFit(ArrayRecord):
    """A polynomial P near the solution on each element, with what is needed of e = u - P.

    The last axis counts the elements. Of two rows, one is for the energy and one for L².
    """

    polynomials: Floats  # [n Π(p + 1)] P
    products: Floats  # [2, n Π(p + 1)] of e with the Legendre polynomials
    squares: Floats  # [2] ‖e‖²

    def spline(
        self, samples: Samples[ElementData], polynomials: Floats, degree: tuple[int, ...]
    ) -> SampledSpline:
        """A spline on the samples that `fitted` has left, with P in place of u."""
        fitted_solution = samples.pieces.of_owners(self.polynomials)
        gap = self.polynomials - polynomials
        missing = self.squares + 2 * np.einsum("kin,in->kn", self.products, gap)
        return SampledSpline(samples, polynomials, degree, fitted_solution, missing)


def can_fit(samples: Samples[ElementData]) -> bool:
    """Whether a polynomial can replace the samples of u.

    It cannot where the error's integral has not converged, or where A varies so much in an element
    that digits would cancel.
    """
    if samples.unconverged[ERROR].any():
        return False
    if len(samples.pieces) == samples.owners:
        return True
    stiffness, starts = np.array(samples.data.mean_diffusion()), samples.starts()[:-1]
    least, most = (way.reduceat(stiffness, starts, axis=1) for way in (np.minimum, np.maximum))
    return bool((most < CONTRAST * least).all())


def fitted(
    samples: Samples[ElementData], degree: tuple[int, ...]
) -> tuple[Samples[ElementData], SolutionFit]:
    """The samples without those of the solution, and what stands for these."""
    pieces, data = samples.pieces, samples.data
    polynomials = np.concatenate([pieces.legendre_integrals(u, degree) for u in data.value])
    spline = SampledSpline(samples, polynomials, degree)
    forms = [
        {key: integrands.of_error(integrand) for key, integrand in form.items()}
        for form in (integrands.energy_product(data), integrands.l2_product(data))
    ]
    squares = integrands.energy_error, integrands.l2_error
    spline.values(*squares, *forms[0].values(), *forms[1].values())  # in one pass
    products = [spline.moments(form) for form in forms]
    fit = SolutionFit(
        polynomials,
        np.array(products),
        np.array([*map(spline.integral, squares)]),
    )
    return replace(samples, data=replace(data, slope=(), value=())), fit
