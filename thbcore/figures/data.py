"""Exporting the numbers behind a figure as CSV, so that it can be redrawn with pgfplots.

The code that draws tags each curve or mesh with `as_data`. `data_of` then reads the coordinates
back from the tagged artists, so the table holds exactly what was drawn.
"""

import re
from itertools import count, zip_longest

import numpy as np
from matplotlib.collections import Collection, LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path

from thbcore.support.arrays import Floats


def as_data(artist: Line2D | Collection, name: str, x: str, y: str) -> None:
    """Tag a curve or a collection of polygons for export, as the columns NAME_X and NAME_Y.

    The column names are reduced to characters that need no escaping in TeX or CSV, and are stored
    in the artist's `gid`.
    """
    stems = (re.sub(r"[^A-Za-z0-9.]+", "_", f"{name} {axis}").strip("_.") for axis in (x, y))
    artist.set_gid(":".join(stems))


def _points(artist: Line2D | Collection) -> Floats:
    """The vertices [n, 2] of a curve, of lines or of polygons, with NaN rows between these."""
    if isinstance(artist, Line2D):
        return np.asarray(artist.get_xydata())
    if isinstance(artist, LineCollection):
        return np.vstack([np.vstack([line, [np.nan] * 2]) for line in artist.get_segments()])
    paths = artist.get_paths()
    points = np.vstack([path.vertices for path in paths])
    codes = np.concatenate([np.asarray(path.codes) for path in paths])
    starts, ends = (np.flatnonzero(codes == code) for code in (Path.MOVETO, Path.CLOSEPOLY))
    points[ends] = points[starts]
    return np.insert(points, starts[1:], np.nan, axis=0)


def data_of(figure: Figure) -> str:
    """The CSV text of a figure, with an x and a y column for each tagged curve or mesh.

    Columns that are shorter than the longest are padded with `nan`.
    """
    columns: dict[str, list[str]] = {}
    for axes in figure.axes:
        artists: list[Line2D | Collection] = [*axes.collections, *axes.lines]
        for artist in filter(lambda artist: artist.get_gid(), artists):
            names = str(artist.get_gid()).split(":")
            for name, values in zip(names, _points(artist).T.tolist(), strict=True):
                column = [f"{value:.13g}" for value in values]
                # Columns with equal names and values are written once. One whose name is taken by
                # other values gets a number appended.
                spellings = (name if n == 1 else f"{name}_{n}" for n in count(1))
                columns[next(n for n in spellings if columns.get(n, column) == column)] = column
    rows = zip_longest(*columns.values(), fillvalue="nan")
    return "\n".join([",".join(columns), *map(",".join, rows), ""])
