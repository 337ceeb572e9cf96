"""The numbers that a picture can show of a spline: its value, or a field of its equation.

A *field* is a number, a vector or a matrix at each point, such as a stress. A picture shows one
entry of it, or its size. A field that is named "displacement" also moves the points of the domain.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thbcore.adaptivity.spline import Spline
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.quadrature.pieces import Pieces, lattice
from thbcore.support.arrays import Floats

DISPLACEMENT = "displacement"
INSET = 1e-9  # the share of an element by which `fields_on` keeps away from its faces
LARGEST_SHIFT = 0.1  # of a deformed shape, as a share of the size of the domain


def inset(pieces: Pieces, share: float) -> Pieces:
    """The pieces with all points moved inward, to that share of an element from its faces."""
    shrunk = 1 - 2 * share
    return replace(pieces, low=share + shrunk * pieces.low, size=shrunk * pieces.size)


def fields_on(spline: Spline, pieces: Pieces) -> dict[str, Floats]:
    """A spline's fields [..., points, pieces]. On a face they are the limits from the element.

    A coefficient may jump there, and its formula then need not give that of the element.
    """
    return spline.fields(inset(pieces, INSET))


def is_symmetric(field: Floats) -> bool:
    """Whether a field [..., points, pieces] is one of symmetric matrices."""
    return field.ndim == 4 and np.array_equal(field, field.swapaxes(0, 1), equal_nan=True)


class Quantity(NamedTuple):
    """One number at each point. Of a vector or a matrix without an `entry`, it is the size."""

    field: str = ""  # "" stands for the spline itself
    entry: tuple[int, ...] = ()
    words: str = ""  # for a title

    def on(self, spline: Spline, pieces: Pieces) -> tuple[Frame, Floats]:
        """The map and the values [points, pieces]."""
        frame, values, _ = spline.on(pieces)
        values = (fields_on(spline, pieces)[self.field] if self.field else values)[self.entry]
        if values.ndim > 2:
            values = np.linalg.norm(values.reshape(-1, *values.shape[-2:]), axis=0)
        return frame, values

    def range_of(self, spline: Spline) -> Floats:
        """[2] about the least and the largest of the entries of the whole field."""
        if not self.field:
            return np.array([spline.coefficients.min(), spline.coefficients.max()])
        values = fields_on(spline, centres_of(spline))[self.field]
        return np.array([np.nanmin(values, initial=0), np.nanmax(values, initial=0)])


OWN = Quantity()
"""The value of a spline, or its length if it has several components."""


def centres_of(spline: Spline) -> Pieces:
    """A point in the middle of each element."""
    count = len(spline.mesh)
    return Pieces.at(np.arange(count), np.full((count, spline.mesh.dim), 0.5))


def quantities(spline: Spline, only_usual: bool = False) -> dict[str, Quantity]:
    """What can be shown of a spline, by names such as "von_mises" and "stress_xy".

    The first field is taken to be the spline itself.

    Args:
        only_usual: whether to keep only what the picture of a run shows. That is each entry once,
            unless it points out of the domain, and of a displacement only the size.
    """
    found, dim, titles = {}, spline.problem.space_dim, spline.case.problem.equation.words
    first, *others = spline.fields(centres_of(spline)).items()
    for name, values in (first, *sorted(others, key=lambda pair: pair[1].ndim)):
        field, shape = "" if name == first[0] else name, values.shape[:-2]
        words = titles.get(name, name.replace("_", " "))
        if not shape or not only_usual or name == DISPLACEMENT:
            found[name] = Quantity(field, (), f"size of the {words}" if shape else words)
        is_spatial = (name == DISPLACEMENT or len(shape) == 2) and max(shape) <= 3
        for entry in sorted(np.ndindex(shape), key=lambda entry: len(set(entry))) if shape else ():
            index = "".join("xyz"[k] if is_spatial else str(k + 1) for k in entry)
            is_repeated = is_symmetric(values) and entry[0] > entry[1]
            is_dull = name == DISPLACEMENT or is_repeated or (is_spatial and max(entry) >= dim)
            if not (only_usual and is_dull):
                found[f"{name}_{index}"] = Quantity(field, entry, f"{words} ${index}$")
    return found


def magnification(spline: Spline) -> float:
    """A round factor that makes the deformation by a displacement visible; 0 for other splines."""
    if DISPLACEMENT not in spline.fields(centres_of(spline)[:1]):
        return 0.0
    frame, sizes = OWN.on(spline, Pieces.whole(lattice((3,) * spline.mesh.dim), len(spline.mesh)))
    if not sizes.max() > 0:
        return 0.0
    factor = LARGEST_SHIFT * np.ptp(frame.points(), axis=(1, 2)).max() / sizes.max()
    power = 10 ** np.floor(np.log10(factor))
    return float(power * max(step for step in (1, 2, 5) if step == 1 or step * power <= factor))
