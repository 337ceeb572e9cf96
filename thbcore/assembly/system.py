"""The Galerkin system, always in the truncated basis: HB- and THB-splines span one space."""

import numpy as np

from thbcore.assembly.dirichlet import dirichlet_values, face_load
from thbcore.assembly.integrals import Integrals
from thbcore.assembly.stencils import galerkin, joined, scatter
from thbcore.assembly.totals import has_weak_load
from thbcore.solvers.system import System
from thbcore.support.arrays import Floats
from thbcore.support.threads import in_background


def _load(integrals: Integrals) -> Floats:
    space = integrals.space
    rows = space.cell_carriers.take(space.mesh.cells, axis=0)
    load = np.bincount(rows.T.ravel(), integrals.totals.load.ravel(), len(space.inside))
    if not has_weak_load(integrals.problem, integrals.scheme):
        for faces in integrals.faces:
            if faces.samples.data.given is not None:
                load += face_load(space, faces, faces.samples.data.given)
    return space.truncated.T @ load


def assemble(integrals: Integrals) -> System:
    """The system of a problem on a space, from the integrals over its elements."""
    space = integrals.space
    boundary = space.carriers_on(integrals.problem.dirichlet_sides)
    stencils = scatter(space, *integrals.stiffness())
    blocks = galerkin(stencils, space.truncated)
    matrix = in_background(space.cell_carriers.size, lambda: joined(blocks))
    load, values = _load(integrals), dirichlet_values(integrals, boundary[space.active])
    return System(space, stencils, matrix(), load, boundary, values)
