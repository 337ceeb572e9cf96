"""The Galerkin system of a plate: that of its elements, with the terms on the kinks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import vstack

from thbcore.equations.plate.kinks import Kinks, kinks_of
from thbcore.equations.plate.sides import rims
from thbcore.galerkin.assembly.dirichlet import dirichlet_values
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.solvers.assembled import system_matrix_of
from thbcore.galerkin.solvers.sparse import factored
from thbcore.galerkin.solvers.system_matrix import AccurateForm, SystemMatrix
from thbcore.support.arrays import Floats


@dataclass(frozen=True)
class _WithKinks:
    """The form of stretched elements, whose matrix loses digits, plus the terms on the kinks."""

    inside: AccurateForm
    kinks: Kinks

    def __call__(self, x: Floats) -> Floats:
        return self.inside(x) + self.kinks.times(x)

    def energy(self, x: Floats) -> float:
        return self.inside.energy(x) + self.kinks.energy(x)


class PlateSystem(GalerkinSystem):
    """A plate's system. The values and the slopes that its sides fix are built into the space."""

    @cached_property
    def matrix(self) -> SystemMatrix:
        problem, inside = self.samples.problem, super().matrix
        whole = inside.stiffness.whole()
        if kinks := kinks_of(self.samples):
            whole = whole + kinks.matrix()
        fixed, is_plain = ~problem.unknowns(self.space), inside.stiffness.row_sums is None
        matrix = system_matrix_of(self.space, whole, fixed, self.null_space, is_plain)
        form = inside.sampled_form
        return replace(matrix, sampled_form=_WithKinks(form, kinks) if form and kinks else form)

    @cached_property
    def load_of_data(self) -> Floats:
        load = super().load_of_data
        kinks = kinks_of(self.samples) if self.samples.problem.solution_implies_source else None
        return load + kinks.load() if kinks else load

    @cached_property
    def dirichlet_values(self) -> Floats:
        """The L² projection of the deflection, and then with the next layer that of the slope."""
        problem, space = self.samples.problem, self.space
        on_sides = problem.fixed_carriers(space)[space.active]
        values, next_layer = dirichlet_values(self.samples, on_sides), ~problem.unknowns(space)
        if not (self.samples.dirichlet_faces and (next_layer := next_layer & ~on_sides).any()):
            return values
        clamped, so_far = (
            list(rims(problem, space, problem.clamped_sides)),
            space.thb_extraction @ values,
        )
        rows = vstack([rim.slope_rows() for rim in clamped], "csr")
        missed = np.concatenate([rim.missed_slope(so_far).T.ravel() for rim in clamped])
        tested = rows.T * np.concatenate([rim.weights.T.ravel() for rim in clamped])
        mass = (tested @ rows).tocsr()
        return values + factored(mass, next_layer & (mass.diagonal() > 0))(tested @ missed)
