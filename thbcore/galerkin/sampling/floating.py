"""Pieces of the domain that have only Neumann sides, and the balance of their data.

A connected piece of the domain is *floating* if it has no Dirichlet side, and the reaction c and
the Robin coefficient α vanish on it. Its solution is unique only up to a constant, and exists only
if the data balance: ∫ f + ∫ g = 0. A piece is numbered like its first patch, from 0.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from thbcore.expressions.graph import coordinate, number, operate
from thbcore.galerkin.problem.problem import Problem, problem_of
from thbcore.galerkin.sampling.data_integrals import integrals, load_parts
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError

# The defect of the balance is measured as a share of ∫ |f| + ∫ |g|.
LARGEST_DEFECT = 1e-3  # a larger one is refused
NEGLIGIBLE_DEFECT = 1e-12  # a smaller one is round-off
NOTED_DEFECT = 1e-6  # a larger one is not the quadrature's, so the user is told of it


@lru_cache(maxsize=16)
def floating_pieces(problem: Problem) -> tuple[int, ...]:
    """The pieces of the domain on which the solution is unique only up to a constant."""
    if problem.data.is_dual:  # its own reaction, c - div b, says nothing of that
        return floating_pieces(problem_of(replace(problem.data, is_dual=False)))
    pieces = problem.geometry.mesh.gluing.pieces
    held = pieces[np.array(problem.dirichlet_sides, dtype=np.int64) // (2 * problem.dim)]
    free = np.setdiff1d(pieces, held).tolist()
    return tuple(
        piece
        for piece in free
        if not integrals(problem, ("reaction",)).size[piece]
        and not integrals(problem, ("robin",), problem.robin_sides).size[piece]
    )


def _no_dirichlet_side(problem: Problem, piece: int) -> str:
    several = bool(problem.geometry.mesh.gluing.pieces.any())
    return "with no Dirichlet side" + f" on the piece of patch {piece + 1}" * several


def _constants(problem: Problem) -> Iterator[tuple[int, float, float]]:
    """Yield each floating piece, the constant that f has too much, and the defect's share."""
    for piece in () if problem.data.own_equation else floating_pieces(problem):
        if integrals(problem, ("convection",)).size[piece]:
            raise InputError(
                f"problem.convection: {_no_dirichlet_side(problem, piece)}, it needs a reaction "
                "or a Robin side"
            )
        if problem.exact:  # the data that follow from a solution balance by themselves
            continue
        parts: Floats = np.array(load_parts(problem))[..., piece]
        defect, size, uncertain = parts.sum(axis=0)
        # What lies in a singularity may be several times what the rule has seen of it.
        certain = abs(defect) - 10 * uncertain
        # A goal's weight need not balance: the goal is that of the solution with the given mean.
        if certain > LARGEST_DEFECT * size and not problem.data.is_dual:
            source, flux = (
                v * (abs(v) > 1e-9 * size) + 0.0 for v in (parts[0, 0], parts[1:, 0].sum())
            )
            raise InputError(
                f"problem.neumann: {_no_dirichlet_side(problem, piece)}, the data must balance, "
                f"∫ f + ∫ g = 0, but ∫ f = {source:.6g} and, for the flux, ∫ g = {flux:.6g}"
            )
        if certain > NEGLIGIBLE_DEFECT * size:
            yield piece, defect / integrals(problem, ()).value[piece], certain / size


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
