"""How stretched the elements of a mesh are, as the diffusion A sees them.

In the *metric of A* a vector v has the length |A^(-1/2) v|, so that the diffusion is isotropic. A
*bundle* is a block of stretched elements of one level, side by side, that is about as wide as it is
long in this metric.
"""

from functools import lru_cache

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.galerkin.problem.metric import edges, frames
from thbcore.galerkin.problem.problem import problem_of
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Ints

WELL_SHAPED = 4.0  # up to this stretch, the efficiency index of the residual estimator is steady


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
