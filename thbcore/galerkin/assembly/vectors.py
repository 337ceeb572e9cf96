"""Summing the vectors of single elements into one for the whole mesh."""

from collections.abc import Iterable

import numpy as np

from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Int32s, Ints
from thbcore.support.kernels import kernel


@kernel("void(i4[:, ::1], i8[::1], f8[:, ::1], f8[::1])")
def _add_local(carriers: Int32s, cells: Ints, local: Floats, sums: Floats) -> None:
    for first in range(0, len(cells), 64):  # so that both tables stay in the cache
        for a in range(len(local)):
            for n in range(first, min(first + 64, len(cells))):
                if cells[n] >= 0:
                    sums[np.uint32(carriers[np.uint64(cells[n]), a])] += local[a, n]


def assembled_vector(space: Space, parts: Iterable[tuple[Ints, Floats]]) -> Floats:
    """[carriers] the sum of element vectors.

    Args:
        parts: pairs of elements and their vectors [Π(p + 1), elements]. Element -1 is left out.
    """
    sums, cells = np.zeros(space.carrier_count), np.append(space.mesh.cells, -1)
    for elements, local in parts:
        _add_local(space.cell_carriers, cells[elements], np.ascontiguousarray(local), sums)
    return sums


def vector_from_moments(space: Space, parts: Iterable[tuple[Ints, Floats]]) -> Floats:
    """As `assembled_vector`, for integrals against the Legendre polynomials of the elements."""
    return assembled_vector(space, ((e, space.b_spline_integrals(e, m)) for e, m in parts))
