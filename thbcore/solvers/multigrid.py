"""The preconditioner: a smoother on the THB-splines, plus a local multigrid V-cycle below them.

The smoother is an incomplete Cholesky factorisation, which unlike Gauss–Seidel does not
weaken with the degree. The cycle sweeps over the deactivated B-splines, level by level,
around an exact solve on level 0. Its residuals and corrections travel on the carriers, so
each level costs its own size. The two parts are added, which keeps their sum positive
definite on any mesh, and lets two threads work side by side. The copies of a glued B-spline
share its residual, and take each step together.
"""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from thbcore.solvers.levels import STENCIL, Stencils
from thbcore.solvers.symmetric import Operator, Stiffness, factored
from thbcore.splines.carriers import CSR, parts
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats, Int32s, Ints
from thbcore.support.kernels import kernel
from thbcore.support.threads import in_background, in_parallel, thread_count

LARGEST_FACTORED = {1: 2**24, 2: 2**17}  # unknowns on level 0, by dimension
LARGEST_FACTORED_ELSE = 4000
LARGEST_FILLED = 2**24  # entries


@kernel(f"void({CSR}, {CSR}, {STENCIL}, i8, i8)")
def _coarsen(
    t_starts: Ints,
    t_indices: Ints,
    t_data: Floats,
    starts: Ints,
    indices: Ints,
    data: Floats,
    columns: Int32s,
    values: Floats,
    first: int,
    end: int,
) -> None:
    """A += Rᵀ A R on some rows, last to first, so that level l holds the integrals over Ω^l."""
    sums, seen = np.zeros(len(columns)), np.zeros(len(columns), dtype=np.bool_)
    near = np.empty(len(columns), dtype=np.uint32)
    for row in range(end - 1, first - 1, -1):
        count = 0
        for j in range(t_starts[row], t_starts[row + 1]):
            i, weight = t_indices[j], t_data[j]
            for slot in range(columns.shape[1]):
                if columns[i, slot] >= 0:
                    column = np.uint32(columns[i, slot])
                    sums[column] += weight * values[i, slot]
                    if not seen[column]:
                        seen[column], near[np.uint64(count)] = True, column
                        count += 1
        for n in range(count):
            column = near[n]
            weight = sums[column]
            sums[column], seen[column] = 0.0, False
            for j in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
                sums[indices[j]] += weight * data[j]
        for slot in range(columns.shape[1] if count else 0):
            if columns[row, slot] >= 0:
                values[row, slot] += sums[np.uint32(columns[row, slot])]
                sums[np.uint32(columns[row, slot])] = 0.0


@kernel(f"void({CSR}, {STENCIL}, i8[::1], i4[::1], f8[::1], f8[::1], f8[::1], f8[::1])")
def _descend(
    starts: Ints,
    indices: Ints,
    data: Floats,
    columns: Int32s,
    values: Floats,
    levels: Ints,
    twin: Int32s,
    scale: Floats,
    r: Floats,
    b: Floats,
    x: Floats,
) -> None:
    """Smooth and restrict. Leaves each level's right-hand side in b and its steps in x."""
    for level in range(len(levels) - 2, -1, -1):
        for row in range(levels[level], levels[level + 1]):
            b[row] = r[row]
        for row in range(levels[level + 1] - 1, levels[level] - 1, -1):
            if scale[row]:
                total, copy = 0.0, row
                while copy >= 0:
                    total, copy = total + r[copy], twin[copy]
                step, copy = total * scale[row], row
                while copy >= 0:
                    x[copy] = step
                    for slot in range(columns.shape[1]):
                        if columns[copy, slot] >= 0:
                            r[np.uint32(columns[copy, slot])] -= values[copy, slot] * step
                    copy = twin[copy]
        for row in range(levels[level], levels[level + 1]):
            own = r[row]
            for j in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                r[indices[j]] += data[j] * own


@kernel(f"void({CSR}, {STENCIL}, i8[::1], i4[::1], f8[::1], f8[::1], f8[::1])")
def _ascend(
    starts: Ints,
    indices: Ints,
    data: Floats,
    columns: Int32s,
    values: Floats,
    levels: Ints,
    twin: Int32s,
    scale: Floats,
    b: Floats,
    x: Floats,
) -> None:
    """Prolong and smooth."""
    for level in range(len(levels) - 1):
        for row in range(levels[level], levels[level + 1]):
            total = x[row]
            for j in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                total += data[j] * x[indices[j]]
            x[row] = total
        for row in range(levels[level], levels[level + 1]):
            if scale[row]:
                total, copy = 0.0, row
                while copy >= 0:
                    total += b[copy]
                    for slot in range(columns.shape[1]):
                        if columns[copy, slot] >= 0:
                            total -= values[copy, slot] * x[np.uint32(columns[copy, slot])]
                    copy = twin[copy]
                copy = row
                while copy >= 0:
                    x[copy], copy = x[copy] + total * scale[row], twin[copy]


def _coarsen_all(space: Space, stencils: Stencils, levels: Ints) -> None:
    """Fine to coarse. The rows of a large level are shared out; small levels go in one call."""
    arrays = *parts(space.two_scale.T.tocsr()), *parts(space.two_scale)

    def on_rows(rows: tuple[int, int]) -> None:
        _coarsen(*arrays, stencils.columns, stencils.values, *rows)

    done = levels[-1]
    for first, end in zip(levels[-3::-1], levels[-2::-1], strict=False):
        if (end - first) * stencils.columns.shape[1] > 100_000 and thread_count() > 1:
            on_rows((end, done))
            in_parallel(
                on_rows, list(pairwise(np.linspace(first, end, 4 * thread_count(), dtype=int)))
            )
            done = first
    on_rows((0, done))


def _joined(original: Ints, stencils: Stencils) -> tuple[Int32s, Floats]:
    """For each carrier its next copy, or -1; and at the first copy the diagonal of their sum."""
    twin, own = np.full(len(original), -1, dtype=np.int32), np.arange(len(original))
    diagonal = stencils.values[:, stencils.values.shape[1] // 2].copy()
    glued = np.union1d(own[original != own], original[original != own])
    glued = glued[np.argsort(original[glued], kind="stable")]
    same = original[glued[1:]] == original[glued[:-1]]
    twin[glued[:-1][same]] = glued[1:][same]
    columns = stencils.columns[glued]
    among = (columns >= 0) & (original[columns] == original[glued, None])
    diagonal[glued] = 0
    np.add.at(diagonal, original[glued], (stencils.values[glued] * among).sum(axis=1))
    return twin, diagonal


def v_cycle(space: Space, stencils: Stencils, fixed: Bools) -> Operator:
    """The cycle. `fixed` flags the Dirichlet carriers; `stencils` are used up."""
    two_scale, columns, values = parts(space.two_scale), stencils.columns, stencils.values
    levels = np.searchsorted(space.carrier_level, np.arange(space.mesh.levels + 1))
    _coarsen_all(space, stencils, levels)
    original = space.original
    twin, diagonal = _joined(original, stencils)
    first = original == np.arange(len(original))
    scale = (space.deactivated & ~fixed & first) / np.maximum(diagonal, 1e-300)

    roots, coarsest = levels[1], None
    free = (first & ~fixed)[:roots]
    if 0 < free.sum() <= LARGEST_FACTORED.get(space.mesh.dim, LARGEST_FACTORED_ELSE):
        row, slot = np.nonzero(columns[:roots] >= 0)
        places = original[row], original[columns[row, slot]]
        coarsest = factored(csr_array((values[row, slot], places), (roots, roots)), free)
        scale[:roots] = 0

    def cycle(residual: Floats) -> Floats:
        r, b, x = np.zeros(len(scale)), np.empty(len(scale)), np.zeros(len(scale))
        r[space.active] = residual
        _descend(*two_scale, columns, values, levels, twin, scale, r, b, x)
        if coarsest:
            x[:roots] = coarsest(np.bincount(original[:roots], r[:roots], roots))[original[:roots]]
        _ascend(*two_scale, columns, values, levels, twin, scale, b, x)
        return x.take(space.active)

    return cycle


def smoother(space: Space, matrix: Stiffness, free: Bools) -> Operator:
    """The smoother on the free THB-splines."""
    # From degree 6 on, a heavier diagonal would cost hundreds of steps.
    else_exact = max(space.mesh.degree) >= 6 and matrix.lower.nnz <= LARGEST_FILLED
    return matrix.incomplete_inverse(free, else_exact)


def added(smooth: Operator, cycle: Operator, work: int) -> Operator:
    """The preconditioner, for a matrix of `work` entries."""

    def precondition(residual: Floats) -> Floats:
        smoothed = in_background(work, lambda: smooth(residual))
        coarse = in_background(work, lambda: cycle(residual))
        return smoothed() + coarse()

    return precondition
