"""The search for *flaws*: ways in which a problem breaks the hypotheses of the theory.

A flaw, such as a solution that jumps or a source that is not in L², often means that the problem is
not what its author thinks. All are looked for before anything is solved.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np

from thbcore.expressions.graph import ZERO, Node
from thbcore.galerkin.hypotheses.extremes import (
    find_divergence,
    find_negative,
    find_singular,
    find_unbounded,
)
from thbcore.galerkin.hypotheses.jumps import (
    Jump,
    boundary_jump,
    corner_jump,
    inner_jump,
    interface_jump,
)
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import mean_block
from thbcore.splines.geometry.interfaces import domain_notes
from thbcore.splines.geometry.map_checks import find_seams
from thbcore.splines.geometry.maps import Frame
from thbcore.support import pointwise
from thbcore.support.arrays import Floats

Found = TypeVar("Found")


@dataclass(frozen=True)
class Flaws:
    """The flaws of a problem. Each field tells where one was found, or is None or empty."""

    degenerate: str | None  # the map is not bi-Lipschitz
    seams: list[str]  # warnings on the domain, such as sides that coincide but are not glued
    diffusion_jump: Jump | None
    solution_jump: Jump | None
    flux_jump: Jump | None
    dirichlet_jump: Jump | None
    infinite_energy: str | None  # the energy of the solution diverges
    infinite_source: str | None  # the L² norm of f diverges
    negative_energy: str | None  # c or α is negative
    singular_diffusion: str | None  # A has an eigenvalue 0, or an infinite one
    unbounded: str | None  # b or c has a pole

    @property
    def false_solution(self) -> bool:
        """Whether the `solution` does not solve the problem that is derived from it."""
        return bool(self.solution_jump or self.flux_jump or self.infinite_energy)


@lru_cache(maxsize=16)
def flaws_of(problem: Problem) -> Flaws:
    """The hypotheses that a problem breaks, each with a place. The result is cached."""
    geometry, data, typical = problem.geometry, problem.expressions, problem.typical
    irregularities = problem.irregularities("diffusion", "source")

    def energy(frame: Frame) -> Floats:
        values = problem.evaluate(frame, "diffusion", "gradient", strictness="none")
        gradient = problem.without_noise(frame, values, ["gradient"])[0].gradient
        return pointwise.dot(pointwise.times(values.diffusion, gradient), gradient)

    def source(frame: Frame) -> Floats:
        values = problem.evaluate(frame, "source", strictness="none")
        f = problem.without_noise(frame, values, ["source"])[0].source
        return np.asarray(pointwise.dot(f, f))

    def jump(nodes: Sequence[Node], size: float, flux: bool = False) -> Jump | None:
        found = inner_jump(geometry, irregularities, nodes, size, flux)
        return found or interface_jump(geometry, nodes, size, flux)

    solution_jump = flux_jump = dirichlet_jump = infinite_energy = None
    if problem.exact:
        flux = typical["diffusion"] * typical["gradient"]
        solution_jump = jump(data.solution, typical["solution"])
        flux_jump = _first(jump(row, flux, flux=True) for row in data.solution_flux())
        infinite_energy = find_divergence(geometry, irregularities, energy)
    else:
        dirichlet_jump = _first(map(_dirichlet_jump, problem.by_component))
    return Flaws(
        problem.degenerate,
        find_seams(geometry) + domain_notes(problem.data.domain, geometry.mesh.gluing),
        inner_jump(geometry, problem.irregularities("diffusion"), data.nodes("diffusion"), 0.0),
        solution_jump,
        flux_jump,
        dirichlet_jump,
        infinite_energy,
        find_divergence(geometry, irregularities, source),
        _first(
            find_negative(geometry, data.rate(i, i)) or negative_on_sides(one, [])
            for i, one in enumerate(problem.by_component)
        ),
        find_singular(geometry, mean_block(data.diffusion, problem.dim)),
        find_unbounded(geometry, data.nodes("convection", "reaction")),
    )


def _first(findings: Iterable[Found | None]) -> Found | None:
    """The first of some findings that is not None."""
    return next(filter(None, findings), None)


def _dirichlet_jump(problem: Problem) -> Jump | None:
    """Where the Dirichlet data of one component jump."""
    if not (sides := problem.dirichlet_sides):
        return None
    geometry, given = problem.geometry, problem.boundary_data["dirichlet"]
    return boundary_jump(geometry, given, sides) or corner_jump(geometry, given, sides)


def negative_on_sides(problem: Problem, flow: list[Node]) -> str | None:
    """A place on a Neumann or Robin side where α + flow · n is negative."""
    for sides in (problem.robin_sides, problem.neumann_sides if flow else ()):
        for variant, elements, whole in problem.on_sides(sides):
            alpha = variant.expressions.robin if sides is problem.robin_sides else ZERO
            if place := find_negative(problem.geometry, alpha, (elements, whole), flow):
                return place
    return None
