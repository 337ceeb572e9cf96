"""What `verify` finds: faults in stored values, and findings on statements.

Some statements say only that a constant exists. `bounded` is the rule by which a finite run is
judged on those. The worst value of a constant has *twins*. NAME_dofs is the number of unknowns
where it occurs. NAME_late is the worst value on the last third of the levels, and occurs at
NAME_late_dofs. NAME_last is the value on the last iterate that has one. All arrays are
[iterations], with NaN for what is unknown.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from thbcore.adaptivity.allowances import AGREEMENT
from thbcore.support.arrays import Bools, Floats

TWINS = ("_dofs", "_late", "_late_dofs", "_last")
GROWTH = 2.0  # the factor by which a bounded constant may grow on the last third of the levels
STEADY_GROWTH = 1.15  # that factor for a constant that sets a new record on each of those levels
STEADY_LEVELS = 6  # the fewest levels that can show such growth
FAR_ABOVE = 1e4  # a constant above this multiple of its natural size cannot be confirmed


@dataclass(frozen=True)
class Fault:
    """A stored value that is not what it should be."""

    column: str  # a column of the history, or the name of an array or an attribute
    iteration: int | None  # None for the whole run, and for the reference solution
    stored: float | str
    expected: float | str

    def __str__(self) -> str:
        stored, expected = (
            value if isinstance(value, str) else "empty" if value != value else f"{value:.7g}"
            for value in (self.stored, self.expected)
        )
        place = "" if self.iteration is None else f" in iteration {self.iteration}"
        return f"{self.column}{place}: {stored}, but should be {expected}"


Trace = dict[str, Floats]
"""Columns with a value per iteration. A step's values stand at the iteration that it leads to."""
Faults = dict[str, list[Fault]]
"""The faults of a run, by the name of the statement that they break."""


class TrueValue(NamedTuple):
    """A value as it is computed again, and by how much the stored one may differ from it."""

    true: float
    allowed: float
    may_be_empty: bool = False  # as an integral may that does not converge

    @classmethod
    def near(cls, true: float, noise: float, may_be_empty: bool) -> "TrueValue":
        """The true value of a norm, which may be off by AGREEMENT plus its round-off."""
        return cls(true, AGREEMENT * abs(true) + noise, may_be_empty)

    def admits(self, stored: float) -> bool:
        """Whether a stored value is right."""
        if np.isnan(stored):
            return self.may_be_empty or bool(np.isnan(self.true))
        return abs(stored - self.true) <= self.allowed


@dataclass(frozen=True)
class Finding:
    """What was measured for one statement."""

    holds: bool
    measured: float
    worst: int | None  # the iteration; None if nothing could be measured
    bound: float | None = None
    details: dict[str, Any] = field(default_factory=dict)
    unmet: str | None = None  # a hypothesis that the measurement itself shows to be missing
    failure: str | None = None  # what has failed, if that is not `measured` against `bound`


@dataclass(frozen=True)
class Statement:
    """A statement, the symbol of what is measured, and the hypotheses that it needs."""

    check: Callable[[Any], Finding]  # of the run's `Audit`
    symbol: str
    needs: str  # keys of `unmet_hypotheses`, separated by spaces
    is_extension: bool = False  # whether it is from later literature than the paper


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


def _rises_steadily(values: Floats, levels: Floats) -> bool:
    """Whether each of the late levels has a larger value than all the levels before it."""
    late, distinct = late_iterations(values, levels), np.unique(levels[~np.isnan(values)])
    records = np.array([np.nanmax(values[levels <= level]) for level in distinct])
    rises = np.diff(records)[distinct[1:] >= levels[late].min()]
    return len(distinct) >= STEADY_LEVELS and bool((rises > 0).all())


def bounded(
    values: Floats, levels: Floats, natural_size: float, is_mean: bool = False, **details: float
) -> Finding:
    """The finding on whether a constant stays bounded as the levels grow.

    It does not if its largest value on the last third of the levels is more than twice any before,
    or if it rises there with every level, and by more than 15% in all. Below its natural size, it
    may still be rising from a coarse start, and passes. Far above that size, a few meshes cannot
    confirm a bound, and the statement is not covered.

    Args:
        values, levels: [iterations] the constant as measured, or NaN, and the number of levels.
        is_mean: whether the values are running means, which rise steadily towards their limit.
        details: further values to report.
    """
    is_late, late, ceiling = late_iterations(values, levels), np.nan, np.nan
    if len(known_levels := levels[~np.isnan(values)]) and np.ptp(known_levels) >= 2:
        growth = STEADY_GROWTH if _rises_steadily(values, levels) and not is_mean else GROWTH
        late = values[is_late].max()
        ceiling = max(growth * np.nanmax(values[~is_late]), natural_size)
    measured, worst = largest(values)
    holds, unmet = not np.isinf(measured) and not late > ceiling, None
    if holds and measured > FAR_ABOVE * natural_size:
        unmet = f"a constant within 10⁴ times its natural size, which is {natural_size:.3g}"
    grows = None if np.isnan(late) else bool(late > ceiling)
    failure = (
        f"it grows with the levels: on the last third of them it reaches {late:.4g}, and a bounded "
        f"one would stay below {ceiling:.4g}"
    )
    details |= {"late": late, "ceiling": ceiling}
    failure = failure if grows else "it is infinite"
    return Finding(holds, measured, worst, None, details | {"grows": grows}, unmet, failure)
