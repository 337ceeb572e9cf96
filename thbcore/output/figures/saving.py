"""Writing a figure to files: as a picture, and its numbers as CSV for redrawing it with pgfplots.

The code that draws tags each curve or mesh with `as_data`. `data_of` then reads the coordinates
back from the tagged artists, so the table holds exactly what was drawn.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import closing
from itertools import count, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import Collection, LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path as Outline
from pypdfium2 import PdfDocument

from thbcore.output.figures.style import print_style
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError
from thbcore.support.files import replacing, write_text

DPI = 150  # of a PNG file, and of the parts of a PDF file that are rasterised
_DATES = {"pdf": "CreationDate", "svg": "Date"}  # left out, so that equal figures are equal files


def as_data(
    artist: Line2D | Collection, name: str, x: str, y: str, categories: Sequence[str] = ()
) -> None:
    """Tag a curve or a collection of polygons for export, as the columns NAME_X and NAME_Y.

    The column names are reduced to characters that need no escaping in TeX or CSV, and are stored
    in the artist's `gid`.

    Args:
        categories: the values of x that are drawn at 0, 1, and so on. NAME_X then holds these, and
            NAME_X_position their places.
    """
    stems = (re.sub(r"[^A-Za-z0-9.]+", "_", f"{name} {axis}").strip("_.") for axis in (x, y))
    words = (re.sub(r"^-(?![\d.]+$)|[^A-Za-z0-9.-]+", "_", category) for category in categories)
    artist.set_gid(":".join([*stems, *words]))


def _points(artist: Line2D | Collection) -> Floats:
    """The vertices [n, 2] of a curve, of lines or of polygons, with NaN rows between these."""
    if isinstance(artist, Line2D):
        return np.asarray(artist.get_xydata())
    if isinstance(artist, LineCollection):
        return np.vstack([np.vstack([line, [np.nan] * 2]) for line in artist.get_segments()])
    paths = artist.get_paths()
    points = np.vstack([path.vertices for path in paths])
    codes = np.concatenate([np.asarray(path.codes) for path in paths])
    starts, ends = (np.flatnonzero(codes == code) for code in (Outline.MOVETO, Outline.CLOSEPOLY))
    points[ends] = points[starts]
    return np.insert(points, starts[1:], np.nan, axis=0)


def _columns(artist: Line2D | Collection) -> list[tuple[str, list[str]]]:
    """The names of the columns of a tagged artist, each with its texts."""
    x_name, y_name, *categories = str(artist.get_gid()).split(":")
    points = _points(artist).T.tolist()
    x, y = ([repr(value).removesuffix(".0") for value in values] for values in points)
    if not categories:
        return [(x_name, x), (y_name, y)]
    values = [place if place == "nan" else categories[int(place)] for place in x]
    return [(x_name, values), (y_name, y), (f"{x_name}_position", x)]


def data_of(figure: Figure) -> str:
    """The CSV text of a figure, with an x and a y column for each tagged curve or mesh.

    Columns that are shorter than the longest are padded with `nan`.
    """
    columns: dict[str, list[str]] = {}
    for axes in figure.axes:
        artists: list[Line2D | Collection] = [*axes.collections, *axes.lines]
        for artist in filter(lambda artist: artist.get_gid(), artists):
            for name, column in _columns(artist):
                # Columns with equal names and values are written once. One whose name is taken by
                # other values gets a number appended.
                spellings = (name if n == 1 else f"{name}_{n}" for n in count(1))
                columns[next(n for n in spellings if columns.get(n, column) == column)] = column
    rows = zip_longest(*columns.values(), fillvalue="nan")
    return "\n".join([",".join(columns), *map(",".join, rows), ""])


def save(figure: Figure, path: Path) -> None:
    """Write a figure in the format of the path's suffix. CSV holds the plotted data."""
    if path.suffix == ".csv":
        write_text(path, data_of(figure))
        return
    kind = path.suffix[1:].lower()
    undated: dict[str, Any] = {"metadata": {_DATES[kind]: None}} if kind in _DATES else {}
    with replacing(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=DPI, **undated)


def publish(figure: Figure, folder: Path, stem: str) -> None:
    """Write a figure into `folder` as STEM.png and STEM.pdf, and its data as STEM.data.csv.

    A chart's PNG is made from its PDF, which is far quicker than drawing it again. A mesh's is not,
    since the PDF's thinnest lines would become a pixel wide and hide the small elements.
    """
    png, pdf, data = (folder / f"{stem}.{suffix}" for suffix in ("png", "pdf", "data.csv"))
    save(figure, pdf)
    save(figure, data)
    if any(axes.collections for axes in figure.axes):
        save(figure, png)
        return
    with closing(PdfDocument(pdf.read_bytes())) as document, replacing(png) as temporary:
        image = document[0].render(DPI / 72).to_pil()
        image.save(temporary, "png", dpi=(DPI, DPI), compress_level=3)


def write_picture(draw: Callable[[], Figure], path: Path) -> None:
    """Call `draw` under the settings for print, and save its figure as PNG, PDF or SVG."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{path}: the name must end in .png, .pdf or .svg")
    with print_style():
        save(draw(), path)
