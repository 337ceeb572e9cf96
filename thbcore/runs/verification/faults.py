"""Faults: the places where a stored run differs from what the audit computes again."""

from dataclasses import dataclass

from thbcore.support.arrays import Floats

Value = float | str


@dataclass(frozen=True)
class Fault:
    """A stored value that is not what it should be."""

    column: str  # a column of the history, or the name of an array or an attribute
    iteration: int | None  # None for the whole run, and for the reference solution
    stored: Value
    expected: Value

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
