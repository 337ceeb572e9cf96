"""The shapes of elements as the diffusion A sees them.

In the *metric of A* a vector v has the length |A^(-1/2) v|, so that the diffusion is isotropic.
With several components, the mean of the diagonal blocks of A stands for it.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import mean_block
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.gluing import Gluing
from thbcore.splines.knots import Knots
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.support import pointwise
from thbcore.support.arrays import Floats

BATCH_POINTS = 2**16  # about how many Gauss points are evaluated at a time


def frames(problem: Problem, mesh: Mesh, points: tuple[int, ...]) -> Iterator[Frame]:
    """The map at Gauss points of all elements, in batches."""
    batches = min(len(mesh) * prod(points) // BATCH_POINTS + 1, len(mesh))
    for elements in np.array_split(np.arange(len(mesh)), batches):
        yield problem.geometry.chart(mesh, elements).at(Pieces.whole(gauss(points), len(elements)))


def stacked(matrix: pointwise.Matrix) -> Floats:
    """A matrix given as rows of entries, as one array [points or 1, pieces or 1, d, d]."""
    entries = np.broadcast_arrays(*(np.atleast_2d(entry) for row in matrix for entry in row))
    return np.stack(entries, axis=-1).reshape(*entries[0].shape, len(matrix), -1)


def diffusion(problem: Problem, frame: Frame) -> Floats:
    """The diffusion A at the points of a frame, as [points or 1, pieces or 1, d, d]."""
    values = problem.evaluate(frame, "diffusion", strictness="none")
    return stacked(mean_block(values.diffusion, problem.space_dim))


def _along_domain(problem: Problem, frame: Frame) -> tuple[Floats, Floats]:
    """A and J, each [points or 1, pieces or 1, d, d], in an orthonormal basis of the tangents."""
    matrix, jacobian = diffusion(problem, frame), stacked(frame.jacobian)
    if frame.dim == frame.space_dim:
        return matrix, jacobian
    tangents, jacobian = np.linalg.qr(jacobian)
    return tangents.mT @ matrix @ tangents, jacobian


def edges(problem: Problem, frame: Frame) -> Floats:
    """The edges of the elements in the metric of A, as columns of [points or 1, pieces, d, d].

    Up to an orthogonal factor on the left this is A^(-1/2) J, where J is the map's Jacobian.
    """
    matrix, jacobian = _along_domain(problem, frame)
    values, axes = np.linalg.eigh(matrix)
    roots = np.sqrt(np.maximum(values, 1e-30 * problem.typical["diffusion"]))
    return axes.swapaxes(-1, -2) @ jacobian / roots[..., None]


class Metric(NamedTuple):
    """How stretched the unrefined elements are, and how small the diffusion A gets."""

    aspect_ratio: float  # the largest of an element, in the metric of A
    least_diffusion: float  # the least eigenvalue of A


def metric_of(problem: Problem, mesh: Mesh) -> Metric:
    """The `Metric` of a mesh, from some points. It is the same for all meshes of a run."""
    return _metric(problem, mesh.knots, mesh.gluing)


@lru_cache(maxsize=16)
def _metric(problem: Problem, knots: tuple[Knots, ...], gluing: Gluing) -> Metric:
    mesh = Mesh(knots, gluing=gluing)
    elements = np.random.default_rng(0).permutation(len(mesh))[:1000]
    (low, high), of_map = (ends[elements] for ends in mesh.bounds()), problem.geometry.mesh
    # An element of level 0 may span several of a hierarchical map, so the map's own are taken.
    hosts, local = of_map.locate(low + 0.47 * (high - low), mesh.patch[elements])
    frame = problem.geometry.chart(of_map, hosts).at(Pieces.at(np.arange(len(hosts)), local))
    shares = (high - low) / of_map.widths(hosts)
    axes = np.linalg.svd(edges(problem, frame) * shares[:, None], compute_uv=False)
    least = np.linalg.eigvalsh(_along_domain(problem, frame)[0]).min()
    aspect_ratio = float((axes[..., 0] / (axes[..., -1] + 1e-300)).max())
    return Metric(aspect_ratio, max(float(least), 1e-30 * problem.typical["diffusion"]))
