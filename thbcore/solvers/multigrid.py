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

from thbcore.solvers.incomplete import incomplete_inverse
from thbcore.solvers.levels import STENCIL, Stencils
from thbcore.solvers.symmetric import INDEFINITE, Operator, Stiffness, factored
from thbcore.splines.carriers import CSR, parts
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats, Int32s, Ints
from thbcore.support.errors import BreakdownError
from thbcore.support.kernels import kernel
from thbcore.support.lanes import add_run, dot_run, lane_sum, splat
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
    firsts: Int32s,
    kind: Int32s,
    values: Floats,
    first: int,
    end: int,
) -> None:
    """A += Rᵀ A R on some rows, last to first, so that level l holds the integrals over Ω^l."""
    size, (_, lines, width) = len(firsts), values.shape
    fine, coarse = np.zeros(size + 2 * width), np.zeros(size + 2 * width)  # shifted by `width`
    seen, near = np.zeros(size + width, dtype=np.bool_), np.empty(size + width, dtype=np.uint32)
    shift = np.uint64(width)
    for row in range(end - 1, first - 1, -1):
        count = 0
        for j in range(t_starts[row], t_starts[row + 1]):
            i, weight = t_indices[j], t_data[j]
            for line in range(lines):
                at = np.uint32(firsts[i, line] + width)
                if at:
                    add_run(fine, at, values, (i * lines + line) * width, width, weight)
                    near[np.uint64(count)] = at
                    count, seen[at] = count + (not seen[at]), True
        for at in near[:count]:
            seen[at] = False
            for n in range(np.uint32(width)):
                weight = fine[at + n]
                if weight:
                    fine[at + n], carrier = 0.0, at + n - shift
                    stop = np.uint64(starts[carrier + np.uint64(1)])
                    for k in range(np.uint64(starts[carrier]), stop):
                        coarse[indices[k] + shift] += weight * data[k]
        for line in range(lines if count else 0):
            at = np.uint32(firsts[row, line] + width)
            for n in range(np.uint32(width)):
                values[row, line, n] += coarse[at + n]
                coarse[at + n] = 0.0


@kernel(f"void({CSR}, {STENCIL}, i8[::1], i4[::1], f8[::1], f8[::1], f8[::1], f8[::1])")
def _descend(
    starts: Ints,
    indices: Ints,
    data: Floats,
    firsts: Int32s,
    kind: Int32s,
    values: Floats,
    levels: Ints,
    twin: Int32s,
    scale: Floats,
    r: Floats,
    b: Floats,
    x: Floats,
) -> None:
    """Smooth and restrict. Leaves each level's right-hand side in b and its steps in x."""
    _, lines, width = values.shape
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
                    for line in range(lines):
                        own = (kind[copy] * lines + line) * width
                        add_run(r, firsts[copy, line], values, own, width, -step)
                    copy = twin[copy]
        for row in range(levels[level], levels[level + 1]):
            left = r[row]
            for j in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                r[indices[j]] += data[j] * left


@kernel(f"void({CSR}, {STENCIL}, i8[::1], i4[::1], f8[::1], f8[::1], f8[::1])")
def _ascend(
    starts: Ints,
    indices: Ints,
    data: Floats,
    firsts: Int32s,
    kind: Int32s,
    values: Floats,
    levels: Ints,
    twin: Int32s,
    scale: Floats,
    b: Floats,
    x: Floats,
) -> None:
    """Prolong and smooth."""
    _, lines, width = values.shape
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
                    sums = splat(0.0)
                    for line in range(lines):
                        own = (kind[copy] * lines + line) * width
                        sums = dot_run(x, firsts[copy, line], values, own, width, sums)
                    total, copy = total + b[copy] - lane_sum(sums), twin[copy]
                copy = row
                while copy >= 0:
                    x[copy], copy = x[copy] + total * scale[row], twin[copy]


def _levels(space: Space) -> Ints:
    return np.searchsorted(space.carrier_level, np.arange(space.mesh.levels + 1))


def rows_of_cycle(space: Space) -> Bools:
    """[carriers] those whose stencils the cycle reads."""
    return space.deactivated | (space.carrier_level == 0)


def coarsened(space: Space, stencils: Stencils) -> Stencils:
    """Add the finer elements to each level, in place; no two rows may share their values.

    The rows of a large level are shared out among the threads; small levels go in one call.
    """
    arrays, levels = (*parts(space.two_scale.T.tocsr()), *parts(space.two_scale)), _levels(space)

    def on_rows(rows: tuple[int, int]) -> None:
        _coarsen(*arrays, *stencils.parts, *rows)

    done = levels[-1]
    for first, end in zip(levels[-3::-1], levels[-2::-1], strict=False):
        if (end - first) * stencils.values[0].size > 100_000 and thread_count() > 1:
            on_rows((end, done))
            in_parallel(
                on_rows, list(pairwise(np.linspace(first, end, 4 * thread_count(), dtype=int)))
            )
            done = first
    on_rows((0, done))
    return stencils


@kernel(f"void({STENCIL}, i8[::1], i8[::1], f8[::1])")
def _diagonal(
    firsts: Int32s, kind: Int32s, values: Floats, original: Ints, rows: Ints, diagonal: Floats
) -> None:
    """Of the sum of each B-spline's copies, at the first of them."""
    for row in rows:
        for line in range(values.shape[1]):
            at = firsts[row, line]
            for n in range(max(-at, 0), min(values.shape[2], len(original) - at)):
                if original[at + n] == original[row]:
                    diagonal[original[row]] += values[kind[row], line, n]


def _twins(original: Ints) -> Int32s:
    """For each carrier its next copy, or -1."""
    twin, own = np.full(len(original), -1, dtype=np.int32), np.arange(len(original))
    glued = np.union1d(own[original != own], original[original != own])
    glued = glued[np.argsort(original[glued], kind="stable")]
    same = original[glued[1:]] == original[glued[:-1]]
    twin[glued[:-1][same]] = glued[1:][same]
    return twin


def v_cycle(space: Space, stencils: Stencils, fixed: Bools) -> Operator:
    """The cycle, for stencils that hold the integrals over Ω^l. `fixed`: Dirichlet carriers."""
    levels, original = _levels(space), space.original
    arrays = *parts(space.two_scale), *stencils.parts, levels, _twins(original)
    diagonal, swept = np.zeros(len(original)), space.deactivated & ~fixed
    _diagonal(*stencils.parts, original, np.flatnonzero(swept), diagonal)
    first = original == np.arange(len(original))
    scale = (swept & first) / np.maximum(diagonal, 1e-300)

    roots, coarsest, width = levels[1], None, stencils.values.shape[2]
    free = (first & ~fixed)[:roots]
    if 0 < free.sum() <= LARGEST_FACTORED.get(space.mesh.dim, LARGEST_FACTORED_ELSE):
        block = stencils.compressed(slice(roots)).tocoo()
        places = original[block.row], original[block.col]
        coarsest = factored(csr_array((block.data, places), (roots, roots)), free)
        scale[:roots] = 0

    def cycle(residual: Floats) -> Floats:
        # Lines reach past both ends.
        r, x = np.zeros((2, len(scale) + 2 * width))[:, width:-width]
        b = np.empty(len(scale))
        r[space.active] = residual
        _descend(*arrays, scale, r, b, x)
        if coarsest:
            x[:roots] = coarsest(np.bincount(original[:roots], r[:roots], roots))[original[:roots]]
        _ascend(*arrays, scale, b, x)
        return x.take(space.active)

    return cycle


def smoother(space: Space, matrix: Stiffness, free: Bools) -> Operator:
    """The smoother on the free THB-splines.

    Most entries of the factor are too small to matter, less so as degree and dimension grow. The
    factorisation can fail on a definite matrix. Then all are kept, and the diagonal made heavier.
    """
    degree = max(space.mesh.degree)
    small = 0.1 / 3 ** (degree + max(space.mesh.dim - 3, 0))
    for least, shift in [(small, 0), *((0, t) for t in (0, *np.logspace(-5, 1, 7)))]:
        # From degree 6 on, a heavier diagonal would cost hundreds of steps.
        if shift and degree >= 6 and matrix.lower.nnz <= LARGEST_FILLED:
            return factored(matrix.whole(), free)
        if inverse := incomplete_inverse(matrix.lower, matrix.diagonal * (1 + shift), free, least):
            return inverse
    raise BreakdownError(INDEFINITE)


def added(smooth: Operator, cycle: Operator, work: int) -> Operator:
    """The preconditioner, for a matrix of `work` entries."""

    def precondition(residual: Floats) -> Floats:
        smoothed = in_background(work, lambda: smooth(residual))
        coarse = in_background(work, lambda: cycle(residual))
        return smoothed() + coarse()

    return precondition
