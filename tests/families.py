"""Seeded families of cases that all state one problem, and so must all give one history.

The members of a family spell the data in other ways; turn, mirror, shift and scale the domain;
take one patch or several; roll it up or fold it in space; and give a `solution` or the data that it
implies. No answer has to be known.

`python tests/families.py FIRST LAST` tries a range of seeds, and compares their costs too.
"""

import re
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import sympy
from bending import folded, rolled
from patchwork import joined, turned
from support import L_GEOMETRY, RING_GEOMETRY

import thbcore
from thbcore.galerkin.problem.problem import problem_of

# A problem is written in the coordinates X, Y, Z, which each member replaces by its own.
AXES = sympy.symbols("X Y Z", real=True)
MEMBERS, FLAT_MEMBERS = 6, 4
AGREEMENT = 1e-3
COST_RATIO = 3
ITERATIONS = {1: 8, 2: 5, 3: 2}
# Away from the origin, doubles cannot come near enough to the corner of r^0.6 along a side.
OUT_OF_DIGITS = (
    "the Dirichlet term is left empty: its integral does not converge within double precision"
)

RADII = ["hypot(X, Y)", "sqrt(X^2 + Y^2)", "((X*X + Y*Y)**0.5)"]
ANGLES = [  # in [0, 2π)
    "mod(atan2(Y, X), 2*pi)",
    "(atan2(Y, X) % (2*pi))",
    "where(Y < 0, atan2(Y, X) + 2*pi, atan2(Y, X))",
    "(atan2(Y, X) + 2*pi*(atan2(Y, X) < 0))",
    "(pi + atan2(-Y, -X))",
    "(pi - atan2(Y, -X))",
    "where(Y >= 0, acos(X/R), 2*pi - acos(X/R))",
    "(pi/2 + pi*(X < 0) + where(X < 0, atan(Y/X) - pi/2, atan(Y/X) - pi/2 + 2*pi*(Y < 0)))",
]
POWERS = ["R^({a})", "R**({a})", "(X^2 + Y^2)^(({a})/2)", "exp(({a})*log(R))", "pow(R, {a})"]
RAMPS = ["max(0, T)", "(T + abs(T))/2", "where(T > 0, T, 0)", "T*heaviside(T)", "-min(0, -T)"]
STEPS = ["(T > 0)", "heaviside(T)", "(1 + sign(T))/2", "(1 if T >= 0 else 0)", "(not T < 0)"]
ON_A_SIDE = ["({a} == {b})", "({b} == {a})", "({a} {beyond} {b})", "({a} - {b} == 0)"]


@dataclass
class Side:
    """The side on which `level` equals `value`."""

    level: str
    value: float
    outward: int  # the sign of the level's slope along the outer normal
    kind: str = "dirichlet"


@dataclass
class Statement:
    """One way to write a problem in X, Y, Z. `data` are keys of `problem`."""

    patch: dict
    data: dict
    sides: list[Side] = field(default_factory=list)


def _pick(random, options):
    return options[random.integers(len(options))]


def _box(random, dim):
    """The unit cube as one patch, which may have a C⁰ line in each direction."""
    inner = [[_pick(random, [0.5, 0.4])] * int(random.random() < 0.8 / dim) for _ in range(dim)]
    sides = [Side("XYZ"[k], end, 2 * end - 1) for k in range(dim) for end in (0, 1)]
    return joined(*([0, *line, 1] for line in inner)), sides


def _smooth(random, dim):
    waves = sum(round(random.uniform(0.5, 3), 2) * x for x in AXES[:dim])
    growth = sum(round(random.uniform(-1, 1), 2) * x for x in AXES[:dim])
    return sympy.sin(waves + 0.3) * sympy.exp(growth) + AXES[0] ** 2


def _side_by_side(random, sides, values):
    """One expression that takes each value on its own side."""
    conditions = [
        _pick(random, ON_A_SIDE).format(
            a=s.level, b=s.value, beyond=">=" if s.outward > 0 else "<="
        )
        for s in sides
    ]
    pairs = list(zip(conditions, values, strict=True))
    style = random.integers(3)
    if style == 0:
        return " + ".join(f"{condition}*({value})" for condition, value in pairs)
    if style == 1:
        return "Piecewise(" + "".join(f"({v}, {c}), " for c, v in pairs) + "(0, True))"
    return "".join(f"where({c}, {v}, " for c, v in pairs) + "0" + ")" * len(pairs)


def _written_out(random, u, coefficients, sides, dim):
    """The `solution`, or else the data that it implies, with a condition for each side."""
    if random.random() < 0.4:
        return {"solution": str(u)}
    x = AXES[:dim]

    def parsed(text):
        return sympy.sympify(text, {str(axis): axis for axis in AXES})

    gradient = sympy.Matrix([u.diff(t) for t in x])
    diffusion = parsed(coefficients.get("diffusion", "1"))
    flux = (sympy.Matrix(diffusion) if isinstance(diffusion, list) else diffusion) * gradient
    source = -sum(entry.diff(t) for entry, t in zip(flux, x, strict=True))
    source += sum(
        parsed(b) * g for b, g in zip(coefficients.get("convection", []), gradient, strict=False)
    )
    data = {"source": str(source + parsed(coefficients.get("reaction", "0")) * u)}

    def given(side):
        level = parsed(side.level)
        if side.kind == "dirichlet":  # off its own side, this is not the solution
            return u + level - side.value
        outflow = side.outward * sum(q * level.diff(t) for q, t in zip(flux, x, strict=True))
        return outflow + (parsed(coefficients["alpha"]) * u if side.kind == "robin" else 0)

    for kind in ("dirichlet", "neumann", "robin"):
        if own := [side for side in sides if side.kind == kind]:
            data[kind] = _side_by_side(random, own, [str(given(side)) for side in own])
    return data


def _with_kinds(random, sides):
    for side in sides[1:]:
        side.kind = _pick(random, ["dirichlet", "neumann", "robin"])
    return sides


def corner(problem, spelling):
    """r^a sin(a φ) on the L, alone or beside a smooth part."""
    a = _pick(problem, ["2/3", "4/3", "0.6", "0.8"])
    smooth = _pick(problem, [0 * AXES[0], _smooth(problem, 2)])
    power, angle = _pick(spelling, POWERS).format(a=a), _pick(spelling, ANGLES)
    u = f"{power}*sin(({a})*{angle})".replace("R", _pick(spelling, RADII))
    u += f" + {smooth}" if smooth else ""
    laplacian = sum(smooth.diff(t, 2) for t in AXES)
    data = _pick(spelling, [{"solution": u}, {"source": str(-laplacian), "dirichlet": u}])
    return Statement(L_GEOMETRY, data)


def conditions(problem, spelling):
    """A box with all three kinds of side, and any of the lower terms."""
    dim = _pick(problem, [1, 2, 2, 2, 3])
    patch, sides = _box(problem, dim)
    matrix = [[f"{2 + i} + X" if i == j else "0.3" for j in range(dim)] for i in range(dim)]
    coefficients = {"diffusion": _pick(problem, ["1", "1 + X**2", matrix]), "alpha": "2 + X"}
    coefficients |= _pick(problem, [{}, {"reaction": "3"}, {"reaction": "1 + X"}])
    coefficients |= _pick(problem, [{}, {}, {"convection": ["0.5", "-X/2", "0.2"][:dim]}])
    u, sides = _smooth(problem, dim), _with_kinds(problem, sides)
    data = _written_out(spelling, u, coefficients, sides, dim)
    return Statement(patch, coefficients | data, sides)


def arcs(problem, spelling):
    """A quarter of a ring, with conditions that pick its arcs."""
    radius = "sqrt(X**2 + Y**2)"
    sides = [Side(radius, 1, -1), Side(radius, 2, 1), Side("X", 0, -1), Side("Y", 0, -1)]
    u, sides = _smooth(problem, 2), _with_kinds(problem, sides)
    data = _written_out(spelling, u, {"alpha": "1"}, sides, 2)
    return Statement(RING_GEOMETRY, data | {"alpha": "1"}, sides)


def poles(problem, spelling):
    """A pole of c at which U vanishes, or an A that vanishes on a side."""
    dim = _pick(problem, [1, 2])
    patch, sides = _box(problem, dim)
    x = AXES[0]
    u = sympy.cos(round(problem.uniform(1, 3), 2) * x) * sympy.exp(AXES[1] * (dim - 1))
    if problem.random() < 0.5:
        coefficients, u = {"reaction": _pick(spelling, ["1/X", "X**-1"])}, u * sympy.sin(x)
        for side in sides[2:]:  # projected Dirichlet data would not quite vanish in the corners
            side.kind = "neumann"
    else:
        coefficients, sides[0].kind = {"diffusion": "X"}, "neumann"
    return Statement(
        patch, coefficients | _written_out(spelling, u, coefficients, sides, dim), sides
    )


def kinks(problem, spelling):
    """A solution whose source jumps across a plane."""
    dim = _pick(problem, [1, 2, 2])
    patch, _ = _box(problem, dim)
    slope = _pick(problem, [0, round(problem.uniform(-0.5, 0.5), 2)]) * (dim - 1)
    t = f"(X - {problem.uniform(0.2, 0.8):.3f}" + (f" + {slope}*Y)" if slope else ")")
    smooth = _smooth(problem, dim)
    u = f"({_pick(spelling, RAMPS)})^2 + {smooth}".replace("T", t)
    laplacian = sum(smooth.diff(x, 2) for x in AXES)
    source = f"-{2 * (1 + slope**2)}*{_pick(spelling, STEPS)} - ({laplacian})".replace("T", t)
    return Statement(patch, _pick(spelling, [{"solution": u}, {"source": source, "dirichlet": u}]))


def coating(problem, spelling):
    """A square under a thin layer of another material."""
    thickness, contrast = 10.0 ** -problem.integers(2, 6), _pick(problem, [0.1, 5])
    diffusion = f"1 + {contrast - 1}*{_pick(spelling, STEPS)}".replace("T", "Y")
    patch = joined([0, 1], [-1, 0, thickness])
    return Statement(patch, {"diffusion": diffusion, "source": str(_smooth(problem, 2))})


KINDS = [corner, conditions, corner, conditions, arcs, poles, kinks, conditions, corner, coating]


def _grid(patch):
    """The control points, with an axis for each parameter in their order."""
    degree = np.broadcast_to(patch["degree"], len(patch["knots"]))
    sizes = [len(t) - p - 1 for t, p in zip(patch["knots"], degree, strict=True)]
    points = np.array(patch["control_points"], dtype=float)
    return points.reshape(*sizes, len(sizes), order="F")


def _pieces(patch):
    """A patch of degree 1 as a patch for each of its elements."""
    grid, dim = _grid(patch), len(patch["knots"])
    return [
        {
            "degree": [1] * dim,
            "knots": [[0, 0, 1, 1]] * dim,
            "control_points": grid[*(slice(i, i + 2) for i in cell)].reshape(-1, dim, order="F"),
        }
        for cell in product(*(range(n - 1) for n in grid.shape[:-1]))
    ]


def _numbers(patches, side):
    """The sides of some patches whose corners all lie on a side of the domain."""
    level, found = sympy.lambdify(AXES, sympy.sympify(side.level, {str(x): x for x in AXES})), []
    for n, grid in enumerate(map(_grid, patches), 1):
        dim = grid.shape[-1]
        corners = grid[np.ix_(*[[0, -1]] * dim)]
        for k, end in product(range(dim), (0, 1)):
            points = corners.take(end, axis=k).reshape(-1, dim).T
            if np.allclose(level(*points, *[0] * (3 - dim)), side.value, rtol=0, atol=1e-12):
                found.append([n, 2 * k + end + 1] if len(patches) > 1 else 2 * k + end + 1)
    return found


def _bending(random, patch, number):
    """The first bent member is folded, and the second rolled if it can be."""
    grid, is_linear = _grid(patch), max(patch["degree"]) == 1
    axis = int(random.integers(grid.shape[-1]))
    is_thin = min(np.diff(np.unique(t)).min() for t in patch["knots"]) < 0.1
    # Across a thin layer, the round-off of so many control points would be a true ripple.
    if number > FLAT_MEMBERS and is_linear and not is_thin:
        return rolled(axis)
    lines = [grid.take(n, axis=axis)[..., axis] for n in range(1, grid.shape[axis] - 1)]
    creases = [line.max() for line in lines if is_linear and not np.ptp(line)]
    return folded(axis, (creases or [grid.min() - 1])[0], _pick(random, [0.4, np.pi / 2, 2.5]))


def _bent_data(data, bending, dim):
    """The data in the coordinates of the bent domain. A and b may get an idle normal part."""
    own, height = "XYZ"[bending.axis], "XYZ"[dim]

    def named(formula):
        return re.sub(r"\b[AH]\b", lambda name: own if name[0] == "A" else height, formula)

    def text(expression):
        if isinstance(expression, list):
            return [text(entry) for entry in expression]
        return re.sub(rf"\b{own}\b", named(bending.back), expression)

    def vector(entries):
        along, up = (f"{named(share)}*({entries[bending.axis]})" for share in bending.tangent)
        return [*entries[: bending.axis], along, *entries[bending.axis + 1 :], up]

    bent = {key: text(value) for key, value in data.items()}
    if "convection" in bent:
        bent["convection"] = vector(bent["convection"])
    if isinstance(bent.get("diffusion"), list):
        bent["diffusion"] = [
            vector(row) for row in zip(*map(vector, bent["diffusion"]), strict=True)
        ]
    return bent


class Placement:
    """x = scale · rotation X + shift, and the factor on u."""

    def __init__(self, random, dim, moved, bending=None):
        self.rotation, self.shift, self.scale, self.factor = np.eye(dim), np.zeros(dim), 1.0, 1.0
        if moved:
            mirrored = np.eye(dim)[random.permutation(dim)] * random.choice([-1, 1], dim)
            any_turn = np.linalg.qr(random.normal(size=(dim, dim)))[0]
            self.rotation = any_turn if bending else _pick(random, [mirrored, any_turn])
            self.scale = _pick(random, [1.0, 2.5, 1e-3, 300.0])
            self.shift = self.scale * _pick(random, [0, 1, 30]) * random.normal(size=dim).round(1)
            self.factor = _pick(random, [1.0, 1.0, 1e-6, 1e5])
        moved = [f"({x} - {t})" if t else x for x, t in zip("xyz", self.shift, strict=False)]
        self.coordinates = {
            name: " + ".join(
                x if w == 1 else f"{w}*{x}" for w, x in zip(weights, moved, strict=True) if w
            )
            for name, weights in zip("XYZ", self.rotation.T / self.scale, strict=False)
        }
        self.named = dim == 3 or random.random() < 0.3  # under `define`, and not written out

    def text(self, expression, factor=1.0):
        """An expression in X, Y, Z as one in x, y, z, times a factor."""
        for name, formula in self.coordinates.items():
            own = f"old_{name.lower()}" if self.named else f"({formula})"
            expression = re.sub(rf"\b{name}\b", own, expression)
        return expression if factor == 1 else f"{factor}*({expression})"

    def vector(self, entries):
        return [
            " + ".join(f"{w}*({e})" for w, e in zip(row, entries, strict=True) if w)
            for row in self.rotation
        ]

    def problem(self, data, numbers):
        """The keys of `problem` but for its geometry. `numbers` has the sides of each kind."""
        text, length, size = self.text, self.scale, self.factor
        units = {"solution": size, "dirichlet": size, "source": size / length**2}
        units["reaction"] = 1 / length**2
        keys = {key: text(data[key], unit) for key, unit in units.items() if key in data}
        if isinstance(diffusion := data.get("diffusion", "1"), list):
            rows = [self.vector(row) for row in zip(*map(self.vector, diffusion), strict=True)]
            keys["diffusion"] = [[text(entry) for entry in row] for row in rows]
        else:
            keys["diffusion"] = text(diffusion)
        if "convection" in data:
            keys["convection"] = [text(b, 1 / length) for b in self.vector(data["convection"])]
        for kind in ("neumann", "robin"):
            if numbers[kind]:
                keys[kind] = {"sides": numbers[kind]}
                keys[kind] |= {"flux": text(data[kind], size / length)} if kind in data else {}
        if self.named:
            keys["define"] = {f"old_{n.lower()}": text for n, text in self.coordinates.items()}
        if "robin" in keys:
            keys["robin"]["coefficient"] = text(data["alpha"], 1 / length)
        return keys


def member(seed, number):
    """The keys of a case, and the unit of its energy norm. Member 0 is not moved."""
    problem, own = np.random.default_rng(seed), np.random.default_rng([seed, number])
    statement = KINDS[seed % len(KINDS)](problem, own)
    dim = len(statement.patch["knots"])
    patch = statement.patch | {"degree": np.broadcast_to(statement.patch["degree"], dim).tolist()}
    patches = _pieces(patch) if max(patch["degree"]) == 1 and own.random() < 0.5 else [patch]
    if number:
        patches = [turned(patches[n], own) for n in own.permutation(len(patches))]
    numbers = {
        kind: [n for side in statement.sides if side.kind == kind for n in _numbers(patches, side)]
        for kind in ("neumann", "robin")
    }
    data, bending = statement.data, None
    if number >= FLAT_MEMBERS and dim < 3:
        bending = _bending(own, patch, number)
        data, patches = _bent_data(data, bending, dim), [*map(bending.patch, patches)]
    place = Placement(own, dim + bool(bending), number > 1, bending)
    for one in (patches := [dict(one) for one in patches]):
        one["control_points"] = place.scale * np.dot(one["control_points"], place.rotation.T)
        one["control_points"] += place.shift
    geometry = {"patches": patches} if len(patches) > 1 else patches[0]
    keys = {
        "problem": place.problem(data, numbers) | {"geometry": geometry},
        "degree": int(problem.integers(2, 4 if dim < 3 else 3)),
        "elements": int(problem.integers(2, 5 if dim < 3 else 3)),
        "theta": _pick(problem, [0.5, 0.7]),
        "stop": {"max_iterations": ITERATIONS[dim]},
    }
    return keys, place.factor * place.scale ** (dim / 2 - 1)


def outcome(seed, number):
    """A member's history in the units of member 0, its warnings without places, and its cost."""
    keys, unit = member(seed, number)
    problem_of.cache_clear()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        start = time.process_time()
        rows = [
            (
                it.solution.dofs,
                np.sqrt(it.solution.energy) / unit,
                it.estimator / unit,
                it.error / unit if "solution" in keys["problem"] else np.inf,
            )
            for it in thbcore.adapt(thbcore.make_case(**keys))
        ]
        seconds = time.process_time() - start
    return np.array(rows), {re.sub(r"\(.*?\)", "", str(one.message)) for one in said}, seconds


def examine(seed):
    """The largest relative gap between two members' histories, their warnings, and their costs."""
    histories, notes, costs = zip(*(outcome(seed, n) for n in range(MEMBERS)), strict=True)
    if len({history.shape for history in histories}) > 1 or np.isnan(histories).any():
        return np.inf, notes, costs
    values = np.ma.masked_invalid(histories)  # the error of a member without a `solution`
    return float((values.max(axis=0) / values.min(axis=0)).max() - 1), notes, costs


def _verdict(seed):
    try:
        gap, notes, costs = examine(seed)
    except (thbcore.InputError, thbcore.BreakdownError) as error:
        return "WRONG", str(error)
    costs = costs[:FLAT_MEMBERS]  # a map of a high degree costs more
    if max(costs) > COST_RATIO * min(costs):  # perhaps by a first call, or a busy machine
        costs = np.minimum(costs, examine(seed)[2][:FLAT_MEMBERS])
    ratio, odd = max(costs) / min(costs), set.union(*notes) - set.intersection(*notes)
    words = f"gap {gap:.0e}, cost ratio {ratio:.2f} (" + " ".join(f"{c:.2f}" for c in costs) + " s)"
    wrong = gap > AGREEMENT or ratio > COST_RATIO or odd - {OUT_OF_DIGITS}
    return "WRONG" if wrong else "empty" if odd else "right", " ".join([words, *odd])


if __name__ == "__main__":
    verdicts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        verdict, words = _verdict(seed)
        verdicts[verdict] += 1
        print(seed, verdict, KINDS[seed % len(KINDS)].__name__, words, flush=True)
    print(dict(verdicts))
    sys.exit(verdicts["WRONG"] > 0)
