"""The shape of elements in the metric of A."""

from collections.abc import Iterator
from functools import lru_cache
from math import prod

import numpy as np

from thbcore.discretization.first_mesh import first_mesh
from thbcore.geometry.maps import Frame
from thbcore.problem.case import Case
from thbcore.problem.problem import Problem, problem_of
from thbcore.quadrature.pieces import Pieces, gauss
from thbcore.splines.mesh import Mesh
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints

BATCH_POINTS = 2**16  # are evaluated at a time
WELL_SHAPED = 4.0  # up to this stretch, the efficiency index of the residual estimator is steady


def frames(problem: Problem, mesh: Mesh, points: tuple[int, ...]) -> Iterator[Frame]:
    """The map at Gauss points of all elements, in batches."""
    batches = min(len(mesh) * prod(points) // BATCH_POINTS + 1, len(mesh))
    for elements in np.array_split(np.arange(len(mesh)), batches):
        yield problem.geometry.chart(mesh, elements).at(Pieces.whole(gauss(points), len(elements)))


def stacked(matrix: pointwise.Matrix) -> Floats:
    """[points or 1, pieces or 1, d, d]."""
    entries = np.broadcast_arrays(*(np.atleast_2d(entry) for row in matrix for entry in row))
    return np.stack(entries, axis=-1).reshape(*entries[0].shape, len(matrix), -1)


def diffusion(problem: Problem, frame: Frame) -> Floats:
    """[points or 1, pieces or 1, d, d] A."""
    return stacked(problem.evaluate(frame, "diffusion", strictness="none").diffusion)


def edges(problem: Problem, frame: Frame) -> Floats:
    """[points or 1, pieces, d, d] A^(-1/2) J, whose columns are the edges in the metric of A."""
    values, axes = np.linalg.eigh(diffusion(problem, frame))
    roots = np.sqrt(np.maximum(values, 1e-30 * problem.typical["diffusion"]))
    return axes.swapaxes(-1, -2) @ stacked(frame.jacobian) / roots[..., None]


@lru_cache(maxsize=1)
def stretch(case: Case) -> float:
    """The ratio of the longest to the shortest axis, in the metric of A, of elements of size 1.

    It is the aspect ratio for congruent elements and a constant A, and bounds how far the
    efficiency index of the residual estimator can drift. Refinement keeps the shapes.
    """
    problem, longest, shortest = problem_of(case.problem), 0.0, np.inf
    for frame in frames(problem, first_mesh(case), (2,) * case.dim):
        axes = np.linalg.svd(edges(problem, frame), compute_uv=False)
        axes = axes / frame.abs_det[..., None] ** (1 / case.dim)
        longest, shortest = max(longest, axes.max()), min(shortest, axes.min())
    return float(longest / shortest)


def bundle(case: Case) -> Ints:
    """[patches, d] how many elements side by side are about as wide as one is long."""
    problem, mesh, parts = problem_of(case.problem), first_mesh(case), []
    for frame in frames(problem, mesh, (1,) * case.dim):
        lengths = np.linalg.norm(edges(problem, frame), axis=-2).reshape(-1, case.dim)
        parts.append(lengths.max(axis=1, keepdims=True) / lengths)
    ratios = np.concatenate(parts)
    medians = [np.median(ratios[mesh.patch_index == n], axis=0) for n in range(mesh.patches)]
    return 2 ** np.log2(medians).clip(0, 40).astype(np.int64)


def lagging(mesh: Mesh, bundle: Ints) -> Ints:
    """The elements that share a bundle of their level with finer ones."""
    found = np.zeros(len(mesh), dtype=bool)
    for level in range(mesh.levels - 1):
        elements = np.flatnonzero(mesh.level >= level)
        depth = mesh.level[elements] - level
        patch_index, index = (
            mesh.patch_index[elements],
            mesh.index[elements] // mesh.split ** depth[:, None],
        )
        places = np.column_stack(
            [patch_index, (index - mesh.first_cells[level, patch_index]) // bundle[patch_index]]
        )
        group = np.unique(places, axis=0, return_inverse=True)[1].ravel()
        found[elements[(depth == 0) & (np.bincount(group, depth)[group] > 0)]] = True
    return np.flatnonzero(found)
