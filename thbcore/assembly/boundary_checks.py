"""What is refused in the boundary conditions of a problem, before any work."""

from functools import lru_cache
from itertools import chain

import numpy as np

from thbcore.assembly.elements import sample_elements
from thbcore.assembly.face_sets import FaceSet, on_sides
from thbcore.assembly.faces import Prober, conditions, flux_faces, traces
from thbcore.assembly.sampling import Scheme, presplit, survey_counts
from thbcore.geometry.maps import Frame
from thbcore.problem.data import Name
from thbcore.problem.problem import Problem
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError


@lru_cache(maxsize=16)
def check_boundary_data(problem: Problem) -> None:
    """Refuse boundary data that are not finite, contradict the solution, or leave it open."""
    mesh, typical = problem.geometry.mesh, problem.typical
    scheme = Scheme((6 if mesh.dim < 5 else 2,) * mesh.dim, False, "points")

    def surveyed(sides: tuple[int, ...]) -> list[tuple[FaceSet, Frame]]:
        frames = []
        for where in on_sides(mesh, sides):
            chart, whole = (
                problem.geometry.chart(mesh, where.elements),
                where.whole(scheme.rule(where.normal)),
            )
            frames.append(
                (where, chart.at(presplit(whole, survey_counts(mesh, chart.widths, whole.rule))))
            )
        return frames

    def compare(key: str, frame: Frame, values: list[Floats], scale: float) -> None:
        if np.any(wrong := abs(values[0] - values[-1]) > 1e-5 * (scale + abs(values[-1]))):
            raise InputError(f"problem.{key}: it contradicts the solution at {frame.place(wrong)}")

    for where, frame in surveyed(problem.dirichlet_sides):
        side = where.normal, where.side[frame.pieces.owner]
        seen = traces(problem, frame, *side, "points", "dirichlet", "solution")
        compare(
            "dirichlet",
            frame,
            [v for v in (seen.dirichlet, seen.solution) if v is not None],
            typical["solution"],
        )
    for key, sides, operator, given in conditions(problem):
        stated: list[Name] = [name for name in (given, "gradient") if problem.has(name)]
        for where, frame in surveyed(sides):
            found = [Prober(problem, where, scheme, (*operator, n))(frame).data for n in stated]
            scale = typical["gradient"] * typical["diffusion"]
            if found[0].robin is not None:
                scale += typical["solution"] * abs(found[0].robin / found[0].area).mean()
            compare(f"{key}.flux", frame, [d.given / d.area for d in found], scale)
    if not (problem.dirichlet_sides or _is_anchored(problem)):
        raise InputError(
            f"problem.{'robin' if problem.robin_sides else 'neumann'}.sides: with no Dirichlet "
            "side, the solution is not unique unless the reaction or the Robin coefficient is "
            "positive somewhere"
        )


def _is_anchored(problem: Problem) -> bool:
    """Whether c or α is positive somewhere."""
    mesh = problem.geometry.mesh
    scheme = Scheme.of(mesh.degree, "auto")
    on_faces = (f.samples.data.robin for f in flux_faces(problem, mesh, scheme))
    parts = sample_elements(problem, mesh, np.arange(len(mesh)), scheme, ())
    inside = (c for _, samples in parts for c, trial, _ in samples.data.form() if not trial)
    return any(c is not None and c.max() > 0 for c in chain(on_faces, inside))
