"""The source f that a given solution u implies, without the terms that cancel.

The computed Laplacian of a harmonic function is round-off, in proportion to its second derivatives.
No quadrature rule resolves such noise. So a summand of u whose contribution vanishes is recognised
beforehand, and adds nothing to f.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from thbcore.expressions.algebra import summands
from thbcore.expressions.bounds import with_round_off
from thbcore.expressions.graph import ZERO, Node, total
from thbcore.expressions.program import Program
from thbcore.galerkin.problem.formulation import Vector
from thbcore.galerkin.problem.irregularities import Irregularities
from thbcore.galerkin.problem.quantities import Quantities
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.maps import Geometry
from thbcore.support.arrays import Floats

MOST_SUMMANDS = 24  # the most summands into which u is split; further ones stay grouped


def _vanishes_at(node: Node, x: Sequence[Floats]) -> bool:
    """Whether an expression is within its round-off at the points `x` where it is finite.

    It has to be finite at more than half of them.
    """
    ((value, bound),) = with_round_off(Program([node]), x)
    finite = np.isfinite(value)
    return bool((abs(value) <= bound)[finite].all() and finite.mean() > 0.5)


def _vanishes(node: Node, made_of: list[Node], geometry: Geometry) -> bool:
    """Whether an expression is only round-off all over the domain.

    It is sampled in every part of the domain on which the expressions `made_of` are smooth.
    """
    irregularities = Irregularities(made_of, geometry)
    check = irregularities.thin_feature_check
    if check and any(critical.exponential for critical in check.critical_arguments):
        return False  # a thin exponential feature could lie unnoticed between the samples
    program, frames = Program([node]), irregularities.survey()
    return all(_vanishes_at(node, frame.variables_for(program)) for frame in frames)


def _cancelled(
    terms: list[Node],
    parts: list[Vector],
    data: Quantities,
    geometry: Geometry,
    x: Sequence[Floats],
) -> set[int]:
    """The indices of the terms that vanish, alone or as a sum of consecutive ones.

    `terms[n]` comes from the summand `parts[n]` of u. Candidates are picked at the few points `x`,
    and then checked all over the domain.
    """
    rounded = with_round_off(Program(terms), x)
    values, bounds = (
        np.array([np.broadcast_to(v, x[0].shape).ravel() for v in rows])
        for rows in zip(*rounded, strict=True)
    )
    coefficients = data.nodes("diffusion", "convection", "reaction", "bending", "x_parts")
    cancelled, first = set[int](), 0
    while first < len(terms):
        small = abs(np.cumsum(values[first:], axis=0)) <= 2 * np.cumsum(bounds[first:], axis=0)
        for end in first + 1 + np.flatnonzero(small.all(axis=1))[::-1]:
            made_of = [node for node in chain(*parts[first:end], coefficients) if not node.constant]
            run_sum = total(terms[first:end])
            if run_sum is ZERO or _vanishes(run_sum, made_of, geometry):
                cancelled.update(range(first, end))
                first = end - 1
                break
        first += 1
    return cancelled


def implied_source(
    data: Quantities, component: int, geometry: Geometry, x: Sequence[Floats], is_linear: bool
) -> Node:
    """One component of f = -div F + s, without the terms that cancel.

    `x` holds the variables at a few points of the domain.
    """
    # The components of a system cancel each other, so only a single one is taken apart.
    parts: list[Vector] = [[part] for part in summands(data.solution[0], MOST_SUMMANDS)]
    if len(parts) == 1 or len(data.solution) > 1 or not is_linear:
        parts = [data.solution]  # the derivatives of these very nodes are known already
    terms = [data.with_solution(part).source_terms(component) for part in parts]
    diffusive = [total(part_terms[: geometry.space_dim]) for part_terms in terms]
    lower = [total(part_terms[geometry.space_dim :]) for part_terms in terms]
    full = list(map(Node.__add__, diffusive, lower))
    solved = _cancelled(full, parts, data, geometry, x) if parts else set()
    harmonic = _cancelled(diffusive, parts, data, geometry, x) if full != diffusive else solved
    if all(full[n] is ZERO for n in solved) and all(diffusive[n] is ZERO for n in harmonic):
        return total(data.source_terms(component))
    if len(solved) >= len(harmonic):
        return total(term for n, term in enumerate(full) if n not in solved)
    return total([*(term for n, term in enumerate(diffusive) if n not in harmonic), *lower])


def source_mismatch(expressions: Quantities, component: int, frame: Frame) -> str | None:
    """A text that names a point where the given source does not fit the solution, or None."""
    terms = expressions.source_terms(component)
    program = Program([expressions.source[component], total(terms), *terms])
    variables = frame.variables_for(program)
    given, derived, *parts = (frame.pieces.flat(values) for values in program(variables))
    size = abs(given) + np.abs(parts).sum(axis=0)
    # The typed constants of a source may have fewer digits than a double.
    if (wrong := abs(given - derived) > 1e-8 * (size + np.mean(size))).any():
        bounds = with_round_off(Program(program.outputs[:2]), variables)
        wrong &= abs(given - derived) > sum(frame.pieces.flat(bound) for _, bound in bounds)
    if not wrong.any():
        return None
    return (
        f"at {frame.place(wrong)} it is {given[wrong][0]:.9g}, "
        f"but the equation gives {derived[wrong][0]:.9g}"
    )
