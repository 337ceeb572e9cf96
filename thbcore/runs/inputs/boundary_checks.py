"""Checks of a problem's boundary conditions, made before any work.

They sample the data on the boundary faces of the map's own elements, so they need no first mesh.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import Name
from thbcore.galerkin.sampling.face_probe import FaceProbe
from thbcore.galerkin.sampling.face_sets import FaceSet, on_sides
from thbcore.galerkin.sampling.faces import by_expressions, flux_conditions
from thbcore.galerkin.sampling.floating import balanced
from thbcore.galerkin.sampling.scheme import Scheme, presplit, survey_counts
from thbcore.galerkin.sampling.traces import traces
from thbcore.splines.geometry.frames import Frame
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError


@lru_cache(maxsize=16)
def check_boundary_data(problem: Problem) -> None:
    """Refuse boundary data that are not finite, contradict the solution, or do not balance."""
    for one in problem.by_component:
        _check_component(one)
    if not problem.data.own_equation:
        balanced(problem)


def _check_component(problem: Problem) -> None:
    """Refuse the boundary data of one component that are not finite or contradict the solution."""
    mesh, typical = problem.geometry.mesh, problem.typical
    scheme = Scheme((6 if mesh.dim < 5 else 2,) * mesh.dim, False, "points")

    def surveyed(sides: tuple[int, ...]) -> Iterator[tuple[Problem, FaceSet, Frame]]:
        """Yield groups of faces on these sides: the problem there, the faces, and their map."""
        for faces in on_sides(mesh, sides):
            for variant, where in by_expressions(problem, faces):
                chart = problem.geometry.chart(mesh, where.elements)
                whole = where.whole(scheme.rule(where.normal))
                pieces = presplit(whole, survey_counts(chart.shares, whole.rule))
                yield variant, where, chart.at(pieces)

    def compare(key: str, frame: Frame, values: list[Floats], scale: float) -> None:
        """Refuse given values, `values[0]`, that differ from the solution's, `values[-1]`."""
        if np.any(wrong := abs(values[0] - values[-1]) > 1e-5 * (scale + abs(values[-1]))):
            raise InputError(f"problem.{key}: it contradicts the solution at {frame.place(wrong)}")

    for variant, where, frame in surveyed(problem.dirichlet_sides):
        side = where.normal, where.side[frame.pieces.owner]
        seen = traces(variant, frame, *side, "points", "dirichlet", "solution")
        known = [seen.dirichlet, *seen.solution[problem.component :][:1]]
        compare("dirichlet", frame, known, typical["solution"])
    # A user's equation may have other fluxes, and other conditions for a unique solution.
    if problem.data.own_equation:
        return
    for key, (sides, (*operator, given)) in flux_conditions(problem).items():
        for variant, where, frame in surveyed(sides):
            stated: list[Name] = [name for name in (given, "solution_flux") if variant.has(name)]
            probes = (FaceProbe(variant, where, scheme, (*operator, name)) for name in stated)
            fluxes = [probe(frame).data[0] for probe in probes]
            scale = typical["solution_flux"]
            if fluxes[0].robin is not None:
                scale += typical["solution"] * abs(fluxes[0].robin / fluxes[0].area).mean()
            compare(f"{key}.flux", frame, [d.given / d.area for d in fluxes], scale)
