"""The processor time to an error for f = 1: ours, and that of adaptive finite elements.

Both mark by Dörfler's rule with θ = 0.7, on one thread. The error follows from the energy, so it
costs nothing. Setting up the problem is timed, but not imports, the loading of kernels, or the
checks of the domain, which a process makes once.
"""

from collections.abc import Iterator
from itertools import count
from time import process_time

import numpy as np
from timing import Table

import thbcore

ENERGY = {"lshape": 0.2140758026865, "fichera": 0.3979686}  # the second is extrapolated
THETA, ROUNDS = 0.7, 3
TARGETS = [("lshape", p, e) for p in (2, 3, 4) for e in (1e-3, 1e-4 if p == 2 else 1e-5)]
TARGETS += [("fichera", 2, 7e-3)]
_SOURCES = count(1)  # each turn scales f anew, or it would find the last turn's problem set up

Steps = Iterator[tuple[int, float]]
"""The unknowns and the energy of each iterate."""


def our_steps(domain: str, degree: int, lookahead: int) -> Steps:
    source = next(_SOURCES)
    case = thbcore.make_case(
        problem={"geometry": domain, "source": source},
        degree=degree,
        elements=2 if domain == "fichera" else 4,
        theta=THETA,
        lookahead=lookahead,
        stop={"max_dofs": 10**6},
    )
    for found in thbcore.adapt(case):
        yield found.solution.dofs, found.solution.energy / source**2


def _marks(squares: np.ndarray) -> np.ndarray:
    """A flag for each element that Dörfler's rule takes."""
    order, marked = np.argsort(-squares), np.zeros(len(squares), dtype=bool)
    taken = np.searchsorted(squares[order].cumsum(), THETA**2 * squares.sum()) + 1
    marked[order[:taken]] = True
    return marked


def _flux_gaps(solution: object, mesh: object, degree: int) -> np.ndarray:
    """The squared indicators from an averaged flux."""
    import ngsolve as ng

    flux = ng.GridFunction(ng.HDiv(mesh, order=max(degree - 1, 1)))
    flux.Set(ng.grad(solution))
    gap = ng.grad(solution) - flux
    return ng.Integrate(gap * gap, mesh, order=2 * degree, element_wise=True).NumPy().copy()


def ngsolve_steps(degree: int, bisect_once: bool) -> Steps:
    """NGSolve on the L, with static condensation and sparse Cholesky."""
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
        squares = _flux_gaps(solution, mesh, degree)
        yield space.FreeDofs().NumSet(), ng.InnerProduct(load, x)
        mesh.ngmesh.Elements2D().NumPy()["refine"] = _marks(squares)
        mesh.Refine(onlyonce=bisect_once)


def ngsolve_solid_steps() -> Steps:
    """NGSolve on Fichera's domain. Cubics with Jacobi's preconditioner were its fastest choice."""
    import ngsolve as ng
    from netgen.occ import Box, OCCGeometry, Pnt

    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level = 0
    solid = Box(Pnt(-1, -1, -1), Pnt(1, 1, 1)) - Box(Pnt(0, 0, 0), Pnt(1, 1, 1))
    solid.faces.name = "wall"
    mesh = ng.Mesh(OCCGeometry(solid).GenerateMesh(maxh=0.7))
    while True:
        space = ng.H1(mesh, order=3, dirichlet="wall")
        u, v = space.TnT()
        form = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True)
        jacobi = ng.Preconditioner(form, "local")
        form.Assemble()
        load, solution = ng.LinearForm(v * ng.dx).Assemble().vec, ng.GridFunction(space)
        inverse = ng.CGSolver(form.mat, jacobi.mat, tol=1e-6, maxiter=2000, printrates=False)
        solution.vec.data = inverse * load
        squares = _flux_gaps(solution, mesh, 3)
        yield space.FreeDofs().NumSet(), ng.InnerProduct(load, solution.vec)
        mesh.ngmesh.Elements3D().NumPy()["refine"] = _marks(squares)
        mesh.ngmesh.Elements2D().NumPy()["refine"] = 0
        mesh.Refine()


def seconds_to(domain: str, error: float, steps: Steps) -> tuple[float, int]:
    """The time until an iterate has at most this error, and its unknowns."""
    start = process_time()
    dofs = next(dofs for dofs, energy in steps if ENERGY[domain] - energy <= error**2)
    return process_time() - start, dofs


def elements(_: object) -> Table:
    """The best of five turns each. On the L, NGSolve takes the better of its ways to refine."""
    ours = ["unknowns", "seconds", "÷ NGSolve"]
    loops = ["NGSolve: unknowns", "seconds", f"Paper's loop: {ours[0]}", *ours[1:]]
    yield ["domain", "p", "error", *loops, f"Look-ahead: {ours[0]}", *ours[1:]]
    for domain, degree, error in TARGETS:
        turns = []
        for _ in range(5):
            on_l = [ngsolve_steps(degree, once) for once in (True, False)]
            theirs = on_l if domain == "lshape" else [ngsolve_solid_steps()]
            times = [min(seconds_to(domain, error, steps) for steps in theirs)]
            times += [seconds_to(domain, error, our_steps(domain, degree, n)) for n in (1, ROUNDS)]
            turns.append(times)
        other, *loops = (min(times) for times in zip(*turns, strict=True))
        cells = [cell for time, dofs in loops for cell in (dofs, time, time / other[0])]
        yield [domain, degree, f"{error:.0e}", *other[::-1], *cells]


def _curve(name: str, dim: int, lookahead: int, dofs: int) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the unknowns and of the error, or of the estimator if that is unknown."""
    keys = {"dim": dim, "elements": 2 if name == "fichera" else 4, "stop": {"max_dofs": dofs}}
    case = thbcore.make_case(problem=name, theta=THETA, lookahead=lookahead, **keys)
    norm = "error" if case.problem.solution else "estimator"
    return np.log([(it.solution.dofs, getattr(it, norm)) for it in thbcore.adapt(case)]).T


def lookahead(_: object) -> Table:
    """The unknowns of look-ahead over those of the paper's loop at the same error, for p = 2."""
    yield ["problem", "d", "solves ÷ paper's", "unknowns ÷ paper's: worst from 500 on", "last"]
    plane = "sine peak layer corner edge lshape ring constant_load slit kellogg"
    for dim, names in {2: plane, 3: "sine peak layer corner edge ring fichera"}.items():
        for name in names.split():
            dofs, errors = _curve(name, dim, 1, 15_000)
            ours, found = _curve(name, dim, ROUNDS, 12_000)
            needed = np.interp(-found, -np.fmin.accumulate(errors), dofs, right=np.nan)
            ratios = np.exp(ours - needed)[(ours > np.log(500)) & np.isfinite(needed)]
            solves = len(ours) / (1 + np.interp(ours[-1], dofs, np.arange(len(dofs))))
            yield [name, dim, solves, ratios.max(), ratios[-1]]
