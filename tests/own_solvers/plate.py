"""A clamped plate, Δ²u = f with u = ∂u/∂n = 0 on the boundary, on one patch.

The splines are C¹, so they lie in H². u = 0 is built into the space, and ∂u/∂n = 0 is imposed by
Nitsche's method. own_equations.yaml runs it. A space that is only C⁰ somewhere, as between the
patches of a disk, is refused: the plate would have a hinge there.
"""

import numpy as np
from scipy.sparse.linalg import spsolve

import thbcore
from thbcore import dot


def bending(u, v, at):
    return u.laplacian * v.laplacian


def clamping(u, v, at):
    slope_u, slope_v = dot(u.grad, at.normal), dot(v.grad, at.normal)
    consistency = u.laplacian * slope_v + slope_u * v.laplacian
    return at.penalty / at.h * slope_u * slope_v - consistency


def clamped(case, mesh, previous):
    """The solver."""
    space, penalty = thbcore.Space(mesh), 10 * max(case.degree) ** 2
    neighbours = thbcore.faces(thbcore.Spline(case, space, np.zeros(len(space))), 1).elements[:, 1]
    if (neighbours >= 0).any():  # `faces` lists an inner face only where the space is not C¹
        raise thbcore.InputError(
            "this plate needs a C¹ space: one smooth patch, and regularity ≥ 1"
        )
    matrix = thbcore.assemble(bending, case, space)
    matrix += thbcore.assemble(clamping, case, space, on="boundary", penalty=penalty)
    load = thbcore.assemble(lambda v, at: at.source * v, case, space)
    free, x = thbcore.unknowns(case, space), np.zeros(len(space))
    x[free] = spsolve(matrix[free][:, free].tocsc(), load[free])
    return thbcore.Spline(case, space, x)


def bending_norm(v, at):
    """A norm: ‖Δv‖, the plate's own energy."""
    return v.laplacian**2


def bending_error(solution):
    """A measure: ‖Δ(u - U)‖, the error in the plate's own energy."""

    def square(at):
        return (at.solution.laplacian - at.U.laplacian) ** 2

    return np.sqrt(thbcore.integrate(square, solution.case, solution.mesh, U=solution).sum())
