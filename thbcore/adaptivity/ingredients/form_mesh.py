"""The mesh on which a form is sampled: the overlay of the user's mesh with those of its splines.

On each element of the overlay every spline is one polynomial. So is every B-spline of the user's
mesh, and the form is applied to these directly. To assemble it on the overlay's own B-splines and
sum these up would cost digits, since their derivatives grow with the level and then cancel.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import mesh_of
from thbcore.adaptivity.ingredients.regions import Region
from thbcore.adaptivity.ingredients.transfer import prolong
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.sampling.scheme import BATCH_POINTS
from thbcore.splines import tensor
from thbcore.splines.coarsening import overlay
from thbcore.splines.geometry.maps import Geometry
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces, Rule
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints, batches


def volumes_of(geometry: Geometry, mesh: Mesh, elements: Ints, rule: Rule) -> Floats:
    """The physical volumes of some elements, by a quadrature rule."""
    volumes = []
    for batch in batches(len(elements), BATCH_POINTS // len(rule.product) + 1):
        pieces = Pieces.whole(rule, batch.stop - batch.start)
        volumes.append(pieces.integral(geometry.chart(mesh, elements[batch]).at(pieces).abs_det))
    return np.concatenate(volumes)


def _restrictions(degree: int, low: Floats, width: Floats) -> Floats:
    """[intervals, j, i] the orthonormal Legendre polynomial j of (0, 1) in those of some intervals.

    Coefficient i is of the size width^i. The three-term recurrence finds it with all its digits.
    """
    n = np.arange(1, degree + 1)
    steps = n / np.sqrt(4 * n**2 - 1)
    times_x = np.diag(steps, 1) + np.diag(steps, -1)  # multiplies by x on (-1, 1)
    centre, rows = (2 * low + width - 1)[:, None], np.zeros((degree + 1, len(low), degree + 1))
    rows[0, :, 0] = 1
    for j in range(degree):
        product = centre * rows[j] + width[:, None] * (rows[j] @ times_x)
        rows[j + 1] = (product - steps[j - 1] * rows[j - 1] if j else product) / steps[j]
    return rows.swapaxes(0, 1)


@dataclass(frozen=True)
class FormMesh:
    """The mesh that a user has `given`, and the refinement of it on which a form is `sampled`."""

    given: Mesh
    sampled: Mesh

    @classmethod
    def of(cls, case: Case, mesh: Mesh, splines: Iterable[Spline]) -> "FormMesh":
        """A mesh of a case, with its overlay with the meshes of splines of any degree."""
        sampled = mesh
        for spline in splines:
            other = spline.mesh
            other = other if other.knots == mesh.knots else mesh_of(case, other.refined)
            if (sampled.ancestors(other) < 0).any():
                sampled = overlay(sampled, other)
        return cls(mesh, sampled)

    @property
    def is_split(self) -> bool:
        """Whether the sampled mesh is finer than the given one anywhere."""
        return self.sampled is not self.given

    @cached_property
    def owners(self) -> Ints:
        """For each sampled element, the given one that holds it."""
        return self.sampled.ancestors(self.given)

    def _ratios(self, elements: Ints) -> Ints:
        """For some sampled elements, the width of their owners over their own."""
        depth = self.sampled.level[elements] - self.given.level[self.owners[elements]]
        return self.given.split**depth

    def prolonged(self, spline: Spline) -> Spline:
        """A spline of any degree, written on the sampled elements."""
        if np.array_equal(spline.mesh.refined, self.sampled.refined):
            return spline
        return prolong(spline, Space(mesh_of(spline.case, self.sampled.refined)))

    def on_owners(self, elements: Ints, moments: Floats) -> Floats:
        """Integrals [Π(p + 1), elements] against the Legendre polynomials of the owners.

        Args:
            moments: the same against those of some sampled elements themselves.
        """
        if not self.is_split:
            return moments
        distinct, which = np.unique(elements, return_inverse=True)
        ratio, index = self._ratios(distinct), self.sampled.index[distinct]
        factors = [
            (_restrictions(p, index[:, k] % ratio / ratio, 1 / ratio), which)
            for k, p in enumerate(self.given.degree)
        ]
        return tensor.apply(factors, moments)

    def parts(self, region: Region) -> Iterator[Region]:
        """A region of the sampled mesh, without the faces that lie inside a given element.

        Faces are `swapped` if their neighbour has the finer owner.
        """
        faces = region.faces
        if not self.is_split or faces is None or faces.neighbors is None:
            yield region
            return
        end = self.sampled.index[faces.elements, faces.normal] + faces.side
        is_given = end % self._ratios(faces.elements) == 0
        own, other = (self.given.level[self.owners[e]] for e in (faces.elements, faces.neighbors))
        for swapped in (False, True):
            if len(places := np.flatnonzero(is_given & ((own < other) == swapped))):
                yield replace(region[places], swapped=swapped)
