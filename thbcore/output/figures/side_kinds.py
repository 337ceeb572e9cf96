"""The kinds of a problem's sides, with the words and the line style that a picture gives each.

The *kind* of a side is its boundary condition, or "interface" if it is glued to another.
"""

from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from thbcore.adaptivity.cases.statement import ProblemData, formulas_in
from thbcore.expressions.graph import ZERO
from thbcore.galerkin.problem.problem import problem_of
from thbcore.support.arrays import Ints

# Each kind of side is drawn in its own line style.
KINDS: dict[str, dict[str, Any]] = {
    "dirichlet": {"color": "black", "linewidth": 1.8},
    "hinged": {"color": "#882255", "linewidth": 2.2, "linestyle": (0, (3, 1))},
    "neumann": {"color": "#D55E00", "linewidth": 2.2},
    "robin": {"color": "#009E73", "linewidth": 2.2},
    "interface": {"color": "#0072B2", "linewidth": 1.0, "linestyle": "--"},
    "unloaded": {"color": "0.5", "linewidth": 1.2},
    "partial": {"linewidth": 3.2, "linestyle": (0, (1, 0.7))},
}
_WORDS = {"dirichlet": "Dirichlet", "neumann": "Neumann", "robin": "Robin"}
_WORDS |= {"unloaded": "no flux", "partial": "Dirichlet in part", "interface": "interface"}
_PARTIAL_COLOURS = ("#882255", "#56B4E9", "#999933", "#332288", "#CC79A7", "#E69F00")


class Kinds(NamedTuple):
    """The kinds of side that a problem has."""

    numbers: Ints  # [patches, 2d] the kind of each side, as a position in the lists
    words: list[str]  # for the legend
    looks: list[dict[str, Any]]


def loads_of(data: ProblemData) -> dict[int, list[str]]:
    """The formulas of the flux on each side that has one, unless they follow from u."""
    return {
        data.domain.number(side): formulas_in(condition.data)
        for condition in data.listed("neumann")
        for side in condition.sides or ()
    }


def kinds_of(data: ProblemData) -> Kinds:
    """The kinds of the sides.

    With several components, a flux of 0 is a kind of its own, and so is each set of components
    that Dirichlet data fix without the others.
    """
    problem, loads = problem_of(data), loads_of(data)
    mesh, n = problem.geometry.mesh, problem.components
    names_unloaded = n > 1 or "unloaded" in data.equation.words
    kinds: list[tuple[str, tuple[int, ...]]] = []
    for side in range(2 * mesh.dim * mesh.patches):
        fixed = tuple(i for i in range(n) if side in problem.by_component[i].dirichlet_sides)
        if side in map(data.domain.number, data.equation.hinged_sides):
            kinds.append(("hinged", ()))
        elif fixed:
            kinds.append(("dirichlet", ()) if len(fixed) == n else ("partial", fixed))
        elif side in problem.robin_sides:
            kinds.append(("robin", ()))
        elif side in problem.neumann_sides:
            is_zero = all(data.parse(text) is ZERO for text in loads.get(side) or ["1"])
            kinds.append(("unloaded" if is_zero and names_unloaded else "neumann", ()))
        else:
            kinds.append(("interface", ()))
    used = sorted(set(kinds), key=lambda kind: (list(KINDS).index(kind[0]), kind[1]))
    names, colours = _WORDS | data.equation.words, cycle(_PARTIAL_COLOURS)
    indices = "xyz" if n == mesh.dim else range(1, n + 1)
    words = [
        ", ".join([names[name], *(f"$u_{{{indices[i]}}}$ given" for i in fixed)])
        for name, fixed in used
    ]
    looks = [KINDS[name] | ({"color": next(colours)} if fixed else {}) for name, fixed in used]
    return Kinds(np.reshape(list(map(used.index, kinds)), (mesh.patches, -1)), words, looks)
