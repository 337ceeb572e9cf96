"""The processor time to an error for f = 1 on the L: ours, and that of adaptive finite elements.

Both mark by Dörfler's rule with θ = 0.7, on one thread. The error follows from the energy, so it
costs nothing. Imports and the loading of kernels are not timed.
"""

from collections.abc import Iterator
from time import process_time

import numpy as np
from timing import Table

import thbcore

ENERGY = 0.2140758026865
THETA = 0.7

Steps = Iterator[tuple[int, float]]
"""The unknowns and the energy of each iterate."""


def our_steps(degree: int) -> Steps:
    problem = {"geometry": "lshape", "source": 1}
    case = thbcore.make_case(problem=problem, degree=degree, theta=THETA, stop={"max_dofs": 10**6})
    return ((found.solution.dofs, found.solution.energy) for found in thbcore.adapt(case))


def ngsolve_steps(degree: int, bisect_once: bool) -> Steps:
    """NGSolve with an averaged flux as the estimator, static condensation and sparse Cholesky."""
    import ngsolve as ng
    from netgen.geom2d import SplineGeometry

    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level = 0
    outline, condense = SplineGeometry(), degree > 2
    points = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]
    corners = [outline.AppendPoint(*point) for point in points]
    for n in range(6):
        outline.Append(["line", corners[n - 1], corners[n]], bc="wall")
    mesh = ng.Mesh(outline.GenerateMesh(maxh=0.5))
    while True:
        space = ng.H1(mesh, order=degree, dirichlet="wall")
        u, v = space.TnT()
        integrand = ng.grad(u) * ng.grad(v) * ng.dx
        form = ng.BilinearForm(integrand, symmetric=True, condense=condense).Assemble()
        load, solution = ng.LinearForm(v * ng.dx).Assemble().vec, ng.GridFunction(space)
        right, x = load.CreateVector(), solution.vec
        right.data = load + form.harmonic_extension_trans * load if condense else load
        x.data = form.mat.Inverse(space.FreeDofs(condense), inverse="sparsecholesky") * right
        if condense:
            x.data += form.harmonic_extension * x
            x.data += form.inner_solve * load
        flux = ng.GridFunction(ng.HDiv(mesh, order=max(degree - 1, 1)))
        flux.Set(ng.grad(solution))
        gap = ng.grad(solution) - flux
        squares = ng.Integrate(gap * gap, mesh, order=2 * degree, element_wise=True).NumPy().copy()
        yield space.FreeDofs().NumSet(), ng.InnerProduct(load, x)
        order, marked = np.argsort(-squares), np.zeros(len(squares), dtype=bool)
        marked[order[: np.searchsorted(squares[order].cumsum(), THETA**2 * squares.sum()) + 1]] = (
            True
        )
        mesh.ngmesh.Elements2D().NumPy()["refine"] = marked
        mesh.Refine(onlyonce=bisect_once)


def seconds_to(error: float, steps: Steps) -> tuple[float, int]:
    """The time until an iterate has at most this error, and its unknowns."""
    start = process_time()
    dofs = next(dofs for dofs, energy in steps if ENERGY - energy <= error**2)
    return process_time() - start, dofs


def elements(_: object) -> Table:
    """The best of five turns each. NGSolve also takes the better of its two ways to refine."""
    yield ["p", "error", "unknowns", "seconds", "NGSolve: unknowns", "seconds", "our time ÷ its"]
    for degree, error in ((2, 1e-3), (2, 1e-4), (3, 1e-3), (3, 1e-5), (4, 1e-3), (4, 1e-5)):
        ours, theirs = [], []
        for _ in range(5):
            ours.append(seconds_to(error, our_steps(degree)))
            theirs += [seconds_to(error, ngsolve_steps(degree, once)) for once in (True, False)]
        best, other = min(ours), min(theirs)
        yield [degree, f"{error:.0e}", *best[::-1], *other[::-1], best[0] / other[0]]
