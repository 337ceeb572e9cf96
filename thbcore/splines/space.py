"""The hierarchical spline space of a mesh, with its truncated and its plain basis.

The *carriers* of level l are the B-splines of that level whose support meets Ω^l. A spline is
handled through its coefficients in the carriers, in which every element sees a tensor basis.
"""

from functools import cached_property
from math import prod
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from thbcore.splines import carriers, tensor
from thbcore.splines.gluing import classes
from thbcore.splines.intervals import Intervals
from thbcore.splines.mesh import Mesh
from thbcore.splines.numbering import number
from thbcore.support.arrays import Bools, Floats, Ints, multi_indices
from thbcore.support.errors import BreakdownError, InputError

Basis = Literal["THB", "HB"]


def _look_up(listed: Ints, wanted: Ints) -> tuple[Ints, Bools]:
    """The places of values in a sorted list, and whether they are in it."""
    place = np.searchsorted(listed, wanted).clip(max=len(listed) - 1)
    return place, listed[place] == wanted


class Space:
    """An immutable space. Functions are ordered by level, then with the first index fastest.

    Each patch has its own carriers. Those that are glued are *copies* of one B-spline, and the
    first of them stands for all.

    Attributes:
        original: [carriers] the first copy of each.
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
        strides = np.cumprod([1, *counts[:-1]])
        first = np.stack([line.first for line in self.intervals], axis=1) @ strides
        keys, self.cell_carriers = number(
            first, self.local @ strides, mesh.degree[0] + 1, len(first)
        )
        self._lines = np.unravel_index(keys, counts, order="F")
        self.carrier_level = self.intervals[0].function_level[self._lines[0]]

        self.support_cells = np.ones(len(keys), dtype=np.int64)
        for line, which in zip(self.intervals, self._lines, strict=True):
            self.support_cells *= line.function_cells[which]
        cells, elements, witness = carriers.census(self.cell_carriers, mesh.refined, len(keys))
        self._witness = witness.copy()  # a view would keep the other two
        self.original, self._copies = np.arange(len(keys)), np.arange(0)
        self.inside = cells == self.support_cells  # the support lies in Ω^l
        if mesh.gluing:
            self.inside &= ~self._glue(keys, strides)
            self.inside, elements = ~self.any_copy(~self.inside), self.any_copy(elements > 0)
        alive = self.inside & (elements > 0)
        self.deactivated = self.inside & ~alive
        self._active_copies = self._copies[alive[self._copies]]
        alive[self._copies] = False
        self.active = np.flatnonzero(alive)
        self.level = self.carrier_level[self.active]

    def _glue(self, keys: Ints, strides: Ints) -> Bools:
        """Find the copies. Returned are the carriers that lack one where the mesh is coarser."""
        mesh, counts = self.mesh, np.diff(self._first_functions, axis=1)
        rim = np.flatnonzero(self._sides().any(axis=1))
        level, patch = self.carrier_level[rim], self._patch[rim]
        local = self.carrier_index[rim] - self._first_functions[level, patch]
        own, patch, index = mesh.gluing.links(level, patch, local, counts)
        index += self._first_functions[level[own], patch]
        present, key = np.ones(len(own), dtype=bool), np.zeros(len(own), dtype=np.int64)
        for k, (line, knots) in enumerate(zip(self.intervals, mesh.knots, strict=True)):
            listed = knots.offsets[line.function_level] + line.function_index
            place, found = _look_up(listed, knots.offsets[level[own]] + index[:, k])
            present, key = present & found, key + strides[k] * place
        other, found = _look_up(keys[rim], key)
        present &= found
        self.original[rim] = rim[classes(len(rim), own[present], other[present])]
        self._copies = rim[self.original[rim] != rim]
        return np.bincount(rim[own[~present]], minlength=len(keys)) > 0

    def any_copy(self, flags: Bools) -> Bools:
        """[carriers] those that are flagged, or have a copy that is."""
        flags, copies = flags.copy(), self._copies
        flags[self.original[copies[flags[copies]]]] = True
        flags[copies] = flags[self.original[copies]]
        return flags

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
            found |= (ends & chosen[patch, k]).any(axis=1)[which]
        return self.any_copy(found)

    @cached_property
    def two_scale(self) -> csr_array:
        """R [carriers, carriers]: a level's coefficients from those of the level above."""
        return carriers.two_scale(
            self.cell_carriers, self.mesh.parent, self._witness, self.local, self.intervals
        )

    def _extraction(self, truncate: bool) -> csr_array:
        column = np.full(len(self.inside), -1)
        column[self.active] = np.arange(len(self))
        column[self._active_copies] = column[self.original[self._active_copies]]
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
        values[self._active_copies] = values[self.original[self._active_copies]]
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
        cell, local = np.divmod(self._witness, len(self.local))
        old = self.mesh.cells_in(coarse.mesh)[cell]
        known = coarse.mesh.cell_level[old] == self.carrier_level
        return self.spread(np.where(known, values[coarse.cell_carriers[old, local]], 0.0), known)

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

    def functions_on_elements(self) -> csr_array:
        """[elements, functions], positive where a function does not vanish on an element."""
        local = self.cell_carriers[self.mesh.cells]
        rows = np.arange(0, local.size + 1, local.shape[1])
        shape = len(local), len(self.inside)
        return csr_array((np.ones(local.size), local.ravel(), rows), shape) @ self.extraction
