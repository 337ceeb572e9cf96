"""Putting arrays and texts into an HDF5 file, and getting them back.

Datasets are compressed here and not by HDF5, so that threads can share the work. The result is what
HDF5's standard filters expect, so any HDF5 reader can open it. A file that is read is not trusted:
whatever is wrong with it becomes an `InputError` that names the file.
"""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from thbcore.adaptivity.columns import Row
from thbcore.runs.storage import layout
from thbcore.support.arrays import batches
from thbcore.support.errors import InputError
from thbcore.support.threads import in_parallel

CHUNK_BYTES = 2**20  # about the most bytes in one chunk of a dataset, before compression
# The exceptions that reading a damaged file can raise.
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, IndexError)


def _deflated(chunk: NDArray[Any], rows: int) -> bytes:
    """The bytes of a chunk, padded to `rows`, as HDF5's filters "shuffle" and "gzip" encode it.

    Shuffling sorts the bytes into planes: the first byte of every number, then the second, and so
    on. Each plane is compressed by itself, within one zlib stream that ends with a checksum.
    """
    if len(chunk) < rows:
        padding = np.zeros((rows - len(chunk), *chunk.shape[1:]), chunk.dtype)
        chunk = np.concatenate([chunk, padding])
    kind = chunk.dtype.kind
    plane_count = 1 if kind == "S" else chunk.itemsize
    planes = np.ascontiguousarray(chunk).view(np.uint8).reshape(-1, plane_count).T
    # Floats have no repeated sequences worth a search, so only runs of equal bytes are packed.
    # A plane that looks like noise, as their last digits do, is stored as it is.
    strategy, stream = zlib.Z_RLE if kind == "f" else zlib.Z_DEFAULT_STRATEGY, [b"\x78\x01"]
    for plane in (planes := np.ascontiguousarray(planes)):
        noise = np.count_nonzero(np.bincount(plane[:: len(plane) // 512 + 1])) > 160
        packer = zlib.compressobj(0 if noise else 1, wbits=-15, strategy=strategy)
        stream += packer.compress(plane), packer.flush(zlib.Z_SYNC_FLUSH)
    last_block = b"\x03\x00"
    return b"".join([*stream, last_block, zlib.adler32(planes.data).to_bytes(4)])


def put(group: h5py.Group, arrays: dict[str, NDArray[Any]]) -> None:
    """Write arrays into a group as compressed datasets, by their names."""
    jobs = []
    for name, values in arrays.items():
        if not len(values):
            group.create_dataset(name, data=values, track_times=False)
            continue
        count = -(-values.nbytes // CHUNK_BYTES)
        rows = -(-len(values) // count)
        dataset = group.create_dataset(
            name,
            values.shape,
            values.dtype,
            chunks=(rows, *values.shape[1:]),
            compression="gzip",
            shuffle=values.dtype.kind != "S",
            track_times=False,
        )
        jobs += [(dataset, part.start, values[part], rows) for part in batches(len(values), rows)]
    chunks = in_parallel(lambda job: _deflated(*job[2:]), jobs)
    for (dataset, start, values, _), chunk in zip(jobs, chunks, strict=True):
        dataset.id.write_direct_chunk((start,) + (0,) * (values.ndim - 1), chunk)


def as_string(text: str) -> NDArray[Any]:
    """A text as an HDF5 string of fixed length. Checksums do not cover those of variable length."""
    data = text.encode()
    return np.array(data, dtype=h5py.string_dtype("utf-8", max(len(data), 1)))


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Open a run's file, and turn any failure while it is read into an `InputError`."""
    try:
        if not h5py.is_hdf5(path):
            raise InputError("not a thbcore run: it is not an HDF5 file")
        # Given a stream, HDF5 takes no lock and does not mind who else has the file open.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            yield file
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{path}: cannot read: {error.strerror}") from None
    except _DAMAGE as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(f"{path}: the file is damaged or cut off ({cause})") from None


def member(group: Any, path: str) -> Any:
    """The group or dataset at a path below a group. A link to elsewhere counts as missing.

    Groups and datasets are h5py's low-level identifiers here, which are several times faster.
    """
    for part in path.encode().split(b"/"):
        if not group.links.exists(part) or group.links.get_info(part).type != h5py.h5l.TYPE_HARD:
            raise ValueError(f"'{path}' is missing")
        group = h5py.h5o.open(group, part)
    return group


def read(group: Any, name: str, kind: str, *axes: int) -> NDArray[Any]:
    """The values of a dataset below a group, after a check of its type and its number of axes.

    A dataset is refused if it refers to data elsewhere, or if it would unpack to far more than its
    stored size.

    Args:
        kind: numpy's letters for the kinds of value allowed. "u" stands for any integer.
        axes: the numbers of axes allowed.
    """
    dataset = member(group, name)
    shape, dtype, storage = dataset.shape, dataset.dtype, dataset.get_create_plist()
    elsewhere = storage.get_external_count() or storage.get_layout() == h5py.h5d.VIRTUAL
    unsafe = elsewhere or prod(shape) * dtype.itemsize > 2**16 + 2000 * dataset.get_storage_size()
    if unsafe or len(shape) not in axes or dtype.kind.replace("i", "u") not in kind:
        raise ValueError(f"'{name}' is not what it should be")
    values = np.zeros(shape, dtype)
    dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
    return values


def attribute(group: h5py.Group, name: str) -> str:
    """An attribute as text."""
    value = group.attrs[name]
    return value.decode() if isinstance(value, bytes) else str(value)


def texts(group: h5py.Group, name: str) -> list[str]:
    """An attribute that holds a list of texts as JSON; empty if an older format lacks it."""
    return list(map(str, json.loads(attribute(group, name)))) if name in group.attrs else []


def format_version(file: h5py.File) -> int:
    """The version of a file's format. A file that is no run, or is too new, is refused."""
    if "format" not in file.attrs or attribute(file, "format") != layout.FORMAT:
        raise InputError("not a thbcore run: it is some other HDF5 file")
    if (version := int(file.attrs["format_version"])) > layout.VERSION:
        raise InputError(
            f"it has the newer format version {version}, and this thbcore reads up to "
            f"{layout.VERSION}; upgrade thbcore"
        )
    return version


def row_in(group: h5py.Group) -> Row:
    """The row that the group of an iteration, or of the reference solution, holds."""
    return {name: float(value) for name, value in json.loads(attribute(group, "row")).items()}


def arrays_in(file: h5py.File, path: str) -> dict[str, NDArray[Any]]:
    """The arrays of an iteration or of the reference solution, with those of the task."""
    group, folder = member(file.id, path), layout.FIELDS.rstrip("/")
    fields = member(group, folder) if group.links.exists(folder.encode()) else ()
    forms = layout.ARRAYS | {layout.FIELDS + name.decode(): ("f", 1, 2) for name in fields}
    return {name: read(group, name, *form) for name, form in forms.items()}
