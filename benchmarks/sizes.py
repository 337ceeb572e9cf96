"""The largest, the deepest and the smallest runs, and what they ask of a cluster."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from standard import FIRST, SOLID, standard
from timing import Table, Timed, command, timed_run

import thbcore
from thbcore.studies.cluster import forecast, resources_for
from thbcore.studies.tables.rates import fit_rate


def _side_by_side(timed: Timed) -> float:
    """The seconds of two processes that repeat a run, which bound what a second core can give."""
    case = timed.run.path.with_suffix(".yaml")
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(
            lambda n: command("run", case, "-o", case.with_suffix(f".{n}.h5"), "-q"), "ab"
        )
        return max(seconds for seconds, _ in runs)


def scale(folder: Path) -> Table:
    yield [
        "case",
        "unknowns",
        "seconds",
        "µs",
        "÷ cost at 10⁵",
        "GB",
        "two threads, s",
        "speed-up",
        "two runs at once",
        "same history",
    ]
    for name in (FIRST, SOLID):
        one, two = (standard(folder, name, 10**6, True, threads) for threads in (1, 2))
        same = all(
            np.array_equal(one.run.columns[c], two.run.columns[c])
            for c in ("dofs", "energy", "error", "estimator")
        )
        growth = one.cost / standard(folder, name, auto=True).cost
        yield [
            *(name, one.last("dofs"), one.seconds, one.cost, growth, one.gigabytes),
            *(two.seconds, one.seconds / two.seconds),
            2 * one.seconds / _side_by_side(one) if name == SOLID else "",
            "to the last bit" if same else "NO",
        ]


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
    """Commands that are mostly start-up. The best of five turns counts."""
    yield ["command", "seconds"]
    yield ["--help", command("--help")[0]]
    yield ["table, 10⁵ unknowns", command("table", standard(folder, FIRST).run.path)[0]]
    for problem in ("edge", "peak", "lshape", "ring"):
        runs = [timed_run(folder, problem=problem, stop={"max_dofs": 1000}) for _ in range(5)]
        yield [f"run {problem} to 1000 unknowns", min(timed.seconds for timed in runs)]
    arguments = "run", runs[0].run.path.with_suffix(".yaml"), "-o", folder / "cold.h5", "-q"
    for cores in (1, 2):
        cold = command(*arguments, threads=cores, NUMBA_CACHE_DIR=str(folder / f"cold{cores}"))
        yield [f"the same, compiling first on {cores} of the cores", cold[0]]


def degrees(folder: Path) -> Table:
    """One element of a high degree."""
    yield ["d", "p", "seconds", "GB"]
    for dim, degree in ((3, 10), (4, 6)):
        keys = {"dim": dim, "degree": degree, "elements": 1, "stop": {"max_iterations": 1}}
        timed = timed_run(folder, problem="sine", **keys)
        yield [dim, degree, timed.seconds, timed.gigabytes]


def requests(folder: Path) -> Table:
    """What runs would ask of a cluster, over what they take. Seconds are those without margin."""
    yield ["case", "unknowns", "peak, MB", "memory", "that of verify", "seconds"]
    peak = thbcore.make_case(problem="peak").problem.solution
    cases = {
        "edge": ({"problem": "edge"}, 300_000),
        "lshape, p = 3": ({"problem": "lshape", "degree": 3}, 100_000),
        "lshape, uniform": ({"problem": "lshape", "marking": "uniform"}, 100_000),
        "convection": ({"problem": {"solution": peak, "convection": [10, "5x"]}}, 100_000),
        "constant_load": ({"problem": "constant_load"}, 50_000),
        "a goal": ({"problem": {"solution": peak, "goal": "x < y"}}, 100_000),
        "3 eigenvalues": ({"problem": {"geometry": "lshape", "eigenvalues": [1, 2, 3]}}, 50_000),
        "peak, d = 3, p = 3": ({"problem": "peak", "dim": 3, "degree": 3}, 50_000),
        "ring, d = 3, 3 points": ({"problem": "ring", "dim": 3, "quadrature": 3}, 30_000),
    }
    for name, (given, dofs) in cases.items():
        timed = timed_run(folder, **given, theta=0.7, stop={"max_dofs": dofs})
        asked, megabytes = resources_for(forecast(timed.run.case)), timed.run.peak_memory_mb
        of_verify = (
            command("verify", timed.run.path, "--record", folder / "verdicts.json")[1] * 1e9 / 2**20
        )
        shares = asked.mem_mb / megabytes, asked.verify_mb / of_verify
        yield [name, timed.last("dofs"), megabytes, *shares, asked.seconds / timed.seconds]
