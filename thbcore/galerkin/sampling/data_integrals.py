"""Integrals of a problem's data over the domain or its sides, to many digits and without a mesh.

They are given for each body of the domain.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import Name
from thbcore.galerkin.sampling.face_sets import ElementSet, FaceSet, with_area
from thbcore.galerkin.sampling.faces import by_expressions
from thbcore.galerkin.sampling.scheme import Reading, Scheme, sample
from thbcore.galerkin.sampling.traces import face_geometry, traces
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.adaptive import ProbeResult, Samples
from thbcore.splines.quadrature.decay import DecayTest
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support.arrays import Bools, Floats, Ints

POINTS = {1: 16, 2: 10, 3: 7}  # per direction, by dimension; 4 in all others
SPLINE_DEPTH = 2.0**-40  # on thinner pieces, a spline that vanishes at a pole is mere round-off


class Accuracy(NamedTuple):
    """How closely to integrate."""

    tolerance: float = 1e-12  # on the square of what a rule does not resolve, relative to the whole
    more_points: int = 0  # per direction, beyond the usual number


USUAL = Accuracy()


class Integrals(NamedTuple):
    """The integrals of some data over each body of the domain, as arrays [patches]."""

    value: Floats
    size: Floats  # that of the absolute value
    uncertain: Floats  # the part of `size` that lies where the rule has not converged


def _product_at(
    problem: Problem,
    names: tuple[Name, ...],
    where: ElementSet | FaceSet,
    tolerance: float,
    frame: Frame,
    _: Bools,
    weight: Callable[[Pieces], Floats] | None = None,
) -> ProbeResult[Floats]:
    """The product of some data and the measure at a frame, with the test of whether it is resolved.

    Of f and u it takes the problem's own component, and of b or c the sum of the sizes in that row.
    """
    pieces = frame.pieces
    if isinstance(where, ElementSet):
        data, measure = problem.evaluate(frame, *names, strictness="pieces"), frame.abs_det
    else:
        data = traces(problem, frame, where.normal, where.side[pieces.owner], "pieces", *names)
        measure = face_geometry(frame, where.normal)[2]
    values = pieces.spread(measure if weight is None else measure * weight(pieces))
    round_off = np.zeros(len(pieces))
    for name in names:
        entry: Any = getattr(data, name)
        entry = entry[problem.component] if isinstance(entry, list | tuple) else entry
        if isinstance(entry, list | tuple):
            entry = entry[0] if len(entry) == 1 and name == "reaction" else sum(map(abs, entry))
        factor = pieces.spread(entry)
        round_off = round_off * abs(factor).mean(axis=0)
        round_off += problem.floor(name) * abs(values).mean(axis=0)
        values = values * factor
    # Divided by its size, a square is integrable wherever the data themselves are.
    size, constants = abs(values).mean(axis=0) + 1e-300, (0,) * problem.dim
    test = DecayTest([values], constants, tolerance, (0,), round_off**2 / size, weights=[1 / size])
    return ProbeResult(values, [replace(test, deepest=SPLINE_DEPTH) if weight else test])


def _sums(samples: Samples[Floats]) -> Floats:
    """[3, pieces] the fields of `Integrals` on each piece."""
    pieces, values = samples.pieces, samples.data
    size = pieces.integral(abs(values))
    return np.array([pieces.integral(values), size, size * (samples.unconverged[0] > 0)])


def integral_with_spline(
    problem: Problem, name: Name, mesh: Mesh, elements: Ints, polynomials: Floats, power: int
) -> Integrals:
    """The integral over some elements of the named data times a power of a spline.

    Args:
        polynomials: [Π(p + 1), elements] the spline's Legendre coefficients.
    """

    def weight(pieces: Pieces) -> Floats:
        return pieces.evaluate(polynomials[:, pieces.owner], mesh.degree) ** power

    scheme = Scheme(tuple(p + 7 for p in mesh.degree), True, "pieces")
    where = ElementSet(mesh, elements)
    probe = partial(_product_at, problem, (name,), where, USUAL.tolerance, weight=weight)
    parts = sample(problem, where, scheme, Reading((name,), probe))
    return Integrals(*np.sum([_sums(samples).sum(axis=1) for _, samples in parts], axis=0))


@lru_cache(maxsize=64)
def integrals(
    problem: Problem,
    names: tuple[Name, ...],
    sides: tuple[int, ...] | None = None,
    accuracy: Accuracy = USUAL,
) -> Integrals:
    """The integrals of the product of some data over some sides, or for None over the domain."""
    mesh, sums = problem.geometry.mesh, np.zeros((3, problem.geometry.mesh.patches))
    points = POINTS.get(mesh.dim, 4) + accuracy.more_points
    scheme = Scheme((points,) * mesh.dim, True, "pieces", True)
    everywhere = ElementSet(mesh, np.arange(len(mesh)))
    parts: list[tuple[Problem, ElementSet | FaceSet]] = [(problem, everywhere)]
    if sides is not None:
        parts = [p for f in with_area(problem, mesh, sides) for p in by_expressions(problem, f)]
    for variant, where in parts:
        if not all(map(variant.has, names)):
            continue
        probe = partial(_product_at, variant, names, where, accuracy.tolerance)
        for part, samples in sample(variant, where, scheme, Reading(names, probe)):
            body = mesh.gluing.bodies[mesh.patch_index[where.elements[part[samples.pieces.owner]]]]
            sums += [np.bincount(body, row, mesh.patches) for row in _sums(samples)]
    return Integrals(*sums)


def load_parts(
    problem: Problem, *factors: Name, accuracy: Accuracy = USUAL
) -> tuple[Integrals, ...]:
    """The integrals of f, of the Neumann data and of the Robin data, each times some factors.

    They are summed over the components.
    """
    parts = [
        (
            integrals(one, ("source", *factors), None, accuracy),
            integrals(one, ("flux", *factors), one.neumann_sides, accuracy),
            integrals(one, ("robin_flux", *factors), one.robin_sides, accuracy),
        )
        for one in problem.by_component
    ]
    return tuple(Integrals(*part) for part in np.sum(parts, axis=0))


def load_integrals(problem: Problem, *factors: Name, accuracy: Accuracy = USUAL) -> Integrals:
    """The sum of the `load_parts`."""
    return Integrals(*np.sum(load_parts(problem, *factors, accuracy=accuracy), axis=0))
