"""How stretched the elements of a mesh are, as the diffusion A sees them.

In the *metric of A* a vector v has the length |A^(-1/2) v|, so that the diffusion is isotropic. A
*bundle* is a block of stretched elements of one level, side by side, that is about as wide as it is
long in this metric.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.galerkin.problem.problem import Problem, problem_of
from thbcore.splines.geometry.maps import Frame
from thbcore.splines.gluing import Gluing
from thbcore.splines.knots import Knots
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints

BATCH_POINTS = 2**16  # about how many Gauss points are evaluated at a time
WELL_SHAPED = 4.0  # up to this stretch, the efficiency index of the residual estimator is steady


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
    return stacked(problem.evaluate(frame, "diffusion", strictness="none").diffusion)


def edges(problem: Problem, frame: Frame) -> Floats:
    """The edges of the elements in the metric of A, as columns of [points or 1, pieces, d, d].

    Up to an orthogonal factor on the left this is A^(-1/2) J, where J is the map's Jacobian.
    """
    values, axes = np.linalg.eigh(diffusion(problem, frame))
    roots = np.sqrt(np.maximum(values, 1e-30 * problem.typical["diffusion"]))
    return axes.swapaxes(-1, -2) @ stacked(frame.jacobian) / roots[..., None]


@lru_cache(maxsize=1)
def stretch(case: Case) -> float:
    """The ratio of the longest to the shortest axis in the first mesh, in the metric of A.

    Each element is first scaled to volume 1. For congruent elements and a constant A this is the
    aspect ratio. It bounds how far the efficiency index of the residual estimator can drift.
    Refinement keeps the shapes, so the first mesh suffices.
    """
    problem, longest, shortest = problem_of(case.problem), 0.0, np.inf
    for frame in frames(problem, first_mesh(case), (2,) * case.dim):
        axes = np.linalg.svd(edges(problem, frame), compute_uv=False)
        axes = axes / frame.abs_det[..., None] ** (1 / case.dim)
        longest, shortest = max(longest, axes.max()), min(shortest, axes.min())
    return float(longest / shortest)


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
    least = np.linalg.eigvalsh(diffusion(problem, frame)).min()
    return Metric(
        float((axes[..., 0] / (axes[..., -1] + 1e-300)).max()),
        max(float(least), 1e-30 * problem.typical["diffusion"]),
    )


def bundle(case: Case) -> Ints:
    """[patches, d] how many elements side by side are about as wide as one of them is long.

    Each count is the median over a patch of the first mesh, rounded down to a power of 2.
    """
    problem, mesh, parts = problem_of(case.problem), first_mesh(case), []
    for frame in frames(problem, mesh, (1,) * case.dim):
        lengths = np.linalg.norm(edges(problem, frame), axis=-2).reshape(-1, case.dim)
        parts.append(lengths.max(axis=1, keepdims=True) / lengths)
    ratios = np.concatenate(parts)
    medians = [np.median(ratios[mesh.patch_index == n], axis=0) for n in range(mesh.patches)]
    return 2 ** np.log2(medians).clip(0, 40).astype(np.int64)


def lagging(mesh: Mesh, bundle: Ints) -> Ints:
    """The elements whose bundle also holds finer elements.

    `bundle` [patches, d] is the number of elements that a bundle has in each direction.
    """
    lags = np.zeros(len(mesh), dtype=bool)
    for level in range(mesh.levels - 1):
        elements = np.flatnonzero(mesh.level >= level)
        depth = mesh.level[elements] - level
        patch_index = mesh.patch_index[elements]
        ancestor = mesh.index[elements] // mesh.split ** depth[:, None]
        bundle_index = (ancestor - mesh.first_cells[level, patch_index]) // bundle[patch_index]
        places = np.column_stack([patch_index, bundle_index])
        group = np.unique(places, axis=0, return_inverse=True)[1].ravel()
        lags[elements[(depth == 0) & (np.bincount(group, depth)[group] > 0)]] = True
    return np.flatnonzero(lags)
