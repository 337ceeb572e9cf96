"""Pieces of the domain that have only Neumann sides, and the balance of their data.

A connected piece of the domain is *floating* if it has no Dirichlet side, and the reaction c and
the Robin coefficient α vanish on it. Its solution is unique only up to a constant, and exists only
if the data balance: ∫ f + ∫ g = 0. A piece is numbered like its first patch, from 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from thbcore.expressions.graph import coordinate, number, operate
from thbcore.geometry.maps import Frame
from thbcore.problem.data import Name
from thbcore.problem.problem import Problem
from thbcore.quadrature.adaptive import ProbeResult
from thbcore.quadrature.decay import DecayTest
from thbcore.quadrature.pieces import Pieces
from thbcore.sampling.face_sets import FaceSet, with_area
from thbcore.sampling.faces import by_expressions, face_geometry, traces
from thbcore.sampling.scheme import Scheme, sample
from thbcore.support.arrays import Bools, Floats
from thbcore.support.errors import InputError
from thbcore.support.records import ArrayRecord

TOLERANCE = 1e-12  # on the square of what a rule does not resolve, relative to the whole
# The defect of the balance is measured as a share of ∫ |f| + ∫ |g|.
LARGEST_DEFECT = 1e-3  # a larger one is refused
NEGLIGIBLE_DEFECT = 1e-12  # a smaller one is round-off
NOTED_DEFECT = 1e-6  # a larger one is not the quadrature's, so the user is told of it


class _Integrals(NamedTuple):
    """The integrals of some data over each piece of the domain, as arrays [patches]."""

    value: Floats
    size: Floats  # that of the absolute value
    uncertain: Floats  # the part of `size` that lies where the rule has not converged


@dataclass(frozen=True, eq=False)
class _Integrand(ArrayRecord):
    values: Floats  # [points, pieces] times the volume or the area per unit of ξ


def _probe(
    problem: Problem, name: Name | None, faces: FaceSet | None, frame: Frame, _: Bools
) -> ProbeResult[_Integrand]:
    """Some data at a frame, or 1 for no name, with the test of whether a rule integrates them.

    The entries of a vector count by their absolute values.
    """
    names, pieces = (name,) if name else (), frame.pieces
    if faces is None:
        data, measure = problem.evaluate(frame, *names, strictness="pieces"), frame.abs_det
    else:
        data = traces(problem, frame, faces.normal, faces.side[pieces.owner], "pieces", *names)
        measure = face_geometry(frame, faces.normal)[2]
    entry: Any = getattr(data, name) if name else 1.0
    values = pieces.spread((sum(map(abs, entry)) if name == "convection" else entry) * measure)
    # Divided by its size, a square is integrable wherever the data themselves are.
    size = abs(values).mean(axis=0) + 1e-300
    noise = np.square((problem.floor(name) if name else 0) * measure.mean(axis=0)) / size
    constants = (0,) * problem.dim
    test = DecayTest([values], constants, TOLERANCE, (0,), noise, weights=[1 / size])
    return ProbeResult(_Integrand(values), [test])


@lru_cache(maxsize=64)
def _integrals(problem: Problem, name: Name | None, sides: tuple[int, ...] | None) -> _Integrals:
    """The integrals of some data over some sides, or for None over the domain."""
    mesh, sums = problem.geometry.mesh, np.zeros((3, problem.geometry.mesh.patches))
    scheme = Scheme(({1: 16, 2: 10, 3: 7}.get(mesh.dim, 4),) * mesh.dim, True, "pieces", True)
    parts: list[tuple[Problem, FaceSet | None]] = [(problem, None)]
    if sides is not None:
        parts = [p for f in with_area(problem, mesh, sides) for p in by_expressions(problem, f)]
    for variant, faces in parts:
        if name and not variant.has(name):
            continue
        elements = np.arange(len(mesh)) if faces is None else faces.elements
        whole = (
            Pieces.whole(scheme.rule(), len(mesh))
            if faces is None
            else faces.whole(scheme.rule(faces.normal))
        )
        probe, names = partial(_probe, variant, name, faces), (name,) if name else ()
        for part, samples in sample(variant, mesh, elements, whole, scheme, names, probe):
            pieces, values = samples.pieces, samples.data.values
            piece = mesh.gluing.pieces[mesh.patch_index[elements[part[pieces.owner]]]]
            size = pieces.integral(abs(values))
            rows = pieces.integral(values), size, size * (samples.unconverged[0] > 0)
            sums += [np.bincount(piece, row, mesh.patches) for row in rows]
    return _Integrals(*sums)


@lru_cache(maxsize=16)
def floating_pieces(problem: Problem) -> tuple[int, ...]:
    """The pieces of the domain on which the solution is unique only up to a constant."""
    pieces = problem.geometry.mesh.gluing.pieces
    held = pieces[np.array(problem.dirichlet_sides, dtype=np.int64) // (2 * problem.dim)]
    free = np.setdiff1d(pieces, held).tolist()
    return tuple(
        piece
        for piece in free
        if not _integrals(problem, "reaction", None).size[piece]
        and not _integrals(problem, "robin", problem.robin_sides).size[piece]
    )


def _no_dirichlet_side(problem: Problem, piece: int) -> str:
    several = bool(problem.geometry.mesh.gluing.pieces.any())
    return "with no Dirichlet side" + f" on the piece of patch {piece + 1}" * several


def _constants(problem: Problem) -> Iterator[tuple[int, float, float]]:
    """Yield each floating piece, the constant that f has too much, and the defect's share."""
    for piece in () if problem.data.own_equation else floating_pieces(problem):
        if _integrals(problem, "convection", None).size[piece]:
            raise InputError(
                f"problem.convection: {_no_dirichlet_side(problem, piece)}, it needs a reaction "
                "or a Robin side"
            )
        if problem.exact:  # the data that follow from a solution balance by themselves
            continue
        parts = np.array(
            [
                _integrals(problem, "source", None),
                _integrals(problem, "flux", problem.neumann_sides),
                _integrals(problem, "robin_flux", problem.robin_sides),
            ]
        )[..., piece]
        defect, size, uncertain = parts.sum(axis=0)
        # What lies in a singularity may be several times what the rule has seen of it.
        certain = abs(defect) - 10 * uncertain
        if certain > LARGEST_DEFECT * size:
            source, flux = (
                v * (abs(v) > 1e-9 * size) + 0.0 for v in (parts[0, 0], parts[1:, 0].sum())
            )
            raise InputError(
                f"problem.neumann: {_no_dirichlet_side(problem, piece)}, the data must balance, "
                f"∫ f + ∫ g = 0, but ∫ f = {source:.6g} and, for the flux, ∫ g = {flux:.6g}"
            )
        if certain > NEGLIGIBLE_DEFECT * size:
            yield piece, defect / _integrals(problem, None, None).value[piece], certain / size


def balance_notes(problem: Problem) -> list[str]:
    """A sentence for each piece whose source is changed noticeably to balance the data."""
    return [
        f"{_no_dirichlet_side(problem, piece)}, the data must balance, and they miss that by "
        f"{share:.1e} of their size: the constant {constant:.6g} is taken from the source"
        for piece, constant, share in _constants(problem)
        if share > NOTED_DEFECT
    ]


@lru_cache(maxsize=16)
def balanced(problem: Problem) -> Problem:
    """The problem with a constant taken from f on each floating piece, so that its data balance.

    A large defect is refused, and so is convection, under which the condition is another.
    """
    pieces, patch = problem.geometry.mesh.gluing.pieces, coordinate(problem.dim)
    constants = {piece: number(constant) for piece, constant, _ in _constants(problem)}
    if not constants:
        return problem
    excess = constants.get(pieces[-1], number(0))
    for n in reversed(np.flatnonzero(np.diff(pieces)).tolist()):
        up_to_here = operate("<", patch, number(n + 1.5))
        excess = operate("where", up_to_here, constants.get(pieces[n], number(0)), excess)
    source = problem.expressions.source - excess
    return problem.with_expressions(replace(problem.expressions, source=source))
