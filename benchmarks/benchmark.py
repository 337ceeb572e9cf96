"""The figures of docs/performance.md, as Markdown: `make benchmark [PARTS="peer depth"]`."""

import itertools
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ["OMP_NUM_THREADS"] = "1"  # for G+Smo, and before anything loads a BLAS

import numpy as np
from peer import projection_cost
from timing import STEPS, Timed, command, timed_run

from thbcore.study.rates import fit_rate

Table = Iterator[list[object]]
"""The headings, then the rows."""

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


def peer(folder: Path) -> Table:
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
        "target",
    ]
    for name, target in zip(CASES, (15, 15, 40), strict=True):
        pairs = []
        for _ in range(REPEATS):  # in turn, so that a slow minute of the machine hits both
            ours = standard.__wrapped__(folder, name)
            mesh = ours.run.solution(int(np.argmax(ours.run.columns["functions"] >= 10**4))).mesh
            pairs.append((ours, projection_cost(mesh, ours.run.case.problem.solution)))
        ours = min((pair[0] for pair in pairs), key=lambda timed: timed.cost)
        theirs = min((pair[1] for pair in pairs if pair[1]), default=None)
        row = [name, ours.last("dofs"), ours.seconds, ours.gigabytes, ours.cost, *ours.per_step()]
        yield (
            row
            + ([*theirs, theirs[0] / ours.cost] if theirs else ["no pygismo", "", ""])
            + [target]
        )


def extras(folder: Path) -> Table:
    yield [
        "case",
        "auto ÷ p+1 points",
        "ring ÷ box, p+1 points",
        "ring ÷ box, auto",
        "verify ÷ run",
        "target",
    ]
    for name in CASES:
        fixed, auto = standard(folder, name), standard(folder, name, auto=True)
        rings = [standard(folder, name, auto=flag, problem="ring") for flag in (False, True)]
        audit = command("verify", auto.run.path)[0]
        yield [
            name,
            auto.cost / fixed.cost,
            rings[0].cost / fixed.cost,
            rings[1].cost / auto.cost,
            audit / auto.seconds,
            "≤ 3",
        ]


def scale(folder: Path) -> Table:
    yield ["case", "unknowns", "seconds", "µs", "÷ cost at 10⁵", "GB", "target"]
    for name, dofs, target in ((FIRST, 10**6, "≤ 1.5, 4 GB"), (SOLID, 3 * 10**5, "8 GB")):
        large = standard(folder, name, dofs)
        yield [
            name,
            large.last("dofs"),
            large.seconds,
            large.cost,
            large.cost / standard(folder, name).cost,
            large.gigabytes,
            target,
        ]


def agreement(folder: Path) -> Table:
    yield ["iteration", "unknowns", "error", "G+Smo and pyiga"]
    columns = standard(folder, FIRST).run.columns
    for k, theirs in ((45, "11086, 2.279e-06"), (61, "108335, 2.632e-07")):
        yield [k, columns["dofs"][k], f"{columns['error'][k]:.3e}", theirs]


def levels(folder: Path) -> Table:
    yield [
        "lshape",
        "levels",
        "unknowns",
        "seconds",
        "rate",
        "p/d",
        "solver steps: up to 10 levels",
        "11 to 20",
        "over 20",
    ]
    for degree, stop in (
        (2, {"max_dofs": 10**5}),
        (3, {"max_levels": 40}),
        (4, {"max_levels": 48}),
    ):
        deep = timed_run(folder, problem="lshape", degree=degree, stop=stop)
        columns = deep.run.columns
        bands = np.digitize(columns["levels"], [11, 21])
        steps = [columns["solver_steps"][bands == band].max() for band in range(3)]
        rate = fit_rate(columns["dofs"], columns["error"]).value
        yield [
            f"p = {degree}",
            deep.last("levels"),
            deep.last("dofs"),
            deep.seconds,
            rate,
            degree / 2,
            *steps,
        ]


def depth(folder: Path) -> Table:
    yield ["40 refinements of sine", "corners", "slowest, seconds", "relative spread of the errors"]
    for dim in (1, 2, 3):
        runs = [
            timed_run(
                folder,
                problem="sine",
                dim=dim,
                refine=[{"point": corner, "times": 40}],
                stop={"max_iterations": 1},
            )
            for corner in itertools.product((0, 1), repeat=dim)
        ]
        errors = [run.last("error") for run in runs]
        yield [
            f"d = {dim}",
            len(runs),
            max(run.seconds for run in runs),
            f"{np.ptp(errors) / errors[0]:.0e}",
        ]


def small(folder: Path) -> Table:
    yield ["command", "seconds", "target"]
    yield ["--help", command("--help")[0], 1]
    yield ["table, 10⁵ unknowns", command("table", standard(folder, FIRST).run.path)[0], 1]
    for problem in ("edge", "peak", "lshape", "ring"):
        tries = [
            timed_run(folder, problem=problem, stop={"max_dofs": 1000}) for _ in range(REPEATS)
        ]
        quick = min(tries, key=lambda timed: timed.seconds)
        yield [f"run {problem} to 1000 unknowns", quick.seconds, 3]
    cold = command(
        "run",
        quick.run.path.with_suffix(".yaml"),
        "-o",
        folder / "cold.h5",
        "-q",
        NUMBA_CACHE_DIR=str(folder / "cold"),
    )
    yield ["the same, compiling first", cold[0], 60]


def threads(folder: Path) -> Table:
    yield ["case", "unknowns", "one thread, s", "two threads, s", "speed-up", "same history"]
    for name, dofs in ((FIRST, 10**6), (SOLID, 3 * 10**5)):
        one, two = standard(folder, name, dofs), standard(folder, name, dofs, threads=2)
        same = all(
            np.array_equal(one.run.columns[c], two.run.columns[c])
            for c in ("dofs", "energy", "error", "estimator")
        )
        yield [
            name,
            one.last("dofs"),
            one.seconds,
            two.seconds,
            one.seconds / two.seconds,
            "to the last bit" if same else "NO",
        ]


PARTS = {
    part.__name__: part for part in (peer, agreement, extras, scale, threads, levels, depth, small)
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(PARTS):
        sys.exit(f"unknown part {unknown.pop()}; choose from {', '.join(PARTS)}")
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        timed_run(folder, problem="sine", stop={"max_iterations": 1})  # warms the cache
        for name in names or PARTS:
            print(f"\n## {name}\n")
            for number, row in enumerate(PARTS[name](folder)):
                cells = [
                    f"{v:.{0 if v >= 100 else 1 if v >= 10 else 2}f}"
                    if isinstance(v, float)
                    else str(v)
                    for v in row
                ]
                print("| " + " | ".join(cells) + " |", flush=True)
                if number == 0:
                    print("| --- " * len(row) + "|")


if __name__ == "__main__":
    main(sys.argv[1:])
