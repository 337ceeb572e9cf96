"""The catalogue of test problems that a case can name.

Each entry gives the keys that a case file would otherwise spell out. Every problem has a source in
L², and all but `kellogg` have zero boundary data.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

from thbcore.support import limits

_ANY = tuple(range(1, limits.DIMENSION + 1))  # all supported dimensions
_ARC = 0.7071067811865476  # cos(π/4), the weight of the middle control point of a quarter circle


@dataclass(frozen=True)
class Singularity:
    """A set on which the solution is singular, and how much that limits convergence.

    Elements of size h leave an error of h^order near the set, however high the degree.
    """

    order: float
    across: int | None = None  # the codimension of the set; None for a point


@dataclass(frozen=True)
class Entry:
    """A problem of the catalogue."""

    description: str
    dims: tuple[int, ...]  # the dimensions in which it exists
    keys: Callable[[Sequence[str]], dict[str, Any]]  # names of coordinates → keys of a case file
    singularity: Singularity | None = None  # the one that limits convergence most

    def in_dimension(self, dim: int) -> dict[str, Any]:
        """The keys of the problem in a dimension, as they would stand in a case file."""
        return self.keys("xyzw"[:dim] if dim <= 4 else [f"x{k + 1}" for k in range(dim)])


def _bubble(xs: Sequence[str]) -> str:
    """The formula of a polynomial that vanishes on the boundary of the unit cube."""
    return "*".join(f"{x}*(1-{x})" for x in xs)


def _squared_distance(xs: Sequence[str], centre: Sequence[float]) -> str:
    return "+".join(f"({x}{-c:+})**2" for x, c in zip(xs, centre, strict=False))


def _peak(xs: Sequence[str]) -> dict[str, Any]:
    centre = (0.4, 0.55) if len(xs) < 3 else (0.4, 0.45, 0.55, 0.5, 0.6, 0.35)
    return {"solution": f"{_bubble(xs)}*exp(-100*({_squared_distance(xs, centre)}))"}


def _layer(xs: Sequence[str]) -> dict[str, Any]:
    radius = f"sqrt({_squared_distance(xs, [-0.05] * len(xs))})"
    return {"solution": f"{_bubble(xs)}*atan(50*({radius}-0.7))"}


def _corner(xs: Sequence[str]) -> dict[str, Any]:
    # u ~ r^a lies in H^s for s < a + d/2, and s = 2.25 keeps f in L² in every dimension.
    dim = len(xs)
    squares = "+".join(f"{x}**2" for x in xs)
    return {"solution": f"{_bubble(xs)}*({squares})**({(2.25 - 1.5 * dim) / 2})"}


def _edge(xs: Sequence[str]) -> dict[str, Any]:
    powers = (2.3, *[2.9] * (len(xs) - 1))
    return {"solution": "*".join(f"{x}**{a}*(1-{x})" for x, a in zip(xs, powers, strict=True))}


def _lshape(_: Sequence[str]) -> dict[str, Any]:
    return {
        "geometry": {
            "degree": [1, 1],
            "knots": [[0, 0, 0.5, 1, 1], [0, 0, 1, 1]],
            "control_points": [[0, -1], [0, 0], [1, 0], [-1, -1], [-1, 1], [1, 1]],
        },
        "solution": "(1-x**2)*(1-y**2)*(x**2+y**2)**(1/3)*sin(2*(3*pi/4+atan2(-x-y,y-x))/3)",
    }


def _ring(xs: Sequence[str]) -> dict[str, Any]:
    points = [[1, 0], [2, 0], [1, 1], [2, 2], [0, 1], [0, 2]]
    knots, weights = [[0, 0, 1, 1], [0, 0, 0, 1, 1, 1]], [1, 1, _ARC, _ARC, 1, 1]
    diffusion = [["2+x", "0.5*x*y"], ["0.5*x*y", "1+y**2"]]
    solution = "x*y*(x**2+y**2-1)*(4-x**2-y**2)*exp(-10*((x-1.3)**2+(y-0.6)**2))"
    if len(xs) == 3:
        points = [[*point, z] for z in (0, 1) for point in points]
        knots, weights = [*knots, [0, 0, 1, 1]], weights * 2
        diffusion = [[*diffusion[0], "0.2*z"], [*diffusion[1], "0.1*y"], ["0.2*z", "0.1*y", "1+z"]]
        solution += "*z*(1-z)"
    degree = [1, 2, 1][: len(xs)]
    geometry = {"degree": degree, "knots": knots, "control_points": points, "weights": weights}
    return {"geometry": geometry, "diffusion": diffusion, "solution": solution}


def _reaction_layer(xs: Sequence[str]) -> dict[str, Any]:
    factors = (f"(1-(exp(-50*{x})+exp(50*({x}-1)))/(1+exp(-50)))" for x in xs)
    return {"diffusion": 50**-2, "reaction": 1, "solution": "*".join(factors)}


def _convection_layer(xs: Sequence[str]) -> dict[str, Any]:
    factors = (f"({x}-(exp(50*({x}-1))-exp(-50))/(1-exp(-50)))" for x in xs)
    return {"diffusion": 1 / 50, "convection": [1] * len(xs), "solution": "*".join(factors)}


def _orthants(signs: Iterable[Sequence[int]]) -> list[dict[str, Any]]:
    """A patch for each tuple of signs: the unit cube in the orthant with these signs.

    Each has its first corner at the origin, where parameters have the most digits.
    """
    return [
        {
            "degree": 1,
            "knots": [[0, 0, 1, 1]] * len(orthant),
            "control_points": [
                [s * (n >> k & 1) for k, s in enumerate(orthant)] for n in range(2 ** len(orthant))
            ],
        }
        for orthant in signs
    ]


_QUADRANTS = _orthants([(1, 1), (-1, 1), (-1, -1), (1, -1)])
# The interfaces between successive quadrants, each as two pairs [patch, side] counted from 1.
_ROUND_THE_ORIGIN = [[[1, 1], [2, 1]], [[2, 3], [3, 3]], [[3, 1], [4, 1]], [[4, 3], [1, 3]]]


def _slit(_: Sequence[str]) -> dict[str, Any]:
    angle = "where(patch<3, atan2(abs(y),x), 2*pi-atan2(abs(y),x))"
    return {
        "geometry": {"patches": _QUADRANTS, "interfaces": _ROUND_THE_ORIGIN[:3]},
        "solution": f"(1-x**2)*(1-y**2)*(x**2+y**2)**0.25*sin({angle}/2)",
    }


def _kellogg(_: Sequence[str]) -> dict[str, Any]:
    """The checkerboard problem with R. B. Kellogg's solution r^0.1 μ(θ).

    In its formulas, t is the angle from the middle of a quadrant.
    """
    odd = "(patch==1 or patch==3)"
    return {
        "geometry": {"patches": _QUADRANTS, "interfaces": _ROUND_THE_ORIGIN},
        "define": {"t": "atan2(abs(y),abs(x))-pi/4", "sense": "where(patch<3,1,-1)"},
        "diffusion": f"where({odd}, 1/tan(pi/40)**2, 1)",
        "source": 0,
        "solution": "sense*(x**2+y**2)**0.05*"
        f"where({odd}, -sin(pi/40)*cos(t/10), -cos(pi/40)*sin(t/10))",
    }


def _fichera(_: Sequence[str]) -> dict[str, Any]:
    signs = list(product((-1, 1), repeat=3))[:-1]
    interfaces = [
        [[a + 1, 2 * k + 1], [b + 1, 2 * k + 1]]
        for a, b in combinations(range(7), 2)
        for k in range(3)
        if a ^ b == 4 >> k
    ]
    return {"geometry": {"patches": _orthants(signs), "interfaces": interfaces}, "source": 1}


CATALOGUE = {
    "sine": Entry(
        "smooth: a product of sines",
        _ANY,
        lambda xs: {"solution": "*".join(f"sin(pi*{x})" for x in xs)},
    ),
    "peak": Entry("smooth: a narrow Gaussian", _ANY, _peak),
    "layer": Entry("smooth: a steep curved front", _ANY, _layer),
    "corner": Entry(
        "singular at the origin: u is in H^s only for s < 2.25", _ANY, _corner, Singularity(1.25)
    ),
    "edge": Entry("singular along the boundary: x^2.3 and y^2.9", _ANY, _edge, Singularity(1.8, 1)),
    "lshape": Entry(
        "singular: r^(2/3) on the L that is (-1, 1)^2 without x > 0, y < 0",
        (2,),
        _lshape,
        Singularity(2 / 3),
    ),
    "ring": Entry("a NURBS quarter annulus with a variable, full matrix A", (2, 3), _ring),
    "constant_load": Entry(
        "f = 1, with no closed form", _ANY, lambda _: {"source": 1}, Singularity(2, 2)
    ),
    "slit": Entry(
        "four patches: r^(1/2) at the tip of a slit along x > 0", (2,), _slit, Singularity(0.5)
    ),
    "kellogg": Entry(
        "four patches: a checkerboard of two materials, with u like r^0.1",
        (2,),
        _kellogg,
        Singularity(0.1),
    ),
    "fichera": Entry(
        "seven patches: f = 1 on (-1, 1)^3 without x, y, z > 0",
        (3,),
        _fichera,
        Singularity(2 / 3, 2),
    ),
    "reaction_layer": Entry(
        "reaction: layers of width 1/50 along all sides", _ANY, _reaction_layer
    ),
    "convection_layer": Entry(
        "convection: layers of width 1/50 along the outflow sides", _ANY, _convection_layer
    ),
}
