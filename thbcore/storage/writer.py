"""Writing the HDF5 file of a run."""

import io
import json
import platform
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from thbcore.arrays import Floats
from thbcore.case import Case
from thbcore.digest import code_digest
from thbcore.files import replacing
from thbcore.storage import layout
from thbcore.storage.layout import Record

CHUNK_BYTES = 2**20


def _put(group: h5py.Group, name: str, values: NDArray[Any]) -> None:
    rows = min(len(values), max(CHUNK_BYTES // max(values[:1].nbytes, 1), 1))
    packed = {"compression": "gzip", "compression_opts": 1, "shuffle": values.dtype.kind != "S"}
    options = {"chunks": (rows, *values.shape[1:]), "fletcher32": True, **packed} if rows else {}
    group.create_dataset(name, data=values, track_times=False, **options)


def _text(text: str) -> NDArray[Any]:
    """Text of fixed length, which the file's checksums cover; text of variable length is not."""
    data = text.encode()
    return np.array(data, dtype=h5py.string_dtype("utf-8", max(len(data), 1)))


def history_of(rows: list[dict[str, float]], gamma: float) -> dict[str, Floats]:
    """The columns of a history, the derived ones included. Ratios of round-off stay empty."""
    history = {name: np.array([row[name] for row in rows], dtype=float) for name in rows[0]}
    error, estimator = history["error"], history["estimator"]
    history["quasi_error"] = quasi = np.sqrt(error**2 + gamma * estimator**2)
    meaningful = (estimator > history["round_off"]) & (error > 0)
    with np.errstate(all="ignore"):
        history["efficiency"] = np.where(meaningful, estimator / error, np.nan)
        history["contraction"] = np.append(
            np.nan, np.where(meaningful[:-1], quasi[1:] / quasi[:-1], np.nan)
        )
    return history


def write_run(
    path: Path,
    case: Case,
    records: Iterable[Record],
    gamma: float,
    notes: Iterable[str] = (),
    reference: Record | None = None,
    scratch: Path | None = None,
) -> None:
    """Write a finished run, all or nothing.

    The file is put together in memory, since HDF5 does not recover from a full disk.
    """
    image, rows, reason = io.BytesIO(), [], ""
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        for record in records:
            group = file.create_group(layout.group_name(len(rows)))
            for name, values in record.arrays.items():
                _put(group, name, values)
            rows.append(record.row)
            reason = record.stop_reason
        history = history_of(rows, gamma)
        for name in layout.HISTORY + layout.DETAILS:
            whole = name in (*layout.COUNTS, "solver_steps")
            _put(file, f"history/{name}", history[name].astype(np.int64 if whole else float))
        if reference is not None:
            for name, values in reference.arrays.items():
                _put(file, f"reference/{name}", values)
            file["reference"].attrs["error"] = reference.row["error"]
        _put(file, "case", _text(json.dumps(case.as_mapping())).reshape(1))
        source = "solution" if case.problem.solution else "reference" if reference else "none"
        packages = ("thbcore", "numpy", "scipy", "numba", "h5py")
        software = {name: import_module(name).__version__ for name in packages}
        software |= {"python": platform.python_version(), "numerics": code_digest("numerics")}
        texts = {"format": layout.FORMAT, "stop_reason": reason, "error_source": source}
        texts |= {"software": json.dumps(software), "notes": json.dumps(list(notes))}
        file.attrs.update({name: _text(text) for name, text in texts.items()})
        file.attrs.update({"format_version": layout.VERSION, "gamma": gamma})
    with replacing(path, scratch, durable=True) as temporary:
        temporary.write_bytes(image.getbuffer())
