"""Where a user's form is integrated: batches of elements, or of faces."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.statement import SideNames
from thbcore.galerkin.problem.problem import Problem, problem_of
from thbcore.galerkin.sampling.face_sets import FaceSet, inner_faces, with_area
from thbcore.galerkin.sampling.faces import by_expressions
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.maps import Chart
from thbcore.splines.geometry.patch import named_sides, names_of_sides
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces, Rule
from thbcore.support.arrays import Ints
from thbcore.support.errors import InputError, at, excerpt

PLACES = ("elements", "inner faces", "boundary", "dirichlet", "neumann", "robin")
_CONDITION_OF = {
    "dirichlet": "dirichlet",
    "flux": "neumann",
    "robin": "robin",
    "robin_flux": "robin",
}


@dataclass(frozen=True)
class Region:
    """Some elements, or some faces of one direction and one kind.

    Attributes:
        problem: the problem, with its boundary data as they read on these faces. With several
            components each of these data is a list, with None where a component has no such data.
        elements: the elements; for faces, the finer element of each.
        conditions: on the boundary, "dirichlet", "neumann" or "robin" for each component.
        swapped: on inner faces, whether a form is to see them from the neighbours.
    """

    problem: Problem
    mesh: Mesh
    elements: Ints
    faces: FaceSet | None = None
    conditions: tuple[str, ...] = ()
    swapped: bool = False

    def __getitem__(self, places: Ints) -> "Region":
        faces = None if self.faces is None else self.faces[places]
        return replace(self, elements=self.elements[places], faces=faces)

    @property
    def normal(self) -> int | None:
        """The direction of the elements' coordinates that is fixed on the faces."""
        return None if self.faces is None else self.faces.normal

    @property
    def neighbors(self) -> Ints | None:
        """On inner faces, the element on the other side of each."""
        return None if self.faces is None else self.faces.neighbors

    def whole(self, rule: Rule) -> Pieces:
        """One piece for each element or face."""
        if self.faces is None:
            return Pieces.whole(rule, len(self.elements))
        return self.faces.whole(rule)

    @cached_property
    def _chart(self) -> Chart:
        return self.problem.geometry.chart(self.mesh, self.elements)

    def frame(self, pieces: Pieces) -> Frame:
        """The map with its first and second derivatives, at the points of some pieces."""
        return self._chart.at(pieces, hessian=True)


def _side_numbers(problem: Problem, names: SideNames, sides: Any) -> set[int]:
    """The numbers from 0 of sides that are given as in a case."""
    domain, numbers = problem.data.domain, set()
    patches, count = len(domain.patches), 2 * problem.dim
    for side in sides if isinstance(sides, list | tuple | np.ndarray) else [sides]:
        if isinstance(side, str):
            with at("sides"):
                numbers |= set(map(domain.number, named_sides(names_of_sides(domain, names), side)))
            continue
        pair = np.ravel([1, side] if np.ndim(side) == 0 and patches == 1 else side)
        valid = pair.shape == (2,) and pair.dtype.kind in "iu"
        if not (valid and 1 <= pair[0] <= patches and 1 <= pair[1] <= count):
            kind = f"[patch, side] with {patches} patches" if patches > 1 else "a number"
            raise InputError(
                f"sides: each is {kind} and sides from 1 to {count}, not {excerpt(side)}"
            )
        numbers.add(domain.number((int(pair[0]), int(pair[1]))))
    if inner := numbers.difference(problem.dirichlet_sides, problem.flux_sides):
        raise InputError(f"sides: {domain.words(min(inner))} is no part of the boundary")
    return numbers


def _by_expressions(
    components: list[Problem], faces: FaceSet
) -> Iterator[tuple[list[Problem], FaceSet]]:
    """Boundary faces in groups, each with every component's problem as its data read there."""
    for variant, some in by_expressions(components[0], faces):
        groups = _by_expressions(components[1:], some) if components[1:] else [([], some)]
        yield from (([variant, *others], part) for others, part in groups)


def _joined(variants: list[Problem], conditions: tuple[str, ...]) -> Problem:
    """One problem with the boundary data of all components, each under its own condition."""
    if len(variants) == 1:
        return variants[0]
    pairs = list(zip(variants, conditions, strict=True))
    data: dict[str, Any] = {
        name: [getattr(one.expressions, name) if own == kind else None for one, own in pairs]
        for name, kind in _CONDITION_OF.items()
    }
    return variants[0].with_expressions(replace(variants[0].expressions, **data))


def regions(case: Case, mesh: Mesh, on: str | None, sides: Any) -> Iterator[Region]:
    """The regions that the arguments `on` and `sides` of `assemble` and `integrate` name."""
    problem = problem_of(case.problem)
    on = on if on is not None else "elements" if sides is None else "boundary"
    if on not in PLACES:
        raise InputError(f"on: choose from {', '.join(map(repr, PLACES))}, not {excerpt(on)}")
    if sides is not None and on in PLACES[:2]:
        raise InputError(f"sides: they pick a part of the boundary, and not of the {on}")
    if on == "elements":
        yield Region(problem, mesh, np.arange(len(mesh)))
    if on == "inner faces":
        yield from (Region(problem, mesh, faces.elements, faces) for faces in inner_faces(mesh))
    wanted = None if sides is None else _side_numbers(problem, case.problem.side_names, sides)
    if on in PLACES[:2]:
        return
    kinds: dict[int, tuple[str, ...]] = {}  # of each side, by component
    for one in problem.by_component:
        by_kind = one.dirichlet_sides, one.neumann_sides, one.robin_sides
        for kind, numbers in zip(PLACES[3:], by_kind, strict=True):
            for n in numbers if wanted is None else wanted.intersection(numbers):
                kinds[n] = (*kinds.get(n, ()), kind)
    for conditions in sorted(set(kinds.values())):
        chosen = tuple(sorted(n for n in kinds if kinds[n] == conditions))
        for faces in with_area(problem, mesh, chosen) if on in ("boundary", *conditions) else ():
            for variants, part in _by_expressions(problem.by_component, faces):
                yield Region(_joined(variants, conditions), mesh, part.elements, part, conditions)
