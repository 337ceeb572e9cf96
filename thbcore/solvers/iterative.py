"""The solver of a run: conjugate gradients with a smoother and a multigrid cycle."""

import numpy as np

from thbcore.solvers import multigrid
from thbcore.solvers.symmetric import Operator, conjugate_gradients
from thbcore.solvers.system import Solved, System
from thbcore.support.arrays import Floats
from thbcore.support.threads import in_background

# A warm start is off by less than the error. This gain keeps every indicator accurate enough
# for the tie rule of the marking, which is the strictest use.
GAIN = 1e-8


def preconditioner(system: System) -> Operator:
    """An approximate inverse of the matrix on the rows that are not fixed."""
    space, matrix, free = system.space, system.matrix, ~system.fixed
    smoother = in_background(
        space.cell_carriers.size, lambda: multigrid.smoother(space, matrix, free)
    )
    cycle = multigrid.v_cycle(space, system.stencils, system.boundary)
    return multigrid.added(smoother(), cycle, matrix.lower.nnz)


def solve_iteratively(system: System, start: Floats | None) -> Solved:
    """A `Solver` that is exact for all purposes of the loop."""
    x, steps = np.where(system.fixed, system.values, 0.0 if start is None else start), 0
    if not system.fixed.all():
        precondition = preconditioner(system)
        for _ in range(2 if start is None else 1):
            step, count = conjugate_gradients(
                system.matrix, precondition, system.residual(x), GAIN, system.resolution(x)
            )
            x, steps = x + step, steps + count
    return Solved(x, steps)
