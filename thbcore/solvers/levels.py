"""A matrix on the B-splines of all levels, as multigrid takes it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from thbcore.support.arrays import Floats, Int32s

STENCIL = "i4[:, ::1], f8[:, ::1]"


@dataclass(frozen=True)
class Stencils:
    """A matrix on the carriers, [carriers, Π(2p + 1)]. A column of -1 is no entry."""

    columns: Int32s
    values: Floats

    def compressed(self) -> csr_array:
        """The same matrix, whose arrays are used up."""
        size, width = self.columns.shape
        starts = np.arange(0, size * width + 1, width)
        matrix = csr_array(
            (self.values.ravel(), self.columns.ravel().clip(0), starts), (size, size)
        )
        matrix.eliminate_zeros()
        return matrix
