"""The source that a solution implies, without the terms that cancel.

The Laplacian of a harmonic function is round-off of the size of its second derivatives. No rule
resolves that, so such a part of the solution is recognised beforehand and contributes nothing.
"""

from collections.abc import Sequence

import numpy as np

from thbcore.expressions.algebra import summands
from thbcore.expressions.graph import ZERO, Node, total
from thbcore.expressions.program import Program
from thbcore.expressions.round_off import with_round_off
from thbcore.geometry.maps import Geometry
from thbcore.problem.data import Data
from thbcore.problem.irregularities import Irregularities
from thbcore.support.arrays import Floats

MOST_SUMMANDS = 24  # beyond this, the later ones are taken in groups


def _vanishes_at(node: Node, x: Sequence[Floats]) -> bool:
    ((value, bound),) = with_round_off(Program([node]), x)
    finite = np.isfinite(value)
    return bool((abs(value) <= bound)[finite].all() and finite.mean() > 0.5)


def _vanishes(node: Node, made_of: list[Node], geometry: Geometry) -> bool:
    """Whether an expression is round-off in every cell between the surfaces of some others."""
    irregularities = Irregularities(made_of, geometry)
    if irregularities.thin_feature_check and any(
        critical.exponential for critical in irregularities.thin_feature_check.critical_arguments
    ):
        return False  # such a feature leaves no trace between the samples
    return all(_vanishes_at(node, frame.variables) for frame in irregularities.survey())


def _cancelled(
    terms: list[Node], parts: list[Node], data: Data, geometry: Geometry, x: Sequence[Floats]
) -> set[int]:
    """The places of the terms that vanish, alone or in a row. Each belongs to a part of u."""
    rounded = with_round_off(Program(terms), x)
    values, bounds = (
        np.array([np.broadcast_to(v, x[0].shape).ravel() for v in rows])
        for rows in zip(*rounded, strict=True)
    )
    coefficients = data.nodes("diffusion", "convection", "reaction")
    gone, first = set[int](), 0
    while first < len(terms):
        small = abs(np.cumsum(values[first:], axis=0)) <= 2 * np.cumsum(bounds[first:], axis=0)
        for end in first + 1 + np.flatnonzero(small.all(axis=1))[::-1]:
            made_of = [node for node in (*parts[first:end], *coefficients) if not node.constant]
            if (row := total(terms[first:end])) is ZERO or _vanishes(row, made_of, geometry):
                gone.update(range(first, end))
                first = end - 1
                break
        first += 1
    return gone


def implied_source(data: Data, geometry: Geometry, x: Sequence[Floats]) -> Node:
    """f = -div(A∇u) + b·∇u + c u. `x` are the variables at a few points of the domain."""
    parts = summands(data.solution, MOST_SUMMANDS)
    if len(parts) == 1:
        parts = [data.solution]  # whose derivatives are known already
    terms = [data.with_solution(part).source_terms() for part in parts]
    diffusive = [total(own[: geometry.dim]) for own in terms]
    lower = [total(own[geometry.dim :]) for own in terms]
    whole = list(map(Node.__add__, diffusive, lower))
    solved = _cancelled(whole, parts, data, geometry, x) if parts else set()
    harmonic = _cancelled(diffusive, parts, data, geometry, x) if whole != diffusive else solved
    if all(whole[n] is ZERO for n in solved) and all(diffusive[n] is ZERO for n in harmonic):
        return total(data.source_terms())
    if len(solved) >= len(harmonic):
        return total(term for n, term in enumerate(whole) if n not in solved)
    return total([*(term for n, term in enumerate(diffusive) if n not in harmonic), *lower])
