"""The constants λ, δ, γ and α of the contraction theorem."""

import numpy as np

from thbcore.problem.case import Case
from thbcore.problem.problem import Problem, problem_of
from thbcore.quadrature.pieces import Pieces, gauss
from thbcore.sampling.face_sets import has_face_terms
from thbcore.sampling.faces import flux_faces
from thbcore.sampling.scheme import Scheme
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, batches
from thbcore.theory.lipschitz import Lipschitz


def _child_volumes(problem: Problem, mesh: Mesh) -> Floats:
    """[elements, children] the volumes that each element would be split into."""
    children, geometry = mesh.split**mesh.dim, problem.geometry
    if geometry.affine is not None:
        volume = (
            mesh.widths().prod(axis=1) * abs(np.linalg.det(geometry.affine.T))[mesh.patch_index]
        )
        return np.broadcast_to(volume[:, None] / children, (len(mesh), children))
    rule, volumes = gauss(tuple(g + 4 for g in geometry.mesh.degree)), []
    for elements in batches(len(mesh), 2**17 // (children * len(rule.product))):
        pieces = Pieces.whole(rule, elements.stop - elements.start)
        for k in range(mesh.dim):
            pieces = pieces.cut(k, np.full(len(pieces), mesh.split))
        volumes.append(pieces.integral(geometry.chart(mesh, elements).at(pieces).abs_det))
    return np.concatenate(volumes).reshape(len(mesh), children)


def sizes_and_shrink(problem: Problem, mesh: Mesh) -> tuple[Floats, float]:
    """h_Q of the elements, and c(F) if they were all split."""
    children = _child_volumes(problem, mesh)
    volume = children.sum(axis=1)
    return volume ** (1 / mesh.dim), float((children / volume[:, None]).max() ** (1 / mesh.dim))


def reduction(shrink: float, face_terms: bool) -> float:
    """λ from c(F), the largest ratio of a child's size to its parent's."""
    return 1 - (shrink if face_terms else shrink**2)


def bulk(case: Case) -> float:
    """The θ with which the theorem is read: uniform marking is Dörfler's with θ = 1."""
    return 1.0 if case.marking == "uniform" else case.theta


def delta(lam: float, theta: float) -> float:
    """δ with (1 + δ)(1 - λθ²) = 1 - λθ²/2."""
    return lam * theta**2 / 2 / (1 - lam * theta**2)


def gamma(lam: float, theta: float, lipschitz: float) -> float:
    """γ = 1 / ((1 + 1/δ) Λ₀)."""
    share = delta(lam, theta)
    return share / ((1 + share) * lipschitz) if lipschitz > 0 else np.nan


def alpha(lam: float, theta: float, weight: float, upper: float) -> float:
    """α with α² = max{1 - γλθ² / (4 C_up²), 1 - λθ²/4}, for γ = `weight`."""
    if not upper > 0:
        return np.nan
    return float(np.sqrt(1 - np.minimum(weight / upper**2, 1) * lam * theta**2 / 4))


def first_gamma(case: Case, mesh: Mesh) -> float:
    """The γ of a run: the case's number, or the theorem's on the first mesh."""
    if case.gamma != "theorem":
        return case.gamma
    problem = problem_of(case.problem)
    sizes, shrink = sizes_and_shrink(problem, mesh)
    lipschitz = Lipschitz(problem)(
        mesh, flux_faces(problem, mesh, Scheme.of(mesh.degree, "auto")), sizes
    )
    if lipschitz < 1e-12 and len(mesh) == 1:  # one linear element has no jump yet
        return first_gamma(case, mesh.subdivide([0]))
    return gamma(reduction(shrink, has_face_terms(problem, mesh)), bulk(case), lipschitz)
