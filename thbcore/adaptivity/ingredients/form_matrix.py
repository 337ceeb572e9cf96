"""The matrix of a user's bilinear form on the elements, from its coefficients at the samples.

It takes the savings of the built-in equation where the coefficients allow them. Equal elements
share one matrix, and of a symmetric form only the lower triangle is computed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from thbcore.adaptivity.ingredients.form_samples import FormData
from thbcore.adaptivity.ingredients.user_form import is_symmetric
from thbcore.galerkin.assembly.element_matrices import CellMatrices, matrices, unpacked
from thbcore.galerkin.assembly.galerkin import galerkin
from thbcore.galerkin.assembly.summation import pattern, scatter
from thbcore.galerkin.forms.pull_back import Product, folded
from thbcore.galerkin.sampling.scheme import BATCH_POINTS
from thbcore.splines.carriers import CSR, from_parts, parts
from thbcore.splines.quadrature.adaptive import Samples, gather
from thbcore.splines.quadrature.cells import Warped
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Int32s, Ints
from thbcore.support.kernels import kernel


class ElementMatrices(NamedTuple):
    """The matrices of a form on the B-splines of some elements."""

    cells: Ints  # [elements] the number of each as a cell
    which: Ints  # [elements] the place of its matrix among the `distinct` ones
    distinct: Floats  # [m, test, trial], or their packed lower triangles if they are symmetric


def _alike(space: Space, cells: Ints, samples: Samples[FormData]) -> tuple[Ints, Ints] | None:
    """One cell of each kind and the kind of each cell, if the coefficients are constant on each.

    Cells are of one kind if they have the same B-splines and the same coefficients.
    """
    pieces, coefficients = samples.pieces, samples.data.coefficients.values()
    if isinstance(pieces, Warped) or len(pieces) > len(cells) or max(map(len, coefficients)) > 1:
        return None
    keys = np.vstack([*coefficients, *(line.shape[line.kind[cells]] for line in space.intervals)])
    order = np.lexsort(keys)
    is_first = np.append(True, np.diff(keys[:, order]).any(axis=0))
    kinds = np.empty_like(order)
    kinds[order] = np.cumsum(is_first) - 1
    return order[is_first], kinds


def element_matrices(space: Space, elements: Ints, samples: Samples[FormData]) -> ElementMatrices:
    """The matrices of a bilinear form on some elements, which own the samples."""
    cells = examples = space.mesh.cells[elements]
    which = np.arange(len(cells))
    if alike := _alike(space, cells, samples):
        examples, which, samples = cells[alike[0]], alike[1], gather([samples], alike[0])
    symmetric, found = is_symmetric(samples.data.coefficients), []
    for batch in samples.batches(BATCH_POINTS):
        part = samples.part(batch)
        terms = [Product(c, u[1], v[1]) for (u, v), c in part.data.coefficients.items()]
        terms = folded(terms) if symmetric else terms
        terms = [term for term in terms if term.coefficient.any()] or terms[:1]
        found.append(matrices(space, examples[batch], part.pieces, terms, symmetric))
    distinct = found[0] if len(found) == 1 else np.concatenate(found)
    return ElementMatrices(cells, which, np.ascontiguousarray(distinct))


@kernel(f"void({CSR}, {CSR}, f8[::1], i8[::1], i4[::1], f8[::1])")
def _join(
    l_starts: Ints,
    l_indices: Ints,
    l_data: Floats,
    u_starts: Ints,
    u_indices: Ints,
    u_data: Floats,
    diagonal: Floats,
    starts: Ints,
    indices: Int32s,
    data: Floats,
) -> None:
    """Write L + D + Uᵀ with sorted rows into the last arrays. L and U lie below the diagonal."""
    ends = np.zeros(len(diagonal), dtype=np.int64)  # first the length of each row of Uᵀ
    for column in u_indices:
        ends[column] += 1
    for row in range(len(diagonal)):
        to = np.uint64(starts[row])
        for j in range(np.uint64(l_starts[row]), np.uint64(l_starts[row + 1])):
            indices[to], data[to] = l_indices[j], l_data[j]
            to += np.uint64(1)
        indices[to], data[to] = row, diagonal[row]
        starts[row + 1], ends[row] = np.int64(to) + 1 + ends[row], np.int64(to) + 1
        for j in range(np.uint64(u_starts[row]), np.uint64(u_starts[row + 1])):
            to = np.uint64(ends[u_indices[j]])
            indices[to], data[to] = row, u_data[j]
            ends[u_indices[j]] += 1


def summed(space: Space, batches: Sequence[ElementMatrices]) -> csr_array:
    """[functions, functions] the sum of element matrices, in the space's own basis."""
    numbers, count = np.full(len(space.mesh.refined), -1), 0
    for cells, which, distinct in batches:
        numbers[cells], count = count + which, count + len(distinct)
    blocks, lines = tuple(batch.distinct for batch in batches), pattern(space)
    if not (symmetric := all(block.ndim == 2 for block in blocks)):
        blocks = tuple(unpacked(block) if block.ndim == 2 else block for block in blocks)
    local = CellMatrices(space.functions_per_cell, blocks, numbers)
    # If many elements share a matrix, then many rows are equal too, and are summed only once.
    shared = np.ones(space.carrier_count, dtype=bool) if 2 * count < len(space.mesh) else None
    below = above = galerkin(scatter(space, lines, local, shared), space.basis_extraction, None)
    if not symmetric:
        local = replace(local, blocks=tuple(np.ascontiguousarray(block.mT) for block in blocks))
        above = galerkin(scatter(space, lines, local, shared), space.basis_extraction, None)
    size, entries = len(space), below.lower.nnz + len(space) + above.lower.nnz
    whole = np.zeros(size + 1, np.int64), np.empty(entries, np.int32), np.empty(entries)
    _join(*parts(below.lower), *parts(above.lower), below.diagonal, *whole)
    matrix = from_parts(*whole, size)
    if not below.diagonal.all():
        matrix.eliminate_zeros()
    return matrix
