"""Telling the values of data from the round-off of their formulas."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from thbcore.expressions.bounds import with_round_off
from thbcore.expressions.graph import Node
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import Name, Quantities
from thbcore.splines.geometry.frames import Frame
from thbcore.support import pointwise
from thbcore.support.arrays import Bools, Floats
from thbcore.support.trees import mapped


def without_noise(
    problem: Problem,
    frame: Frame,
    values: Quantities,
    names: Iterable[Name],
    which: Bools | None = None,
) -> tuple[Quantities, dict[Name, Floats]]:
    """The values with 0 where they are mere round-off, and each name's threshold [pieces].

    Near a pole, the round-off of terms that cancel grows without bound. So on the pieces in the
    mask `which`, by default all, it is bounded at their outermost points. The other pieces keep
    their values, and get the usual `floor` as their threshold.
    """
    floors = {name: np.full(len(frame.pieces), problem.floor(name)) for name in names}
    if which is not None and not which.any():
        return values, floors
    chosen = slice(None) if which is None else which
    program = problem.program(*floors)
    outermost = [
        x[*(slice(None, None, max(n - 1, 1)) for n in x.shape[:-1]), chosen]
        for x in frame.variables_for(program)
    ]
    rounded = with_round_off(program, outermost)
    bounds = {
        node: np.max(bound, axis=tuple(range(np.ndim(bound) - 1)))
        for node, (_, bound) in zip(program.outputs, rounded, strict=True)
    }

    def cleaned(floor: Floats, node: Node, entry: pointwise.Entry) -> pointwise.Entry:
        if node.constant:
            return entry
        entry = entry.copy()
        entry[:, chosen] *= abs(entry[:, chosen]) > bounds[node]
        floor[chosen] = np.maximum(floor[chosen], bounds[node])
        return entry

    for name, floor in floors.items():
        entries = getattr(problem.expressions, name), getattr(values, name)
        values = replace(values, **{name: mapped(partial(cleaned, floor), *entries, kind=Node)})
    return values, floors
