"""G+Smo's cost per function: one H¹ projection on the THB basis of one of our meshes."""

from time import perf_counter

import numpy as np

import thbcore


def projection_cost(mesh: thbcore.Mesh, solution: str) -> tuple[float, int] | None:
    """Microseconds per function, and the number of functions. None without pygismo."""
    try:
        import pygismo as gs
    except ImportError:
        return None
    dim, degree = mesh.dim, mesh.degree[0]

    def tensor_basis(knots: list[float], degree: int) -> object:
        directions = [gs.nurbs.gsKnotVector(knots, degree) for _ in range(dim)]
        return getattr(gs.nurbs, f"gsTensorBSplineBasis{dim}")(*directions)

    first = tensor_basis([0] * degree + [0, 0.25, 0.5, 0.75, 1] + [1] * degree, degree)
    basis = getattr(gs.hsplines, f"gsTHBSplineBasis{dim}")(first)
    level, index = mesh.cell_level[mesh.refined], mesh.cell_index[mesh.refined]
    basis.refineElements(np.column_stack([level + 1, 2 * index, 2 * index + 2]).ravel().tolist())
    if basis.size() != len(thbcore.Space(mesh)):
        raise RuntimeError("G+Smo and thbcore disagree on the number of functions")
    corners = np.array([[i >> k & 1 for k in range(dim)] for i in range(2**dim)], dtype=float)
    box = getattr(gs.nurbs, f"gsTensorBSpline{dim}")(tensor_basis([0, 0, 1, 1], 1), corners)
    function = gs.core.gsFunctionExpr(solution.replace("**", "^"), dim)
    start = perf_counter()
    gs.utils.gsH1Projection.project(basis, box, function)
    return (perf_counter() - start) / basis.size() * 1e6, basis.size()
