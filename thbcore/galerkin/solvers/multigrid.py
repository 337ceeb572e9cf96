"""The preconditioner: a smoother on the THB-splines, plus a local multigrid V-cycle below them.

The smoother is an incomplete Cholesky factorisation, which unlike Gauss–Seidel does not weaken with
the degree. The two parts are added, which keeps their sum positive definite on any mesh, and lets
two threads work side by side.

The cycle works on the carriers, so each level costs only its own size. It makes Gauss–Seidel sweeps
over the *deactivated* carriers of each level l, whose support lies in the subdomain Ω^(l + 1),
around an exact solve on level 0. A B-spline that is glued across patches has a carrier in each of
them. These *copies* share its residual, and take each step together.

A is the matrix on the carriers, stored as stencils. R is the two-scale matrix, which gives each
level's coefficients from those of the next coarser one.
"""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from thbcore.galerkin.solvers.incomplete import incomplete_inverse
from thbcore.galerkin.solvers.sparse import (
    INDEFINITE,
    STENCIL,
    Operator,
    Stencils,
    Stiffness,
    factored,
)
from thbcore.galerkin.solvers.system_matrix import pivots
from thbcore.splines.carriers import CSR, parts
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats, Int32s, Ints
from thbcore.support.errors import AlgebraError
from thbcore.support.kernels import kernel
from thbcore.support.lanes import add_run, dot_run, lane_sum, splat
from thbcore.support.threads import in_parallel, thread_count

# The most unknowns on level 0 that are solved exactly, by dimension and then for all other
# dimensions. A larger level 0 is only smoothed.
LARGEST_FACTORED = {1: 2**24, 2: 2**17}
LARGEST_FACTORED_ELSE = 4000
# The most entries below the diagonal for which an exact factorisation may replace the smoother.
LARGEST_FILLED = 2**24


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
    """Add Rᵀ A R to the rows of A from `first` to before `end`.

    The rows go from last to first, so that level l ends up with the integrals over all of Ω^l. The
    arrays `t_*` hold Rᵀ, and the next three hold R.
    """
    size, (_, lines, width) = len(firsts), values.shape
    # These hold one row of Rᵀ A and of Rᵀ A R, shifted by `width` since lines may start before 0.
    fine, coarse = np.zeros(size + 2 * width), np.zeros(size + 2 * width)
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
    next_copy: Int32s,
    scale: Floats,
    r: Floats,
    b: Floats,
    x: Floats,
) -> None:
    """Run the first half of the V-cycle: smooth and restrict the residual r, from fine to coarse.

    It leaves each level's right-hand side in b, and its smoothing steps in x. `scale` is one over
    the diagonal in the rows that are smoothed, and 0 in the others.
    """
    _, lines, width = values.shape
    for level in range(len(levels) - 2, -1, -1):
        for row in range(levels[level], levels[level + 1]):
            b[row] = r[row]
        for row in range(levels[level + 1] - 1, levels[level] - 1, -1):
            if scale[row]:
                total, copy = 0.0, row
                while copy >= 0:
                    total, copy = total + r[copy], next_copy[copy]
                step, copy = total * scale[row], row
                while copy >= 0:
                    x[copy] = step
                    for line in range(lines):
                        offset = (kind[copy] * lines + line) * width
                        add_run(r, firsts[copy, line], values, offset, width, -step)
                    copy = next_copy[copy]
        for row in range(levels[level], levels[level + 1]):
            remainder = r[row]
            for j in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                r[indices[j]] += data[j] * remainder


@kernel(f"void({CSR}, {STENCIL}, i8[::1], i4[::1], f8[::1], f8[::1], f8[::1])")
def _ascend(
    starts: Ints,
    indices: Ints,
    data: Floats,
    firsts: Int32s,
    kind: Int32s,
    values: Floats,
    levels: Ints,
    next_copy: Int32s,
    scale: Floats,
    b: Floats,
    x: Floats,
) -> None:
    """Run the second half of the V-cycle: prolong and smooth x, from coarse to fine."""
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
                        offset = (kind[copy] * lines + line) * width
                        sums = dot_run(x, firsts[copy, line], values, offset, width, sums)
                    total, copy = total + b[copy] - lane_sum(sums), next_copy[copy]
                copy = row
                while copy >= 0:
                    x[copy], copy = x[copy] + total * scale[row], next_copy[copy]


def _level_starts(space: Space) -> Ints:
    """The first carrier of each level, and then the number of carriers, as [levels + 1]."""
    return np.searchsorted(space.carrier_level, np.arange(space.mesh.levels + 1))


def rows_of_cycle(space: Space, fixed: Bools) -> Bools:
    """[carriers] those whose stencils the V-cycle reads. `fixed` is as for `v_cycle`."""
    return (space.deactivated | (space.carrier_level == 0)) & ~fixed


def coarsened(space: Space, stencils: Stencils) -> Stencils:
    """The stencils, changed in place so that each level includes the finer elements' integrals.

    No two rows may share their values. The rows of a large level are divided among the threads, and
    successive small levels go in one call.
    """
    arrays = (*parts(space.two_scale.T.tocsr()), *parts(space.two_scale))
    levels = _level_starts(space)

    def on_rows(rows: tuple[int, int]) -> None:
        _coarsen(*arrays, *stencils.parts, *rows)

    done = levels[-1]
    for first, end in zip(levels[-3::-1], levels[-2::-1], strict=False):
        if (end - first) * stencils.values[0].size > 100_000 and thread_count() > 1:
            on_rows((end, done))
            cuts = np.linspace(first, end, 4 * thread_count(), dtype=int)
            in_parallel(on_rows, list(pairwise(cuts)))
            done = first
    on_rows((0, done))
    return stencils


@kernel(f"void({STENCIL}, i8[::1], i8[::1], f8[::1])")
def _diagonal(
    firsts: Int32s, kind: Int32s, values: Floats, original: Ints, rows: Ints, diagonal: Floats
) -> None:
    """Add up the diagonal entries of some rows in `diagonal`.

    A glued B-spline is the sum of its copies, and its entry is stored at the first of them.
    """
    for row in rows:
        for line in range(values.shape[1]):
            at = firsts[row, line]
            for n in range(max(-at, 0), min(values.shape[2], len(original) - at)):
                if original[at + n] == original[row]:
                    diagonal[original[row]] += values[kind[row], line, n]


def _next_copies(original: Ints) -> Int32s:
    """For each carrier, the next copy of the same glued B-spline, or -1."""
    next_copy, carrier = np.full(len(original), -1, dtype=np.int32), np.arange(len(original))
    glued = np.union1d(carrier[original != carrier], original[original != carrier])
    glued = glued[np.argsort(original[glued], kind="stable")]
    same = original[glued[1:]] == original[glued[:-1]]
    next_copy[glued[:-1][same]] = glued[1:][same]
    return next_copy


def _on_level_0(space: Space, loads: csr_array) -> Floats:
    """[loads, carriers of level 0] some loads [loads, functions] on the coarsest B-splines."""
    term = np.zeros((loads.shape[0], space.carrier_count))
    term[:, space.active] = loads.toarray()
    size_0 = _level_starts(space)[1]
    total = term[:, :size_0].copy()
    for _ in range(space.mesh.levels - 1):
        term = term @ space.two_scale
        total += term[:, :size_0]
    return total


def v_cycle(space: Space, stencils: Stencils, fixed: Bools, motions: csr_array | None) -> Operator:
    """A function that applies one V-cycle to a residual [functions].

    The stencils of each level l must hold the integrals over all of Ω^l. `fixed` [carriers] flags
    the carriers with a trace on a Dirichlet side. `motions` has the load of each motion that no
    side holds; level 0 gets a pin for each.
    """
    levels, original = _level_starts(space), space.original
    arrays = *parts(space.two_scale), *stencils.parts, levels, _next_copies(original)
    diagonal, swept = np.zeros(len(original)), space.deactivated & ~fixed
    _diagonal(*stencils.parts, original, np.flatnonzero(swept), diagonal)
    is_first_copy = original == np.arange(len(original))
    scale = (swept & is_first_copy) / np.maximum(diagonal, 1e-300)

    size_0, coarsest, width = levels[1], None, stencils.values.shape[2]
    free = (is_first_copy & ~fixed)[:size_0]
    if motions is not None:
        free[pivots(_on_level_0(space, motions) * free)] = False
    if 0 < free.sum() <= LARGEST_FACTORED.get(space.mesh.dim, LARGEST_FACTORED_ELSE):
        rows = np.flatnonzero(free[original[:size_0]])
        block = stencils.compressed(rows).tocoo()
        places = original[rows[block.row]], original[block.col]
        coarsest = factored(csr_array((block.data, places), (size_0, size_0)), free)
        scale[:size_0] = 0

    def cycle(residual: Floats) -> Floats:
        # The lines of a stencil may reach past both ends, so r and x are views of padded arrays.
        r, x = np.zeros((2, len(scale) + 2 * width))[:, width:-width]
        b = np.empty(len(scale))
        r[space.active] = residual
        _descend(*arrays, scale, r, b, x)
        if coarsest:
            summed_over_copies = np.bincount(original[:size_0], r[:size_0], size_0)
            x[:size_0] = coarsest(summed_over_copies)[original[:size_0]]
        _ascend(*arrays, scale, b, x)
        return x.take(space.active)

    return cycle


def least_kept(space: Space) -> float:
    """The size below which the entries of an incomplete factor are too small to matter."""
    return 0.1 / 3 ** (max(space.mesh.degree) + max(space.mesh.dim - 3, 0))


def smoother(space: Space, matrix: Stiffness, free: Bools) -> Operator:
    """A function that applies an approximate inverse of the matrix on the `free` THB-splines.

    It is an incomplete Cholesky factorisation. Most entries of the factor are too small to matter
    and are dropped, with a threshold that falls as degree and dimension grow. The factorisation can
    fail even on a definite matrix. Then it is tried with all entries, and next with an ever larger
    diagonal.
    """
    degree, small = max(space.mesh.degree), least_kept(space)
    for least, shift in [(small, 0), *((0, t) for t in (0, *np.logspace(-5, 1, 7)))]:
        # From degree 6 on, a larger diagonal would cost hundreds of steps, so factor exactly.
        if shift and degree >= 6 and matrix.lower.nnz <= LARGEST_FILLED:
            return factored(matrix.whole(), free)
        if inverse := incomplete_inverse(matrix.lower, matrix.diagonal * (1 + shift), free, least):
            return inverse
    raise AlgebraError(INDEFINITE)
