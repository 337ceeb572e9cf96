"""The figures of docs/performance.md, as Markdown: `make benchmark [PARTS="peer depth"]`."""

import itertools
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

os.environ["OMP_NUM_THREADS"] = "1"  # for G+Smo, and before anything loads a BLAS

import numpy as np
from baseline import COMMIT, extracted
from finite_elements import elements
from peer import projection_cost
from studies import studies
from timing import STEPS, Timed, command, timed_run

import thbcore
from thbcore.loop.measures import sharp_constants
from thbcore.tables.rates import fit_rate

Table = Iterator[list[object]]
"""The headings, then the rows."""

CASES = {
    "edge, d = 2, p = 2": {"problem": "edge", "dim": 2, "degree": 2},
    "edge, d = 2, p = 3": {"problem": "edge", "dim": 2, "degree": 3},
    "peak, d = 3, p = 2": {"problem": "peak", "dim": 3, "degree": 2},
}
FIRST, _, SOLID = CASES
LARGE = {  # with the defaults; then the targets for time and memory, as shares of the first release
    "edge, p = 2": ({"problem": "edge"}, 300_000, "0.67, 0.5"),
    "peak, d = 3, p = 3": (
        {"problem": "peak", "dim": 3, "degree": 3, "theta": 0.7},
        50_000,
        "0.5, 0.5",
    ),
    "peak, d = 3, p = 4": (
        {"problem": "peak", "dim": 3, "degree": 4, "theta": 0.7},
        20_000,
        "0.5, 0.5",
    ),
    "ring, d = 3, p = 2": ({"problem": "ring", "dim": 3}, 50_000, "0.5, 0.5"),
}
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
            pairs.append((ours, _peer_cost(ours, 10**4)))
        ours = min((pair[0] for pair in pairs), key=lambda timed: timed.cost)
        theirs = min((pair[1] for pair in pairs if pair[1]), default=None)
        row = [name, ours.last("dofs"), ours.seconds, ours.gigabytes, ours.cost, *ours.per_step()]
        yield (
            row
            + ([*theirs, theirs[0] / ours.cost] if theirs else ["no pygismo", "", ""])
            + [target]
        )


def _in_turns(folder: Path, repeats: int, **keys: object) -> tuple[Timed, Timed]:
    """The best runs of this version and of the first release."""
    pairs = [
        [timed_run(folder, source=source, **keys) for source in (None, extracted(folder))]
        for _ in range(repeats)
    ]
    ours, first = (min(runs, key=lambda timed: timed.seconds) for runs in zip(*pairs, strict=True))
    if ours.last("dofs") != first.last("dofs"):
        raise RuntimeError(f"the histories of {keys} differ")
    return ours, first


def release(folder: Path) -> Table:
    if not extracted(folder):
        yield [f"this needs a clone with commit {COMMIT}"]
        return
    yield [
        "case",
        "unknowns",
        "seconds",
        "GB",
        f"÷ {COMMIT}: time",
        "memory",
        "target",
        "µs",
        "G+Smo µs",
        "at functions",
    ]
    for name, (keys, dofs, target) in LARGE.items():
        ours, first = _in_turns(folder, 2, **keys, stop={"max_dofs": dofs})
        shares = ours.seconds / first.seconds, ours.gigabytes / first.gigabytes
        theirs = _peer_cost(ours, 3000) if keys["problem"] != "ring" else None
        row = [name, ours.last("dofs"), ours.seconds, ours.gigabytes, *shares, target, ours.cost]
        yield [*row, *(theirs or ("", ""))]


def _peer_cost(ours: Timed, functions: int) -> tuple[float, int] | None:
    """G+Smo's, on our first mesh with so many functions."""
    mesh = ours.run.solution(int(np.argmax(ours.run.columns["functions"] >= functions))).mesh
    return projection_cost(mesh, ours.run.case.problem.solution)


def extras(folder: Path) -> Table:
    yield [
        "case",
        "auto ÷ p+1 points",
        "ring ÷ box, p+1 points",
        "ring ÷ box, auto",
        "verify ÷ run",
        "the same, ring",
    ]
    for name in CASES:
        fixed, auto = standard(folder, name), standard(folder, name, auto=True)
        rings = [standard(folder, name, auto=flag, problem="ring") for flag in (False, True)]
        yield [
            name,
            auto.cost / fixed.cost,
            rings[0].cost / fixed.cost,
            rings[1].cost / auto.cost,
            *(command("verify", one.run.path)[0] / one.seconds for one in (auto, rings[1])),
        ]


def terms(folder: Path) -> Table:
    yield ["term", "÷ without it", "solver steps"]
    plain = standard(folder, FIRST, auto=True, problem="peak")
    yield ["none", 1, plain.last("solver_steps")]
    for name, term in {
        "c = 10": {"reaction": 10},
        "c = 1 + xy": {"reaction": "1+x*y"},
        "b = (10, 5)": {"convection": [10, 5]},
        "b = (20, 10x)": {"convection": [20, "10*x"]},
        "b = (100, 50)": {"convection": [100, 50]},
    }.items():
        problem = {"solution": plain.run.case.problem.solution, **term}
        timed = timed_run(folder, problem=problem, stop={"max_dofs": 10**5})
        yield [name, timed.cost / plain.cost, timed.last("solver_steps")]


def forms(folder: Path) -> Table:
    """A user's form for -Δu beside `stiffness_matrix`, each on a new `Space`, in one process."""
    yield ["problem", "unknowns", "built in, seconds", "a user's form, seconds", "ratio"]
    mesh = standard(folder, FIRST).run.solution().mesh
    for name in ("box", "ring"):
        case = thbcore.make_case(problem={"geometry": name, "source": 1})
        mesh = thbcore.Mesh(thbcore.first_mesh(case).knots, mesh.refined)
        ways = thbcore.stiffness_matrix, partial(thbcore.assemble, _laplacian)
        seconds = np.min([[_seconds(way, case, mesh) for way in ways] for _ in range(REPEATS)], 0)
        unknowns = thbcore.unknowns(case, thbcore.Space(mesh)).sum()
        yield [name, unknowns, *seconds, seconds[1] / seconds[0]]


def _laplacian(u: Any, v: Any, at: Any) -> Any:
    return thbcore.dot(u.grad, v.grad)


def _seconds(assemble: Callable[..., Any], case: thbcore.Case, mesh: thbcore.Mesh) -> float:
    start = process_time()
    assemble(case, thbcore.Space(mesh))
    return process_time() - start


def sharp(folder: Path) -> Table:
    """The constants for all data on the last mesh of a run with p = 2."""
    yield ["problem", "d", "unknowns", "elements", "seconds"]
    for name, dim in (("peak", 2), ("ring", 2), ("slit", 2), ("peak", 3), ("ring", 3)):
        case = thbcore.make_case(
            problem=name, dim=dim, stop={"max_dofs": 3000 if dim == 2 else 1000}
        )
        *_, last = thbcore.adapt(case)
        start = process_time()
        sharp_constants(last.solution)
        yield [name, dim, last.solution.dofs, len(last.solution.mesh), process_time() - start]


def alike(folder: Path) -> Table:
    yield ["problem", "unknowns", "seconds", "GB", "÷ the first: µs", "KB per unknown"]
    solution = thbcore.make_case(problem="peak", dim=3).problem.solution
    corners = [corner[::-1] for corner in itertools.product((0, 0.5), repeat=3)]
    cubes = [
        {"degree": 1, "knots": [[0, 0, 1, 1]] * 3, "control_points": np.add(corners, low).tolist()}
        for low in corners
    ]
    first = None
    for name, keys in {
        "one patch": {},
        "eight patches": {"geometry": {"patches": cubes}},
        "c = 10": {"reaction": 10},
        "b = (2, 1, 3)": {"convection": [2, 1, 3]},
        "a Robin side": {"robin": {"sides": [1], "coefficient": 1}},
    }.items():
        timed = timed_run(
            folder,
            problem={"solution": solution, **keys},
            elements=2 if "geometry" in keys else 4,
            dim=3,
            degree=3,
            theta=0.7,
            stop={"max_dofs": 50_000},
        )
        costs = np.array([timed.cost, timed.gigabytes / timed.last("dofs")])
        first = costs if first is None else first
        yield [name, timed.last("dofs"), timed.seconds, timed.gigabytes, *(costs / first)]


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
        "target",
        "two threads, s",
        "speed-up",
        "target",
        "two runs at once",
        "same history",
    ]
    for name, room, gain in ((FIRST, 4, ""), (SOLID, 6, 1.6)):
        one, two = (standard(folder, name, 10**6, True, threads) for threads in (1, 2))
        same = all(
            np.array_equal(one.run.columns[c], two.run.columns[c])
            for c in ("dofs", "energy", "error", "estimator")
        )
        growth = one.cost / standard(folder, name, auto=True).cost
        yield [
            *(name, one.last("dofs"), one.seconds, one.cost, growth, one.gigabytes, room),
            *(two.seconds, one.seconds / two.seconds, gain),
            2 * one.seconds / _side_by_side(one) if gain else "",
            "to the last bit" if same else "NO",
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
    yield ["command", "seconds", "target", f"÷ {COMMIT}"]
    yield ["--help", command("--help")[0], 1, ""]
    yield ["table, 10⁵ unknowns", command("table", standard(folder, FIRST).run.path)[0], 1, ""]
    for problem in ("edge", "peak", "lshape", "ring"):
        quick, first = _in_turns(folder, 7, problem=problem, stop={"max_dofs": 1000})
        share = quick.seconds / first.seconds if extracted(folder) else ""
        yield [f"run {problem} to 1000 unknowns", quick.seconds, 3, share]
    cold = command(
        "run",
        quick.run.path.with_suffix(".yaml"),
        "-o",
        folder / "cold.h5",
        "-q",
        NUMBA_CACHE_DIR=str(folder / "cold"),
    )
    yield ["the same, compiling first", cold[0], 60, ""]


PARTS = {
    part.__name__: part
    for part in (
        peer,
        elements,
        studies,
        release,
        agreement,
        extras,
        terms,
        forms,
        sharp,
        alike,
        scale,
        levels,
        depth,
        small,
    )
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(PARTS):
        sys.exit(f"unknown part {unknown.pop()}; choose from {', '.join(PARTS)}")
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        _in_turns(folder, 1, problem="sine", stop={"max_iterations": 1})  # warms the caches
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
