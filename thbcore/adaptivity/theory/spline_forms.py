"""Quadratic forms on splines, and their largest quotient with the energy.

A form is never assembled here. It is given by its action on the Legendre coefficients of a spline
on each element, an array [Π(p + 1), elements].
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, eigsh

from thbcore.galerkin.assembly.vectors import assembled_vector
from thbcore.galerkin.solvers.iterative import corrector
from thbcore.galerkin.solvers.symmetric import Operator, StoppingRule
from thbcore.galerkin.solvers.system import SystemMatrix
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats

LANCZOS_VECTORS = 24  # a problem with no more unknowns than this is solved with dense matrices
TOLERANCE = 3e-3  # on the relative residual of an eigenpair; the eigenvalue's error is far smaller


def on_splines(space: Space, form: Callable[[Floats], Floats]) -> Operator:
    """The action of a form on the coefficients [functions] in the truncated basis."""
    extraction, elements = space.thb_extraction, np.arange(len(space.mesh))
    restriction = extraction.T

    def apply(x: Floats) -> Floats:
        local = space.b_spline_integrals(elements, form(space.polynomials(extraction @ x)))
        return restriction @ assembled_vector(space, [(elements, local)])

    return apply


def largest_quotient(form: Operator, matrix: SystemMatrix) -> float:
    """The largest form(v, v) / ⦀v⦀² over the splines v that vanish on the Dirichlet sides.

    It is found by Lanczos' method. The result is the quotient of an actual spline, so it is never
    too large. It is 0 if there is no such spline. Where a motion is free, the splines that are
    orthogonal to it count.
    """
    free = np.flatnonzero(~matrix.fixed)
    if not (size := len(free)):
        return 0.0

    def on_unknowns(operator: Operator) -> LinearOperator:
        def apply(x: Floats) -> Floats:
            whole = np.zeros(len(matrix.fixed))
            whole[free] = x.ravel()
            return operator(whole)[free]

        return LinearOperator((size, size), apply, dtype=float)

    top, energy = (
        on_unknowns(matrix.projected(form)),
        on_unknowns(matrix.projected(matrix.symmetric)),
    )
    if size <= LANCZOS_VECTORS:
        return float(eigh(top @ np.eye(size), energy @ np.eye(size), eigvals_only=True)[-1])
    solve = corrector(matrix)
    inverse = on_unknowns(lambda load: solve(load, StoppingRule(TOLERANCE / 30, 0.0)).x)
    start = np.random.default_rng(0).normal(size=size) / np.sqrt(matrix.stiffness.diagonal[free])
    x = eigsh(
        top, 1, energy, Minv=inverse, which="LA", v0=start, ncv=LANCZOS_VECTORS, tol=TOLERANCE
    )[1][:, 0]
    return float(x @ (top @ x) / (x @ (energy @ x)))
