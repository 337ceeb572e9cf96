"""The Galerkin equations of an `equation` on one mesh: their residual, and their Jacobian.

The `matrix` of these systems is that of the norm ‖∇·‖. Vectors are [functions], in the truncated
basis.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import TypeVar

import numpy as np

from thbcore.equations.general.evaluation import by_xi, polynomials_of, values_of
from thbcore.equations.general.hypotheses import formulas_of, symmetric_pairs, terms_of
from thbcore.equations.general.newton import Newton
from thbcore.expressions.graph import ONE, ZERO, Node
from thbcore.galerkin.assembly.dirichlet import face_load
from thbcore.galerkin.assembly.summation import vector_from_moments
from thbcore.galerkin.assembly.system import (
    DualSystem,
    GalerkinSystem,
    Solver,
    fitted_to,
    products_with,
)
from thbcore.galerkin.forms.element_data import moments
from thbcore.galerkin.forms.pull_back import Coefficients
from thbcore.galerkin.norms.estimator import values_on
from thbcore.galerkin.sampling.faces import Faces
from thbcore.galerkin.sampling.groups import Group, restricted
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.solvers.iterative import IterativeSolver
from thbcore.galerkin.solvers.system_matrix import SystemMatrix
from thbcore.splines.geometry.frames import Frame
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import AlgebraError, InputError
from thbcore.support.pointwise import Entry
from thbcore.support.threads import in_parallel
from thbcore.support.trees import mapped

Result = TypeVar("Result")


def _finite(form: Coefficients) -> Coefficients:
    """A form with 0 where a coefficient is not finite, as the slope of |∇u| is at 0."""

    def mended(values: Floats) -> Floats:
        return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0, neginf=0)

    return mapped(mended, form)


class GeneralSystem(GalerkinSystem):
    """The equations ∫ F(U) : ∇V + s(U)·V + ∫ α U V = `load`, with α on the Robin sides."""

    counts = {"newton_steps": 0}

    @cached_property
    def _groups(self) -> list[tuple[Group, Frame]]:
        """The samples of the present elements, with the map at their points."""
        mesh, geometry = self.space.mesh, self.samples.problem.geometry
        groups = restricted(self.samples.groups, np.ones(len(mesh), dtype=bool))
        frames = (geometry.chart(mesh, group.elements).at(group.samples.pieces) for group in groups)
        return list(zip(groups, frames, strict=True))

    @property
    def _robin_faces(self) -> list[Faces]:
        faces = self.samples.faces if self.samples.problem.robin_sides else []
        return [some for some in faces if some.samples.data.robin is not None]

    def _on_groups(
        self,
        x: Floats,
        nodes: list[Node],
        use: Callable[[Group, Frame, list[Entry]], Result],
        takes_limits: bool,
    ) -> list[Result]:
        """What a function makes of the `values_of` some formulas for a spline, on each group."""
        space, terms = self.space, terms_of(self.samples.problem)
        coefficients, degree = space.thb_extraction @ x, space.mesh.degree

        def on_group(pair: tuple[Group, Frame]) -> Result:
            group, frame = pair
            own = frame.pieces.of_owners(polynomials_of(space, [coefficients], group.elements))
            with np.errstate(all="ignore"):
                return use(*pair, values_of(terms, nodes, frame, own, degree, None, takes_limits))

        return in_parallel(on_group, self._groups)

    def residual(self, x: Floats) -> Floats:
        space, problem = self.space, self.samples.problem
        weak = {((), test): c for test, c in terms_of(problem).weak.items() if c is not ZERO}

        def integrated(group: Group, frame: Frame, values: list[Entry]) -> tuple[Ints, Floats]:
            form = by_xi(frame.slopes, dict(zip(weak, values, strict=True)))
            form = _finite(form) if problem.degenerate else form
            parts = ((test, c) for (_, test), c in form.items())
            return group.elements, moments(frame.pieces, space.mesh.degree, space.components, parts)

        total = vector_from_moments(space, self._on_groups(x, [*weak.values()], integrated, True))
        for faces in self._robin_faces:
            values = values_on(space, space.thb_extraction @ x, faces)
            total += face_load(space, faces, faces.samples.data.robin * values)
        return np.where(self.matrix.fixed, 0.0, self.load - space.thb_extraction.T @ total)

    def linearised(self, x: Floats) -> SystemMatrix:
        """The matrix of a linear problem whose samples hold the derivatives of F and s."""
        space, problem = self.space, self.samples.problem
        jacobian, symmetric = terms_of(problem).jacobian, symmetric_pairs(problem)
        # Of two mirrored coefficients only one is evaluated.
        pairs = {pair: min(pair, pair[::-1]) if pair in symmetric else pair for pair in jacobian}
        wanted = list(dict.fromkeys(pairs.values()))

        def with_forms(group: Group, frame: Frame, values: list[Entry]) -> Group:
            known = dict(zip(wanted, values, strict=True))
            energy = {pair: known[pairs[pair]] for pair in pairs if pair in symmetric}
            energy = _finite(by_xi(frame.slopes, energy, True)) or group.samples.data.energy_form
            transport = {pair: known[pair] for pair in pairs if pair not in symmetric}
            transport = _finite(by_xi(frame.slopes, transport))
            data = replace(group.samples.data, energy_form=energy, transport_form=transport)
            of_one = [(test, c) for (trial, test), c in energy.items() if not trial[1:]]
            sums = moments(frame.pieces, space.mesh.degree, space.components, of_one)
            samples = replace(group.samples, data=data)
            return replace(group, samples=samples, row_sums=sums if of_one else None)

        samples = copy(self.samples)
        samples.groups = self._on_groups(x, [jacobian[pair] for pair in wanted], with_forms, False)
        samples.robin_faces = self._robin_faces
        system = GalerkinSystem(samples)
        system.null_space = self.null_space
        return system.matrix

    @cached_property
    def _volumes(self) -> Floats:
        """[functions] ∫ τ_i, over the square of the domain's size."""
        one, size = (ONE,) * self.space.components, self.samples.problem.geometry.size
        return products_with(self.samples, one) / size**2

    def norm(self, x: Floats) -> float:
        """A norm like that of H¹. Unlike ‖∇·‖ it sees a constant that no Dirichlet side holds."""
        is_held = all(one.dirichlet_sides for one in self.samples.problem.by_component)
        return float(np.sqrt(abs(self.matrix.energy(x)) + (0 if is_held else self._volumes @ x**2)))

    def _starts(self) -> Iterator[Floats]:
        """Where Newton's method begins without a coarser solution, in the order of trying.

        That is the case's `start`, or else the solution of the equation linearised at 0. Some
        fluxes vanish or are infinite there, so next come Poisson's solution and the constant 1.
        """
        problem, zero = self.samples.problem, np.zeros(len(self.space))
        if texts := formulas_of(problem).start:
            yield fitted_to(self.samples, tuple(map(problem.data.parse, texts)))
            return
        with suppress(AlgebraError):
            jacobian, load = self.linearised(zero), self.residual(zero)
            yield IterativeSolver(jacobian, load, self.dirichlet_values, None).solve().x
        with suppress(AlgebraError):
            yield super().solver().solve().x
        yield zero + 1

    def solver(self, start: Floats | None = None) -> Solver:
        """Newton's method. Where it fails from a coarser solution, the case's `start` is tried."""
        starts, fixed = self._starts(), self.matrix.fixed
        if start is not None:
            starts = chain([start], starts if formulas_of(self.samples.problem).start else ())
        starts = (np.where(fixed, self.fixed_values(x), x) for x in starts)
        is_linear = terms_of(self.samples.problem).is_linear
        return Newton(self, starts, is_linear, is_warm=start is not None)

    def release(self) -> None:
        super().release()
        vars(self).pop("_groups", None)


def _solution_of(system: GalerkinSystem) -> Floats:
    if system.solution is None:
        raise InputError("the dual problem of an `equation` needs the solution itself")
    return system.solution


class GeneralDualSystem(DualSystem):
    """The dual problem of the linearisation at the primal system's `solution`."""

    def __init__(self, primal: GalerkinSystem, samples: MeshSamples) -> None:
        super().__init__(primal, samples)
        self._primal, samples.linearised_at = primal, partial(_solution_of, primal)

    @cached_property
    def _transposed(self) -> SystemMatrix:
        return self._primal.linearised(_solution_of(self._primal)).transposed

    def linearised(self, x: Floats) -> SystemMatrix:
        return self._transposed

    def residual(self, x: Floats) -> Floats:
        return self._transposed.residual(self.load, x)

    def primal_residual(self, primal: GalerkinSystem, x: Floats) -> Floats:
        return primal.residual(x)

    def solver(self, start: Floats | None = None) -> Solver:
        return IterativeSolver(self._transposed, self.load, self.fixed_values(start), start)
