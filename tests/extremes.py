"""Eigenvalue and goal problems with known answers, at the limits of double precision.

`python tests/extremes.py FIRST LAST` runs and verifies those of some seeds. It prints what is wrong
with any, and counts the runs that show all their values, leave some empty, or break down.
"""

import sys
import tempfile
import warnings
from collections import Counter
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.integrate import quad
from scipy.interpolate import BSpline
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.special import jv

import thbcore
from thbcore.adaptivity.cases.first_mesh import stretch

PI = np.pi
ENDS = [("left", "right"), ("bottom", "top"), ("back", "front")]


class Known(NamedTuple):
    """The keys of a case, the exact values, and if known those of the first mesh."""

    keys: dict
    exact: np.ndarray
    unit: float  # the size below which a value counts as 0
    first: np.ndarray | None = None


def _power(random, low, high):
    return float(f"{10 ** random.uniform(low, high):.3g}")


def _reaction(random):
    return float(random.choice([0, 1, 1]) * _power(random, -12, 8))


def _roots(function, grid, count):
    changes = np.flatnonzero(np.diff(np.sign(function(grid))))[:count]
    return np.array([brentq(function, *grid[n : n + 2], xtol=1e-300, rtol=1e-15) for n in changes])


def _line(ends, alpha, count):
    """The eigenvalues of -u'' on (0, 1). Each end is "d" or "n", or the second is "r"."""
    if ends[1] != "r":
        return (PI * (np.arange(count) + ends.count("d") / 2)) ** 2
    grid = np.append(1e-9, np.arange(1, count + 3) * PI / 2 * (1 + 1e-14)).tolist()
    grid = np.sort([*grid, *np.arange(count + 2, 2 * count + 3) * PI / 2 * (1 + 1e-14)])
    if ends[0] == "d":
        return _roots(lambda k: k * np.cos(k) + alpha * np.sin(k), grid, count) ** 2
    return _roots(lambda k: k * np.sin(k) - alpha * np.cos(k), grid, count) ** 2


def _splines(degree, elements):
    """Gauss points and weights on (0, 1), and scipy's B-splines with their slopes there."""
    knots = np.r_[[0] * degree, np.linspace(0, 1, elements + 1), [1] * degree]
    nodes, weights = leggauss(degree + 12)
    x = ((np.arange(elements)[:, None] + (nodes + 1) / 2) / elements).ravel()
    basis = BSpline(knots, np.eye(degree + elements), degree)
    return x, np.tile(weights, elements) / 2 / elements, basis(x), basis(x, 1)


def _discrete_line(ends, alpha, degree, elements):
    """The Galerkin eigenvalues of `_line`."""
    _, weights, values, slopes = _splines(degree, elements)
    free = slice(int(ends[0] == "d"), -1 if ends[1] == "d" else None)
    stiffness, mass = ((b.T * weights @ b) for b in (slopes, values))
    stiffness[-1, -1] += alpha * (ends[1] == "r")
    vectors = np.zeros((len(mass), len(mass[free])))
    vectors[free] = eigh(stiffness[free, free], mass[free, free])[1]
    found = weights @ (slopes @ vectors) ** 2 + alpha * (ends[1] == "r") * vectors[-1] ** 2
    return np.append(0, found[1:]) if ends == "nn" else found


def _lowest_sums(lines, count):
    return np.sort([sum(choice) for choice in product(*(line[:count] for line in lines))])[:count]


def _thin_box(random, length):
    """A rectangle of some length whose width is up to 10⁹ times less, and maybe turned."""
    width = length / _power(random, 0, 9)
    if random.random() < 0.7 or width < 1e-6 * length:
        return {"shape": "box", "to": [length, width]}, 0.0
    angle = float(random.uniform(0, 6))
    corners = np.exp(1j * angle) * np.array([0, length, 1j * width, length + 1j * width])
    points = np.column_stack([corners.real, corners.imag]).tolist()
    return {"degree": 1, "knots": [[0, 0, 1, 1]] * 2, "control_points": points}, angle


def box_eigenvalues(random, keys):
    """Boxes with any aspect ratio, diagonal diffusion, constant reaction and conditions."""
    dim, count = int(random.choice([1, 2, 2, 2, 2, 3])), int(random.integers(1, 5))
    keys |= {"elements": 4, "degree": min(keys["degree"], 2)} if dim == 3 else {}
    ratio, by_diffusion = _power(random, 0, 9), random.random() < 0.25
    lengths, diffusion = np.full(dim, _power(random, -2, 2)), np.full(dim, _power(random, -1, 1))
    if by_diffusion:
        diffusion[0] /= ratio ** (2 * (dim > 1))
    else:
        lengths[-1] /= ratio ** (dim > 1)
    problem = {"reaction": _reaction(random) * int(random.choice([1, 1, -1]))}
    problem |= {"neumann": [], "robin": [], "diffusion": diffusion.tolist()}
    exact, first = [], []
    for names, length, a in zip(ENDS, lengths, diffusion, strict=False):
        ends = str(random.choice(["dd", "dn", "nn", "nn", "nn", "nr", "dr"]))
        alpha = _power(random, -10, 4)
        problem["neumann"] += [
            {"sides": n} for n, end in zip(names, ends, strict=True) if end == "n"
        ]
        if ends[1] == "r":
            problem["robin"].append({"sides": names[1], "coefficient": float(alpha * a / length)})
        exact.append(a / length**2 * _line(ends, alpha, count))
        first.append(a / length**2 * _discrete_line(ends, alpha, keys["degree"], keys["elements"]))
    problem = {key: value for key, value in problem.items() if value != []}
    problem["geometry"] = {"shape": "box", "from": [0] * dim, "to": lengths.tolist()}
    listed = np.arange(count) if random.random() < 0.4 else np.array([count - 1])
    problem["eigenvalues"] = (listed + 1).tolist()
    exact, first = (_lowest_sums(v, count)[listed] + problem["reaction"] for v in (exact, first))
    return Known(keys | {"problem": problem}, exact, (diffusion / lengths**2).min(), first)


def potential_eigenvalues(random, keys):
    """Poles and wells on an interval, or along a strip with Neumann sides."""
    kind, count = random.integers(5), int(random.integers(1, 3))
    numbers = np.arange(1, count + 1)
    if kind == 0:  # Bessel functions
        order = float(f"{random.uniform(0.6, 4):.2f}")
        ends, reaction = (0, 1), f"({order}^2 - 1/4)/x^2"
        exact = _roots(lambda x: jv(order, x), np.arange(0.1, 20, 0.1), count) ** 2
    elif kind == 1:  # hydrogen
        charge = _power(random, -1, 1)
        ends, reaction, exact = (0, 80 / charge), f"-2*{charge}/x", -((charge / numbers) ** 2)
    elif kind == 2:  # Pöschl and Teller
        depth, reach = int(random.integers(2, 6)), _power(random, 1.4, 3.5)
        ends, reaction = (-reach, reach), f"-{depth * (depth + 1)} sech(x)^2"
        exact = -((depth + 1.0 - numbers) ** 2)
    elif kind == 3:  # the harmonic oscillator
        omega = _power(random, -2, 4)
        reach = _power(random, 1, 2) / omega**0.5
        ends, reaction, exact = (-reach, reach), f"{omega}^2 x^2", omega * (2.0 * numbers - 1)
    else:  # u = exp(-1/x) x exp(-x²/2) is positive, and so the first eigenfunction
        ends, numbers, exact = (0, 10), numbers[:1], np.array([3.0])
        reaction = "x^2 + 1/x^4 - 2/x"
    shift, width = _reaction(random), (ends[1] - ends[0]) / _power(random, 1, 9)
    problem = {"eigenvalues": numbers.tolist(), "reaction": f"{shift} + {reaction}"}
    problem["geometry"] = {"shape": "box", "from": [ends[0]], "to": [ends[1]]}
    if random.random() < 0.25:
        problem["geometry"] = {"shape": "box", "from": [ends[0], 0], "to": [ends[1], width]}
        problem["neumann"] = {"sides": ["bottom", "top"]}
    return Known(keys | {"problem": problem}, exact + shift, abs(exact).min())


def _weight(random):
    """A goal's weight in s on (0, 1), and a function that integrates its product with another."""
    cut, power = float(f"{random.uniform(0.2, 0.8):.2f}"), float(f"{random.uniform(0.1, 0.9):.2f}")
    options = {"epsabs": 1e-15, "epsrel": 1e-13}
    return [
        (f"s < {cut}", lambda f: quad(f, 0, cut, **options)[0]),
        ("1 + s^2", lambda f: quad(lambda s: (1 + s * s) * f(s), 0, 1, **options)[0]),
        (f"abs(s)^-{power}", lambda f: quad(f, 0, 1, weight="alg", wvar=(-power, 0), **options)[0]),
    ][random.choice([0, 0, 1, 2])]


def strip_goal(random, keys):
    """u varies along a thin strip or an interval, under any reaction, also one with a pole."""
    length, k, (weight, integral) = 1.0, int(random.integers(1, 4)), _weight(random)
    ends, c = str(random.choice(["dd", "nn", "nn", "dn"])), _reaction(random)
    formula, u, frequency = {
        "dd": (f"sin({k} pi s)", lambda s: np.sin(k * PI * s), k),
        "nn": (f"cos({k} pi s)", lambda s: np.cos(k * PI * s), k),
        "dn": (f"sin({k - 0.5} pi s)", lambda s: np.sin((k - 0.5) * PI * s), k - 0.5),
    }[ends]
    has_pole = random.random() < 0.3
    powers = [0.5, 1, 2, 2.5, 4] if ends[0] == "d" else [0.3, 0.6, 0.9]
    reaction = f"{c} + abs(s)^-{random.choice(powers)}" if has_pole else c
    problem = {"reaction": reaction, "source": f"({frequency}^2 pi^2 + {reaction}) u"}
    sides, angle, width = [n + 1 for n, end in enumerate(ends) if end == "n"], 0.0, 1.0
    problem["geometry"] = {"shape": "box", "from": [0], "to": [length]}
    if random.random() < 0.7:
        problem["geometry"], angle = _thin_box(random, length)
        points = problem["geometry"].get("control_points")
        width = float(np.hypot(*points[2])) if angle else problem["geometry"]["to"][1]
        sides += [3, 4]
    problem["define"] = {"s": f"x cos({angle}) + y sin({angle})" if angle else "x", "u": formula}
    problem |= {"neumann": {"sides": sides}} if sides else {}
    problem["goal"] = {"weight": f"({weight}) / {width!r}"}
    first = None
    if weight == "1 + s^2" and not has_pole and (c > 1e-3 or ends != "nn"):
        x, weights, values, slopes = _splines(keys["degree"], keys["elements"])
        free = slice(int(ends[0] == "d"), -1 if ends[1] == "d" else None)
        values, slopes = values[:, free], slopes[:, free]
        matrix = slopes.T * weights @ slopes + c * values.T * weights @ values
        load = values.T @ (weights * (frequency**2 * PI**2 + c) * u(x))
        first = np.array([weights * (1 + x * x) @ values @ np.linalg.solve(matrix, load)])
    return Known(keys | {"problem": problem}, np.array([integral(u)]), 1.0, first)


def boundary_goal(random, keys):
    """u is set by wavy Dirichlet data on the bottom of a square, and may vanish on the top."""
    k, c, (weight, integral) = int(random.integers(1, 12)), _power(random, -12, 2), _weight(random)
    decay = float(np.sqrt(k**2 * PI**2 + c))
    problem = {"source": 0, "reaction": c, "define": {"s": "x"}, "goal": {"weight": weight}}
    problem["neumann"] = {"sides": ["left", "right"]}
    problem["dirichlet"] = f"1 * cos({k} pi x) exp(-{decay!r} y)"
    keys["stop"] = {"max_dofs": 400, "tolerance": _power(random, -4, -2)}
    exact = integral(lambda s: np.cos(k * PI * s)) * -np.expm1(-decay) / decay
    return Known(keys | {"problem": problem}, np.array([exact]), 1.0)


def generated(seed):
    """The problem of a seed. Its exact values are in the case, or else it may have a reference."""
    random = np.random.default_rng(seed)
    keys = {"degree": int(random.choice([1, 2, 2, 3, 3, 4, 5])), "theta": 0.7}
    keys["elements"] = int(random.choice([5, 6, 15]))
    keys["stop"] = {"max_dofs": int(random.choice([60, 150, 300])), "max_iterations": 12}
    keys["reference"] = bool(random.random() < 0.2)
    keys["measure"] = ["condition"] if random.random() < 0.2 else []
    if random.random() < 0.1 and keys["degree"] < 4:
        keys |= {"measure": ["sharp_constants"], "stop": {"max_iterations": 2}, "elements": 5}
    kinds = [box_eigenvalues] * 3 + [potential_eigenvalues, strip_goal] * 2 + [boundary_goal]
    with warnings.catch_warnings(action="ignore"):  # quad fears round-off
        known = kinds[seed % len(kinds)](random, keys)
    problem = known.keys["problem"]
    if not keys["reference"] and "goal" not in problem:
        problem["exact_eigenvalues"] = [f"{value:.17e}" for value in known.exact]
    elif not keys["reference"] and random.random() < 0.5:
        problem["goal"]["value"] = f"{known.exact[0]:.13e}"
    return known


def _wrong_values(known, run):
    history, problem = run.history(), run.case.problem
    values = history[list(problem.columns[: len(known.exact)])].to_numpy()
    size = max(abs(known.exact).sum(), known.unit)
    gaps = values - known.exact
    if known.first is not None:
        allowed = 1e-9 * size + 1e-4 * abs(known.first - known.exact)
        if (abs(values[0] - known.first) > allowed).any():
            yield f"the first values are {values[0]}, and not {known.first}"
    if problem.goal:
        shown, true = history.goal_error, abs(gaps[:, 0])
        if (true > 3 * stretch(run.case) * history.goal_bound + 1e-9 * size).any():
            yield "the goal is outside its bound"
        # Without a bound, the last of many iterates must at least be near.
        is_fine = len(run) > 8 and np.isnan(history.goal_bound.iloc[-1]) and run.case.dim == 1
        if is_fine and run.case.degree[0] > 1 and true[-1] > 1e-3 * size:
            yield f"the last goal is {values[-1, 0]}, and not {known.exact[0]}"
    else:
        shown, true = history.error, np.sqrt(abs(gaps.sum(axis=1)))
        if (gaps < -1e-11 * size).any():
            yield f"an eigenvalue lies {np.nanmin(gaps):.3g} below {known.exact}"
        if (np.diff(values, axis=0) > 1e-9 * size + 1e-3 * gaps[1:]).any():
            yield "an eigenvalue rises"
    if (wrong := abs(shown - true) > 0.025 * true).any():
        k = wrong.argmax()
        yield f"the error of iteration {k} is {shown[k]:.4g}, and not {true[k]:.4g}"
    if np.isnan(values).any() and not any(" left empty: " in note for note in run.notes):
        yield "a value is empty without a cause"


def examine(seed, folder):
    """How the run of a seed ends, as "shown", "empty" or "broken", and what is wrong with it."""
    known = generated(seed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            run = thbcore.run(thbcore.make_case(**known.keys), Path(folder) / "run.h5")
        except thbcore.BreakdownError as error:
            is_named = any(word in str(error) for word in ("stretched", "pole", "is small"))
            return "broken", [] if is_named else [f"no true cause: {error}"]
        statements = thbcore.verify(run)["statements"]
    wrong = [*_wrong_values(known, run)]
    wrong += sorted({str(w.message) for w in said if w.category is not UserWarning})
    for name, entry in statements.items():
        if entry["status"] == "fails":
            faults = [fault["message"] for fault in entry.get("faults", ())]
            wrong.append(f"{name} fails: {(faults or [entry['failure']])[0]}")
    is_empty = np.isnan(run.columns[run.case.problem.columns[0]]).any()
    return "empty" if is_empty else "shown", wrong


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        with tempfile.TemporaryDirectory() as folder:
            ending, wrong = examine(seed, folder)
        counts.update([ending, *(["wrong"] if wrong else [])])
        if wrong:
            print(seed, *wrong, sep="; ", flush=True)
    print(dict(counts))
    sys.exit(bool(counts["wrong"]))
