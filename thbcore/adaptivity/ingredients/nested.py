"""Between a coarse mesh and a refinement of it: the prolongation of splines, and sums of values.

The *carriers* of a space are the B-splines of each level whose support meets that level's
subdomain. The two-scale matrix R writes each of them in those of the next level. A carrier is
*deactivated* if its whole support is refined, so that finer ones replace it.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array

from thbcore.splines.carriers import only_rows, series
from thbcore.splines.mesh import Mesh, require_mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import InputError


def _ancestors(fine: Mesh, coarse: Mesh) -> Ints:
    """The element of `coarse` that holds each element of `fine`, which must refine it."""
    ancestors = require_mesh(fine).ancestors(require_mesh(coarse))
    if (ancestors >= 0).all():
        return ancestors
    if (coarse.ancestors(fine) >= 0).all():
        raise InputError("`fine` is coarser than `coarse`; are the two swapped?")
    raise InputError(
        "`fine` is no refinement of `coarse`: each is finer somewhere. Their `overlay` refines both"
    )


def _as_sums_of_b_splines(space: Space) -> csr_array:
    """[carriers, functions] each function as a sum of whole B-splines of several levels.

    These are the B-spline that it stems from, less the finer ones that truncation takes off.
    """
    copies = np.flatnonzero(space.inside & ~space.deactivated)
    function = np.searchsorted(space.active, space.original[copies])
    own = csr_array((np.ones(len(copies)), (copies, function)), (space.carrier_count, len(space)))
    if space.basis == "HB":
        return own
    return own - only_rows(space.inside, space.two_scale) @ space.thb_extraction


def prolongation_matrix(coarse: Space, fine: Space) -> csr_array:
    """The matrix P that writes each basis function of a space in the basis of a finer one.

    A spline with the coefficients c in `coarse` has the coefficients `P @ c` in `fine`. P comes
    from knot insertion, so it is exact to round-off. It also takes the coefficients [functions, n]
    of a spline with n components. The matrices of such an equation have the components of a
    function side by side, and need `scipy.sparse.kron(P, scipy.sparse.eye_array(n), format="csr")`.

    Args:
        coarse: a space with either basis.
        fine: a space on a refinement of that mesh, by any number of levels, with either basis.

    Returns:
        A scipy sparse array [functions of fine, functions of coarse], with those on all sides.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="lshape")
        >>> coarse = thbcore.Space(thbcore.first_mesh(case))
        >>> fine = thbcore.Space(thbcore.refine(coarse.mesh, [0, 1]))
        >>> P = thbcore.prolongation_matrix(coarse, fine)
        >>> M, m = thbcore.mass_matrix(case, fine), thbcore.mass_matrix(case, coarse)
        >>> print(abs(P.T @ M @ P - m).max() < 1e-14)
        True
    """
    for name, space in (("coarse", coarse), ("fine", fine)):
        if not isinstance(space, Space):
            hint = "give its `.space`" if hasattr(space, "space") else "make one by `Space(mesh)`"
            raise InputError(f"{name}: got {type(space).__name__} in the place of a Space; {hint}")
    _ancestors(fine.mesh, coarse.mesh)
    if fine.basis == "THB":
        matrix = fine.prolongation(coarse)
        if coarse.basis == "HB":
            matrix = matrix @ coarse.basis_extraction[coarse.active]
    else:
        # Each deactivated B-spline is replaced by finer ones, until only active ones are left.
        is_shared, old = fine.shared_carriers(coarse)
        replace = fine.two_scale @ diags_array(1.0 * fine.deactivated)
        matrix = series(replace, only_rows(is_shared, _as_sums_of_b_splines(coarse)[old]))[
            fine.active
        ]
    matrix.sort_indices()
    return matrix


def sum_onto(values: ArrayLike, fine: Mesh, coarse: Mesh) -> Floats:
    """For each element of a coarse mesh, the sum of some values over the fine elements in it.

    Indicators add up in their squares, so sum those.

    Args:
        values: [elements of fine, …] a number, or an array, for each element.
        fine: the mesh that the values belong to.
        coarse: a mesh that `fine` refines.

    Returns:
        [elements of coarse, …] the sums.

    Examples:
        >>> import thbcore
        >>> coarse = thbcore.first_mesh(thbcore.make_case(problem="sine", dim=1))
        >>> fine = thbcore.refine(coarse, [1])
        >>> thbcore.sum_onto([1, 1, 1, 1, 1], fine, coarse).tolist()
        [1.0, 2.0, 1.0, 1.0]
    """
    if isinstance(values, Mesh):
        raise InputError("the values come first, then the fine mesh, and then the coarse one")
    ancestors, given = _ancestors(fine, coarse), np.asarray(values)
    if given.dtype.kind not in "biuf" or given.shape[:1] != (len(fine),):
        raise InputError(
            f"values: expected real numbers for the {len(fine)} elements of `fine`, "
            f"not {given.dtype} of the shape {given.shape}"
        )
    sums = np.zeros((len(coarse), *given.shape[1:]))
    np.add.at(sums, ancestors, given.astype(float))
    return sums
