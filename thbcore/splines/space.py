"""The hierarchical spline space of a mesh, with its truncated and its plain basis.

The *carriers* of level l are the B-splines of that level whose support meets Ω^l. A spline is
handled through its coefficients in the carriers, in which every element sees a tensor basis.
"""

from functools import cached_property, reduce
from math import prod
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from thbcore.splines import carriers, tensor
from thbcore.splines.gluing import classes
from thbcore.splines.intervals import Intervals
from thbcore.splines.mesh import Mesh
from thbcore.splines.numbering import number
from thbcore.support.arrays import Bools, Floats, Int32s, Ints, multi_indices
from thbcore.support.errors import BreakdownError, InputError

Basis = Literal["THB", "HB"]


def _look_up(listed: Ints, wanted: Ints) -> tuple[Ints, Bools]:
    """The places of values in a sorted list, and whether they are in it."""
    place = np.searchsorted(listed, wanted).clip(max=len(listed) - 1)
    return place, listed[place] == wanted


def _any_copy(flags: Bools, original: Ints, copies: Ints) -> Bools:
    flags = flags.copy()
    flags[original[copies[flags[copies]]]] = True
    flags[copies] = flags[original[copies]]
    return flags


class _Roles(NamedTuple):
    """What each carrier is to the space."""

    witness: Ints  # one flat place in `cell_carriers`
    original: Ints
    copies: Ints  # those that are not the first
    inside: Bools
    deactivated: Bools
    active: Ints
    active_copies: Ints


class Space:
    """An immutable space. Functions are ordered by level, then with the first index fastest.

    Each patch has its own carriers. Those that are glued are *copies* of one B-spline, and the
    first of them stands for all.

    Attributes:
        level: [functions] the level of each function's mother B-spline.
        index: [functions, d] its place among all B-splines of that level.
    """

    def __init__(self, mesh: Mesh, basis: Basis = "THB") -> None:
        if basis not in ("THB", "HB"):
            raise InputError("the basis is 'THB' or 'HB'")
        self.mesh, self.basis = mesh, basis
        self.intervals = [
            Intervals.of(knots, mesh.cell_level, mesh.cell_index[:, k])
            for k, knots in enumerate(mesh.knots)
        ]
        self.local = multi_indices(tuple(p + 1 for p in mesh.degree))
        counts = [len(line.function_level) for line in self.intervals]
        if prod(counts) >= 2**63:
            raise BreakdownError("the B-splines of this mesh outnumber 64-bit integers")
        self._counts, self._strides = counts, np.cumprod([1, *counts[:-1]])

    # The rest is found when it is first needed, so that a thread can do that beside other work.

    @cached_property
    def _numbered(self) -> tuple[Ints, Int32s]:
        first = np.stack([line.first for line in self.intervals], axis=1) @ self._strides
        steps = self.local @ self._strides
        return number(first, steps, self.mesh.degree[0] + 1, len(self.mesh.refined))

    @property
    def cell_carriers(self) -> Int32s:
        """[cells, Π(p + 1)] the carriers on each cell."""
        return self._numbered[1]

    @cached_property
    def _lines(self) -> list[Ints]:
        """Per direction, [carriers] the B-spline of `intervals`."""
        lines = np.unravel_index(self._numbered[0], self._counts, order="F")
        return [which.astype(np.int32) for which in lines]

    @cached_property
    def carrier_level(self) -> Ints:
        """[carriers]."""
        return self.intervals[0].function_level.take(self._lines[0])

    @property
    def support_cells(self) -> Ints:
        """[carriers] the number of cells in each support."""
        pairs = zip(self.intervals, self._lines, strict=True)
        return reduce(np.multiply, (line.function_cells.take(which) for line, which in pairs))

    @cached_property
    def _roles(self) -> _Roles:
        size = len(self.carrier_level)
        cells, elements, witness = carriers.census(self.cell_carriers, self.mesh.refined, size)
        inside, original, copies = cells == self.support_cells, np.arange(size), np.arange(0)
        if self.mesh.gluing:
            copies, lacking = self._glue(original)
            inside = ~_any_copy(~inside | lacking, original, copies)
            elements = _any_copy(elements > 0, original, copies)
        alive = inside & (elements > 0)
        deactivated, active_copies = inside & ~alive, copies[alive[copies]]
        alive[copies] = False
        active = np.flatnonzero(alive)
        return _Roles(witness.copy(), original, copies, inside, deactivated, active, active_copies)

    @property
    def original(self) -> Ints:
        """[carriers] the first copy of each."""
        return self._roles.original

    @property
    def inside(self) -> Bools:
        """[carriers] those whose support lies in Ω^l."""
        return self._roles.inside

    @property
    def deactivated(self) -> Bools:
        """[carriers] those whose support lies in Ω^(l + 1)."""
        return self._roles.deactivated

    @property
    def active(self) -> Ints:
        """[functions] the carrier of each mother B-spline."""
        return self._roles.active

    @cached_property
    def level(self) -> Ints:
        return self.carrier_level[self.active]

    def _glue(self, original: Ints) -> tuple[Ints, Bools]:
        """Fill in `original`. Return the copies, and what lacks one where the mesh is coarser."""
        mesh, counts, keys = self.mesh, np.diff(self._first_functions, axis=1), self._numbered[0]
        rim = np.flatnonzero(self._sides().any(axis=1))
        level, patch = self.carrier_level[rim], self._patch[rim]
        local = self.carrier_index[rim] - self._first_functions[level, patch]
        own, patch, index = mesh.gluing.links(level, patch, local, counts)
        index += self._first_functions[level[own], patch]
        present, key = np.ones(len(own), dtype=bool), np.zeros(len(own), dtype=np.int64)
        for k, (line, knots) in enumerate(zip(self.intervals, mesh.knots, strict=True)):
            listed = knots.offsets[line.function_level] + line.function_index
            place, found = _look_up(listed, knots.offsets[level[own]] + index[:, k])
            present, key = present & found, key + self._strides[k] * place
        other, found = _look_up(keys[rim], key)
        present &= found
        original[rim] = rim[classes(len(rim), own[present], other[present])]
        return rim[original[rim] != rim], np.bincount(rim[own[~present]], minlength=len(keys)) > 0

    def any_copy(self, flags: Bools) -> Bools:
        """[carriers] those that are flagged, or have a copy that is."""
        return _any_copy(flags, self.original, self._roles.copies)

    def __len__(self) -> int:
        return len(self.active)

    def __repr__(self) -> str:
        return f"<Space: {len(self)} {self.basis}-splines of degree {self.mesh.degree}>"

    @cached_property
    def carrier_index(self) -> Ints:
        """[carriers, d] the place of each carrier among all B-splines of its level."""
        pairs = zip(self.intervals, self._lines, strict=True)
        return np.stack([line.function_index[which] for line, which in pairs], axis=1)

    @cached_property
    def index(self) -> Ints:
        return self.carrier_index.take(self.active, axis=0)

    @cached_property
    def _first_functions(self) -> Ints:
        """[levels, patches + 1, d] where the indices of each patch begin."""
        return np.stack([t.first_functions[: self.mesh.levels] for t in self.mesh.knots], axis=2)

    def _places(self, k: int) -> tuple[Ints, Bools]:
        """For the B-splines of a direction: their patch, and [n, 2] whether they end it."""
        line, knots = self.intervals[k], self.mesh.knots[k]
        level, index, first = (
            line.function_level,
            line.function_index,
            self._first_functions[..., k],
        )
        starts = (knots.offsets[: len(first), None] + first[:, :-1]).ravel()
        patch = np.searchsorted(starts, knots.offsets[level] + index, side="right") - 1
        patch %= self.mesh.patches
        return patch, np.stack([index == first[level, patch + end] - end for end in (0, 1)], axis=1)

    @cached_property
    def _patch(self) -> Ints:
        return self._places(0)[0][self._lines[0]]

    def _sides(self) -> Bools:
        """[carriers, 2d] the sides of its patch that each one reaches."""
        return np.hstack([self._places(k)[1][which] for k, which in enumerate(self._lines)])

    def carriers_on(self, sides: tuple[int, ...]) -> Bools:
        """[carriers] those with a trace on some sides, which count from 0 through all patches."""
        chosen = np.zeros((self.mesh.patches, self.mesh.dim, 2), dtype=bool)
        chosen.flat[np.array(sides, dtype=np.int64)] = True
        found = np.zeros(len(self.inside), dtype=bool)
        for k, which in enumerate(self._lines):
            patch, ends = self._places(k)
            found |= (ends & chosen[patch, k]).any(axis=1).take(which)
        return self.any_copy(found)

    @cached_property
    def two_scale(self) -> csr_array:
        """R [carriers, carriers]: a level's coefficients from those of the level above."""
        return carriers.two_scale(
            self.cell_carriers, self.mesh.parent, self._roles.witness, self.local, self.intervals
        )

    def _extraction(self, truncate: bool) -> csr_array:
        column = np.full(len(self.inside), -1)
        column[self.active] = np.arange(len(self))
        column[self._roles.active_copies] = column[self.original[self._roles.active_copies]]
        matrix = carriers.extraction(self.two_scale, self.inside & truncate, column)
        matrix.sort_indices()
        return matrix

    @cached_property
    def truncated(self) -> csr_array:
        """E [carriers, functions]: the THB-splines in the carriers."""
        return self._extraction(truncate=True)

    @cached_property
    def extraction(self) -> csr_array:
        """The space's own basis in the carriers."""
        return self.truncated if self.basis == "THB" else self._extraction(truncate=False)

    def spread(self, values: Floats, known: Bools) -> Floats:
        """Complete carrier coefficients: those not known follow from the level above."""
        return carriers.spread(self.two_scale, values, known)

    def in_carriers(self, coefficients: Floats, basis: Basis) -> Floats:
        """The carrier coefficients of a spline. Those of deactivated carriers mean nothing."""
        values = np.zeros(len(self.inside))
        values[self.active] = coefficients
        values[self._roles.active_copies] = values[self.original[self._roles.active_copies]]
        return self.spread(values, self.inside & (basis == "THB"))

    def in_basis(self, values: Floats, basis: Basis) -> Floats:
        """The inverse of `in_carriers`. THB-splines preserve coefficients."""
        if basis == "THB":
            return values[self.active]
        # An HB coefficient is what the coarser HB-splines leave to be done.
        coarser = carriers.spread(self.two_scale, values * ~self.deactivated, ~self.deactivated)
        return (coarser - self.two_scale @ coarser)[self.active]

    def prolong(self, coarse: "Space", values: Floats) -> Floats:
        """The carrier coefficients of a spline of a coarser space."""
        if (self.mesh.ancestors(coarse.mesh) < 0).any():
            raise InputError("the mesh is not a refinement of the spline's mesh")
        witness, size = self._roles.witness, len(self.local)
        cell = witness // size
        old = self.mesh.cells_in(coarse.mesh).take(cell)
        known = coarse.mesh.cell_level.take(old) == self.carrier_level
        own = values.take(coarse.cell_carriers.take(witness + (old - cell) * size))
        return self.spread(np.where(known, own, 0.0), known)

    def polynomials(self, values: Floats, elements: Ints | slice = slice(None)) -> Floats:
        """Legendre coefficients [Π(p + 1), elements] of a spline, from its carrier coefficients."""
        cells = self.mesh.cells[elements]
        local = values.take(self.cell_carriers.take(cells, axis=0))
        # Set a constant aside, or its round-off swamps the derivatives on a tiny element.
        constant = local[:, :1]
        factors = [(line.legendre, line.kind[cells]) for line in self.intervals]
        result = tensor.apply(factors, (local - constant).T)
        result[0] += constant[:, 0]
        return result

    def tested(self, elements: Ints, moments: Floats) -> Floats:
        """[Π(p + 1), elements] a function's integrals against the B-splines on some elements.

        Args:
            moments: [Π(p + 1), elements] its integrals against the Legendre polynomials.
        """
        cells = self.mesh.cells[elements]
        factors = [(line.legendre.swapaxes(1, 2), line.kind[cells]) for line in self.intervals]
        return tensor.apply(factors, moments)

    def functions_on(self, sides: tuple[int, ...]) -> Bools:
        """[functions] those with a trace on some sides, which count from 0 through all patches."""
        return self.carriers_on(sides)[self.active]

    def functions_on_elements(self) -> csr_array:
        """[elements, functions], positive where a function does not vanish on an element."""
        local = self.cell_carriers[self.mesh.cells]
        rows = np.arange(0, local.size + 1, local.shape[1])
        shape = len(local), len(self.inside)
        return csr_array((np.ones(local.size), local.ravel(), rows), shape) @ self.extraction
