"""The matrix of a bilinear form on each element, by sum factorisation, and its storage.

A form is a list of terms, each a coefficient [points or 1, pieces] with a derivative of the trial
and of the test function. The basis is a tensor product, so each integral is taken one direction at
a time. With constant coefficients on a whole element, the matrix is a sum of Kronecker products.

The matrices lie in several arrays, the *blocks*, so that a new mesh only has to add a block for its
new elements. A refined cell may keep the matrix that it had as an element, for multigrid.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from math import isqrt, prod

import numpy as np

from thbcore.galerkin.forms.fields import Derivative
from thbcore.galerkin.forms.pull_back import Product, folded
from thbcore.splines import tensor
from thbcore.splines.quadrature.cells import Warped
from thbcore.splines.quadrature.pieces import Pieces, legendre
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Int32s, Ints, batches, multi_indices
from thbcore.support.kernels import kernel
from thbcore.support.lanes import add_run

Polynomials = Callable[[int, Ints], tuple[Floats, Ints]]
"""A function that gives the univariate basis on some owners, from a direction and those owners.

It returns the Legendre coefficients [kinds, p + 1, p + 1] of the distinct bases, and for each
owner the index of its basis among them.
"""


@cache
def entry_places(size: int, symmetric: bool) -> Int32s:
    """The position [n, n] of each entry in a flat matrix, or in its packed lower triangle."""
    rows = np.arange(size, dtype=np.int32)
    if not symmetric:
        return size * rows[:, None] + rows
    lower = (rows * (rows + 1) // 2)[:, None] + rows
    return np.where(rows[:, None] >= rows, lower, lower.T)


def triangles(matrices: Floats) -> Floats:
    """The lower triangles [m, n (n + 1) / 2] of matrices [m, n, n], packed row by row."""
    lower = np.flatnonzero(np.tri(matrices.shape[1]))
    return matrices.reshape(len(matrices), -1).take(lower, axis=1)


def unpacked(lower: Floats) -> Floats:
    """The symmetric matrices [m, n, n] that have the packed lower triangles [m, n (n + 1) / 2]."""
    return lower.take(entry_places(isqrt(2 * lower.shape[1]), True), axis=1)


@dataclass(frozen=True)
class CellMatrices:
    """A collection of n × n matrices, and the one that belongs to each cell.

    The matrices are numbered consecutively through the blocks. Several cells may share one.
    """

    size: int  # n, the number of B-splines on a cell
    blocks: tuple[Floats, ...]  # contiguous [m, n, n], or `triangles` if they are symmetric
    which: Ints  # [cells] the number of each cell's matrix, or -1 if it has none

    @property
    def places(self) -> Int32s:
        """The position [n, n] of each entry among the stored numbers of its matrix."""
        return entry_places(self.size, self.blocks[0].ndim == 2)

    @property
    def addresses(self) -> Ints:
        """The memory address of each matrix in bytes, by which a kernel can read from any block."""
        starts = [b.ctypes.data + b.strides[0] * np.arange(len(b)) for b in self.blocks]
        return np.concatenate(starts)

    def without(self, cells: Ints) -> "CellMatrices":
        """A collection with the same blocks, in which the given cells have no matrix."""
        which = self.which.copy()
        which[cells] = -1
        return CellMatrices(self.size, self.blocks, which)


def _products(
    basis: Polynomials, pieces: Pieces, k: int, form: Sequence[Product]
) -> tuple[dict[tuple[int, int], Floats], Ints]:
    """The weighted products of each two basis functions at the Gauss nodes of direction k.

    Pieces with the same basis and the same interval in that direction share one row of a table.

    Returns:
        A table [rows, (p + 1)², nodes] for each two orders of derivative that the form may need,
        and [pieces] the row of each piece.
    """
    (functions, kind), interval = basis(k, pieces.owner), pieces.lines[k][2]
    p = functions.shape[1] - 1
    keys = interval * len(functions) + kind
    _, examples, rows = np.unique(keys, return_index=True, return_inverse=True)
    orders = {along.count(k) for _, *pair in form for along in pair}
    values, of_rows = {}, functions[kind[examples]]
    for order in orders:
        at_nodes = pieces.table(legendre, k, p, order)[interval[examples]]
        values[order] = np.einsum("nqi,nia->naq", at_nodes, of_rows)
    tables = {}
    for left, right in product(orders, orders):
        table = values[left][:, :, None] * values[right][:, None] * pieces.rule.weights[k]
        tables[left, right] = table.reshape(len(examples), (p + 1) ** 2, -1)
    return tables, rows


@kernel("void(f8[:, :, :, ::1], f8[:, :, :, ::1], f8[:, :, ::1])")
def _add_kronecker(slow: Floats, fast: Floats, result: Floats) -> None:
    """Add a sum of Kronecker products to each matrix: result[n] += Σ_t slow[t, n] ⊗ fast[t, n].

    `fast` is the factor of direction 0, whose index runs fastest, and `slow` covers all others.
    """
    (terms, owners, lines, _), count = slow.shape, fast.shape[2]
    for n in range(owners):
        for a in range(lines):
            for t in range(terms):
                for i in range(count):
                    to = ((n * lines + a) * count + i) * lines * count
                    at = ((t * owners + n) * count + i) * count
                    for b in range(lines):
                        add_run(result, to + b * count, fast, at, count, slow[t, n, a, b])


def _constant_matrices(
    basis: Polynomials, degree: tuple[int, ...], pieces: Pieces, form: Sequence[Product]
) -> Floats:
    """[pieces, test, trial] the matrices of a form with constant coefficients."""
    lines = [_products(basis, pieces, k, form) for k in range(len(degree))]
    size = prod(p + 1 for p in degree)

    def factor(k: int, trial: Derivative, test: Derivative) -> Floats:
        (tables, rows), count = lines[k], degree[k] + 1
        return tables[test.count(k), trial.count(k)].sum(axis=2).reshape(-1, count, count)[rows]

    slow, fast = [], []
    for coefficient, trial, test in form:
        kronecker = (coefficient[0] * pieces.volume)[:, None, None]
        for k in range(len(lines) - 1, 0, -1):
            kronecker = kronecker[:, :, None, :, None] * factor(k, trial, test)[:, None, :, None]
            kronecker = kronecker.reshape(len(pieces), kronecker.shape[1] * kronecker.shape[2], -1)
        slow.append(kronecker)
        fast.append(factor(0, trial, test))
    result = np.zeros((len(pieces), size, size))
    _add_kronecker(np.array(slow), np.array(fast), result)
    return result


def _b_splines(space: Space, cells: Ints) -> Polynomials:
    """The univariate B-splines on some cells."""

    def basis(k: int, owners: Ints) -> tuple[Floats, Ints]:
        line = space.intervals[k]
        models = np.unique(line.shape, return_index=True)[1]
        return line.legendre[models], line.shape[line.kind[cells[owners]]]

    return basis


def matrices(
    space: Space, cells: Ints, pieces: Pieces, form: Sequence[Product], symmetric: bool = True
) -> Floats:
    """The matrices of a scalar form on the B-splines of some cells, which own the pieces.

    Returns:
        [cells, test, trial], or with `symmetric` the lower triangles of the symmetric parts.
    """
    return _matrices(_b_splines(space, cells), space.mesh.degree, pieces, form, symmetric)


def block_matrices(
    space: Space, cells: Ints, pieces: Pieces, form: Sequence[Product], symmetric: bool = True
) -> Floats:
    """The same for a form whose derivatives each begin with the number of a component.

    With `symmetric`, the form has to be so.
    """
    of_block = partial(_matrices, _b_splines(space, cells), space.mesh.degree, pieces)
    rows = np.arange(space.functions_per_cell).reshape(-1, space.components).T
    return _in_blocks(of_block, form, rows, symmetric)


def legendre_matrices(
    degree: tuple[int, ...], components: int, pieces: Pieces, form: Sequence[Product]
) -> Floats:
    """[owners, rows, rows] the matrices of such a symmetric form on the Legendre polynomials."""

    def basis(k: int, owners: Ints) -> tuple[Floats, Ints]:
        return np.eye(degree[k] + 1)[None], 0 * owners

    rows = np.arange(components * prod(p + 1 for p in degree)).reshape(components, -1)
    return unpacked(_in_blocks(partial(_matrices, basis, degree, pieces), form, rows, True))


def _in_blocks(
    of_block: Callable[[list[Product], bool], Floats],
    form: Sequence[Product],
    rows: Ints,
    symmetric: bool,
) -> Floats:
    """The matrices of a form of several components, from those of the scalar form in each block.

    Args:
        rows: [components, functions] the row of each function in each component.
    """
    blocks: dict[tuple[int, int], list[Product]] = {}
    # The result is symmetrised, so of each two mirrored terms one is enough.
    for c, (j, *trial), (i, *test) in folded(form) if symmetric else form:
        halved = symmetric and i != j  # the mirror image of such a block is stored with it
        term = Product(c / 2 if halved else c, tuple(trial), tuple(test))
        blocks.setdefault((i, j), []).append(term)
    if len(rows) == 1:
        return of_block(blocks[0, 0], symmetric)
    places, result = entry_places(rows.size, symmetric), np.zeros((0, 0))
    for (i, j), terms in blocks.items():
        where, triangle = places[rows[i][:, None], rows[j]], symmetric and i == j
        values = of_block(terms, triangle)
        result = result if len(result) else np.zeros((len(values), places.max() + 1))
        where = triangles(where[None]) if triangle else where
        result[:, where.ravel()] = values.reshape(len(values), -1)
    return result if symmetric else result.reshape(-1, rows.size, rows.size)


def _matrices(
    basis: Polynomials,
    degree: tuple[int, ...],
    pieces: Pieces,
    form: Sequence[Product],
    symmetric: bool,
) -> Floats:
    """The matrices of a form on a tensor basis, summed over the pieces of each owner.

    Returns:
        [owners, test, trial], or with `symmetric` the lower triangles of the symmetric parts.
    """
    owners = pieces.owner[-1] + 1
    if isinstance(pieces, Warped):
        # Curved pieces have no tensor grid. Projecting the coefficients onto the polynomials of
        # degree 2p on the whole owner gives one, and keeps the integrals.
        pairs = [pieces.on_whole(c, [2 * p for p in degree]) for c, _, _ in form]
        form = [Product(c, a, b) for (_, c), (_, a, b) in zip(pairs, form, strict=True)]
        pieces = pairs[0][0]
    elif len(pieces) == owners and all(len(c) == 1 for c, _, _ in form):
        if symmetric:
            form = [
                Product(c / len({a, b}), *ab) for c, a, b in form for ab in sorted({(a, b), (b, a)})
            ]
        whole = _constant_matrices(basis, degree, pieces, form)
        return triangles(whole) if symmetric else whole
    counts, local = np.add(degree, 1), multi_indices(tuple(p + 1 for p in degree))
    size, strides = len(local), np.cumprod([1, *counts[:-1] ** 2])
    # Sum factorisation orders the entries by direction. This is the place of entry (i, j) there.
    place = ((local * counts) @ strides)[:, None] + local @ strides
    lower = np.tri(size, dtype=bool)
    # Each result is the sum of two halves: of an entry and its mirror image, or of one entry twice.
    mirrored = (place[lower], place.T[lower]) if symmetric else (place.T.ravel(),) * 2
    result = np.zeros((len(mirrored[0]), owners))
    # A batch fills the lanes of the kernel, unless each matrix alone takes megabytes.
    for batch in batches(len(pieces), max(2**18 // size**2, tensor.LANES if size <= 512 else 1)):
        part = pieces[batch]
        lines = [_products(basis, part, k, form) for k in range(len(counts))]
        total = np.zeros((size**2, len(part)))
        for coefficient, left, right in form:
            factors: list[tensor.Factor] = []
            for k, (tables, rows) in enumerate(lines):
                table = tables[left.count(k), right.count(k)]
                constant = len(coefficient) == 1
                factors.append((table.sum(axis=2, keepdims=True) if constant else table, rows))
            total += tensor.apply(factors, coefficient[:, batch] * (part.volume / 2))
        both = part.total(total[mirrored[0]] + total[mirrored[1]])
        result[:, part.owner[0] : part.owner[-1] + 1] += both
    return result.T if symmetric else result.T.reshape(owners, size, size)
