"""Two estimators made of public ingredients. A case names one as "estimators.py:recovery"."""

import numpy as np
from scipy.sparse.linalg import splu

import thbcore


def residual(solution: thbcore.Spline, points: int = 8) -> np.ndarray:
    """The built-in estimator again: ε²(Q) = h² ‖r‖²_Q + h ‖J‖²_∂Q."""
    inside, faces = solution.at_gauss_points(points), thbcore.faces(solution, points)
    h = inside.weight.sum(axis=1) ** (1 / solution.mesh.dim)
    squares = h**2 * (inside.weight * inside.residual**2).sum(axis=1)
    jumps = (faces.weight * faces.jump**2).sum(axis=1)
    for elements in faces.elements.T:  # both elements of a face count its whole jump
        there = elements >= 0
        squares += h * np.bincount(elements[there], jumps[there], len(h))
    return np.sqrt(squares)


def recovery(solution: thbcore.Spline) -> np.ndarray:
    """‖A^½ (G - ∇U)‖_Q, where G is the L² projection of ∇U onto splines of the same space.

    These are smoother than ∇U, so G cannot follow its kinks.
    """
    mesh, count = solution.mesh, max(solution.case.degree) + 2
    at = solution.at_gauss_points(count)
    basis = thbcore.basis_matrix(
        solution.space, at.parameters.reshape(-1, mesh.dim), np.repeat(mesh.patch, count**mesh.dim)
    )
    load = basis.T @ (at.weight[..., None] * at.gradient).reshape(-1, mesh.dim)
    mass = thbcore.mass_matrix(solution.case, solution.space)
    gap = (basis @ splu(mass.tocsc()).solve(load)).reshape(at.gradient.shape) - at.gradient
    return np.sqrt(np.einsum("eq,eqi,eqij,eqj->e", at.weight, gap, at.diffusion, gap))
