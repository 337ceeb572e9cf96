"""The norms that double precision cannot give: those near the data's round-off, or underflowing."""

import numpy as np

from thbcore.expressions.error_bounds import with_round_off
from thbcore.galerkin.norms.elements import Norm
from thbcore.galerkin.problem.data import Name
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support.arrays import EPS, Floats, batches
from thbcore.support.pointwise import Entry

LEAST_SQUARE = 1e-250  # its parts on single elements then still have all their digits
TINY_DATA = 1e-60  # the square of any larger data's round-off is above LEAST_SQUARE
USUAL_ROUND_OFF = 0.1  # of its bound, which takes every rounding at its worst


def unless_underflowing(norm: Norm, samples: MeshSamples, coefficients: Floats) -> Norm:
    """A norm of a spline, left empty if the data are so small that its square underflows."""
    typical = samples.problem.typical
    size = max(abs(coefficients).max(initial=0), typical["source"], typical["solution"])
    lost = abs(norm.squares.sum()) < LEAST_SQUARE and 0 < size < TINY_DATA
    return norm.left_empty(Unconverged.UNDERFLOW) if lost else norm


def _squared_round_off(samples: MeshSamples, name: Name) -> Floats:
    """[elements] the squared L² norm of the round-off in some data, from one point of each."""
    problem, mesh = samples.problem, samples.space.mesh
    squares = np.zeros(len(mesh))
    for batch in batches(len(mesh), 2**16):
        count = batch.stop - batch.start
        # The centre of an element is a likely place for a pole.
        points = Pieces.at(np.arange(count), np.full((count, mesh.dim), 0.37))
        frame = problem.geometry.chart(mesh, batch).at(points)
        errors = [EPS * abs(x) for x in frame.x]
        bounds = [b for _, b in with_round_off(problem.program(name), frame.variables, errors)]
        square: Entry = sum(points.flat(bound) ** 2 for bound in bounds)
        if name == "gradient":
            matrix = problem.evaluate(frame, "diffusion", strictness="none").diffusion
            square = square * sum(row[i] for i, row in enumerate(matrix)) / len(matrix)
        squares[batch] = np.ravel(square)
    return squares * samples.sums.volume


def with_data_round_off(norm: Norm, samples: MeshSamples, name: Name) -> Norm:
    """A norm with the square of what the data's round-off adds to it, as an uncertain part.

    Args:
        name: "source" for the estimator, "gradient" for the error.
    """
    if not samples.problem.loses_digits:
        return norm
    squares = _squared_round_off(samples, name) * (samples.sizes**2 if name == "source" else 1)
    return norm + Norm(0 * squares, USUAL_ROUND_OFF**2 * squares, Unconverged.ROUND_OFF)
