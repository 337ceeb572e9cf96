"""The runs that several parts of the benchmark share. Each is made once."""

from functools import cache
from pathlib import Path

from timing import Timed, timed_run

CASES = {
    "edge, d = 2, p = 2": {"problem": "edge", "dim": 2, "degree": 2},
    "edge, d = 2, p = 3": {"problem": "edge", "dim": 2, "degree": 3},
    "peak, d = 3, p = 2": {"problem": "peak", "dim": 3, "degree": 2},
}
FIRST, _, SOLID = CASES
REPEATS = 3


@cache
def standard(
    folder: Path, name: str, dofs: int = 10**5, auto: bool = False, threads: int = 1, **other: str
) -> Timed:
    keys = CASES[name] | other
    points = "auto" if auto else keys["degree"] + 1
    return timed_run(folder, threads, **keys, quadrature=points, stop={"max_dofs": dofs})
