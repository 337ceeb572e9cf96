"""Our runs beside G+Smo, and beside the first release."""

from pathlib import Path

import numpy as np
from baseline import COMMIT, extracted
from peer import projection_cost
from standard import CASES, FIRST, REPEATS, standard
from timing import STEPS, Table, Timed, timed_run

LARGE = {
    "edge, p = 2": ({"problem": "edge"}, 300_000),
    "peak, d = 3, p = 3": ({"problem": "peak", "dim": 3, "degree": 3, "theta": 0.7}, 50_000),
    "peak, d = 3, p = 4": ({"problem": "peak", "dim": 3, "degree": 4, "theta": 0.7}, 20_000),
    "ring, d = 3, p = 2": ({"problem": "ring", "dim": 3}, 50_000),
}


def _peer_cost(ours: Timed, functions: int) -> tuple[float, int] | None:
    """G+Smo's, on our first mesh with so many functions."""
    mesh = ours.run.solution(int(np.argmax(ours.run.columns["functions"] >= functions))).mesh
    return projection_cost(mesh, ours.run.case.problem.solution)


def peer(folder: Path) -> Table:
    """Whole runs beside G+Smo's projection. They take turns, so that a slow minute hits both."""
    yield [
        "case",
        "unknowns",
        "seconds",
        "GB",
        "µs",
        *STEPS,
        "rest",
        "G+Smo µs",
        "at functions",
        "ratio",
    ]
    for name in CASES:
        pairs = []
        for _ in range(REPEATS):
            ours = standard.__wrapped__(folder, name)
            pairs.append((ours, _peer_cost(ours, 10**4)))
        ours = min((pair[0] for pair in pairs), key=lambda timed: timed.cost)
        theirs = min((pair[1] for pair in pairs if pair[1]), default=None)
        row = [name, ours.last("dofs"), ours.seconds, ours.gigabytes, ours.cost, *ours.per_step()]
        yield row + ([*theirs, theirs[0] / ours.cost] if theirs else ["no pygismo", "", ""])


def agreement(folder: Path) -> Table:
    yield ["iteration", "unknowns", "error", "G+Smo and pyiga"]
    columns = standard(folder, FIRST).run.columns
    for k, theirs in ((45, "11086, 2.279e-06"), (61, "108335, 2.632e-07")):
        yield [k, columns["dofs"][k], f"{columns['error'][k]:.3e}", theirs]


def release(folder: Path) -> Table:
    """Large runs with the default keys, in turns with the first release if the clone has it."""
    yield ["case", "unknowns", "seconds", "GB", "µs", f"÷ {COMMIT}: time", "memory"]
    sources = [None, *filter(None, [extracted(folder)])]
    for source in sources:
        timed_run(folder, source=source, problem="sine", stop={"max_iterations": 1})  # compiles
    for name, (keys, dofs) in LARGE.items():
        turns = [
            [
                timed_run(folder, source=source, **keys, stop={"max_dofs": dofs})
                for source in sources
            ]
            for _ in range(2)
        ]
        ours, *old = (
            min(runs, key=lambda timed: timed.seconds) for runs in zip(*turns, strict=True)
        )
        if old and ours.last("dofs") != old[0].last("dofs"):
            raise RuntimeError(f"the histories of {name} differ")
        shares = (
            [ours.seconds / old[0].seconds, ours.gigabytes / old[0].gigabytes] if old else ["", ""]
        )
        yield [name, ours.last("dofs"), ours.seconds, ours.gigabytes, ours.cost, *shares]
