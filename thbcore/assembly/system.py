"""The Galerkin system, always in the truncated basis: HB- and THB-splines span one space."""

from collections.abc import Iterable, Iterator
from functools import cache, partial

import numpy as np
from scipy.sparse import csr_array

from thbcore.assembly.dirichlet import dirichlet_values, face_load, face_matrices
from thbcore.assembly.galerkin import galerkin
from thbcore.assembly.stencils import add_to, pattern, scatter
from thbcore.forms.pull_back import Product
from thbcore.hypotheses.flaws import flaws_of
from thbcore.sampling.compression import has_weak_load
from thbcore.sampling.mesh_samples import MeshSamples
from thbcore.solvers.levels import Stencils
from thbcore.solvers.multigrid import coarsened, rows_of_cycle
from thbcore.solvers.system import System
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Int32s, Ints
from thbcore.support.kernels import kernel
from thbcore.support.memory import release_freed

LARGE = 2**23  # entries of all stencils
KEPT_BYTES = 2**24  # larger element matrices are computed again, to make room for K


@kernel("void(i4[:, ::1], i8[::1], f8[:, :], f8[::1])")
def _add_local(carriers: Int32s, cells: Ints, local: Floats, sums: Floats) -> None:
    for first in range(0, len(cells), 64):  # so that both tables stay in the cache
        for a in range(len(local)):
            for n in range(first, min(first + 64, len(cells))):
                if cells[n] >= 0:
                    sums[np.uint32(carriers[np.uint64(cells[n]), a])] += local[a, n]


def _on_carriers(space: Space, parts: Iterable[tuple[Ints, Floats]]) -> Floats:
    """Add up values [Π(p + 1), elements] of the B-splines on some elements; -1 is none."""
    sums, cells = np.zeros(len(space.inside)), np.append(space.mesh.cells, -1)
    for elements, local in parts:
        _add_local(space.cell_carriers, cells[elements], local, sums)
    return sums


def _load(samples: MeshSamples) -> Floats:
    space, weak = samples.space, has_weak_load(samples.problem, samples.scheme)
    load = _on_carriers(space, ((g.elements, g.loads.source) for g in samples.groups))
    for faces in samples.robin_faces if weak else samples.faces:
        if (data := faces.samples.data).given is not None:
            load += face_load(space, faces, data.robin * data.value if weak else data.given)
    return space.truncated.T @ load


def _add_robin(samples: MeshSamples, stencils: Stencils) -> Iterator[Floats]:
    """Add ∫ α U V to the stencils, and yield the sums of its rows."""
    for faces in samples.robin_faces:
        space, elements = samples.space, faces.where.elements
        local = face_matrices(space, faces, [Product(faces.samples.data.robin, (), ())])
        add_to(stencils, space, elements, local)
        yield _on_carriers(space, [(elements, local.sum(axis=2).T)])


def assemble(samples: MeshSamples) -> System:
    """The system of a problem on a space, from the integrals over its elements."""
    space, problem, (energy, *rest) = samples.space, samples.problem, samples.stiffness()
    # Nothing has to be coarsened for multigrid if the refined cells have good matrices too.
    complete = samples.scheme.adaptive and energy.which.min() >= 0 and not problem.robin_sides
    every = np.ones(len(space.inside), dtype=bool) if problem.has_constant_form else None
    firsts, refined = pattern(space), np.flatnonzero(space.mesh.refined)
    if firsts.size * (2 * space.mesh.degree[0] + 1) > LARGE:
        release_freed()
    stencils = scatter(space, firsts, energy.without(refined), every if complete else None)
    sums = list(_add_robin(samples, stencils))
    if problem.has("reaction"):
        sums.append(_on_carriers(space, ((g.elements, g.loads.row_sums) for g in samples.groups)))
    row_sums = space.truncated.T @ np.sum(sums, axis=0) if sums else None
    transport = scatter(space, firsts, rest[0].without(refined), every) if rest else None
    kept = energy if energy.blocks[0].nbytes < KEPT_BYTES else None
    del energy, rest
    matrix = galerkin(stencils, space.truncated, row_sums)

    def own_levels() -> Stencils:
        return scatter(space, firsts, kept or samples.stiffness()[0], rows_of_cycle(space))

    levels = own_levels if complete else partial(coarsened, space, stencils)
    boundary = space.carriers_on(problem.dirichlet_sides)
    load, values = _load(samples), dirichlet_values(samples, boundary[space.active])
    definite = not flaws_of(problem).negative_energy
    return System(space, cache(levels), matrix, transport, definite, load, boundary, values)


def change_of_basis(space: Space) -> csr_array:
    """T [functions, functions]: the truncated coefficients of each function of the space's basis.

    On the elements of its own level, a THB-spline's coefficient is that of its B-spline.
    """
    return space.extraction[space.active]
