"""A heat source circles on a plate: ∂u/∂t - Δu = f, by backward Euler steps on moving meshes."""

import numpy as np
from matplotlib.figure import Figure

import thbcore
from thbcore import dot

TORCH = "1000 exp(-1000*((x - 0.5 - 0.3 cos(20pi t))^2 + (y - 0.5 - 0.3 sin(20pi t))^2))"


def step(case, mesh, old, dt):
    """The temperature after a step from `old`, and the residual indicator of each element."""
    space = thbcore.Space(mesh)
    K = thbcore.assemble(lambda u, v, at: u * v / dt + dot(u.grad, v.grad), case, space)
    b = thbcore.assemble(lambda v, at: (at.old / dt + at.source) * v, case, space, old=old)
    U = thbcore.solve_system(case, space, K, b, start=old)

    def residual(at):
        return (at.h * (at.source + at.U.laplacian - (at.U - at.old) / dt)) ** 2

    return U, np.sqrt(thbcore.integrate(residual, case, mesh, U=U, old=old))


def evolve(source, times, tolerance):
    """Yield the temperature at each time after the first, at which it is 0."""
    case = thbcore.make_case(problem={"source": source, "define": {"t": times[0]}})
    mesh = thbcore.first_mesh(case)
    old = thbcore.quasi_interpolate(case, thbcore.Space(mesh), lambda x: 0)
    for t, dt in zip(times[1:], np.diff(times), strict=True):
        case = case.with_values(t=t)
        U, indicators = step(case, mesh, old, dt)
        while indicators.max() > tolerance:
            mesh = thbcore.refine(mesh, indicators > tolerance)
            U, indicators = step(case, mesh, old, dt)
        yield U
        mesh = thbcore.coarsen(mesh, indicators < tolerance / 10)
        old = thbcore.project(U, thbcore.Space(mesh))


if __name__ == "__main__":
    times, figure = np.linspace(0, 0.1, 41), Figure((9, 4.8), layout="constrained")
    steps = list(zip(times[1:], evolve(TORCH, times, tolerance=0.01), strict=True))
    for (top, bottom), (t, U) in zip(figure.subplots(2, 4).T, steps[9::10], strict=True):
        thbcore.draw_spline(top, U, clim=(0, 1.2))
        thbcore.draw_mesh(bottom, U.case, U.mesh)
        top.set_title(f"t = {t:g}")
        bottom.set_title(f"{U.dofs} unknowns")
    figure.savefig("moving_source.png")
