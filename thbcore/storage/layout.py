"""The names and the version of the HDF5 format. docs/hdf5.md describes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT = "thbcore run"
VERSION = 2

COUNTS = ("iteration", "levels", "elements", "functions", "dofs", "marked")
MEASURES = ("energy", "error", "estimator", "quasi_error", "contraction", "efficiency", "seconds")
HISTORY = (*COUNTS, *MEASURES, "error_l2", "dirichlet_term", "solver_steps")
WHOLE = (*COUNTS, "solver_steps", "format")
DERIVED = ("quasi_error", "contraction", "efficiency")
DETAILS = (
    "seconds_refine",
    "seconds_solve",
    "seconds_estimate",
    "seconds_mark",
    "round_off",
    "bound",
    "format",
)
SINCE_2 = ("error_l2", "dirichlet_term", "bound", "format")
# For each array of an iteration, its kind of number and its number of axes.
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
STOP_REASONS = {
    "max_dofs": "the limit of unknowns is reached",
    "max_iterations": "the limit of iterations is reached",
    "max_levels": "the limit of levels is reached",
    "tolerance": "the estimator is within the tolerance",
    "round_off": "the estimator is at round-off: the solution is in the space, or as good as",
    "precision": "double precision has run out on the finest elements",
    "quadrature": "the integrals of the data do not converge",
}
ABOVE_ROUND_OFF = 100  # an estimator this many times its round-off is trusted in ratios and fits


@dataclass(frozen=True)
class Record:
    """One iteration as it is stored."""

    row: dict[str, float]
    arrays: dict[str, NDArray[Any]]
    stop_reason: str = ""
    causes: tuple[str, ...] = ()  # why figures are empty


def upgraded(figures: dict[str, Any]) -> dict[str, Any]:
    """A row, or the columns, of format 1 with what it lacks."""
    one = np.ones_like(figures["iteration"])
    return {
        "error_l2": np.nan * one,
        "dirichlet_term": np.nan * one,
        "bound": figures["estimator"],
        "format": one,
    } | figures


def group_name(iteration: int) -> str:
    """The group of an iteration."""
    return f"iterations/{iteration:04d}"
