"""The summation of element vectors and element matrices into those of the carriers.

Each row of their matrix A is stored as a stencil, which consists of *lines*: 2p + 1 successive
columns, for neighbours that differ only in the first direction. The B-splines on one cell form such
lines too, of length p + 1. With several components, which stand side by side, the lines are that
many times as long.
"""

from collections.abc import Iterable
from math import prod

import numpy as np
from scipy.sparse import csr_array

from thbcore.galerkin.assembly.element_matrices import CellMatrices
from thbcore.galerkin.solvers.sparse import Stencils
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats, Int32s, Ints, batches
from thbcore.support.kernels import kernel
from thbcore.support.lanes import double_at
from thbcore.support.process_memory import sparse_zeros
from thbcore.support.threads import in_parallel, thread_count


@kernel("void(i4[:, ::1], i8[::1], f8[:, ::1], f8[::1])")
def _add_local(carriers: Int32s, cells: Ints, local: Floats, sums: Floats) -> None:
    for first in range(0, len(cells), 64):  # so that both tables stay in the cache
        for a in range(len(local)):
            for n in range(first, min(first + 64, len(cells))):
                if cells[n] >= 0:
                    sums[np.uint32(carriers[np.uint64(cells[n]), a])] += local[a, n]


def assembled_vector(space: Space, parts: Iterable[tuple[Ints, Floats]]) -> Floats:
    """[carriers] the sum of element vectors.

    Args:
        parts: pairs of elements and their vectors [Π(p + 1), elements]. Element -1 is left out.
    """
    sums, cells = np.zeros(space.carrier_count), np.append(space.mesh.cells, -1)
    for elements, local in parts:
        _add_local(space.cell_carriers, cells[elements], np.ascontiguousarray(local), sums)
    return sums


def vector_from_moments(space: Space, parts: Iterable[tuple[Ints, Floats]]) -> Floats:
    """As `assembled_vector`, for integrals against the Legendre polynomials of the elements."""
    return assembled_vector(space, ((e, space.b_spline_integrals(e, m)) for e, m in parts))


def _stencil_lines(space: Space) -> tuple[int, Ints]:
    """The length p + 1 of a cell's lines, and a table [lines, lines] for pairs of them.

    Entry [a, b] is the line of the stencil that holds the cell's line b, in the rows of its line a.
    """
    count, sides = space.mesh.degree[0] + 1, [2 * p + 1 for p in space.mesh.degree[1:]]
    place = space.local[::count, 1:] @ np.cumprod([1, *sides])[:-1]
    return count, place - place[:, None] + prod(sides) // 2


def _row_ranges(space: Space) -> list[slice]:
    """Ranges of rows, one for each thread. The sum in a row does not depend on the ranges."""
    return batches(space.carrier_count, max(-(-space.carrier_count // thread_count()), 2**12))


@kernel("void(i4[:, ::1], i8, i8[:, ::1], i8, i8, i4[:, ::1])")
def _pattern(local: Int32s, count: int, lines: Ints, low: int, high: int, firsts: Int32s) -> None:
    """Fill in `firsts`, the first column of each line, for the rows from `low` to before `high`."""
    # Cells that differ only in the first direction give a row the same lines, so one is enough.
    done = np.zeros((high - low, len(lines)), dtype=np.bool_)
    firsts[low:high] = 1 - 2 * count
    for cell in range(len(local)):
        for a in range(len(lines)):
            for i in range(count):
                row = local[cell, np.uint64(a * count + i)]
                if low <= row < high and not done[np.uint64(row - low), a]:
                    done[np.uint64(row - low), a] = True
                    for b in range(len(lines)):
                        first = local[cell, np.uint64(b * count)] + i - count + 1
                        firsts[np.uint32(row), np.uint64(lines[a, b])] = first


def pattern(space: Space) -> Int32s:
    """The first column of each line of each stencil on a space, as an array [carriers, lines].

    The couplings on refined cells are included, since multigrid needs them.
    """
    if (n := space.components) > 1:
        return (n * pattern(space.scalar)).repeat(n, axis=0)
    count, lines = _stencil_lines(space)
    firsts = np.empty((space.carrier_count, lines.max() + 1), dtype=np.int32)
    arrays = space.cell_carriers, count, lines
    in_parallel(lambda rows: _pattern(*arrays, rows.start, rows.stop, firsts), _row_ranges(space))
    return firsts


@kernel("i8(i4[:, ::1], i8[::1], i8[:, :, ::1], i4[::1], b1[::1])")
def _kinds(local: Int32s, matrix: Ints, tags: Ints, kind: Int32s, representative: Bools) -> int:
    """Give equal rows of A the same number in `kind`, and return the count of distinct rows.

    Each row of each element matrix has a random tag. Rows of A that add up the same rows of element
    matrices have the same sum of tags. Tags have 128 bits, so in practice no other two do. On
    entry, `representative` flags the rows to compare; on return, it flags one row of each kind.
    """
    sums = np.zeros((len(kind), 2), dtype=np.int64)
    for cell in range(len(local)):
        for a in range(local.shape[1] if matrix[cell] >= 0 else 0):
            for half in range(2):
                sums[np.uint32(local[cell, a]), half] += tags[np.uint64(matrix[cell]), a, half]
    size, count = 1, 0
    while size < 2 * len(kind):
        size *= 2
    table = np.full(size, -1, dtype=np.int32)
    kind[:] = 0
    for row in np.flatnonzero(representative):
        place = sums[row, 0] >> 16 & size - 1
        other = table[place]
        while other >= 0 and (sums[other, 0], sums[other, 1]) != (sums[row, 0], sums[row, 1]):
            place = place + 1 & size - 1
            other = table[place]
        representative[row] = other < 0
        if other < 0:
            table[place], kind[row], count = row, count, count + 1
        else:
            kind[row] = kind[other]
    return count


@kernel("void(i4[:, ::1], i8[::1], i8[::1], i4[:, ::1], u4[:, ::1], i4[::1], f8[:, ::1])")
def _add(
    local: Int32s,
    matrix_of_cell: Ints,
    addresses: Ints,
    sources: Int32s,
    targets: Int32s,
    destination: Int32s,
    values: Floats,
) -> None:
    """Add the matrix of each cell to the stencils in `values`.

    `sources` and `targets` [n, n] hold the position of each entry in its element matrix, and in its
    stencil. `destination` [carriers] holds each carrier's row of `values`, or -1 to skip it.
    """
    size = np.uint64(len(sources))
    for cell in range(len(local)):
        if matrix_of_cell[cell] >= 0:
            start = addresses[np.uint64(matrix_of_cell[cell])]
            for a in range(size):
                row = destination[np.uint32(local[cell, a])]
                if row >= 0:
                    for b in range(size):
                        entry = double_at(start + 8 * sources[a, b])
                        values[np.uint32(row), targets[a, b]] += entry


def _add_all(
    space: Space, local: Int32s, matrices: CellMatrices, destination: Int32s, values: Floats
) -> None:
    """Add the cells' matrices to `values`, in the rows `destination` [carriers]; -1 skips a row."""
    n, sides = space.components, [2 * p + 1 for p in space.mesh.degree]
    place = n * (space.local @ np.cumprod([1, *sides[:-1]])).repeat(n)
    component = np.arange(len(place)) % n
    targets = (place + component + (prod(sides) // 2 * n - place[:, None])).astype(np.uint32)
    rows = values.reshape(len(values), n * prod(sides))
    _add(local, matrices.which, matrices.addresses, matrices.places, targets, destination, rows)


def add_to(stencils: Stencils, space: Space, elements: Ints, matrices: Floats) -> None:
    """Add matrices [elements, n, n] on some elements to the stencils, in place.

    No two rows of the stencils may share their values.
    """
    cell_matrices = CellMatrices(space.functions_per_cell, (matrices,), np.arange(len(elements)))
    local = space.cell_carriers[space.mesh.cells[elements]]
    _add_all(space, local, cell_matrices, stencils.kind, stencils.values)


def scatter(
    space: Space, firsts: Int32s, matrices: CellMatrices, shared: Bools | None = None
) -> Stencils:
    """The matrix A of the carriers, as the sum of the cells' matrices.

    Args:
        firsts: [carriers, lines] the result of `pattern`.
        shared: [carriers] flags for the only rows that will be read. If they are given, equal rows
            among these are summed and stored only once, and the other rows are meaningless.
    """
    size, local = len(firsts), space.cell_carriers
    kind, representative, count = np.arange(size, dtype=np.int32), np.ones(size, dtype=bool), size
    if shared is not None:
        tag_shape = matrices.which.max() + 1, matrices.size, 2
        tags = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, tag_shape)
        representative = shared.copy()
        count = _kinds(local, matrices.which, tags, kind, representative)
    shape = count, firsts.shape[1], space.components * (2 * space.mesh.degree[0] + 1)
    # On a few elements of a high degree, most of each stencil stays zero.
    mostly_zero = 8 * len(local) * matrices.size**2 < prod(shape)
    values = sparse_zeros(shape) if mostly_zero else np.zeros(shape)

    def fill(rows: slice) -> None:
        destination = np.full(size, -1, dtype=np.int32)
        destination[rows] = np.where(representative[rows], kind[rows], -1)
        _add_all(space, local, matrices, destination, values)

    in_parallel(fill, _row_ranges(space))
    return Stencils(firsts, kind, values)


def assembled_matrix(space: Space, blocks: Iterable[tuple[Ints, Floats]]) -> csr_array:
    """[carriers, carriers] the sum of element matrices, given in pairs with their elements."""
    elements, matrices = zip(*blocks, strict=True)
    numbers = np.full(len(space.mesh.refined), -1)
    numbers[space.mesh.cells] = np.argsort(np.concatenate(elements))
    contiguous = tuple(map(np.ascontiguousarray, matrices))
    local = CellMatrices(space.functions_per_cell, contiguous, numbers)
    return scatter(space, pattern(space), local).compressed()
