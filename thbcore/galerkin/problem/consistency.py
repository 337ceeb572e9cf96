"""Checks that refuse data which are not finite, not elliptic, or contradict each other.

Each check looks at the points of a *frame*, which holds the map at a set of sample points.
"""

import numpy as np

from thbcore.expressions.error_bounds import with_round_off
from thbcore.expressions.graph import total
from thbcore.expressions.program import Program
from thbcore.expressions.tracing import traced
from thbcore.galerkin.problem.data import Data
from thbcore.splines.geometry.map_checks import SEAM_GAP
from thbcore.splines.geometry.maps import Frame
from thbcore.support import pointwise
from thbcore.support.arrays import Bools
from thbcore.support.errors import InputError

_minors = traced(pointwise.leading_minors)


def check_finite(key: str | None, frame: Frame, bad: Bools) -> None:
    """Refuse the data of a key if `bad` [points, pieces] flags a value as not finite."""
    if key and bad.any():
        raise InputError(
            f"{key} is not a finite real number at {frame.place(bad)}: "
            "it is complex, undefined or infinite there"
        )


def check_definite(
    key: str | None,
    diffusion: pointwise.Matrix,
    frame: Frame,
    strict: bool,
    face_scale: float | None,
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
            raise InputError(f"{key}: it is not positive definite at {place}")


def source_mismatch(expressions: Data, component: int, frame: Frame) -> str | None:
    """A text that names a point where the given source does not fit the solution, or None."""
    terms = expressions.source_terms(component)
    program = Program([expressions.source[component], total(terms), *terms])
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
