"""The names and the version of the HDF5 format, which docs/hdf5.md describes.

A file holds the *history*, a table with a row of values for each iteration, and a group of arrays
for each iteration. adaptivity/columns.py lists the columns.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from thbcore.adaptivity.columns import Row

if TYPE_CHECKING:  # a job reads this file before it has set the threads of numpy
    from numpy.typing import NDArray

FORMAT = "thbcore run"
VERSION = 4
IN_STUDY = "results/runs/{run}.h5"  # where a study folder keeps the run of a name

DERIVED = ("quasi_error", "contraction", "efficiency")  # these follow from the other columns

# For each array of an iteration, its kind of number (unsigned or float) and the numbers of axes
# that it may have. A second axis of the coefficients is for the components.
ARRAYS: dict[str, tuple[str, *tuple[int, ...]]] = {
    "refined": ("u", 1),
    "element_level": ("u", 1),
    "element_index": ("u", 2),
    "function_level": ("u", 1),
    "function_index": ("u", 2),
    "coefficients": ("f", 1, 2),
    "indicators": ("f", 1),
    "marked": ("u", 1),
}
FIELDS = "fields/"  # the prefix of the further arrays that a task stores

STOP_REASONS = {
    "max_dofs": "the limit of unknowns is reached",
    "max_iterations": "the limit of iterations is reached",
    "max_levels": "the limit of levels is reached",
    "tolerance": "the estimator, or the bound of a goal, is within the tolerance",
    "round_off": "the estimator, or the dual one, is at round-off, as for a solution in the space",
    "precision": "double precision has run out on the finest elements",
    "quadrature": "the integrals of the data do not converge",
    "newton": "Newton's method does not converge on the next mesh",
    "memory": "the next mesh would not fit the memory",
}


@dataclass(frozen=True)
class Record:
    """An `Iterate` as plain numbers and arrays, which can be read without building its mesh."""

    row: Row
    arrays: dict[str, "NDArray[Any]"]
    stop_reason: str = ""  # a key of STOP_REASONS on the last iteration, and else empty
    causes: tuple[str, ...] = ()  # the codes of why values are empty; see loop/causes.py

    @property
    def fields(self) -> dict[str, "NDArray[Any]"]:
        """The arrays that the task stores besides the solution, by their names."""
        arrays = self.arrays.items()
        return {name.removeprefix(FIELDS): v for name, v in arrays if name.startswith(FIELDS)}


def group_name(iteration: int) -> str:
    """The name of the HDF5 group of an iteration."""
    return f"iterations/{iteration:04d}"
