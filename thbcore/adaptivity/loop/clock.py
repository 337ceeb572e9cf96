"""The wall time of the loop's four steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

STEPS = ("refine", "solve", "estimate", "mark")


class Clock:
    """Adds up the seconds of each step. A step inside another does not count for the outer one."""

    def __init__(self) -> None:
        self._seconds, self._running = dict.fromkeys(STEPS, 0.0), list[str]()
        self._since = perf_counter()

    def _book(self) -> None:
        since, self._since = self._since, perf_counter()
        if self._running:
            self._seconds[self._running[-1]] += self._since - since

    @contextmanager
    def timing(self, step: str) -> Iterator[None]:
        """Count the time of a block, or as a decorator that of a function, for a step."""
        self._book()
        self._running.append(step)
        try:
            yield
        finally:
            self._book()
            self._running.pop()

    def lap(self) -> dict[str, float]:
        """The seconds of each step since the last call."""
        seconds, self._seconds = self._seconds, dict.fromkeys(STEPS, 0.0)
        return seconds
