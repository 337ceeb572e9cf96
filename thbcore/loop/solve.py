"""SOLVE: the Galerkin solution on a mesh."""

import numpy as np
from scipy.sparse import csr_array

from thbcore.assembly import forms
from thbcore.assembly.faces import Faces, dirichlet_faces, is_homogeneous
from thbcore.assembly.integrals import Integrals
from thbcore.assembly.stencils import galerkin, joined, scatter
from thbcore.problem.case import Case
from thbcore.problem.first_mesh import check_mesh
from thbcore.problem.problem import problem_of
from thbcore.problem.spline import Spline
from thbcore.solvers import multigrid
from thbcore.solvers.symmetric import Operator, Stiffness, conjugate_gradients, dot, factored
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import EPS, Bools, Floats
from thbcore.support.threads import in_background

# A warm start is off by less than the error. This gain keeps every indicator accurate enough
# for the tie rule of the marking, which is the strictest use.
GAIN = 1e-8


class Solution(Spline):
    """The result of `solve`.

    Attributes:
        energy: ⦀U⦀².
        resolution: the energy norm of a change in the last digit of every coefficient.
        steps: those of the conjugate gradient method.
    """

    def __init__(
        self,
        case: Case,
        space: Space,
        coefficients: Floats,
        integrals: Integrals,
        energy: float,
        resolution: float,
        steps: int,
    ) -> None:
        super().__init__(case, space, coefficients)
        self.integrals, self.energy, self.resolution, self.steps = (
            integrals,
            energy,
            resolution,
            steps,
        )


def _boundary_load(space: Space, faces: Faces, values: Floats) -> Floats:
    pieces, elements = faces.samples.pieces, faces.where.elements
    local = forms.loads(space, elements, pieces.total(pieces.moments(values, space.mesh.degree)))
    rows = space.cell_carriers[space.mesh.cells[elements]]
    return np.bincount(rows.T.ravel(), local.ravel(), len(space.inside))


def _load(integrals: Integrals) -> Floats:
    space = integrals.space
    rows = space.cell_carriers.take(space.mesh.cells, axis=0)
    load = np.bincount(rows.T.ravel(), integrals.samples.totals["load"].ravel(), len(space.inside))
    for faces in integrals.faces:
        if "data" in faces.samples.fields:
            load += _boundary_load(space, faces, faces.samples.fields["data"])
    return space.truncated.T @ load


def _dirichlet_values(integrals: Integrals, fixed: Bools) -> Floats:
    """The L² projection of the Dirichlet data onto the trace space."""
    space, size = integrals.space, len(integrals.space.inside)
    if is_homogeneous(integrals.problem):
        return np.zeros(len(space))
    mass, load = csr_array((size, size)), np.zeros(size)
    for faces in dirichlet_faces(integrals.problem, space.mesh, integrals.quadrature):
        where, pieces, fields = faces.where, faces.samples.pieces, faces.samples.fields
        load += _boundary_load(space, faces, fields["data"] * fields["area"])
        local = forms.matrices(space, where.elements, pieces, [(fields["area"], None, None)])
        # Only the B-splines that reach the face count; the others hold round-off.
        on = space.local[:, where.normal] == where.side[:, None] * space.mesh.degree[where.normal]
        face, a, b = np.nonzero(on[:, :, None] & on[:, None])
        carriers = space.cell_carriers[space.mesh.cells[where.elements]]
        mass += csr_array((local[face, a, b], (carriers[face, a], carriers[face, b])), mass.shape)
    extraction = space.truncated
    return factored(extraction.T @ mass @ extraction, fixed)(extraction.T @ load)


def _resolution(matrix: Stiffness, x: Floats) -> float:
    return EPS * float(np.sqrt(dot(matrix.diagonal, x * x)))


def solve(case: Case, mesh: Mesh, previous: Spline | None = None) -> Solution:
    """Solve the problem of a case on a mesh.

    Args:
        previous: the solution on a coarser mesh. It gives the same result much sooner, since
            its element integrals are reused and it starts the iterative solver.
    """
    check_mesh(case, mesh)
    problem, space = problem_of(case.problem), Space(mesh, case.basis)
    boundary = space.carriers_on(problem.dirichlet_sides)
    fixed, work = boundary[space.active], space.cell_carriers.size

    def transfer() -> tuple[csr_array, Floats]:
        # HB- and THB-splines span one space; the solver always works in the better basis.
        if previous is None:
            return space.truncated, np.zeros(len(space))
        return space.truncated, space.prolong(previous.space, previous.carriers)[space.active]

    transferred = in_background(work, transfer)
    known = previous.integrals if isinstance(previous, Solution) else None
    integrals = Integrals(problem, space, case.quadrature, known)
    stencils = scatter(space, *integrals.stiffness())
    extraction, start = transferred()
    blocks = galerkin(stencils, extraction)

    def factorise() -> tuple[Stiffness, Operator]:
        matrix = joined(blocks)
        return matrix, multigrid.smoother(space, matrix, ~fixed)

    factorised = in_background(work, factorise)
    cycle, load = multigrid.v_cycle(space, stencils, boundary), _load(integrals)
    x, steps = np.where(fixed, _dirichlet_values(integrals, fixed), start), 0
    matrix, smooth = factorised()
    precondition = multigrid.added(smooth, cycle, matrix.lower.nnz)
    if not fixed.all():
        for _ in range(2 if previous is None else 1):
            residual, floor = (load - matrix(x)) * ~fixed, _resolution(matrix, x)
            step, count = conjugate_gradients(matrix, precondition, residual, GAIN, floor)
            x, steps = x + step, steps + count
    return Solution(
        case,
        space,
        space.in_basis(space.in_carriers(x, "THB"), case.basis),
        integrals,
        energy=dot(x - x.mean(), matrix(x)),
        resolution=_resolution(matrix, x),
        steps=steps,
    )
