"""Checks that refuse data which are not finite, not elliptic, or contradict each other.

Each check looks at the points of a *frame*, which holds the map at a set of sample points.
"""

import numpy as np

from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.expressions.graph import total
from thbcore.expressions.program import Program
from thbcore.expressions.round_off import with_round_off
from thbcore.expressions.tracing import traced
from thbcore.galerkin.problem.data import Data, Name
from thbcore.splines.geometry.checks import SEAM_GAP
from thbcore.splines.geometry.maps import Frame
from thbcore.support import pointwise
from thbcore.support.arrays import Bools
from thbcore.support.errors import InputError

# For each of the data, the key of a case that a message names.
KEY_OF: dict[Name, str] = {
    "diffusion": "problem.diffusion",
    "divergence": "problem.diffusion: its derivative",
    "source": "problem.source",
    "solution": "problem.solution",
    "gradient": "problem.solution: its gradient",
    "dirichlet": "problem.dirichlet",
    "flux": "problem.neumann.flux",
    "convection": "problem.convection",
    "reaction": "problem.reaction",
    "robin": "problem.robin.coefficient",
    "robin_flux": "problem.robin.flux",
}

_minors = traced(pointwise.leading_minors)


def blamed_key(text: ProblemData, name: Name) -> str:
    """The key that a message blames for the named data, which may derive from the solution."""
    if text.is_dual and name in ("source", "flux", "robin_flux"):
        return "problem.goal." + ("weight" if name == "source" else "boundary")
    if name == "source" and text.source is None:
        return "problem.solution: the source derived from it"
    return KEY_OF["solution" if name == "dirichlet" and text.solution is not None else name]


def check_finite(text: ProblemData, frame: Frame, bad: Bools, names: list[Name]) -> None:
    """Refuse the first of the named data if `bad` [points, pieces] flags a value as not finite."""
    if bad.any() and names[0] in KEY_OF:
        raise InputError(
            f"{blamed_key(text, names[0])} is not a finite real number at {frame.place(bad)}: "
            "it is complex, undefined or infinite there"
        )


def check_definite(
    diffusion: pointwise.Matrix, frame: Frame, strict: bool, face_scale: float | None
) -> None:
    """Refuse a matrix A with a negative leading minor or, if `strict`, with one that is zero.

    On a face A may be singular, and the rounding of the geometry gives it either sign there. So for
    a frame on faces, `face_scale` is the typical size of A, and slightly negative minors pass.
    """
    for size, minor in enumerate(_minors(diffusion), 1):
        if face_scale is not None:
            bad = np.less(minor, -10 * SEAM_GAP * face_scale**size)
        else:
            bad = np.less_equal(minor, 0) if strict else np.less(minor, 0)
        if np.any(bad):
            place = frame.place(bad)
            raise InputError(f"problem.diffusion: it is not positive definite at {place}")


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
    """A text that names a point where the given source does not fit the solution, or None."""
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
