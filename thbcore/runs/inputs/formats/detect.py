"""Telling the format of a geometry file from its content."""

import re
from pathlib import Path

from thbcore.runs.inputs.formats.common import GeometryFile, unpacked
from thbcore.runs.inputs.formats.geopdes import read_geopdes
from thbcore.runs.inputs.formats.gismo import read_gismo
from thbcore.runs.inputs.formats.gotools import read_gotools
from thbcore.runs.inputs.formats.matlab import SAVE_AGAIN, read_matlab
from thbcore.runs.inputs.text import decode
from thbcore.support import limits
from thbcore.support.errors import InputError

_GZIP = b"\x1f\x8b"
MOST_MEMBERS = 1000  # of a gzip file, which may be several joined ones


def _without_gzip(data: bytes) -> bytes:
    content = b""
    for _ in range(MOST_MEMBERS):
        member, data = unpacked(data, limits.GEOMETRY_BYTES - len(content))
        content += member
        if not data.startswith(_GZIP):
            return content
    raise InputError(f"the gzip file has more than {MOST_MEMBERS} parts")


def read_geometry_file(data: bytes, path: Path) -> GeometryFile:
    """The geometry in the content of a file of any known format, which gzip may have packed."""
    data = _without_gzip(data) if data.startswith(_GZIP) else data
    if data.startswith(b"MATLAB") and b"\0" in data[:512]:
        return read_matlab(data)
    if data.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError(f"this is Octave's own format, and not Matlab's; {SAVE_AGAIN}")
    text = decode(data, path)
    if not text.strip():
        raise InputError("the file is empty")
    if text.lstrip().startswith("<"):
        return read_gismo(text)
    # A GoTools file starts with a class of three digits, and a GeoPDEs file with a dimension.
    is_gotools = path.name.lower().endswith((".g2", ".g2.gz")) or re.match(
        r"\s*[1-9]\d\d\s+1\s+0\s", text
    )
    return read_gotools(text) if is_gotools else read_geopdes(text)
