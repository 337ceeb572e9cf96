"""Plane elasticity, assembled in blocks, on a quarter of a thick ring under inner pressure.

Lamé's displacement (x, y) (1/3 + 4/r²) is given on the boundary. Each component has its own case.
"""

import numpy as np

import thbcore

LAMBDA, MU = 2.0, 1.0
PROBLEMS = [{"geometry": "ring", "solution": f"{x}*(1/3 + 4/(x^2 + y^2))"} for x in "xy"]
CASES = [thbcore.make_case(problem=problem, degree=2) for problem in PROBLEMS]


def block(i, j, space):
    """σ(u e_j) : ε(v e_i)."""

    def form(u, v, at):
        shear = (i == j) * thbcore.dot(u.grad, v.grad) + u.grad[i] * v.grad[j]
        return LAMBDA * u.grad[j] * v.grad[i] + MU * shear

    return thbcore.assemble(form, CASES[0], space)


def squared_indicator(at):
    """h² |div σ(U)|², where div σ(U) = μ ΔU + (λ + μ) ∇ div U."""
    grad_div = at.U[0].hessian[0] + at.U[1].hessian[1]
    force = MU * np.array([U.laplacian for U in at.U]) + (LAMBDA + MU) * grad_div
    return at.h**2 * thbcore.dot(force, force)


mesh, U = thbcore.first_mesh(CASES[0]), None
while len(mesh) < 3000:
    space = thbcore.Space(mesh)
    blocks = [[block(i, j, space) for j in (0, 1)] for i in (0, 1)]
    values = [thbcore.dirichlet_values(case, space) for case in CASES]
    U = thbcore.solve_system(CASES[0], space, blocks, 0, values=values, start=U)
    U = [thbcore.Spline(case, space, one.coefficients) for case, one in zip(CASES, U, strict=True)]
    print(2 * U[0].dofs, np.hypot(*map(thbcore.true_error, U)))  # unknowns, and ‖∇(u - U)‖
    indicators = np.sqrt(thbcore.integrate(squared_indicator, CASES[0], mesh, U=U))
    mesh = thbcore.refine(mesh, thbcore.mark(indicators, theta=0.8))
