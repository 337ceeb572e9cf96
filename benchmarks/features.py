"""What each feature costs, mostly as a multiple of a run without it."""

import itertools
from pathlib import Path
from time import process_time

import numpy as np
from standard import CASES, FIRST, standard
from timing import Table, command, timed_run

import thbcore
from thbcore.adaptivity.loop.measures import sharp_constants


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


POISSON = """
import thbcore

def poisson(case, mesh, previous):
    space = thbcore.Space(mesh)
    K = thbcore.assemble(lambda u, v, at: thbcore.dot(u.grad, v.grad), case, space)
    b = thbcore.assemble(lambda v, at: at.source * v, case, space)
    return thbcore.solve_system(case, space, K, b, start=previous)
"""


def forms(folder: Path) -> Table:
    """Whole runs to 10⁵ unknowns with a user's solver for -Δu = f and without, best of two."""
    yield ["domain", "data", "d", "built in, seconds", "a user's, seconds", "ratio", "memory"]
    (folder / "poisson.py").write_text(POISSON)
    for geometry, data, dim in [
        ("box", "f = 1", 2),
        ("box", "edge", 2),
        ("ring", "f = 1", 2),
        ("box", "f = 1", 3),
        ("box", "peak", 3),
        ("ring", "f = 1", 3),
    ]:
        problem = {"geometry": geometry, "source": 1} if data == "f = 1" else data
        keys = {"problem": problem, "dim": dim, "reference": False, "stop": {"max_dofs": 10**5}}
        solvers = "galerkin", "poisson.py:poisson"
        turns = [[timed_run(folder, solver=one, **keys) for one in solvers] for _ in range(2)]
        plain, own = (min(runs, key=lambda t: t.seconds) for runs in zip(*turns, strict=True))
        ratios = own.seconds / plain.seconds, own.gigabytes / plain.gigabytes
        yield [geometry, data, dim, plain.seconds, own.seconds, *ratios]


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


def kinds(folder: Path) -> Table:
    """A goal and one eigenvalue beside the run with f = 1, all to 10⁵ unknowns, best of two."""
    yield [
        "domain",
        "p",
        "f = 1, seconds",
        "goal ÷ that",
        "eigenvalue ÷ that",
        "memory: goal",
        "eigenvalue",
    ]
    goal = {"source": 1, "goal": "exp(-50*((x-0.4)^2 + (y-0.5)^2))"}
    for geometry, degree in (("box", 2), ("lshape", 2), ("lshape", 3)):
        keys = {"degree": degree, "reference": False, "stop": {"max_dofs": 10**5}}
        problems = [
            {"geometry": geometry, **one} for one in ({"source": 1}, goal, {"eigenvalues": 1})
        ]
        turns = [[timed_run(folder, problem=one, **keys) for one in problems] for _ in range(2)]
        plain, *others = (min(runs, key=lambda t: t.seconds) for runs in zip(*turns, strict=True))
        times = [timed.seconds / plain.seconds for timed in others]
        yield [
            geometry,
            degree,
            plain.seconds,
            *times,
            *(t.gigabytes / plain.gigabytes for t in others),
        ]


def elasticity(folder: Path) -> Table:
    """Elasticity beside the scalar equation, both with a constant source and to 10⁵ unknowns."""
    yield ["domain", "d", "p", "unknowns", "seconds", "GB", "steps", "÷ scalar: time", "memory"]
    domains = ("lshape", 2, 2), ("lshape", 2, 3), ("ring", 2, 2), ("box", 3, 2), ("ring", 3, 2)
    for geometry, dim, degree in domains:
        material = {"young": 1, "poisson": 0.3} | ({"plane": "strain"} if dim == 2 else {})
        keys = {"dim": dim, "degree": degree, "reference": False, "stop": {"max_dofs": 10**5}}
        scalar, elastic = (
            timed_run(folder, problem={"geometry": geometry, **problem}, **keys)
            for problem in ({"source": 1}, {"elasticity": material, "source": [1] * dim})
        )
        memories = [timed.gigabytes / timed.last("dofs") for timed in (scalar, elastic)]
        figures = elastic.seconds, elastic.gigabytes, elastic.last("solver_steps")
        ratios = elastic.cost / scalar.cost, memories[1] / memories[0]
        yield [geometry, dim, degree, elastic.last("dofs"), *figures, *ratios]


def locking(_: Path) -> Table:
    """A clamped body in plane strain with p = 2, as its material or its shape get harder."""
    sizes = 10**3, 10**4, 4 * 10**4
    yield ["ν", "aspect ratio", *(f"steps at {size:,} unknowns" for size in sizes), "levels"]
    for poisson, length in ((0.3, 1), (0.45, 1), (0.49, 1), (0.499, 1), (0.3, 4), (0.3, 10)):
        problem = {
            "geometry": {"shape": "box", "from": [0, 0], "to": [length, 1]},
            "elasticity": {"young": 1, "poisson": poisson, "plane": "strain"},
            "source": [1, 1],
            "neumann": {"sides": ["right", "bottom", "top"]},
        }
        case = thbcore.make_case(problem=problem, theta=0.7, stop={"max_dofs": sizes[-1]})
        rows = [
            (one.solution.dofs, one.solution.steps, one.solution.mesh.levels)
            for one in thbcore.adapt(case)
        ]
        steps = (next(row[1] for row in rows if row[0] >= size) for size in sizes)
        yield [str(poisson), length, *steps, rows[-1][2]]


def equations(folder: Path) -> Table:
    """A quasilinear problem and a clamped plate beside Poisson's equation, with f = 10."""
    yield ["equation", "domain", "p", "seconds", "GB", "÷ Poisson", "µs ÷ at 10⁴", "KB ÷ at 10⁴"]
    flux = {"define": {"mu": "1 + exp(-u_x^2 - u_y^2)"}, "equation": {"flux": ["mu u_x", "mu u_y"]}}
    kinds = ("quasilinear", flux, 2), ("plate", {"plate": {}}, 3)
    for (name, equation, degree), geometry in itertools.product(kinds, ("box", "lshape", "ring")):
        problem, keys = {"geometry": geometry, "source": 10}, {"degree": degree, "reference": False}
        poisson, small, large = (
            timed_run(folder, problem=problem | own, stop={"max_dofs": size}, **keys)
            for own, size in (({}, 10**5), (equation, 10**4), (equation, 10**5))
        )
        memories = [timed.gigabytes / timed.last("dofs") for timed in (small, large)]
        growth = large.cost / small.cost, memories[1] / memories[0]
        figures = large.seconds, large.gigabytes, large.seconds / poisson.seconds
        yield [name, geometry, degree, *figures, *growth]
