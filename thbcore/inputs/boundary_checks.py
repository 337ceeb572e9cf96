"""Checks of a problem's boundary conditions, made before any work.

They sample the data on the boundary faces of the map's own elements, so they need no first mesh.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from thbcore.geometry.maps import Frame
from thbcore.problem.data import Name
from thbcore.problem.problem import Problem
from thbcore.quadrature.samples import Samples
from thbcore.sampling.elements import sample_elements
from thbcore.sampling.face_sets import FaceSet, on_sides
from thbcore.sampling.faces import FaceProbe, by_expressions, conditions, flux_faces, traces
from thbcore.sampling.scheme import Scheme, presplit, survey_counts
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import InputError


@lru_cache(maxsize=16)
def check_boundary_data(problem: Problem) -> None:
    """Refuse boundary data that are not finite, contradict the solution, or leave it non-unique."""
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
        known = [v for v in (seen.dirichlet, seen.solution) if v is not None]
        compare("dirichlet", frame, known, typical["solution"])
    # A user's equation may have other fluxes, and other conditions for a unique solution.
    if problem.data.own_equation:
        return
    for key, sides, operator, given in conditions(problem):
        stated: list[Name] = [name for name in (given, "gradient") if problem.has(name)]
        for variant, where, frame in surveyed(sides):
            fluxes = [FaceProbe(variant, where, scheme, (*operator, n))(frame).data for n in stated]
            scale = typical["gradient"] * typical["diffusion"]
            if fluxes[0].robin is not None:
                scale += typical["solution"] * abs(fluxes[0].robin / fluxes[0].area).mean()
            compare(f"{key}.flux", frame, [d.given / d.area for d in fluxes], scale)
    if floating := _floating_parts(problem):
        whole = not mesh.gluing.pieces.any()
        raise InputError(
            f"problem.{'robin' if problem.robin_sides else 'neumann'}.sides: with no Dirichlet side"
            + f" on the piece of patch {min(floating) + 1}" * (not whole)
            + ", the solution is not unique unless the reaction or the Robin coefficient is "
            "positive somewhere"
        )


def _floating_parts(problem: Problem) -> set[int]:
    """The connected parts of the domain on which the solution is not unique.

    Such a part has no Dirichlet side, and the reaction c and the Robin coefficient α are nowhere
    positive on it.
    """
    mesh = problem.geometry.mesh
    scheme, part_of_patch = Scheme.of(mesh.degree, "auto"), mesh.gluing.pieces
    dirichlet_patches = np.array(problem.dirichlet_sides, dtype=np.int64) // (2 * mesh.dim)
    floating = set(part_of_patch.tolist()) - set(part_of_patch[dirichlet_patches].tolist())
    if not floating:
        return floating
    weights: list[tuple[Ints, Samples[Any], Floats | None]]
    weights = [
        (f.where.elements, f.samples, f.samples.data.robin)
        for f in flux_faces(problem, mesh, scheme)
    ]
    for elements, samples in sample_elements(problem, mesh, np.arange(len(mesh)), scheme, ()):
        weights += [
            (elements, samples, c) for c, trial, _ in samples.data.energy_terms() if not trial
        ]
    for elements, samples, weight in weights:
        if weight is not None:
            positive = elements[samples.pieces.owner[weight.max(axis=0) > 0]]
            floating -= set(part_of_patch[mesh.patch_index[positive]].tolist())
    return floating
