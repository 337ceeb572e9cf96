"""A simply supported plate, Δ²u = f, as two Poisson problems: -ΔM = f and -Δu = M.

This needs a convex polygon, on whose edges both the deflection u and the moment M vanish.
"""

import thbcore
from thbcore import dot


def supported(case, mesh, previous):
    """The solver, which returns u and M."""
    space = thbcore.Space(mesh)
    u, M = previous or (None, None)
    matrix = thbcore.assemble(lambda u, v, at: dot(u.grad, v.grad), case, space)
    load = thbcore.assemble(lambda v, at: at.source * v, case, space)
    M = thbcore.solve_system(case, space, matrix, load, start=M)
    load = thbcore.assemble(lambda v, at: at.M * v, case, space, M=M)
    return [thbcore.solve_system(case, space, matrix, load, start=u), M]


def mixed(v, at):
    """The norm, (‖∇u‖² + ‖M‖²)^½."""
    u, M = v
    return dot(u.grad, u.grad) + M**2
