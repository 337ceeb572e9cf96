"""Pieces of the domain that have only Neumann sides, and the balance of their data.

A connected piece of the domain is *floating* if it has no Dirichlet side, and the reaction c and
the Robin coefficient α vanish on it. Its solution is unique only up to a constant, and exists only
if the data balance: ∫ f + ∫ g = 0. A piece is numbered like its first patch, from 0.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from thbcore.expressions.graph import coordinate, number, operate
from thbcore.problem.data import Name
from thbcore.problem.problem import Problem
from thbcore.quadrature.samples import Samples
from thbcore.sampling.elements import sample_elements
from thbcore.sampling.faces import flux_faces
from thbcore.sampling.scheme import Scheme
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import InputError

# The defect of the balance is measured as a share of ∫ |f| + ∫ |g|.
LARGEST_DEFECT = 1e-3  # a larger one is refused
NEGLIGIBLE_DEFECT = 1e-12  # a smaller one is round-off
NOTED_DEFECT = 1e-6  # a larger one is not the quadrature's, so the user is told of it


class _Integrals(NamedTuple):
    """Integrals over each piece of the domain, as arrays [patches]."""

    volume: Floats
    source: Floats  # ∫ f
    flux: Floats  # ∫ g
    size: Floats  # ∫ |f| + ∫ |g|
    anchor: Floats  # ∫ |c| + ∫ |α|
    flow: Floats  # ∫ |b|, but for a scale


def _integrands(problem: Problem) -> Iterator[tuple[Ints, Samples[Any], dict[str, Floats]]]:
    """Yield samples on the map's elements and faces, with their parts of the `_Integrals`."""
    mesh = problem.geometry.mesh
    points = {1: 16, 2: 12, 3: 7}.get(mesh.dim, 4)
    scheme = Scheme((points,) * mesh.dim, adaptive=True, strictness="pieces", survey=True)
    # The data that follow from a solution balance by themselves.
    loaded = not problem.exact
    for faces in flux_faces(problem, mesh, scheme):
        data, parts = faces.samples.data, {}
        if data.given is not None and loaded:
            parts = {"flux": data.given, "size": abs(data.given)}
        if data.robin is not None:
            parts["anchor"] = abs(data.robin)
        yield faces.where.elements, faces.samples, parts
    everywhere = np.arange(len(mesh))
    names: tuple[Name, ...] = ("source",) if loaded else ()
    for elements, samples in sample_elements(problem, mesh, everywhere, scheme, names):
        inside = samples.data
        parts = {
            "volume": inside.abs_det,
            "anchor": np.array(sum(abs(c) for c, trial, _ in inside.energy_terms() if not trial)),
            "flow": np.array(sum(abs(b) for b, _, _ in inside.transport_terms())),
        }
        if loaded:
            parts |= {"source": inside.source, "size": abs(inside.source)}
        yield elements, samples, parts


@lru_cache(maxsize=16)
def _integrals(problem: Problem) -> _Integrals:
    mesh = problem.geometry.mesh
    sums = {name: np.zeros(mesh.patches) for name in _Integrals._fields}
    for elements, samples, parts in _integrands(problem):
        piece = mesh.gluing.pieces[mesh.patch_index[elements[samples.pieces.owner]]]
        for name, values in parts.items():
            integrals = samples.pieces.integral(samples.pieces.spread(values))
            sums[name] += np.bincount(piece, integrals, mesh.patches)
    return _Integrals(**sums)


@lru_cache(maxsize=16)
def floating_pieces(problem: Problem) -> tuple[int, ...]:
    """The pieces of the domain on which the solution is unique only up to a constant."""
    pieces = problem.geometry.mesh.gluing.pieces
    held = pieces[np.array(problem.dirichlet_sides, dtype=np.int64) // (2 * problem.dim)]
    free = np.setdiff1d(pieces, held).tolist()
    if problem.is_constant("reaction") and problem.has("reaction"):
        return ()
    return tuple(piece for piece in free if not _integrals(problem).anchor[piece])


def _no_dirichlet_side(problem: Problem, piece: int) -> str:
    several = bool(problem.geometry.mesh.gluing.pieces.any())
    return "with no Dirichlet side" + f" on the piece of patch {piece + 1}" * several


def _constants(problem: Problem) -> Iterator[tuple[int, float, float]]:
    """Yield each floating piece, the constant that f has too much, and the defect's share."""
    for piece in () if problem.data.own_equation else floating_pieces(problem):
        volume, source, flux, size, _, flow = (values[piece] for values in _integrals(problem))
        if flow:
            raise InputError(
                f"problem.convection: {_no_dirichlet_side(problem, piece)}, it needs a reaction "
                "or a Robin side"
            )
        if abs(source + flux) > LARGEST_DEFECT * size:
            source, flux = (value * (abs(value) > 1e-9 * size) + 0.0 for value in (source, flux))
            raise InputError(
                f"problem.neumann: {_no_dirichlet_side(problem, piece)}, the data must balance, "
                f"∫ f + ∫ g = 0, but ∫ f = {source:.6g} and, for the flux, ∫ g = {flux:.6g}"
            )
        if abs(source + flux) > NEGLIGIBLE_DEFECT * size:
            yield piece, (source + flux) / volume, abs(source + flux) / size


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
