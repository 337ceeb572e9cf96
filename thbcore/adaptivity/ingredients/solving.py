"""`solve_system`: the iterative solver, for a matrix and a load that a user has assembled.

A system has one or more *fields*, which are scalar splines on one space. Its vectors are kept here
as arrays [functions, fields], which the solver takes flattened.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array, issparse, kron

from thbcore.adaptivity.cases.case import Case, require_case
from thbcore.adaptivity.cases.first_mesh import check_mesh
from thbcore.adaptivity.ingredients.matrices import dirichlet_values, unknowns
from thbcore.adaptivity.ingredients.transfer import prolong
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.assembly.system import change_of_basis
from thbcore.galerkin.solvers.assembled import checked_solution
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats
from thbcore.support.errors import InputError, at, excerpt


def _real(array: Any) -> Any:
    """A dense or sparse array as one of floats, if all its entries are real and finite."""
    if array.dtype.kind not in "biuf":
        what = "complex ones" if array.dtype.kind == "c" else f"the type {array.dtype.name}"
        raise InputError(f"expected real numbers, not {what}")
    if not np.isfinite(array.data if issparse(array) else array).all():
        raise InputError("some entries are NaN or infinite")
    return array.astype(float, copy=False)


def _sparse(matrix: Any, size: int) -> csr_array:
    """A user's matrix or rows of blocks, as one sparse array with a multiple of `size` rows."""
    if isinstance(matrix, list | tuple):
        if not matrix or not all(_is_list(row, len(matrix)) for row in matrix):
            raise InputError("give the blocks of n fields as n lists of n matrices or None")
        empty = csr_array((size, size))
        rows = [[empty if one is None else _sparse(one, size) for one in row] for row in matrix]
        if any(block.shape != empty.shape for row in rows for block in row):
            raise InputError(f"each block needs a row and a column for each of {size} functions")
        return block_array(rows, format="csr")
    if not (issparse(matrix) or isinstance(matrix, np.ndarray)):
        raise InputError(f"expected a sparse array as from `assemble`, not {excerpt(matrix)}")
    fields = max(matrix.shape[0] // size, 1) if matrix.ndim else 1
    if matrix.shape != (fields * size,) * 2:
        raise InputError(
            f"its shape is {matrix.shape}, but it needs a row and a column for each of the space's "
            f"{size} functions in each field, also for the fixed ones"
        )
    return _real(csr_array(matrix)) if issparse(matrix) else csr_array(_real(matrix))


def _is_list(given: Any, length: int) -> bool:
    return isinstance(given, list | tuple) and len(given) == length


def _looks_like_blocks(space: Space, matrix: csr_array, fields: int) -> bool:
    """Whether more entries couple functions that overlap if the fields are read one after another.

    The other reading has the fields of each function side by side. Some hundred entries decide.
    """
    places = np.random.default_rng(0).integers(0, matrix.nnz or 1, min(matrix.nnz, 500))
    rows, columns = np.searchsorted(matrix.indptr, places, "right") - 1, matrix.indices[places]
    supports, size = space.functions_on_elements().T.tocsr(), len(space)
    in_blocks, side_by_side = (
        np.count_nonzero((supports[i] * supports[j]).sum(axis=1))
        for i, j in [(rows % size, columns % size), (rows // fields, columns // fields)]
    )
    return bool(in_blocks > side_by_side)


@dataclass(frozen=True)
class _Layout:
    """The order in which a user's flat vectors hold the fields."""

    case: Case
    space: Space
    fields: int
    in_blocks: bool  # whether one field follows another; else they stand side by side

    def matrix(self, given: csr_array) -> csr_array:
        """The matrix with the fields side by side."""
        if self.fields == 1 or not self.in_blocks:
            return given
        order = np.arange(given.shape[0]).reshape(self.fields, -1).T.ravel()
        return given[order][:, order]

    def vector(self, given: Any) -> Floats:
        """[functions, fields] from a flat vector, a number, a spline, or a list with each field."""
        size, fields = len(self.space), self.fields
        if _is_list(given, fields):
            one_field = replace(self, fields=1)
            return np.hstack([one_field.vector(one) for one in given])
        if isinstance(given, Spline):
            if len(given.components) != fields:
                raise InputError(f"the spline has {len(given.components)} fields, not {fields}")
            finer = (prolong(one, self.space, self.case) for one in given.components)
            return _real(np.column_stack([one.coefficients for one in finer]))
        with suppress(ValueError):  # numpy refuses a ragged list
            given = np.asarray(given)
        if not isinstance(given, np.ndarray):
            raise InputError(f"a list needs one entry for each of the {fields} fields")
        array = _real(given)
        if array.shape == (size * fields,) and self.in_blocks:
            return array.reshape(fields, size).T
        if array.shape == (fields, size) and (self.in_blocks or fields != size):
            return array.T
        if array.shape in [(size * fields,), (size, fields)]:
            return array.reshape(size, fields)
        if array.ndim:
            raise InputError(
                f"its shape is {array.shape}, but the matrix has {size * fields} rows"
                + (f", for {fields} fields; give a list with each field" if fields > 1 else "")
            )
        return np.full((size, fields), array)

    def flags(self, given: Any) -> Bools:
        """As `vector`, for booleans."""
        numbers = self.vector(given)
        if not np.isin(numbers, (0, 1)).all():
            raise InputError("expected a boolean for each coefficient")
        return numbers == 1


def _hierarchical_from_truncated(space: Space) -> csr_array:
    """[functions, functions] the THB-splines in the HB basis: each less what it has had cut off.

    A B-spline that is cut off is a basis function, or else is deactivated and made of finer ones.
    """
    cut = term = diags_array(1.0 * space.inside) @ space.two_scale @ space.thb_extraction
    refine = space.two_scale @ diags_array(1.0 * space.deactivated)
    while (term := refine @ term).nnz:
        cut = cut + term
    return eye_array(len(space)) - cut.tocsr()[space.active]


def _solution(space: Space, matrix: csr_array, load: Floats, fixed: Bools, x: Floats) -> Floats:
    """The coefficients in the space's own basis, from a start x that is right where it is fixed.

    The solver needs the truncated basis, so the unknowns of the other one are changed to that.
    """
    if space.basis == "THB":
        return checked_solution(space, matrix, load, fixed, x)
    free, each = diags_array(1.0 * ~fixed), eye_array(space.components)
    back, forth = (
        csr_array(free @ kron(change(space.scalar), each, "csr") @ free + diags_array(1.0 * fixed))
        for change in (_hierarchical_from_truncated, change_of_basis)
    )
    return back @ checked_solution(space, back.T @ matrix @ back, back.T @ load, fixed, forth @ x)


def solve_system(
    case: Case,
    space: Space,
    matrix: Any,
    load: Any,
    *,
    fixed: Any = None,
    values: Any = None,
    start: Any = None,
) -> Spline | list[Spline]:
    """Solve a linear system on a space, by multigrid where that works and else by factorisation.

    Each vector may be an array in the order of the matrix's rows, or a number for all entries. For
    several fields it may also be a list with such an entry for each field.

    Args:
        case: gives the geometry and the Dirichlet data.
        space: the one on which the system has been assembled.
        matrix: a sparse array for all functions, as from `assemble`. For several fields, give the
            rows of blocks, as in `[[A, B], [C, None]]`, or their `scipy.sparse.block_array`. But in
            a case with n components, a single array for n fields is read as `stiffness_matrix` is.
        load: the right-hand side.
        fixed: flags for the coefficients that are given. Their equations are dropped. By default
            these are the ones on the case's Dirichlet sides, in each field.
        values: of which the `fixed` entries count. The default is `dirichlet_values`, in each
            field. It may be a spline.
        start: a first guess, which saves steps. It may be a spline on this mesh or on a coarser
            one, such as the `previous` solution, or a list with one for each field.

    Returns:
        A `Spline`, if there are as many fields as the case's equation has components, or one.
        Otherwise a list with a scalar `Spline` for each field.

    Raises:
        InputError: for a wrong shape, or an entry that is not finite.
        BreakdownError: if the matrix is singular, or needs a factorisation and is too large for it.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem={"source": 2}, dim=1)
        >>> space = thbcore.Space(thbcore.first_mesh(case))
        >>> K = thbcore.assemble(lambda u, v, at: thbcore.dot(u.grad, v.grad), case, space)
        >>> b = thbcore.assemble(lambda v, at: at.source * v, case, space)
        >>> print(thbcore.solve_system(case, space, K, b).value([0.5]).round(6))  # x (1 - x)
        [0.25]
        >>> U, V = thbcore.solve_system(case, space, [[K, None], [-K, K]], [b, b])
        >>> print(V.value([0.5]).round(6))
        [0.5]
    """
    if not isinstance(space, Space):
        raise InputError(f"expected a thbcore.Space(mesh), not {type(space).__name__}")
    check_mesh(require_case(case), space.mesh)
    size, components = len(space), case.problem.equation.components
    with at("matrix"):
        whole = _sparse(matrix, size)
        fields = whole.shape[0] // size
        side_by_side = 1 < fields == components and not isinstance(matrix, list | tuple)
        if side_by_side and _looks_like_blocks(space, whole, fields):
            raise InputError(
                "a single array must have the components of each function side by side, as "
                "`stiffness_matrix` has; give blocks as a list of rows, without `block_array`"
            )
    if components not in (1, fields) and (fixed is None or values is None):
        raise InputError(
            f"the case has Dirichlet data for {components} components, and the matrix has "
            f"{fields} field(s); give `fixed` and `values`"
        )
    layout = _Layout(case, space, fields, not side_by_side)
    with at("load"):
        load = layout.vector(load)
    with at("fixed"):
        fixed = ~unknowns(case, space).reshape(size, -1) if fixed is None else layout.flags(fixed)
    with at("values"):
        values = dirichlet_values(case, space) if values is None else layout.vector(values)
    with at("start"):
        start = layout.vector(0 if start is None else start)
    fixed = np.broadcast_to(fixed, load.shape)
    x = np.where(fixed, values.reshape(size, -1), start).ravel()
    x = _solution(space.power(fields), layout.matrix(whole), load.ravel(), fixed.ravel(), x)
    if fields in (1, components):
        return Spline(case, space, x)
    return [Spline(case, space, column) for column in x.reshape(size, fields).T]
