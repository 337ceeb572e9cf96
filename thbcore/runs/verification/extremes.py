"""The worst of the values that a constant takes on the iterates of a run.

Such a value has *twins*. NAME_dofs is the number of unknowns where it occurs. NAME_late is the
worst value on the last third of the levels, and occurs at NAME_late_dofs. NAME_last is the value on
the last iterate that has one. All arrays are [iterations], with NaN for what is unknown.
"""

import numpy as np

from thbcore.support.arrays import Bools, Floats

TWINS = ("_dofs", "_late", "_late_dofs", "_last")


def largest(values: Floats) -> tuple[float, int | None]:
    """The largest value that is known, and its iteration."""
    if np.isnan(values).all():
        return np.nan, None
    return float(np.nanmax(values)), int(np.nanargmax(values))


def smallest(values: Floats) -> tuple[float, int | None]:
    """The smallest value that is known, and its iteration."""
    value, iteration = largest(-values)
    return -value, iteration


def late_iterations(values: Floats, levels: Floats) -> Bools:
    """[iterations] flags for the last third of the levels on which some values are known."""
    known = ~np.isnan(values)
    if not known.any():
        return known
    return known & (levels > levels[known].max() - (np.ptp(levels[known]) + 1) / 3)


def with_twins(
    name: str, values: Floats, dofs: Floats, levels: Floats, least: bool
) -> dict[str, float]:
    """The largest of some values, or the least, and its twins, all by their names."""
    late, result = np.where(late_iterations(values, levels), values, np.nan), dict[str, float]()
    for key, some in ((name, values), (f"{name}_late", late)):
        value, k = (smallest if least else largest)(some)
        result |= {key: value, f"{key}_dofs": np.nan if k is None else int(dofs[k])}
    return result | {f"{name}_last": float(np.append(np.nan, values[~np.isnan(values)])[-1])}


def without_twin_ending(name: str) -> str:
    """The name of the constant to which a twin belongs. Any other name is returned as it is."""
    return name.removesuffix("_dofs").removesuffix("_late").removesuffix("_last")
