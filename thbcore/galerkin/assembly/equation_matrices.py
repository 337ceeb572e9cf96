"""The element matrices of a problem, carried over from mesh to mesh."""

from functools import cached_property

import numpy as np

from thbcore.galerkin.assembly.element_matrices import CellMatrices, block_matrices
from thbcore.galerkin.forms.element_data import ElementData
from thbcore.galerkin.forms.pull_back import Product
from thbcore.galerkin.sampling.groups import Group, restricted
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.splines.quadrature.adaptive import gather
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support.arrays import Floats, Ints
from thbcore.support.threads import in_parallel


class EquationMatrices:
    """The matrices of the energy on the cells of a mesh, and those of any transport term.

    If the form has constant coefficients, cells of one shape share a matrix, and nothing is kept.
    Otherwise each element has its own, which stays when the element is split: multigrid needs it.

    Args:
        previous: those of a coarser mesh, to take over if its samples can be shared.
        of_mass: whether these are the matrices of the mass, in place of the equation's.
    """

    def __init__(
        self, samples: MeshSamples, previous: "EquationMatrices | None", of_mass: bool = False
    ) -> None:
        self.samples, self._space, self._of_mass = samples, samples.space, of_mass
        if previous and previous.samples.reuse_key != samples.reuse_key:
            previous = None
        self._kept = [] if samples.problem.has_constant_form else self._extended(previous)
        # `mass` is taken over only if it has been computed.
        self._previous_mass: EquationMatrices | None = previous and vars(previous).get("mass")

    @cached_property
    def mass(self) -> "EquationMatrices":
        """The matrices of ∫ ρ U·V on the same cells."""
        previous, self._previous_mass = self._previous_mass, None
        return EquationMatrices(self.samples, previous, of_mass=True)

    def cell_matrices(self) -> list[CellMatrices]:
        """The energy's matrices, and then any of the transport."""
        return self._kept or self._by_shape()

    def _terms(self, data: ElementData) -> tuple[list[Product], list[Product]]:
        """The symmetric terms of the form and its other terms, from the data at some samples."""
        if self._of_mass:
            return [Product(data.mass, (i,), (i,)) for i in data.components], []
        return data.energy_terms(), data.transport_terms()

    def _matrices(
        self, cells: Ints, pieces: Pieces, energy: list[Product], transport: list[Product]
    ) -> list[Floats]:
        """The lower triangles of the energy's matrices, and any full ones of the transport."""
        blocks = [block_matrices(self._space, cells, pieces, energy)]
        if transport:
            blocks.append(block_matrices(self._space, cells, pieces, transport, symmetric=False))
        return blocks

    def _extended(self, previous: "EquationMatrices | None") -> list[CellMatrices]:
        """The matrices of the mesh before, with one more block for the new elements."""
        mesh, size = self._space.mesh, self._space.functions_per_cell
        shapes: list[tuple[int, ...]] = [(size * (size + 1) // 2,)]
        if self._terms(self.samples.groups[0].samples.data)[1]:
            shapes.append((size, size))
        numbers, blocks = np.full(len(mesh.refined), -1), [tuple[Floats, ...]()] * len(shapes)
        if previous:
            old_mesh = previous._space.mesh
            old = mesh.cells_in(old_mesh)
            same = old_mesh.cell_level[old] == mesh.cell_level
            numbers[same] = previous._kept[0].which[old[same]]
            blocks = [matrices.blocks for matrices in previous._kept]
        first, new = sum(map(len, blocks[0])), numbers[mesh.cells] < 0
        numbers[mesh.cells[new]] = first + np.arange(new.sum())
        new_blocks = [np.empty((new.sum(), *shape)) for shape in shapes]

        def fill(group: Group) -> None:
            for part in restricted([group], new):
                data, cells = part.samples.data, mesh.cells[part.elements]
                found = self._matrices(cells, part.samples.pieces, *self._terms(data))
                for block, matrices in zip(new_blocks, found, strict=True):
                    block[numbers[cells] - first] = matrices

        in_parallel(fill, self.samples.groups)
        pairs = zip(blocks, new_blocks, strict=True)
        return [CellMatrices(size, (*old, block), numbers) for old, block in pairs]

    def _by_shape(self) -> list[CellMatrices]:
        """One matrix for all cells of a patch that have the same size and the same B-splines."""
        space, mesh = self._space, self._space.mesh
        patches = mesh.patch_of(mesh.cell_level, mesh.cell_index)
        shapes = [line.shape[line.kind] for line in space.intervals]
        counts = [len(line.shape) for line in space.intervals]
        key = np.ravel_multi_index([patches, *shapes], [mesh.patches, *counts])
        # Neighbours are mostly alike, so only the places where the shape changes are sorted.
        changes = np.flatnonzero(np.diff(key, prepend=-1))
        _, first, inverse = np.unique(key[changes], return_index=True, return_inverse=True)
        chosen, numbers = changes[first], np.repeat(inverse, np.diff(changes, append=len(key)))
        blocks = map(np.ascontiguousarray, self._of_representatives(chosen, patches[chosen]))
        return [CellMatrices(space.functions_per_cell, (block,), numbers) for block in blocks]

    def _of_representatives(self, cells: Ints, patches: Ints) -> list[Floats]:
        """The matrices of some cells, which need not be elements and so have no samples.

        The coefficients are constant on a patch, so those of any of its elements serve. They scale
        with the volume, and inversely with the width in the direction of each derivative.

        Args:
            patches: [cells] the patch of each.
        """
        mesh = self._space.mesh
        element_of_patch = np.zeros(mesh.patches, dtype=np.int64)
        element_of_patch[mesh.patch_index] = np.arange(len(mesh))
        groups = restricted(self.samples.groups, np.bincount(element_of_patch, None, len(mesh)) > 0)
        sampled = np.concatenate([group.elements for group in groups])
        place_of_patch = np.argsort(mesh.patch_index[sampled])
        samples = gather([group.samples for group in groups], place_of_patch[patches])
        level, index = mesh.cell_level[cells], mesh.cell_index[cells]
        widths = np.array([t.width(level, index[:, k]) for k, t in enumerate(mesh.knots)])
        ratios = widths / mesh.widths(element_of_patch[patches]).T

        def scaled(form: list[Product]) -> list[Product]:
            volume = ratios.prod(axis=0)
            return [
                Product(c * (volume / ratios[[*a[1:], *b[1:]]].prod(axis=0)), a, b)
                for c, a, b in form
            ]

        energy, transport = self._terms(samples.data)
        return self._matrices(cells, samples.pieces, scaled(energy), scaled(transport))
