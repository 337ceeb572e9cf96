"""The Galerkin system of a plate: that of its elements, with the terms on the kinks."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.sparse import tril, vstack

from thbcore.equations.plate.algebra import preconditioner, stiffness_of
from thbcore.equations.plate.kinks import Kinks, kinks_of
from thbcore.equations.plate.sides import rims
from thbcore.galerkin.assembly.dirichlet import dirichlet_values
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.solvers.iterative import can_factor
from thbcore.galerkin.solvers.sparse import Operator, factored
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
        inside, kinks, space = super().matrix, kinks_of(self.samples), self.space
        lower, form = inside.stiffness.lower, inside.sampled_form
        free, tied = self.samples.problem.unknowns(space), np.zeros(len(space), dtype=bool)
        if kinks:
            lower, tied = lower + tril(kinks.matrix(), -1, "csr"), abs(kinks.jump).sum(axis=0) > 0
            form = _WithKinks(form, kinks) if form else None
        stiffness, fixed = stiffness_of(lower, inside.stiffness.row_sums), inside.fixed | ~free

        is_direct, null_space = form and can_factor(inside), inside.null_space

        @cache
        def inverse() -> Operator:
            if is_direct:  # multigrid is slow on such stretched elements
                return factored(stiffness.whole().tocsr(), ~fixed)
            return preconditioner(space, stiffness, free, tied, null_space)

        return replace(
            inside, stiffness=stiffness, fixed=fixed, preconditioner=inverse, sampled_form=form
        )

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
