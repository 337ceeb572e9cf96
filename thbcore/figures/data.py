"""The data of a figure, read from its artists, as a table for pgfplots."""

import re
from itertools import count, zip_longest

import numpy as np
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path

from thbcore.support.arrays import Floats


def as_data(artist: Line2D | Collection, name: str, x: str, y: str) -> None:
    """Give an artist two columns of the table. Their names need no escaping in TeX or CSV."""
    stems = (re.sub(r"[^A-Za-z0-9.]+", "_", f"{name} {axis}").strip("_.") for axis in (x, y))
    artist.set_gid(":".join(stems))


def _points(artist: Line2D | Collection) -> Floats:
    """[n, 2]. A row of NaN lifts the pen between two polygons."""
    if isinstance(artist, Line2D):
        return np.asarray(artist.get_xydata())
    paths = artist.get_paths()
    points = np.vstack([path.vertices for path in paths])
    codes = np.concatenate([np.asarray(path.codes) for path in paths])
    starts, ends = (np.flatnonzero(codes == code) for code in (Path.MOVETO, Path.CLOSEPOLY))
    points[ends] = points[starts]
    return np.insert(points, starts[1:], np.nan, axis=0)


def data_of(figure: Figure) -> str:
    """CSV with two columns for each curve or mesh. Shorter ones end in `nan`."""
    columns: dict[str, list[str]] = {}
    for axes in figure.axes:
        artists: list[Line2D | Collection] = [*axes.collections, *axes.lines]
        for artist in filter(lambda artist: artist.get_gid(), artists):
            names = str(artist.get_gid()).split(":")
            for name, values in zip(names, _points(artist).T.tolist(), strict=True):
                column = [f"{value:.13g}" for value in values]
                # Curves share a column that they have in common.
                spellings = (name if n == 1 else f"{name}_{n}" for n in count(1))
                columns[next(n for n in spellings if columns.get(n, column) == column)] = column
    rows = zip_longest(*columns.values(), fillvalue="nan")
    return "\n".join([",".join(columns), *map(",".join, rows), ""])
