"""A quasilinear problem, -div(μ(|∇u|²) ∇u) = f with μ(t) = 1 + exp(-t), by Picard's iteration.

f is made from the case's `solution`, which vanishes on the boundary. own_equations.yaml runs it.
"""

import numpy as np
from scipy.sparse.linalg import spsolve

import thbcore
from thbcore import dot


def operator(w):
    """-div(μ(|∇w|²) ∇w), by the product rule."""
    decay = np.exp(-dot(w.grad, w.grad))
    return 2 * decay * dot(dot(w.hessian, w.grad), w.grad) - (1 + decay) * w.laplacian


def linearised(u, v, at):
    return (1 + np.exp(-dot(at.U.grad, at.U.grad))) * dot(u.grad, v.grad)


def picard(case, mesh, previous, tolerance=1e-5):
    """The solver: freeze μ at the last iterate U, solve, and repeat until U settles."""
    space = thbcore.Space(mesh)
    free, x = thbcore.unknowns(case, space), np.zeros(len(space))
    load = thbcore.assemble(lambda v, at: operator(at.solution) * v, case, space)
    U = thbcore.prolong(previous, space) if previous else thbcore.Spline(case, space, x)
    for _ in range(100):
        matrix = thbcore.assemble(linearised, case, space, U=U)
        x[free] = spsolve(matrix[free][:, free].tocsc(), load[free])
        step, U = x - U.coefficients, thbcore.Spline(case, space, x)
        if step @ matrix @ step <= tolerance**2 * (x @ load):
            return U
    raise RuntimeError("Picard's iteration does not converge")


def residual(solution):
    """The estimator: h ‖f + div(μ ∇U)‖ on each element."""

    def square(at):
        return (at.h * (operator(at.solution) - operator(at.U))) ** 2

    return np.sqrt(thbcore.integrate(square, solution.case, solution.mesh, U=solution))
