"""Seeded solutions of kinks, layers, fronts and needles, with ⦀u⦀² and ‖f‖² known beforehand.

The derivatives are written out by hand, and integrated by Gauss rules that are graded towards each
feature in its own coordinates. `python tests/composed.py FIRST LAST` tries a range of seeds.
"""

import itertools
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from support import RING_GEOMETRY

import thbcore

AXES = "xyz"
NAMES = {name: getattr(np, name) for name in ("exp", "tanh", "sqrt", "where", "abs", "sin", "cos")}
NAMES |= {"atan": np.arctan, "max": np.maximum, "min": np.minimum, "pi": np.pi}
# A function of T with its two derivatives.
KINKS = [
    ("max(0,T)**2", "2*max(0,T)", "where(T>0,2,0)"),
    ("abs(T)**3", "3*T*abs(T)", "6*abs(T)"),
    ("where(T<0,0,T**3)", "where(T<0,0,3*T**2)", "where(T<0,0,6*T)"),
    ("max(0,T)**2.5", "2.5*max(0,T)**1.5", "3.75*max(0,T)**0.5"),
    ("T*abs(T)", "2*abs(T)", "where(T>0,2,-2)"),
]
STEP = ("(1-tanh(T))", "(tanh(T)**2-1)", "2*tanh(T)*(1-tanh(T)**2)")
FRONTS = [STEP, ("atan(T)", "1/(1+T**2)", "-2*T/(1+T**2)**2")]
BELL = ("exp(-T**2)", "-2*T*exp(-T**2)", "(4*T**2-2)*exp(-T**2)")
CAP = ("max(0,1-T**2)**2", "-4*T*max(0,1-T**2)", "where(abs(T)<1,12*T**2-4,0)")
STRIPS = [BELL, CAP, ("1/(1+T**2)", "-2*T/(1+T**2)**2", "(6*T**2-2)/(1+T**2)**3")]
LAYER = ("exp(-T)", "-exp(-T)", "exp(-T)")
INNER_KINK = ("min(0,T)**2", "2*min(0,T)", "where(T<0,2,0)")


class Field(NamedTuple):
    """As text."""

    value: str
    gradient: list
    laplacian: str

    def __add__(self, other):
        slopes = [f"{a}+{b}" for a, b in zip(self.gradient, other.gradient, strict=True)]
        return Field(f"{self.value}+{other.value}", slopes, f"{self.laplacian}+{other.laplacian}")

    def __mul__(self, other):
        (a, da, la), (b, db, lb) = self, other
        pairs = list(zip(da, db, strict=True))
        mixed = "".join(f"+2*({p})*({q})" for p, q in pairs if "0" not in (p, q))
        slopes = [f"({p})*({b})+({a})*({q})" for p, q in pairs]
        return Field(f"({a})*({b})", slopes, f"({la})*({b})+({a})*({lb}){mixed}")

    def through(self, profile, centre, width, height):
        t = f"(({self.value}-({centre}))/({width}))"
        value, first, second = (f"({text.replace('T', t)})" for text in profile)
        first, second = f"({height / width})*{first}", f"({height / width**2})*{second}"
        square = "+".join(f"({g})**2" for g in self.gradient if g != "0")
        slopes = [g if g == "0" else f"{first}*({g})" for g in self.gradient]
        bend = "" if self.laplacian == "0" else f"+{first}*({self.laplacian})"
        return Field(f"({height})*{value}", slopes, f"{second}*({square}){bend}")

    def densities(self, points):
        """|∇u|² and f²."""
        slopes = [at(g, points) for g in self.gradient]
        return np.array([sum(g**2 for g in slopes), at(self.laplacian, points) ** 2])


def at(text, points):
    with np.errstate(all="ignore"):
        return eval(text, NAMES | dict(zip(AXES, points, strict=False))) + 0 * points[0]  # noqa: S307


def linear(normal, offset=0):
    text = "".join(f"+({n})*{x}" for n, x in zip(normal, AXES, strict=False) if n)
    return Field(f"({offset}){text}", [str(n) if n else "0" for n in normal], "0")


def bubble(dim):
    factors = [f"4*{x}*(1-{x})" for x in AXES[:dim]]

    def replaced(k, text):
        return "*".join([*factors[:k], text, *factors[k + 1 :]])

    slopes = [replaced(k, f"(4-8*{AXES[k]})") for k in range(dim)]
    return Field("*".join(factors), slopes, "+".join(replaced(k, "(-8)") for k in range(dim)))


def graded(low, high, features, breaks=()):
    """Gauss points and weights, on panels that crowd towards each (centre, width)."""
    steps = np.concatenate([[0], 2.0 ** np.arange(-16, 0), np.arange(1, 6), 2 ** np.arange(3, 24)])
    cuts = [c + sign * w * steps for c, w in features for sign in (-1, 1)]
    cuts = np.unique(np.concatenate([np.linspace(low, high, 9), breaks, *cuts]).clip(low, high))
    nodes, weights = leggauss(10)
    half = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def feature(random, thinnest):
    """A profile, its width and its height. Thin features have energies of about 1 or more."""
    profiles = (KINKS, FRONTS, STRIPS)[random.integers(3)]
    width = 1.0 if profiles is KINKS else 0.05 * (thinnest / 0.05) ** random.random()
    height = random.choice([-1, 1]) * random.uniform(0.5, 2) * width ** random.choice([0, 0.5])
    return profiles[random.integers(len(profiles))], width, height


def place(random):
    """Anywhere, or on or beside a knot."""
    near = random.choice([0.25, 0.5, 0.75]) + random.choice([0, 1e-4, -1e-5, 1e-3])
    return near if random.random() < 0.3 else random.uniform(0.05, 0.95)


def separable(random, dim):
    """A sum of products of functions of one coordinate."""
    terms, features = [], [[] for _ in range(dim)]
    for _ in range(random.integers(1, 3 if dim > 1 else 4)):
        factors, rough = [], random.integers(dim)
        for k, axis in enumerate(np.eye(dim, dtype=int)):
            if k != rough and random.random() < 0.6:
                factors.append(linear(axis) * linear(-4 * axis, 4))
                continue
            (profile, width, height), centre = feature(random, 1e-6), place(random)
            if width < 1 and random.random() < 0.3:
                profile, centre = LAYER, int(random.integers(2))
                width *= 1 - 2 * centre
            field = linear(axis).through(profile, centre, width, height)
            low, high = at(field.value, [np.array([0.0, 1.0])] * dim)
            factors.append(field + linear((low - high) * axis, -low))
            features[k].append((centre, abs(width)))
        terms.append(factors)
    grams = []  # for each direction [order, order, term, term]
    for k in range(dim):
        x, w = graded(0, 1, features[k])
        texts = [(t[k].value, t[k].gradient[k], t[k].laplacian) for t in terms]
        values = np.array([[at(text, [x] * dim) for text in row] for row in texts])
        grams.append(np.einsum("iaq,jbq,q->abij", values, values, w))

    def product(order, i, j):
        parts = [grams[k][order * (k == i), order * (k == j)] for k in range(dim)]
        return np.prod(parts, axis=0).sum()

    pairs = itertools.product(range(dim), repeat=2)
    norms = sum(product(1, k, k) for k in range(dim)), sum(product(2, *pair) for pair in pairs)
    fields = [list(itertools.accumulate(factors, Field.__mul__))[-1] for factors in terms]
    return sum(fields[1:], fields[0]), norms


def _section(normal, level):
    """Points and weights on the part of a plane, or a line, that lies in the unit cube."""
    dim, corners = len(normal), []
    for k, rest in itertools.product(range(dim), itertools.product((0, 1), repeat=dim - 1)):
        point = np.insert(np.array(rest, dtype=float), k, 0)
        point[k] = (level - normal @ point) / normal[k]
        corners += [point] * bool(0 <= point[k] <= 1)
    corners, (nodes, weights) = np.array(corners), leggauss(8)
    s, w = (1 + nodes) / 2, weights / 2
    if dim == 2:
        chord = corners[-1] - corners[0]
        return corners[0] + s[:, None] * chord, w * np.linalg.norm(chord)
    centre = corners.mean(axis=0)
    spokes = corners - centre
    spokes = spokes[
        np.argsort(np.arctan2(np.cross(spokes, spokes[0]) @ normal, spokes @ spokes[0]))
    ]
    after = np.roll(spokes, 1, axis=0)
    rim = spokes[:, None] + s[:, None] * (after - spokes)[:, None]
    areas = np.linalg.norm(np.cross(spokes, after), axis=1)
    points = centre + s[:, None, None, None] * rim
    return points.reshape(-1, 3), np.einsum("i,j,k->ijk", s * w, areas, w).ravel()


def oblique(random, dim):
    """A bubble times features across one direction."""
    normal = random.choice([-1, 1], dim) * random.uniform(0.1, 1, dim) ** (random.random() < 0.8)
    normal /= np.linalg.norm(normal)
    field, features = Field("1", ["0"] * dim, "0"), []
    for _ in range(random.integers(1, 3)):
        profile, width, height = feature(random, 1e-4 if dim == 2 else 1e-3)
        centre = normal @ [place(random) for _ in range(dim)]
        field += linear(normal).through(profile, centre, width, height)
        features.append((centre, width))
    field = bubble(dim) * field
    ends = np.array(list(itertools.product((0, 1), repeat=dim))) @ normal
    levels, weights = graded(ends.min(), ends.max(), features, np.unique(ends))
    sections = [(_section(normal, s), w) for s, w in zip(levels, weights, strict=True) if w > 1e-15]
    points = np.concatenate([points for (points, _), _ in sections])
    weights = np.concatenate([inner * w for (_, inner), w in sections])
    return field, field.densities(points.T) @ weights


def _sphere(dim):
    turn = np.arange(24) * np.pi / 12
    if dim == 2:
        return np.array([np.cos(turn), np.sin(turn)]), np.full(24, np.pi / 12)
    z, w = (np.repeat(a, 24) for a in leggauss(12))
    turn, across = np.tile(turn, 12), np.sqrt(1 - z**2)
    return np.array([across * np.cos(turn), across * np.sin(turn), z]), w * np.pi / 12


def _round(random, centre, room, background):
    """A feature that is negligible beyond `room`, and what it adds to the norms."""
    dim, radius = len(centre), room * random.uniform(0.2, 0.7)
    shifts = [f"({x}-{c})" for x, c in zip(AXES, centre, strict=False)]
    square = "(" + "+".join(f"{s}**2" for s in shifts) + ")"
    squared = Field(square, [f"2*{s}" for s in shifts], str(2 * dim))
    kind, height = random.integers(5), random.uniform(0.3, 2)
    widest = min(room - radius, radius) / 16
    width = widest * ((1e-4 if dim == 2 else 1e-3) / widest) ** random.random()
    if kind == 0:
        radius, width = 0, room / 6 * (6e-6 / room) ** random.random()
        field = squared.through(LAYER, 0, width**2, height)
    elif kind == 1:
        field, width = squared.through(INNER_KINK, radius**2, radius**2, height), radius
    else:
        slopes = [f"{s}/sqrt{square}" for s in shifts]
        distance = Field(f"sqrt{square}", slopes, f"{dim - 1}/sqrt{square}")
        field = distance.through((STEP, BELL, CAP)[kind - 2], radius, width, height)
    (r, w), (directions, areas) = graded(0, room, [(radius, width)]), _sphere(dim)
    r, w = r[r > 1e-12], w[r > 1e-12]
    points = np.reshape(centre, (dim, 1, 1)) + directions[:, None] * r[:, None]
    gain = (background + field).densities(points) - background.densities(points)
    return field, gain @ areas @ (w * r ** (dim - 1))


def curved(random, dim):
    """A bubble with one or two round features."""
    field = background = bubble(dim)
    nodes, weights = leggauss(4)
    points = np.array(list(itertools.product((1 + nodes) / 2, repeat=dim))).T
    norms = field.densities(points) @ np.prod(list(itertools.product(weights / 2, repeat=dim)), 1)
    for low, high in [[(0, 1)], [(0, 0.5), (0.5, 1)]][random.integers(2)]:
        centre = [
            low + (high - low) * random.uniform(0.3, 0.7),
            *random.uniform(0.25, 0.75, dim - 1),
        ]
        room = min(centre[0] - low, high - centre[0], *centre[1:], *(1 - c for c in centre[1:]))
        more, gain = _round(random, centre, room, background)
        field, norms = field + more, norms + gain
    return field, norms


def in_ring(random, _):
    """A round feature in the quarter of the ring 1 < r < 2, which is a NURBS map."""
    r, angle = random.uniform(1.3, 1.7), random.uniform(0.4, 1.1)
    centre, nothing = [r * np.cos(angle), r * np.sin(angle)], Field("0", ["0", "0"], "0")
    return _round(random, centre, min(r - 1, 2 - r), nothing)


PLANAR = [*[(separable, 1), (separable, 2), (oblique, 2), (curved, 2)] * 2, (in_ring, 2)]
SOLID = [(separable, 3), (oblique, 3), (curved, 3)]


def family_of(seed):
    """Solids take most of the time, so only the first seeds have them."""
    families = PLANAR + SOLID * (seed < 60)
    return families[seed % len(families)]


def generated(seed):
    """The keys of a case, its source as text, ⦀u⦀² and ‖f‖²."""
    random = np.random.default_rng(seed)
    family, dim = family_of(seed)
    field, (energy, source_square) = family(random, dim)
    geometry = RING_GEOMETRY if family is in_ring else "box"
    keys = {
        "problem": {"solution": field.value, "geometry": geometry},
        "dim": dim,
        "degree": int(random.integers(2, 5 if dim < 3 else 3)),
        "elements": int(random.choice([2, 3, 4, 4])),
        "stop": {"max_iterations": (12, 3, 2)[dim - 1]},
    }
    return keys, f"-({field.laplacian})", energy, source_square


def examine(seed, folder):
    """The relative defects of a seed's figures, NaN for empty ones; and what else is amiss."""
    keys, source, energy, source_square = generated(seed)
    run = thbcore.run(thbcore.make_case(**keys), Path(folder) / "run.h5")
    error, found, first = run.columns["error"], run.columns["energy"], run.solution(0)
    defects = {"error": np.max(abs(error**2 + found - energy) / (2 * error**2 + 1e-8 * energy))}

    # The indicators of U = 0 are h ‖f‖.
    zero = thbcore.Spline(run.case, first.space, 0 * first.coefficients)
    sizes = zero.at_gauss_points(8).weight.sum(axis=1) ** (1 / keys["dim"])
    norm = np.linalg.norm(thbcore.estimate(zero) / sizes)
    defects["estimator"] = abs(norm / np.sqrt(source_square) - 1)

    # With the source alone, the load is another integral of the same value.
    problem = {"source": source, "geometry": keys["problem"]["geometry"]}
    keys |= {"problem": problem, "reference": False, "stop": {"max_iterations": 1}}
    twin = thbcore.run(thbcore.make_case(**keys), Path(folder) / "twin.h5")
    # A U that sees all but nothing of u has its energy right to 1e-8 of ⦀u⦀².
    defects["energy"] = abs(twin.columns["energy"][0] - found[0]) / (found[0] + 1e-5 * energy)
    ours, theirs, noise = (
        r.columns[n][0] for r, n in ((run, "estimator"), (twin, "estimator"), (run, "round_off"))
    )
    defects["twin"] = abs(theirs - ours) / (ours + 1e3 * noise)

    verdicts = thbcore.verify(run.path)["statements"]
    amiss = [name for name, entry in verdicts.items() if entry["status"] == "fails"]
    notes = run.notes + twin.notes
    amiss += [note for note in notes if "left empty" not in note or "diverges" in note]
    if np.isnan(list(defects.values())).any() and not notes:
        amiss.append("a figure is empty without a cause")
    return defects, amiss


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for seed in range(*map(int, sys.argv[1:])):
        start, (family, dim) = time.perf_counter(), family_of(seed)
        with tempfile.TemporaryDirectory() as folder:
            defects, amiss = examine(seed, folder)
        values = np.array(list(defects.values()))
        wrong = amiss or (values > 1e-3).any()
        verdict = "WRONG" if wrong else "empty" if np.isnan(values).any() else "right"
        figures = (f"{name} {value:.0e}" for name, value in defects.items())
        seconds = f"{time.perf_counter() - start:.1f} s"
        print(seed, verdict, family.__name__, dim, *figures, seconds, *amiss, flush=True)
