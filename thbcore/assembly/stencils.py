"""Element matrices, added up to the matrix A of the carriers."""

from math import prod

import numpy as np

from thbcore.assembly.cell_matrices import CellMatrices
from thbcore.solvers.levels import Stencils
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats, Int32s, Ints, batches
from thbcore.support.kernels import kernel
from thbcore.support.lanes import double_at
from thbcore.support.threads import in_parallel, thread_count


def _lines(space: Space) -> tuple[int, Ints]:
    """p + 1 in the first direction; and for each two lines of a cell, the line of the stencil."""
    count, sides = space.mesh.degree[0] + 1, [2 * p + 1 for p in space.mesh.degree[1:]]
    place = space.local[::count, 1:] @ np.cumprod([1, *sides])[:-1]
    return count, place - place[:, None] + prod(sides) // 2


def _shares(space: Space) -> list[slice]:
    """Ranges of rows for the threads. A row's sum does not depend on them."""
    return batches(len(space.inside), max(-(-len(space.inside) // thread_count()), 2**12))


@kernel("void(i4[:, ::1], i8, i8[:, ::1], i8, i8, i4[:, ::1])")
def _pattern(local: Int32s, count: int, lines: Ints, low: int, high: int, firsts: Int32s) -> None:
    # Cells that differ in the first direction alone give a row the same lines.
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
    """The `firsts` of stencils on this space. Refined cells count, for the multigrid's sake."""
    count, lines = _lines(space)
    firsts = np.empty((len(space.inside), lines.max() + 1), dtype=np.int32)
    in_parallel(
        lambda rows: _pattern(space.cell_carriers, count, lines, rows.start, rows.stop, firsts),
        _shares(space),
    )
    return firsts


@kernel("i8(i4[:, ::1], i8[::1], i8[:, :, ::1], i4[::1], b1[::1])")
def _kinds(local: Int32s, which: Ints, tags: Ints, kind: Int32s, model: Bools) -> int:
    """Rows that add up the same rows of element matrices have the same sum of random tags.

    These have 128 bits, so that no other two do. Of each kind, one row stays a `model`.
    """
    sums = np.zeros((len(kind), 2), dtype=np.int64)
    for cell in range(len(local)):
        for a in range(local.shape[1] if which[cell] >= 0 else 0):
            for half in range(2):
                sums[np.uint32(local[cell, a]), half] += tags[np.uint64(which[cell]), a, half]
    size, count = 1, 0
    while size < 2 * len(kind):
        size *= 2
    table = np.full(size, -1, dtype=np.int32)
    kind[:] = 0
    for row in np.flatnonzero(model):
        place = sums[row, 0] >> 16 & size - 1
        other = table[place]
        while other >= 0 and (sums[other, 0], sums[other, 1]) != (sums[row, 0], sums[row, 1]):
            place = place + 1 & size - 1
            other = table[place]
        model[row] = other < 0
        if other < 0:
            table[place], kind[row], count = row, count, count + 1
        else:
            kind[row] = kind[other]
    return count


@kernel("void(i4[:, ::1], i8[::1], i8[::1], i8[:, ::1], u8[:, ::1], i4[::1], f8[:, ::1])")
def _add(
    local: Int32s,
    which: Ints,
    addresses: Ints,
    sources: Ints,
    targets: Ints,
    to: Int32s,
    values: Floats,
) -> None:
    """`sources` and `targets` [n, n]: the place of each entry in its matrix, and in its row."""
    size = np.uint64(len(sources))
    for cell in range(len(local)):
        if which[cell] >= 0:
            start = addresses[np.uint64(which[cell])]
            for a in range(size):
                row = to[np.uint32(local[cell, a])]
                if row >= 0:
                    for b in range(size):
                        values[np.uint32(row), targets[a, b]] += double_at(
                            start + 8 * sources[a, b]
                        )


def _add_all(
    space: Space, local: Int32s, matrices: CellMatrices, to: Int32s, values: Floats
) -> None:
    sides = [2 * p + 1 for p in space.mesh.degree]
    place = space.local @ np.cumprod([1, *sides[:-1]])
    targets = (place - place[:, None] + prod(sides) // 2).astype(np.uint64)
    rows = values.reshape(len(values), prod(sides))
    _add(local, matrices.which, matrices.addresses, matrices.places, targets, to, rows)


def add_to(stencils: Stencils, space: Space, elements: Ints, matrices: Floats) -> None:
    """Add a matrix on each of some elements. No two rows may share their values."""
    own = CellMatrices(len(space.local), (matrices,), np.arange(len(elements)))
    local = space.cell_carriers[space.mesh.cells[elements]]
    _add_all(space, local, own, stencils.kind, stencils.values)


def on_elements(space: Space, which: Ints) -> Ints:
    """[cells] a number for each element, and -1 for the refined cells."""
    of_cell = np.full(len(space.mesh.refined), -1)
    of_cell[space.mesh.cells] = which
    return of_cell


def scatter(
    space: Space, firsts: Int32s, matrices: CellMatrices, shared: Bools | None = None
) -> Stencils:
    """Add up the matrices of the cells.

    Args:
        shared: the only rows that will be read. Equal ones are then summed and kept once.
    """
    size, local = len(firsts), space.cell_carriers
    kind, model, count = np.arange(size, dtype=np.int32), np.ones(size, dtype=bool), size
    if shared is not None:
        tags = np.random.default_rng(0).integers(
            -(2**63), 2**63 - 1, (matrices.which.max() + 1, matrices.size, 2)
        )
        model = shared.copy()
        count = _kinds(local, matrices.which, tags, kind, model)
    values = np.zeros((count, firsts.shape[1], 2 * space.mesh.degree[0] + 1))

    def fill(rows: slice) -> None:
        to = np.full(size, -1, dtype=np.int32)
        to[rows] = np.where(model[rows], kind[rows], -1)
        _add_all(space, local, matrices, to, values)

    in_parallel(fill, _shares(space))
    return Stencils(firsts, kind, values)
