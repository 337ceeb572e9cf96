"""Faults: the places where a stored run differs from what the audit computes again."""

from dataclasses import dataclass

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
