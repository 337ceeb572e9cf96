"""Conjugate gradients, preconditioned by a local multigrid V-cycle.

The cycle is a symmetric Gauss–Seidel sweep over a generating system: all THB-splines, then
the deactivated B-splines level by level, around an exact solve on level 0. On a mesh of
class 2 these are, per level, the new functions and the coarser ones that they truncate.
Residuals and corrections travel on the carriers, so each level costs its own size.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from thbcore.arrays import Bools, Floats, Ints
from thbcore.errors import BreakdownError
from thbcore.loop.assembly import STENCIL, Stencils
from thbcore.machine import kernel
from thbcore.splines.carriers import CSR, Int32s, parts
from thbcore.splines.space import Space

Operator = Callable[[Floats], Floats]

MAX_STEPS = 5000
LARGEST_FACTORED = {1: 2**24, 2: 2**17}  # unknowns, by dimension
LARGEST_FACTORED_ELSE = 4000


@kernel(f"void({CSR}, f8[::1], f8[::1], i8)")
def _multiply(starts: Ints, indices: Ints, data: Floats, x: Floats, y: Floats, first: int) -> None:
    for row in range(len(y)):
        total, own = 0.0, x[first + row]
        for j in range(np.uint64(starts[first + row]), np.uint64(starts[first + row + 1])):
            total += data[j] * (x[indices[j]] - own)
        y[row] = total


@kernel(f"void({CSR}, f8[::1], f8[::1], f8[::1])")
def _sweep_down(
    starts: Ints, indices: Ints, data: Floats, scale: Floats, r: Floats, x: Floats
) -> None:
    for row in range(len(x) - 1, -1, -1):
        step = r[row] * scale[row]
        x[row] = step
        for j in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            r[indices[j]] -= data[j] * step


@kernel(f"void({CSR}, f8[::1], f8[::1], f8[::1])")
def _sweep_up(
    starts: Ints, indices: Ints, data: Floats, scale: Floats, b: Floats, x: Floats
) -> None:
    for row in range(len(x)):
        total = b[row]
        for j in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total -= data[j] * x[indices[j]]
        x[row] += total * scale[row]


@kernel(f"void({CSR}, {CSR}, {STENCIL})")
def _coarsen(
    t_starts: Ints,
    t_indices: Ints,
    t_data: Floats,
    starts: Ints,
    indices: Ints,
    data: Floats,
    columns: Int32s,
    values: Floats,
) -> None:
    """A += Rᵀ A R from fine to coarse, so that level l holds the integrals over all of Ω^l."""
    sums, seen = np.zeros(len(columns)), np.zeros(len(columns), dtype=np.bool_)
    near = np.empty(len(columns), dtype=np.uint32)
    for row in range(len(columns) - 1, -1, -1):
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


@kernel(f"void({CSR}, {STENCIL}, i8[::1], f8[::1], f8[::1], f8[::1], f8[::1])")
def _descend(
    starts: Ints,
    indices: Ints,
    data: Floats,
    columns: Int32s,
    values: Floats,
    levels: Ints,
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
            x[row] = step = r[row] * scale[row]
            for slot in range(columns.shape[1] if step else 0):
                if columns[row, slot] >= 0:
                    r[np.uint32(columns[row, slot])] -= values[row, slot] * step
        for row in range(levels[level], levels[level + 1]):
            own = r[row]
            for j in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                r[indices[j]] += data[j] * own


@kernel(f"void({CSR}, {STENCIL}, i8[::1], f8[::1], f8[::1], f8[::1])")
def _ascend(
    starts: Ints,
    indices: Ints,
    data: Floats,
    columns: Int32s,
    values: Floats,
    levels: Ints,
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
                total = b[row]
                for slot in range(columns.shape[1]):
                    if columns[row, slot] >= 0:
                        total -= values[row, slot] * x[np.uint32(columns[row, slot])]
                x[row] += total * scale[row]


def stiffness_operator(matrix: csr_array) -> Operator:
    """x → K x, as Σ_j K_ij (x_j - x_i).

    THB-splines sum to one, so the rows of K sum to zero. Their round-off, of size 1/h in one
    dimension, would otherwise act as a reaction term on deep meshes.
    """
    arrays = parts(matrix)

    def multiply(x: Floats) -> Floats:
        y = np.empty_like(x)
        _multiply(*arrays, x, y, 0)
        return y

    return multiply


def factored(matrix: csr_array, free: Bools) -> Operator:
    """The exact inverse on the free rows of a positive definite matrix; 0 on the others."""
    rows = np.flatnonzero(free)
    block = matrix[rows][:, rows]
    try:
        options = {"SymmetricMode": True}
        lu = splu(block.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    except RuntimeError:
        raise BreakdownError("the matrix is singular; are there too few Gauss points?") from None

    def inverse(r: Floats) -> Floats:
        x = np.zeros_like(r)
        x[rows] = lu.solve(r[rows])
        return x

    return inverse


def _reciprocal(diagonal: Floats, used: Bools) -> Floats:
    return np.divide(1, diagonal, out=np.zeros(len(used)), where=used & (diagonal > 0))


def v_cycle(space: Space, matrix: csr_array, stencils: Stencils, fixed: Bools) -> Operator:
    """The preconditioner. `fixed` flags the Dirichlet carriers; `stencils` are used up."""
    fine, two_scale = parts(matrix), parts(space.two_scale)
    columns, values = stencils.columns, stencils.values
    _coarsen(*parts(space.two_scale.T.tocsr()), *two_scale, columns, values)
    levels = np.searchsorted(space.carrier_level, np.arange(space.mesh.levels + 1))
    fine_scale = _reciprocal(matrix.diagonal(), ~fixed[space.active])
    scale = _reciprocal(values[:, values.shape[1] // 2], space.deactivated & ~fixed)

    roots, coarsest = levels[1], None
    if 0 < (~fixed[:roots]).sum() <= LARGEST_FACTORED.get(space.mesh.dim, LARGEST_FACTORED_ELSE):
        row, slot = np.nonzero(columns[:roots] >= 0)
        block = csr_array((values[row, slot], (row, columns[row, slot])), (roots, roots))
        coarsest, scale[:roots] = factored(block, ~fixed[:roots]), 0

    def precondition(residual: Floats) -> Floats:
        rest, z = residual.copy(), np.empty_like(residual)
        _sweep_down(*fine, fine_scale, rest, z)
        r, b, x = np.zeros(len(scale)), np.empty(len(scale)), np.empty(len(scale))
        r[space.active] = rest
        _descend(*two_scale, columns, values, levels, scale, r, b, x)
        if coarsest:
            x[:roots] = coarsest(r[:roots])
        _ascend(*two_scale, columns, values, levels, scale, b, x)
        z += x[space.active]
        _sweep_up(*fine, fine_scale, residual, z)
        return z

    return precondition


def dot(x: Floats, y: Floats) -> float:
    """x · y without BLAS, whose order of summation depends on its threads."""
    return float(np.einsum("i,i", x, y))


def conjugate_gradients(
    multiply: Operator, precondition: Operator, residual: Floats, gain: float, floor: float
) -> tuple[Floats, int]:
    """Solve K x = residual until the error's energy norm falls by `gain` or below `floor`."""
    x, residual = np.zeros_like(residual), residual.copy()
    direction = precondition(residual)
    product = dot(residual, direction)
    goal = max(gain**2 * product, floor**2)
    for step in range(MAX_STEPS):
        if abs(product) <= goal:
            return x, step
        image = multiply(direction)
        curvature = dot(direction, image)
        if not (curvature > 0 and product > 0):
            raise BreakdownError(
                "the solver met a matrix that is not positive definite: "
                "there are too few Gauss points, or the data exceed double precision"
            )
        x += product / curvature * direction
        residual -= product / curvature * image
        preconditioned = precondition(residual)
        previous, product = product, dot(residual, preconditioned)
        direction = preconditioned + product / previous * direction
    raise BreakdownError(f"the solver did not converge in {MAX_STEPS} steps")
