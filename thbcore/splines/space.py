"""The hierarchical spline space of a mesh, with its truncated (THB) and untruncated (HB) basis.

A *cell* is an active or a refined element of any level, and the cells of level l cover the
subdomain Ω^l. The *carriers* of level l are the B-splines of that level whose support meets Ω^l. A
spline is handled through its coefficients in the carriers, since on each element it is then an
ordinary tensor-product spline of the element's level. Each basis function stems from one carrier,
its *mother* B-spline.
"""

from functools import cached_property, reduce
from math import prod
from typing import Any, Literal
from weakref import WeakValueDictionary

import numpy as np
from scipy.sparse import csr_array

from thbcore.splines import carriers, tensor
from thbcore.splines.carriers import Roles
from thbcore.splines.gluing import classes
from thbcore.splines.intervals import Intervals, number
from thbcore.splines.mesh import Mesh, require_mesh
from thbcore.support.arrays import Bools, Floats, Int32s, Ints, multi_indices
from thbcore.support.errors import BreakdownError, InputError

Basis = Literal["THB", "HB"]
_Roles = Roles  # its name in the pickles of the second release


def _look_up(listed: Ints, wanted: Ints) -> tuple[Ints, Bools]:
    """The places of values in a sorted list, and whether they are in it."""
    place = np.searchsorted(listed, wanted).clip(max=len(listed) - 1)
    return place, listed[place] == wanted


class Space:
    """The hierarchical splines on a mesh. `len(space)` counts its basis functions.

    They are ordered by level, then with the first index fastest. B-splines of several patches that
    are glued across an interface are *copies* of one function, and the first stands for all.

    Args:
        mesh: gives the elements, the degree and the knots.
        basis: "THB" for the truncated basis, or "HB". Both span the same space.

    Attributes:
        mesh: as given.
        basis: as given.
        level: [functions] the level of the B-spline that each function stems from.
        index: [functions, d] its place among all B-splines of that level.
        support: [functions, elements] a sparse boolean array, true where a function is not zero.
        local: [Π(p + 1), d] the multi-indices of the B-splines on one cell.

    Examples:
        >>> import thbcore
        >>> mesh = thbcore.first_mesh(thbcore.make_case(problem="sine", dim=1))
        >>> thbcore.Space(thbcore.refine(mesh, [0, 1])).level.tolist()
        [0, 0, 0, 0, 1, 1, 1, 1]
    """

    components = 1

    def __init__(self, mesh: Mesh, basis: Basis = "THB") -> None:
        if basis not in ("THB", "HB"):
            raise InputError("the basis is 'THB' or 'HB'")
        self.mesh, self.basis = require_mesh(mesh), basis
        self.intervals = [
            Intervals.of(knots, mesh.cell_level, mesh.cell_index[:, k])
            for k, knots in enumerate(mesh.knots)
        ]
        self.local = multi_indices(tuple(p + 1 for p in mesh.degree))
        counts = [len(line.function_level) for line in self.intervals]
        if prod(counts) >= 2**63:
            raise BreakdownError("the B-splines of this mesh outnumber 64-bit integers")
        self._counts, self._strides = counts, np.cumprod([1, *counts[:-1]])
        # A power refers to this space, so a strong reference back would keep both alive.
        self._powers = WeakValueDictionary[int, Space]()

    @property
    def scalar(self) -> "Space":
        """The space of a single component, which is this one unless it is a `power`."""
        return self

    def power(self, components: int) -> "Space":
        """The space of the splines that have so many components, each in the `scalar` space."""
        from thbcore.splines.vector_space import VectorSpace

        scalar = self.scalar
        if components == 1:
            return scalar
        if (power := scalar._powers.get(components)) is None:
            scalar._powers[components] = power = VectorSpace(scalar, components)
        return power

    # All else is computed on first use, so that a thread can do it alongside other work.

    @cached_property
    def _numbered(self) -> tuple[Ints, Int32s]:
        """The sorted integer keys of the carriers, and the carriers on each cell."""
        first = np.stack([line.first for line in self.intervals], axis=1) @ self._strides
        steps = self.local @ self._strides
        return number(first, steps, self.mesh.degree[0] + 1, len(self.mesh.refined))

    @property
    def cell_carriers(self) -> Int32s:
        """The carriers that live on each cell, as an array [cells, Π(p + 1)]."""
        return self._numbered[1]

    @cached_property
    def _univariate(self) -> list[Ints]:
        """Per direction, each carrier's univariate factor, as an index into `intervals`' arrays."""
        factors = np.unravel_index(self._numbered[0], self._counts, order="F")
        return [factor.astype(np.int32) for factor in factors]

    @cached_property
    def carrier_level(self) -> Ints:
        """The level of each carrier."""
        return self.intervals[0].function_level.take(self._univariate[0])

    @property
    def support_cells(self) -> Ints:
        """The number of cells of its level's full grid in the support of each carrier."""
        pairs = zip(self.intervals, self._univariate, strict=True)
        return reduce(np.multiply, (line.function_cells.take(factor) for line, factor in pairs))

    @cached_property
    def _roles(self) -> Roles:
        glued = self._glued() if self.mesh.gluing else None
        return carriers.roles(self.cell_carriers, self.mesh.refined, self.support_cells, glued)

    @property
    def original(self) -> Ints:
        """For each carrier, the first copy of its B-spline: itself, unless it is glued."""
        return self._roles.original

    @property
    def inside(self) -> Bools:
        """Whether the support of each carrier lies in Ω^l, where l is its level."""
        return self._roles.inside

    @property
    def deactivated(self) -> Bools:
        """Whether the support of each carrier lies in Ω^(l + 1), so that finer ones replace it."""
        return self._roles.deactivated

    @property
    def active(self) -> Ints:
        """The mother B-spline of each function, as the number of a carrier."""
        return self._roles.active

    @cached_property
    def level(self) -> Ints:
        return self.carrier_level[self.active]

    def _glued(self) -> tuple[Ints, Ints, Bools]:
        """Each carrier's first copy, the later copies, and whether each carrier misses a copy.

        A copy is missing where the mesh beyond the interface is too coarse to have it as a carrier.
        """
        mesh, keys = self.mesh, self._numbered[0]
        first = np.stack([t.first_functions[: mesh.levels] for t in mesh.knots], axis=2)
        on_side = np.hstack([self._places(k)[1][f] for k, f in enumerate(self._univariate)])
        outer = np.flatnonzero(on_side.any(axis=1))
        level, patch = self.carrier_level[outer], self._patch[outer]
        local = self.carrier_index[outer] - first[level, patch]
        source, patch, index = mesh.gluing.links(level, patch, local, np.diff(first, axis=1))
        index += first[level[source], patch]
        present, key = np.ones(len(source), dtype=bool), np.zeros(len(source), dtype=np.int64)
        for k, (line, knots) in enumerate(zip(self.intervals, mesh.knots, strict=True)):
            listed = knots.offsets[line.function_level] + line.function_index
            place, is_listed = _look_up(listed, knots.offsets[level[source]] + index[:, k])
            present, key = present & is_listed, key + self._strides[k] * place
        other, is_listed = _look_up(keys[outer], key)
        present &= is_listed
        original = np.arange(len(keys))
        original[outer] = outer[classes(len(outer), source[present], other[present])]
        lacks_copy = np.bincount(outer[source[~present]], minlength=len(keys)) > 0
        return original, outer[original[outer] != outer], lacks_copy

    @property
    def carrier_count(self) -> int:
        """The number of carriers."""
        return len(self.carrier_level)

    @property
    def functions_per_cell(self) -> int:
        """Π(p + 1), the number of B-splines of its own level on a cell, for each component."""
        return self.components * len(self.local)

    def __reduce__(self) -> tuple[type, tuple[Mesh, Basis]]:
        """Only the mesh and the basis are pickled. All else follows from them."""
        return Space, (self.mesh, self.basis)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle of the first two releases, which holds all attributes."""
        Space.__init__(self, state["mesh"], state["basis"])

    def __len__(self) -> int:
        return len(self.active)

    def __repr__(self) -> str:
        return f"<Space: {len(self)} {self.basis}-splines of degree {self.mesh.degree}>"

    @cached_property
    def carrier_index(self) -> Ints:
        """The place [carriers, d] of each carrier among all B-splines of its level."""
        pairs = zip(self.intervals, self._univariate, strict=True)
        return np.stack([line.function_index[factor] for line, factor in pairs], axis=1)

    @cached_property
    def index(self) -> Ints:
        return self.carrier_index.take(self.active, axis=0)

    def _places(self, k: int) -> tuple[Ints, Bools]:
        """The patch of each B-spline of direction k, and whether it is first or last in it."""
        line = self.intervals[k]
        return self.mesh.knots[k].places(line.function_level, line.function_index)

    @cached_property
    def _patch(self) -> Ints:
        return self._places(0)[0][self._univariate[0]]

    @property
    def carrier_body(self) -> Ints:
        """[carriers] the connected part of the domain that each lies in, as its first patch."""
        return self.mesh.gluing.bodies[self._patch]

    def carriers_on(self, sides: tuple[int, ...]) -> Bools:
        """Whether each carrier has a trace on one of `sides`, numbered from 0 over all patches."""
        chosen = np.zeros((self.mesh.patches, self.mesh.dim, 2), dtype=bool)
        chosen.flat[np.array(sides, dtype=np.int64)] = True
        has_trace = np.zeros(self.carrier_count, dtype=bool)
        for k, factor in enumerate(self._univariate):
            patch, ends = self._places(k)
            has_trace |= (ends & chosen[patch, k]).any(axis=1).take(factor)
        return carriers.any_copy(has_trace, self.original, self._roles.copies)

    @cached_property
    def two_scale(self) -> csr_array:
        """The matrix R [carriers, carriers] from each level's coefficients to the next finer's."""
        return carriers.two_scale(
            self.cell_carriers, self.mesh.parent, self._roles.occurrence, self.local, self.intervals
        )

    def _extraction(self, truncate: bool) -> csr_array:
        column = np.full(self.carrier_count, -1)
        column[self.active] = np.arange(len(self))
        column[self._roles.active_copies] = column[self.original[self._roles.active_copies]]
        matrix = carriers.extraction(self.two_scale, self.inside & truncate, column)
        matrix.sort_indices()
        return matrix

    @cached_property
    def thb_extraction(self) -> csr_array:
        """The matrix E [carriers, functions] of the THB-splines' coefficients in the carriers."""
        return self._extraction(truncate=True)

    @cached_property
    def basis_extraction(self) -> csr_array:
        """The coefficients [carriers, functions] of the space's own basis, THB or HB."""
        return self.thb_extraction if self.basis == "THB" else self._extraction(truncate=False)

    def inherit_from_coarser(self, values: Floats, known: Bools) -> Floats:
        """Carrier coefficients in which those not `known` are inherited from the coarser level.

        They solve x = values + R x, except that the known ones keep their `values`.
        """
        return carriers.spread(self.two_scale, values, known)

    def in_carriers(self, coefficients: Floats, basis: Basis) -> Floats:
        """The carrier coefficients of the spline that has these `coefficients` in a basis.

        The results for deactivated carriers have no meaning.
        """
        values = np.zeros(self.carrier_count)
        values[self.active] = coefficients
        values[self._roles.active_copies] = values[self.original[self._roles.active_copies]]
        return self.inherit_from_coarser(values, self.inside & (basis == "THB"))

    def in_basis(self, values: Floats, basis: Basis) -> Floats:
        """The coefficients in a basis of the spline that has the carrier coefficients `values`.

        A THB-spline has the same coefficient as its mother B-spline.
        """
        if basis == "THB":
            return values[self.active]
        # An HB coefficient is the carrier's, less what the coarser HB-splines contribute to it.
        coarser = carriers.spread(self.two_scale, values * ~self.deactivated, ~self.deactivated)
        return (coarser - self.two_scale @ coarser)[self.active]

    def shared_carriers(self, coarse: "Space") -> tuple[Bools, Ints]:
        """Whether a coarser space has each carrier too, and if so its number there."""
        if (self.mesh.ancestors(coarse.mesh) < 0).any():
            raise InputError("the mesh is not a refinement of the spline's mesh")
        occurrence, size = self._roles.occurrence, self.functions_per_cell
        cell = occurrence // size
        old = self.mesh.cells_in(coarse.mesh).take(cell)
        known = coarse.mesh.cell_level.take(old) == self.carrier_level
        return known, coarse.cell_carriers.take(occurrence + (old - cell) * size)

    def prolong(self, coarse: "Space", values: Floats) -> Floats:
        """The carrier coefficients of a spline, from its carrier `values` in a coarser space."""
        coarse = coarse.power(self.components)
        assert len(values) == coarse.carrier_count
        known, old = self.shared_carriers(coarse)
        return self.inherit_from_coarser(np.where(known, values.take(old), 0.0), known)

    def prolongation(self, coarse: "Space") -> csr_array:
        """[functions, coarse functions] the THB-splines of a coarser space in those of this one."""
        coarse = coarse.power(self.components)
        known, old = self.shared_carriers(coarse)
        kept = carriers.only_rows(known, coarse.thb_extraction[old])
        return carriers.series(carriers.only_rows(~known, self.two_scale), kept)[self.active]

    def polynomials(self, values: Floats, elements: Ints | slice = slice(None)) -> Floats:
        """Legendre coefficients [Π(p + 1), elements] of a spline, from its carrier coefficients."""
        assert len(values) == self.carrier_count
        cells = self.mesh.cells[elements]
        local = values.take(self.cell_carriers.take(cells, axis=0))
        # A constant is subtracted first: its round-off would swamp a tiny element's derivatives.
        constant = local[:, :1]
        factors = [(line.legendre, line.kind[cells]) for line in self.intervals]
        result = tensor.apply(factors, (local - constant).T)
        result[0] += constant[:, 0]
        return result

    def b_spline_integrals(self, elements: Ints, moments: Floats) -> Floats:
        """A function's integrals [Π(p + 1), elements] against the B-splines on some elements.

        Args:
            moments: [Π(p + 1), elements] its integrals against the Legendre polynomials.
        """
        cells = self.mesh.cells[elements]
        factors = [(line.legendre.swapaxes(1, 2), line.kind[cells]) for line in self.intervals]
        return tensor.apply(factors, moments)

    def fitted(self, polynomials: Floats) -> Floats:
        """The THB coefficients of the spline that fits Legendre coefficients [Π(p + 1), elements].

        Each polynomial is written in the B-splines of its element. A function's coefficient is the
        mean of those of its B-spline on the elements of its own level. An element has less weight
        in that mean the more its change of basis amplifies errors.
        """
        cells = self.mesh.cells
        inverses = [(np.linalg.inv(line.legendre), line.kind[cells]) for line in self.intervals]
        local = tensor.apply(inverses, polynomials)
        squared = [(table**2, kind) for table, kind in inverses]
        amplification = tensor.apply(squared, np.ones(local.shape))
        b_splines = self.original[self.cell_carriers[cells].T.ravel()]
        total, weight = (np.bincount(b_splines, (v / amplification).ravel()) for v in (local, 1.0))
        return total[self.active] / weight[self.active]

    def functions_on_elements(self) -> csr_array:
        """A matrix [elements, functions], positive where a function is nonzero on an element."""
        local = self.cell_carriers[self.mesh.cells]
        rows = np.arange(0, local.size + 1, local.shape[1])
        shape = len(local), self.carrier_count
        return csr_array((np.ones(local.size), local.ravel(), rows), shape) @ self.basis_extraction

    @cached_property
    def support(self) -> csr_array:
        return (self.functions_on_elements() > 0).T.tocsr()
