"""The samples on the faces of a mesh, of which a finer mesh takes over the unchanged sets.

A set of faces costs a few milliseconds of Python's time, however small it is. So nothing would be
gained by sampling only the new faces of a set that has changed.
"""

from collections.abc import Hashable
from dataclasses import replace

from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.sampling.faces import Faces, Request
from thbcore.galerkin.sampling.scheme import Scheme
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Ints


class FaceSamples:
    """Samples sets of faces of one mesh on request, and keeps them."""

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self._problem, self._scheme = problem, scheme
        self._kept: dict[Hashable, tuple[Request, list[Faces]]] = {}

    def __call__(self, requests: list[Request]) -> list[Faces]:
        """The samples of some sets of faces, in parts."""
        found = []
        for request in requests:
            if (key := (request.where.key, *request[1:])) not in self._kept:
                self._kept[key] = request, request.sampled(self._problem, self._scheme)
            found += self._kept[key][1]
        return found

    def take_over(self, coarser: "FaceSamples", mesh: Mesh, numbers: Ints) -> None:
        """Keep those sets of a coarser mesh of which no element has been split.

        Args:
            numbers: [elements of the coarser mesh] each one's number in `mesh`, or -1.
        """
        for request, parts in coarser._kept.values():
            where = request.where.renumbered(mesh, numbers)
            neighbors = where.elements if where.neighbors is None else where.neighbors
            if (where.elements >= 0).all() and (neighbors >= 0).all():
                moved = [replace(f, where=f.where.renumbered(mesh, numbers)) for f in parts]
                self._kept[where.key, *request[1:]] = request._replace(where=where), moved
