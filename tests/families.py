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
from itertools import product

import numpy as np
import sympy
from bending import folded, rolled
from family_problems import AXES, KINDS, pick
from patchwork import turned

import thbcore
from thbcore.galerkin.problem.problem import problem_of

MEMBERS, FLAT_MEMBERS = 6, 4
AGREEMENT = 1e-3
COST_RATIO = 3
ITERATIONS = {1: 8, 2: 5, 3: 2}
# Away from the origin, doubles cannot come near enough to the corner of r^0.6 along a side.
OUT_OF_DIGITS = (
    "the Dirichlet term is left empty: its integral does not converge within double precision"
)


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
    return folded(axis, (creases or [grid.min() - 1])[0], pick(random, [0.4, np.pi / 2, 2.5]))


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
            self.rotation = any_turn if bending else pick(random, [mirrored, any_turn])
            self.scale = pick(random, [1.0, 2.5, 1e-3, 300.0])
            self.shift = self.scale * pick(random, [0, 1, 30]) * random.normal(size=dim).round(1)
            self.factor = pick(random, [1.0, 1.0, 1e-6, 1e5])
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
        "theta": pick(problem, [0.5, 0.7]),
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
