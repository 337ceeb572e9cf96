"""The residual estimator of a plate, with ħ = h / min(p, 3) and the stiffness D of each element Q:

    D ε²(Q) = ħ⁴ ‖f - div div M‖²_Q + ħ³ ‖[g]‖²_∂Q + ħ ‖[Mₙₙ]‖²_∂Q + ħ ‖σ [∂ₙU]‖²_∂Q + ħ² Σ [Mₙₜ]².

The shear g and the moments are those of moments.py, and σ is the penalty of kinks.py. On a free or
a supported side, a jump is the misfit to the data. The sum is over the corners that nothing holds.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import vstack

from thbcore.equations.plate.kinks import kinks_of, rows_of
from thbcore.equations.plate.moments import MOMENT, SHEAR, TWIST, Bent, line_of
from thbcore.equations.plate.sides import Rim, rims
from thbcore.equations.plate.system import PlateSystem
from thbcore.galerkin.assembly.equation_matrices import EquationMatrices
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.discretisation import Discretisation
from thbcore.galerkin.norms.norm import ElementIntegrals, Norm
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.sampling.face_sets import inner_faces
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.support.arrays import Bools, Floats, Ints

LENGTH = 3  # the row of `moments.on_face` that has a face's length per unit of ξ

Term = tuple[Ints, Floats]
"""Some elements, each with a square to add to its own."""


class PlateDiscretisation(Discretisation):
    """The system and the estimator of a plate. Both estimator and Dirichlet term are energies."""

    _last: tuple[Floats, Bent] | None = None

    @classmethod
    def estimator_unit(cls, problem: Problem) -> float:
        return 1.0

    def system(self, previous: EquationMatrices | None = None) -> GalerkinSystem:
        return PlateSystem(self.samples, previous)

    def coupling(self, coefficients: Floats) -> float:
        kinks = kinks_of(self.samples)
        return kinks.energy(coefficients[self.samples.space.active]) if kinks else 0.0

    def _bent(self, coefficients: Floats) -> Bent:
        """The moments of a spline. Those of the last one are kept."""
        if not self._last or self._last[0] is not coefficients:
            self._last = coefficients, Bent(self.samples.problem, self.samples.space, coefficients)
        return self._last[1]

    @cached_property
    def _sizes(self) -> Floats:
        """[elements] ħ. Smooth splines of any degree resolve no waves much shorter than 2π ħ."""
        return self.samples.sizes / min(max(self.samples.space.mesh.degree), 3)

    @cached_property
    def _stiffness(self) -> Floats:
        """[elements] D, as the mean of its values at four points."""
        problem, mesh = self.samples.problem, self.samples.space.mesh
        if problem.is_constant("diffusion"):
            return np.full(len(mesh), problem.typical["diffusion"])
        frame = problem.geometry.chart(mesh).at(Pieces.whole(gauss((2, 2)), len(mesh)))
        values = problem.evaluate(frame, "diffusion", strictness="none").diffusion[0][0]
        return np.maximum(frame.pieces.integral(values), 1e-300)

    @cached_property
    def volume_weights(self) -> Floats:
        return self._sizes**4 / self._stiffness

    def integrate(
        self,
        coefficients: Floats,
        integrals: Callable[[SampledSpline], ElementIntegrals],
        only: Bools | None = None,
    ) -> ElementIntegrals:
        bent = self._bent(coefficients)

        def with_operator(spline: SampledSpline) -> ElementIntegrals:
            modes = bent.load.take(spline.elements[spline.pieces.owner], axis=1)
            load = spline.pieces.evaluate(modes, (bent.degree,) * 2)
            return integrals(spline.with_data(applied=[-spline.data.abs_det * load]))

        return super().integrate(coefficients, with_operator, only)

    def _rims(self, sides: set[int] | tuple[int, ...]) -> Iterator[Rim]:
        return rims(self.samples.problem, self.samples.space, sorted(sides))

    def _weighted(self, power: int, squares: Floats, *elements: Ints) -> Iterator[Term]:
        """Squared forces times a power of ħ over the larger D, for each element that they touch."""
        scaled = squares / np.max([self._stiffness[some] for some in elements], axis=0)
        return ((some, self._sizes[some] ** power * scaled) for some in elements)

    def _between_elements(self, bent: Bent) -> Iterator[Term]:
        """The jumps of the moment and of the shear."""
        for where in inner_faces(self.samples.space.mesh):
            assert where.neighbors is not None
            pieces = where.whole(gauss((bent.degree + 1,) * 2, where.normal))
            length, far = bent.on(LENGTH, where, pieces), (where.neighbors, where.across(pieces))
            for field, power, sign in ((MOMENT, 1, -1), (SHEAR, 3, 1)):
                jump = bent.on(field, where, pieces) + sign * bent.at(field, *where.far, *far)
                squares = pieces.integral(length * jump**2)
                yield from self._weighted(power, squares, where.elements, where.neighbors)

    def _on_sides(self, bent: Bent) -> Iterator[Term]:
        """The misfit of the moment on free and supported sides, and of the shear on free ones."""
        problem = self.samples.problem
        supported = set(problem.dirichlet_sides) - set(problem.clamped_sides)
        sets = [(MOMENT, 1, supported | set(problem.flux_sides))]
        if problem.exact:
            sets.append((SHEAR, 3, set(problem.flux_sides)))
        for field, power, sides in sets:
            for rim in self._rims(sides):
                misfit = bent.on(field, rim.where, rim.pieces) - rim.exact_forces()[field]
                squares = (rim.weights * misfit**2).sum(axis=0)
                yield from self._weighted(power, squares, rim.where.elements)
        # A load that the case gives may need more points than one rule has.
        for faces in self.samples.loaded_faces if not problem.exact else ():
            where, pieces, data = faces.where, faces.samples.pieces, faces.samples.data
            misfit = bent.on(SHEAR, where, pieces) * data.area - data.given
            squares = pieces.total(pieces.integral(misfit**2 / data.area))
            yield from self._weighted(3, squares, where.elements)

    def _at_corners(self, bent: Bent) -> Iterator[Term]:
        """The forces at the ends of free sides. Those of neighbouring faces cancel elsewhere.

        The twisting moments on both banks of an interface have a part in them.
        """
        problem, space = self.samples.problem, self.samples.space
        if not problem.flux_sides:
            return
        glued = np.flatnonzero(space.mesh.gluing.partner >= 0).tolist()
        parts = []
        for rim in self._rims({*problem.flux_sides, *glued}):
            where, count = rim.where, len(rim.where)
            misfit = bent.on(TWIST, where, rim.pieces) - rim.exact_forces()[TWIST]
            for end, twist in enumerate(line_of(len(misfit)).ends @ misfit):
                local = np.where(np.arange(2) == where.normal, where.side[:, None], float(end))
                rows = rows_of(space, where.elements, Pieces.at(np.arange(count), local), {(): 1.0})
                parts.append((rows, (2 * end - 1) * twist, where.elements))
        if parts:
            blocks, twists, elements = zip(*parts, strict=True)
            rows = vstack(blocks, "csr")
            forces = rows @ (problem.unknowns(space) * (np.concatenate(twists) @ rows))
            yield from self._weighted(2, forces**2, np.concatenate(elements))

    def _summed(self, terms: list[Term]) -> Norm:
        squares = np.zeros(len(self._sizes))
        for elements, values in terms:
            squares += np.bincount(elements, values, len(squares))
        return Norm(squares, 0 * squares)

    def jump_norm(self, coefficients: Floats, degree: int | None = None) -> Norm:
        """The terms on faces and corners. Their oscillation is left out."""
        if degree is not None:
            return self._summed([])
        bent = self._bent(coefficients)
        terms = [*self._between_elements(bent), *self._on_sides(bent), *self._at_corners(bent)]
        if kinks := kinks_of(self.samples):
            moment = kinks.penalty * (kinks.jump @ coefficients[self.samples.space.active])
            terms += self._weighted(1, kinks.weights * moment**2, *kinks.elements)
        return self._summed(terms)

    def _misfits(self, coefficients: Floats) -> Iterator[tuple[Rim, int, Floats]]:
        """u - U and ∂ₙ(u - U) where they are fixed, each with the force that works on it."""
        problem = self.samples.problem
        if self.samples.dirichlet_faces:
            for rim in self._rims(problem.dirichlet_sides):
                yield rim, SHEAR, rim.missed_value(coefficients)
            for rim in self._rims(problem.clamped_sides):
                yield rim, MOMENT, rim.missed_slope(coefficients)

    def dirichlet_norm(self, coefficients: Floats) -> Norm:
        """ħ D (‖∂ₜ²(u - U)‖² + ‖∂ₜ∂ₙ(u - U)‖²) on the faces where these are fixed."""
        terms = []
        for rim, force, misfit in self._misfits(coefficients):
            slope = rim.along(misfit) if force == SHEAR else misfit  # the shear works on u - U
            bend, elements = rim.along(slope), rim.where.elements
            scale = self._sizes[elements] * self._stiffness[elements]
            terms.append((elements, scale * (rim.weights * bend**2).sum(axis=0)))
        return self._summed(terms)

    def dirichlet_shares(self, coefficients: Floats, dual: Floats) -> Floats:
        """[elements] the work of the dual solution's forces on what U misses, face by face."""
        terms = []
        for rim, force, misfit in self._misfits(coefficients):
            work = rim.weights * misfit * self._bent(dual).on(force, rim.where, rim.pieces)
            terms.append((rim.where.elements, abs(work.sum(axis=0))))
        return self._summed(terms).squares
