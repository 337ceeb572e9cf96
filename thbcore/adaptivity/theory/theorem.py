"""The constants λ, δ, γ and α of the contraction theorem.

The theorem says that each step of the adaptive loop shrinks the quasi-error (error² + γ
estimator²)^½ by a factor α < 1. Here θ is Dörfler's marking parameter, λ is the share by which
splitting an element reduces its squared indicator, δ is the parameter of Young's inequality in the
proof, and Λ₀ is the Lipschitz constant of the estimator.
"""

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.theory.lipschitz import Lipschitz
from thbcore.galerkin.problem.problem import Problem, problem_of
from thbcore.galerkin.sampling.face_sets import has_face_terms
from thbcore.galerkin.sampling.faces import flux_faces
from thbcore.galerkin.sampling.scheme import Scheme
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.support.arrays import Floats, batches


def _child_volumes(problem: Problem, mesh: Mesh) -> Floats:
    """[elements, children] the physical volumes of the children that each element would have."""
    children, geometry = mesh.split**mesh.dim, problem.geometry
    if geometry.affine is not None:
        determinants = np.linalg.svd(geometry.affine.T, compute_uv=False).prod(axis=1)
        volume = mesh.widths().prod(axis=1) * determinants[mesh.patch_index]
        return np.broadcast_to(volume[:, None] / children, (len(mesh), children))
    rule, volumes = gauss(tuple(g + 4 for g in geometry.mesh.degree)), []
    for elements in batches(len(mesh), 2**17 // (children * len(rule.product))):
        pieces = Pieces.whole(rule, elements.stop - elements.start)
        for k in range(mesh.dim):
            pieces = pieces.cut(k, np.full(len(pieces), mesh.split))
        volumes.append(pieces.integral(geometry.chart(mesh, elements).at(pieces).abs_det))
    return np.concatenate(volumes).reshape(len(mesh), children)


def sizes_and_shrink(problem: Problem, mesh: Mesh) -> tuple[Floats, float]:
    """The element sizes h [elements], and the largest ratio c(F) of a child's h to its parent's.

    h^d is the physical volume. The ratio is taken as if all elements were split.
    """
    children = _child_volumes(problem, mesh)
    volume = children.sum(axis=1)
    return volume ** (1 / mesh.dim), float((children / volume[:, None]).max() ** (1 / mesh.dim))


def reduction(shrink: float, face_terms: bool) -> float:
    """The share λ by which splitting an element reduces its squared indicator.

    It is 1 - c(F)², or 1 - c(F) with face terms. `shrink` is c(F), the largest ratio of a child's
    size to its parent's.
    """
    return 1 - (shrink if face_terms else shrink**2)


def bulk(case: Case) -> float:
    """The marking parameter θ of the theorem. Uniform marking is Dörfler's with θ = 1."""
    return 1.0 if case.marking == "uniform" else case.theta


def delta(lam: float, theta: float) -> float:
    """The parameter δ of Young's inequality, chosen so that (1 + δ)(1 - λθ²) = 1 - λθ²/2."""
    return lam * theta**2 / 2 / (1 - lam * theta**2)


def gamma(lam: float, theta: float, lipschitz: float) -> float:
    """The weight γ = 1 / ((1 + 1/δ) Λ₀) of the estimator in the quasi-error; NaN unless Λ₀ > 0."""
    young = delta(lam, theta)
    return young / ((1 + young) * lipschitz) if lipschitz > 0 else np.nan


def alpha(lam: float, theta: float, weight: float, upper: float) -> float:
    """The contraction factor α, with α² = max{1 - γλθ² / (4 C_up²), 1 - λθ²/4}.

    `weight` is γ, and `upper` is the constant C_up in error ≤ C_up · estimator. The result is NaN
    unless C_up is positive.
    """
    if not upper > 0:
        return np.nan
    return float(np.sqrt(1 - np.minimum(weight / upper**2, 1) * lam * theta**2 / 4))


def first_gamma(case: Case, mesh: Mesh) -> float:
    """The quasi-error's weight γ: the case's number, or the theorem's on the first mesh."""
    if case.gamma != "theorem":
        return case.gamma
    problem = problem_of(case.problem)
    sizes, shrink = sizes_and_shrink(problem, mesh)
    faces = flux_faces(problem, mesh, Scheme.of(mesh.degree, "auto"))
    lipschitz = Lipschitz(problem)(mesh, faces, sizes)
    if lipschitz < 1e-12 and len(mesh) == 1:  # one linear element has no jump yet
        return first_gamma(case, mesh.subdivide([0]))
    return gamma(reduction(shrink, has_face_terms(problem, mesh)), bulk(case), lipschitz)
