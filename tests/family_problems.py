"""The kinds of problem of `families.py`, each with the ways in which people spell its data.

A kind takes two random generators: one draws the problem, and the other its spelling.
"""

from dataclasses import dataclass, field

import sympy
from patchwork import joined
from support import L_GEOMETRY, RING_GEOMETRY

# A problem is written in the coordinates X, Y, Z, which each member replaces by its own.
AXES = sympy.symbols("X Y Z", real=True)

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


def pick(random, options):
    return options[random.integers(len(options))]


def _box(random, dim):
    """The unit cube as one patch, which may have a C⁰ line in each direction."""
    inner = [[pick(random, [0.5, 0.4])] * int(random.random() < 0.8 / dim) for _ in range(dim)]
    sides = [Side("XYZ"[k], end, 2 * end - 1) for k in range(dim) for end in (0, 1)]
    return joined(*([0, *line, 1] for line in inner)), sides


def _smooth(random, dim):
    waves = sum(round(random.uniform(0.5, 3), 2) * x for x in AXES[:dim])
    growth = sum(round(random.uniform(-1, 1), 2) * x for x in AXES[:dim])
    return sympy.sin(waves + 0.3) * sympy.exp(growth) + AXES[0] ** 2


def _side_by_side(random, sides, values):
    """One expression that takes each value on its own side."""
    conditions = [
        pick(random, ON_A_SIDE).format(a=s.level, b=s.value, beyond=">=" if s.outward > 0 else "<=")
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
        side.kind = pick(random, ["dirichlet", "neumann", "robin"])
    return sides


def corner(problem, spelling):
    """r^a sin(a φ) on the L, alone or beside a smooth part."""
    a = pick(problem, ["2/3", "4/3", "0.6", "0.8"])
    smooth = pick(problem, [0 * AXES[0], _smooth(problem, 2)])
    power, angle = pick(spelling, POWERS).format(a=a), pick(spelling, ANGLES)
    u = f"{power}*sin(({a})*{angle})".replace("R", pick(spelling, RADII))
    u += f" + {smooth}" if smooth else ""
    laplacian = sum(smooth.diff(t, 2) for t in AXES)
    data = pick(spelling, [{"solution": u}, {"source": str(-laplacian), "dirichlet": u}])
    return Statement(L_GEOMETRY, data)


def conditions(problem, spelling):
    """A box with all three kinds of side, and any of the lower terms."""
    dim = pick(problem, [1, 2, 2, 2, 3])
    patch, sides = _box(problem, dim)
    matrix = [[f"{2 + i} + X" if i == j else "0.3" for j in range(dim)] for i in range(dim)]
    coefficients = {"diffusion": pick(problem, ["1", "1 + X**2", matrix]), "alpha": "2 + X"}
    coefficients |= pick(problem, [{}, {"reaction": "3"}, {"reaction": "1 + X"}])
    coefficients |= pick(problem, [{}, {}, {"convection": ["0.5", "-X/2", "0.2"][:dim]}])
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
    dim = pick(problem, [1, 2])
    patch, sides = _box(problem, dim)
    x = AXES[0]
    u = sympy.cos(round(problem.uniform(1, 3), 2) * x) * sympy.exp(AXES[1] * (dim - 1))
    if problem.random() < 0.5:
        coefficients, u = {"reaction": pick(spelling, ["1/X", "X**-1"])}, u * sympy.sin(x)
        for side in sides[2:]:  # projected Dirichlet data would not quite vanish in the corners
            side.kind = "neumann"
    else:
        coefficients, sides[0].kind = {"diffusion": "X"}, "neumann"
    return Statement(
        patch, coefficients | _written_out(spelling, u, coefficients, sides, dim), sides
    )


def kinks(problem, spelling):
    """A solution whose source jumps across a plane."""
    dim = pick(problem, [1, 2, 2])
    patch, _ = _box(problem, dim)
    slope = pick(problem, [0, round(problem.uniform(-0.5, 0.5), 2)]) * (dim - 1)
    t = f"(X - {problem.uniform(0.2, 0.8):.3f}" + (f" + {slope}*Y)" if slope else ")")
    smooth = _smooth(problem, dim)
    u = f"({pick(spelling, RAMPS)})^2 + {smooth}".replace("T", t)
    laplacian = sum(smooth.diff(x, 2) for x in AXES)
    source = f"-{2 * (1 + slope**2)}*{pick(spelling, STEPS)} - ({laplacian})".replace("T", t)
    return Statement(patch, pick(spelling, [{"solution": u}, {"source": source, "dirichlet": u}]))


def coating(problem, spelling):
    """A square under a thin layer of another material."""
    thickness, contrast = 10.0 ** -problem.integers(2, 6), pick(problem, [0.1, 5])
    diffusion = f"1 + {contrast - 1}*{pick(spelling, STEPS)}".replace("T", "Y")
    patch = joined([0, 1], [-1, 0, thickness])
    return Statement(patch, {"diffusion": diffusion, "source": str(_smooth(problem, 2))})


KINDS = [corner, conditions, corner, conditions, arcs, poles, kinks, conditions, corner, coating]
