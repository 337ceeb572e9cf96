"""The names and the version of the HDF5 format, which docs/hdf5.md describes.

A file holds the *history*, a table with a row of values for each iteration, and a group of arrays
for each iteration. A value that could not be computed is *empty*, which is stored as NaN.
"""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

FORMAT = "thbcore run"
VERSION = 3
IN_STUDY = "results/runs/{run}.h5"  # where a study folder keeps the run of a name

# The columns that every history has.
COUNTS = ("iteration", "levels", "elements", "functions", "dofs", "marked")
REALS = ("energy", "error", "estimator", "quasi_error", "contraction", "efficiency", "seconds")
HISTORY = (*COUNTS, *REALS, "error_l2", "dirichlet_term", "solver_steps")  # the public ones
COMPUTED = ("work", "eoc")  # public too, but not stored: they are computed when a run is read
DETAILS = (
    "seconds_refine",
    "seconds_solve",
    "seconds_estimate",
    "seconds_mark",
    "round_off",  # the estimator below which it may measure only round-off
    "bound",
    "format",
)
INTEGERS = (*COUNTS, "solver_steps", "format")
DERIVED = ("quasi_error", "contraction", "efficiency")  # these follow from the other columns

# For each array of an iteration, its kind of number (unsigned or float) and its number of axes.
ARRAYS = {
    "refined": ("u", 1),
    "element_level": ("u", 1),
    "element_index": ("u", 2),
    "function_level": ("u", 1),
    "function_index": ("u", 2),
    "coefficients": ("f", 1),
    "indicators": ("f", 1),
    "marked": ("u", 1),
}
FIELDS = "fields/"  # the prefix of the further vectors that a kind of problem stores

STOP_REASONS = {
    "max_dofs": "the limit of unknowns is reached",
    "max_iterations": "the limit of iterations is reached",
    "max_levels": "the limit of levels is reached",
    "tolerance": "the estimator, or the bound of a goal, is within the tolerance",
    "round_off": "the estimator, or the dual one, is at round-off, as for a solution in the space",
    "precision": "double precision has run out on the finest elements",
    "quadrature": "the integrals of the data do not converge",
    "memory": "the next mesh would not fit the memory",
}
ABOVE_ROUND_OFF = 100  # an estimator this many times its round-off is trusted in fits and verdicts

Row = dict[str, float]
"""The values of one iteration, by the names of their columns."""


@dataclass(frozen=True)
class Record:
    """One iteration as it is stored: plain numbers and arrays."""

    row: Row
    arrays: dict[str, NDArray[Any]]
    stop_reason: str = ""  # a key of STOP_REASONS on the last iteration, and else empty
    causes: tuple[str, ...] = ()  # the codes of why values are empty; see loop/causes.py

    @property
    def fields(self) -> dict[str, NDArray[Any]]:
        """The vectors that the kind of problem stores besides the solution, by their names."""
        arrays = self.arrays.items()
        return {name.removeprefix(FIELDS): v for name, v in arrays if name.startswith(FIELDS)}


def group_name(iteration: int) -> str:
    """The name of the HDF5 group of an iteration."""
    return f"iterations/{iteration:04d}"
