"""Finding data that contradict each other."""

import numpy as np

from thbcore.expressions.graph import total
from thbcore.expressions.program import Program
from thbcore.expressions.round_off import with_round_off
from thbcore.geometry.maps import Frame
from thbcore.problem.case import ProblemData
from thbcore.problem.data import Data
from thbcore.support.errors import InputError


def check_symmetry(text: ProblemData, frame: Frame) -> None:
    """Refuse a matrix A that is not symmetric at the points of a frame."""
    for i, row in enumerate(text.diffusion):
        for j in range(i):
            entries = row[j], text.diffusion[j][i]
            a, b = Program([text.parse(entry) for entry in entries])(frame.variables)
            if not np.allclose(a, b, rtol=1e-12, atol=1e-14 * np.max(abs(b)), equal_nan=True):
                raise InputError(
                    f"problem.diffusion: the matrix is not symmetric: entries "
                    f"({i + 1}, {j + 1}) and ({j + 1}, {i + 1}) differ"
                )


def source_mismatch(expressions: Data, frame: Frame) -> str | None:
    """Words on a point of a frame at which the source is not that of the solution, if any."""
    terms = expressions.source_terms()
    program = Program([expressions.source, total(terms), *terms])
    given, derived, *parts = (frame.pieces.flat(values) for values in program(frame.variables))
    size = abs(given) + np.abs(parts).sum(axis=0)
    # The typed constants of a source may have fewer digits than a double.
    if (wrong := abs(given - derived) > 1e-8 * (size + np.mean(size))).any():
        bounds = with_round_off(Program(program.outputs[:2]), frame.variables)
        wrong &= abs(given - derived) > sum(frame.pieces.flat(bound) for _, bound in bounds)
    if not wrong.any():
        return None
    return (
        f"at {frame.place(wrong)} it is {given[wrong][0]:.9g}, "
        f"but the equation gives {derived[wrong][0]:.9g}"
    )
