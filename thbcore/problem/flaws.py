"""The ways in which a problem may not be what its author thinks. They are found before any work."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from thbcore.geometry.checks import find_seams
from thbcore.geometry.maps import Frame
from thbcore.problem.divergence import find_divergence
from thbcore.problem.jumps import Jump, boundary_jump, inner_jump
from thbcore.support import pointwise
from thbcore.support.arrays import Floats

if TYPE_CHECKING:
    from thbcore.problem.problem import Problem


@dataclass(frozen=True)
class Flaws:
    """Each is None, or tells the place."""

    degenerate: str | None  # the map is not bi-Lipschitz
    seams: list[str]
    diffusion_jump: Jump | None
    solution_jump: Jump | None
    flux_jump: Jump | None
    dirichlet_jump: Jump | None
    infinite_energy: str | None  # of the solution
    infinite_source: str | None  # its norm in L²

    @property
    def false_solution(self) -> bool:
        """Whether the `solution` does not solve the problem that is derived from it."""
        return bool(self.solution_jump or self.flux_jump or self.infinite_energy)

    def notes(self) -> list[str]:
        """What a user should know before trusting a run."""
        outside, other = "the run is outside the theorem", "the iterates do not tend to it"
        notes = []
        if self.degenerate:
            notes.append(
                f"the map is degenerate at {self.degenerate}: it is not bi-Lipschitz, so {outside}"
            )
        if jump := self.solution_jump:
            notes.append(
                f"the solution jumps near {jump.place}, at a switch or a branch cut: it is not in "
                f"H¹, and {other}"
            )
        elif place := self.infinite_energy:
            notes.append(
                f"the solution is not in H¹: its energy diverges near {place}, and {other}"
            )
        elif jump := self.flux_jump:
            notes.append(
                f"the solution's flux jumps near {jump.place}: the source that is derived "
                f"from it misses the jump, so {other}"
            )
        if place := self.infinite_source:
            notes.append(f"f is not in L²: the integral of its square diverges near {place}")
        if jump := self.dirichlet_jump:
            notes.append(
                f"the Dirichlet data jump at {jump.place}: the solution is not in H¹, so its "
                "energy is infinite and no error can be given"
            )
        if jump := self.diffusion_jump:
            notes.append(
                f"the diffusion jumps near {jump.place}: the estimator sees the flux across the "
                f"jump only where the first mesh has a C⁰ face there; elsewhere {outside}"
            )
        return notes + self.seams


def find_flaws(problem: "Problem") -> Flaws:
    """Look a problem over."""
    geometry, data, typical = problem.geometry, problem.expressions, problem.typical
    hazards = problem.hazards("diffusion", "source")

    def energy(frame: Frame) -> Floats:
        values = problem.evaluate(frame, "diffusion", "gradient", strictness="none")
        gradient = problem.without_noise(frame, values, "gradient")[0].gradient
        return pointwise.dot(pointwise.times(values.diffusion, gradient), gradient)

    def source(frame: Frame) -> Floats:
        values = problem.evaluate(frame, "source", strictness="none")
        return np.square(problem.without_noise(frame, values, "source")[0].source)

    diffusion = data.nodes("diffusion")
    solution_jump = flux_jump = dirichlet_jump = infinite_energy = None
    if problem.exact:
        flux = typical["diffusion"] * typical["gradient"]
        solution_jump = inner_jump(geometry, hazards, [data.solution], typical["solution"])
        flux_jump = inner_jump(geometry, hazards, data.solution_flux(), flux, flux=True)
        infinite_energy = find_divergence(geometry, hazards, energy)
    else:
        on_sides = problem.hazards("dirichlet")
        dirichlet_jump = boundary_jump(geometry, on_sides, data.dirichlet, problem.dirichlet_sides)
    return Flaws(
        problem.degenerate,
        find_seams(geometry),
        inner_jump(geometry, problem.hazards("diffusion"), diffusion, 0.0),
        solution_jump,
        flux_jump,
        dirichlet_jump,
        infinite_energy,
        find_divergence(geometry, hazards, source),
    )
