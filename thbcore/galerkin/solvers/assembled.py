"""The solver's view of any sparse matrix on a space, such as that of a user's form.

Such a matrix does not come with a matrix for each level of the mesh, which `multigrid.py` needs. So
the whole mesh is coarsened instead, by merging every family of elements into its parent, again and
again. With the prolongation P, the matrix of each coarser space is Pᵀ K P. Each space is smoothed
by an incomplete Cholesky factorisation, and the last one is factored.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.sparse import csr_array, diags_array

from thbcore.galerkin.solvers import multigrid
from thbcore.galerkin.solvers.incomplete import incomplete_inverse
from thbcore.galerkin.solvers.iterative import IterativeSolver
from thbcore.galerkin.solvers.sparse import INDEFINITE, Operator, Stiffness, symmetric_factors
from thbcore.galerkin.solvers.system_matrix import SystemMatrix
from thbcore.splines.carriers import CSR, from_parts, parts
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import EPS, Bools, Floats, Int32s, Ints
from thbcore.support.errors import AlgebraError
from thbcore.support.kernels import kernel

FEW = 500  # so many unknowns are factored, and not coarsened further
ASYMMETRY = 1e-12  # K_ij and K_ji count as equal within about this share of √(K_ii K_jj)
NOISE = 32 * EPS  # the round-off in the sum of a row, as a share of its diagonal entry
BACKWARD_ERROR = 1e-9  # the residual that is allowed, as a share of the terms that it is the sum of
LEAST_PIVOT = 1e-11  # as a share of its diagonal entry; a smaller one may be round-off


@kernel(f"void({CSR}, i8[::1], i4[::1], f8[::1])")
def _below(
    k_starts: Ints,
    k_indices: Ints,
    k_data: Floats,
    starts: Ints,
    indices: Int32s,
    data: Floats,
) -> None:
    """Copy what lies below the diagonal of a matrix K with sorted rows into the last arrays."""
    end = np.uint64(0)
    for row in range(len(starts) - 1):
        for j in range(np.uint64(k_starts[row]), np.uint64(k_starts[row + 1])):
            if k_indices[j] >= row:
                break
            indices[end], data[end] = k_indices[j], k_data[j]
            end += np.uint64(1)
        starts[row + 1] = end


def _in_order(matrix: csr_array) -> csr_array:
    """A matrix with sorted rows and no entry twice. The given one is not changed."""
    if not matrix.has_canonical_format:
        matrix = matrix.tocsc().tocsr()  # this sorts in linear time
        matrix.sum_duplicates()
    return matrix


def _triangle(symmetric: csr_array) -> Stiffness:
    """The lower triangle of a symmetric matrix, without its row sums."""
    size, room = symmetric.shape[0], symmetric.nnz  # Memory that is never written costs nothing.
    lower = np.zeros(size + 1, np.int64), np.empty(room, np.int32), np.empty(room)
    _below(*parts(_in_order(symmetric)), *lower)
    return Stiffness(from_parts(*lower, size), symmetric.diagonal())


def _is_symmetric(matrix: csr_array, diagonal: Floats) -> bool:
    """Whether a matrix and its transpose do the same to a random vector, up to round-off."""
    scale = np.sqrt(abs(diagonal))
    x = np.random.default_rng(0).uniform(1, 2, len(scale)) / np.where(scale > 0, scale, 1)
    return bool((abs(matrix @ x - x @ matrix) <= ASYMMETRY * scale).all())


def _exact_inverse(stiffness: Stiffness, free: Bools) -> Operator:
    """A function that solves with the `free` rows and columns, if these are clearly definite."""
    rows = np.flatnonzero(free)
    block = Stiffness(stiffness.lower[rows][:, rows], stiffness.diagonal[rows])
    factors = symmetric_factors(block.whole())
    pivots = factors.U.diagonal()[factors.perm_c]
    if (factors.perm_r != factors.perm_c).any() or not (
        pivots > LEAST_PIVOT * abs(block.diagonal)
    ).all():
        raise AlgebraError(INDEFINITE)

    def inverse(residual: Floats) -> Floats:
        x = np.zeros_like(residual)
        x[rows] = factors.solve(residual[rows])
        return x

    return inverse


def _with_a_kink(space: Space) -> Bools:
    """[functions] those that peak on an interface, a side, or a line where the space is only C⁰."""
    scalar = space.scalar
    flags = np.zeros(scalar.carrier_count, dtype=bool)
    for k, line in enumerate(scalar.intervals):
        for end in (0, space.mesh.degree[k]):
            peaks_there = np.isclose(line.bezier[:, end, end], 1)[line.kind]
            flags[scalar.cell_carriers[peaks_there][:, scalar.local[:, k] == end]] = True
    return flags[scalar.active].repeat(space.components)


def _smoother(space: Space, stiffness: Stiffness, free: Bools) -> Operator:
    """An approximate inverse that is good on the rough functions among the `free` ones.

    A form of fourth order needs a penalty where the space has a kink. That ties the functions there
    together, and more tightly on each coarser mesh. The incomplete factorisation then fails, and
    with a larger diagonal it would hardly move them. So these thin strips are solved exactly.
    """
    lower, least = stiffness.lower, multigrid.least_kept(space)
    if inverse := incomplete_inverse(lower, stiffness.diagonal, free, least):
        return inverse
    if space.mesh.dim > 2 or not (strips := _with_a_kink(space) & free).any():
        return multigrid.smoother(space, stiffness, free)
    couples = abs(lower)
    strips = free & (strips | (couples @ strips + strips @ couples > 0))
    exact, rest = (
        _exact_inverse(stiffness, strips),
        multigrid.smoother(space, stiffness, free & ~strips),
    )
    return lambda residual: exact(residual) + rest(residual)


def merged(mesh: Mesh) -> Mesh:
    """The mesh in which every cell whose children are all elements is an element itself."""
    is_root, refined = mesh.parent < 0, np.zeros_like(mesh.refined)
    refined[mesh.parent[mesh.refined & ~is_root]] = True
    return Mesh(mesh.knots, refined[is_root | refined[mesh.parent]], mesh.gluing)


def _coarser(space: Space, free: Bools) -> tuple[Space, Bools, csr_array]:
    """The next coarser space, its unknowns, and their prolongation [functions, coarse functions].

    A coarse function is an unknown if it is made of unknowns alone.
    """
    coarse = Space(merged(space.mesh)).power(space.components)
    prolongation = space.prolongation(coarse)
    coarse_free = ~free @ prolongation == 0
    prolongation.data *= coarse_free[prolongation.indices]
    prolongation.eliminate_zeros()
    return coarse, coarse_free, prolongation


def _multilevel(space: Space, stiffness: Stiffness, free: Bools) -> Operator:
    """An approximate inverse of a definite matrix on the `free` functions of a space.

    The corrections of all spaces are added, so it is definite however well each one smooths.
    """
    count, mesh = free.sum(), space.mesh
    largest = multigrid.LARGEST_FACTORED.get(mesh.dim, multigrid.LARGEST_FACTORED_ELSE)
    if count <= (largest if mesh.levels == 1 or mesh.dim == 1 else FEW):
        return _exact_inverse(stiffness, free)
    smooth = _smoother(space, stiffness, free)
    if mesh.levels == 1:
        return smooth
    coarse, coarse_free, prolongation = _coarser(space, free)
    restriction = prolongation.T.tocsr()
    # K is this triangle plus its transpose. The product with it takes half the work.
    triangle = stiffness.lower + diags_array(stiffness.diagonal / 2)
    half = _in_order(restriction @ (triangle @ prolongation))
    correct = _multilevel(coarse, _triangle(half + half.T), coarse_free)
    return lambda residual: smooth(residual) + prolongation @ correct(restriction @ residual)


def system_matrix_of(space: Space, matrix: csr_array, fixed: Bools) -> SystemMatrix:
    """Any sparse matrix, in the form that `IterativeSolver` and `corrector` take.

    Args:
        space: a scalar space, or a `power` of one.
        matrix: [functions, functions] in the truncated basis. It may be unsymmetric or indefinite.
        fixed: [functions] those whose coefficients are given.
    """
    symmetric = matrix = _in_order(csr_array(matrix, dtype=float))
    diagonal, transport = matrix.diagonal(), None
    if not _is_symmetric(matrix, diagonal):
        transposed, shape = matrix.T.tocsr(), (space.carrier_count,) * 2
        symmetric, skew = (matrix + transposed) / 2, ((matrix - transposed) / 2).tocoo()
        # A THB-spline has the coefficient of its mother B-spline, so that carrier stands for it.
        transport = csr_array((skew.data, (space.active[skew.row], space.active[skew.col])), shape)
    sums, free = symmetric @ np.ones(len(diagonal)), ~fixed
    sums *= abs(sums) > NOISE * abs(diagonal)  # a sum of mere round-off would act as a reaction
    stiffness = replace(_triangle(symmetric), row_sums=sums)
    return SystemMatrix(
        space=space,
        stiffness=stiffness,
        transport=transport,
        definite=bool((diagonal[free] > 0).all()),
        fixed=fixed,
        null_space=None,
        preconditioner=cache(partial(_multilevel, space, stiffness, free)),
    )


def _is_definite(system: SystemMatrix) -> bool:
    """Whether the preconditioner can be built. It can not if a smooth spline has no energy."""
    with suppress(AlgebraError):
        return system.definite and bool(system.preconditioner())
    return False


def checked_solution(
    space: Space, matrix: csr_array, load: Floats, fixed: Bools, start: Floats
) -> Floats:
    """The solution of a system of which nothing is known, or else an `AlgebraError`.

    The solver goes on until the residual is small in each component, whatever their units are.
    `start` has the values of the `fixed` coefficients. All else is as for `system_matrix_of`.
    """
    if fixed.all():
        return start
    system = system_matrix_of(space, matrix, fixed)
    system = replace(system, definite=_is_definite(system))
    if not system.residual(load, start * fixed).any():  # no residual is small beside a solution 0
        start = start * fixed
    solver = IterativeSolver(system, load, start, start if start[~fixed].any() else None)
    if not system.definite:
        solver.require_regular()
    sizes = csr_array((abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    weights = ~fixed / (sizes @ np.ones(len(load)) + 1e-300)
    for _ in range(4):
        x = solver.solve().x
        residual, terms = (
            (weights * abs(vector)).reshape(-1, space.components).T.copy().max(axis=1)
            for vector in (load - matrix @ x, abs(load) + sizes @ abs(x))
        )
        if (residual <= BACKWARD_ERROR * terms).all():
            return x
    if not residual.max() <= BACKWARD_ERROR * terms.max():  # else a component is all round-off
        raise AlgebraError("the solver leaves a large residual; the matrix may be nearly singular")
    return x
