"""Writing the HDF5 file of a run, from the records of its iterations."""

import io
import json
import platform
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.columns import COLUMNS, DETAILS, HISTORY, Column, Row, names_of
from thbcore.digest import code_digest
from thbcore.runs.storage import layout
from thbcore.runs.storage.hdf5 import as_string, put
from thbcore.runs.storage.layout import Record
from thbcore.support.arrays import Floats
from thbcore.support.files import replacing
from thbcore.support.process_memory import peak_megabytes


def _put_record(file: h5py.File, name: str, record: Record) -> None:
    """Write an iteration as a group, with its arrays, its causes and a second copy of its row.

    The copy reveals damage to values that `verify` cannot compute again.
    """
    group = file.create_group(name)
    put(group, record.arrays)
    row = {n: float(value) for n, value in record.row.items() if not n.startswith("seconds")}
    group.attrs["row"] = as_string(json.dumps(row))
    if record.causes:
        group.attrs["causes"] = as_string(json.dumps(record.causes))


def history_of(rows: list[Row], gamma: float) -> dict[str, Floats]:
    """The columns [iterations] of a history, with those that are derived from the rows.

    The efficiency index and the contraction are NaN where they would be ratios of round-off.
    """
    history = {name: np.array([row.get(name, np.nan) for row in rows], float) for name in rows[-1]}
    error, estimator = history["error"], history["estimator"]
    history["quasi_error"] = quasi = np.sqrt(error**2 + gamma * estimator**2)
    meaningful = (estimator > history["round_off"]) & (error > 0)
    with np.errstate(all="ignore"):
        history["efficiency"] = np.where(meaningful, estimator / error, np.nan)
        ratios = np.where(meaningful[:-1], quasi[1:] / quasi[:-1], np.nan)
        history["contraction"] = np.append(np.nan, ratios)
    return history


def _further_columns(case: Case, names: Iterable[str]) -> list[Column]:
    """The entries of those columns of a history that not every run has."""
    own = [name for method in case.measure if method.own for name in method.columns]
    known = COLUMNS | {column.name: column for column in case.problem.added_columns}
    known |= {name: Column(name) for name in own}
    common = names_of(HISTORY, DETAILS)
    return [known.get(name, Column(name)) for name in names if name not in common]


def _attributes(case: Case, further: list[Column], has_reference: bool) -> dict[str, str]:
    """The texts that say what kind of run a file holds, and what made it."""
    packages = ("thbcore", "numpy", "scipy", "numba", "h5py")
    software = {name: import_module(name).__version__ for name in packages}
    software |= {"python": platform.python_version(), "numerics": code_digest("numerics")}
    measures = [name for method in case.measure for name in method.columns]
    inexact = "reference" if has_reference else "none"
    return {
        "format": layout.FORMAT,
        "equation": case.problem.equation.name,
        "task": case.kind,
        "columns": json.dumps([column._asdict() for column in further]),
        "splines": json.dumps(case.problem.task.splines),
        "measures": json.dumps(measures),
        "error_source": "solution" if case.problem.has_exact_errors else inexact,
        "software": json.dumps(software),
    }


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

    Args:
        records: the iterations. The last one has the reason for the end.
        gamma: γ in the quasi-error.
        reference: the reference solution, if the errors come from one.
        scratch: the folder for the temporary file; by default that of `path`.
    """
    image, reason, rows = io.BytesIO(), "", list[Row]()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        for record in records:
            _put_record(file, layout.group_name(len(rows)), record)
            rows.append(record.row)
            reason = record.stop_reason
        history = history_of(rows, gamma)
        further = _further_columns(case, history)
        for column in (*HISTORY, *DETAILS, *further):
            if column.form == "d" and np.isfinite(values := history[column.name]).all():
                history[column.name] = values.astype(np.int64)
        put(file.create_group("history"), history)
        if reference is not None:
            _put_record(file, "reference", reference)
            file["reference"].attrs["error"] = reference.row["error"]
        put(file, {"case": as_string(json.dumps(case.as_mapping(as_text=True))).reshape(1)})
        if sources := {method.file: method.text for method in case.methods}:
            put(file, {"methods": as_string(json.dumps(sources)).reshape(1)})
        texts = _attributes(case, further, reference is not None)
        texts |= {"stop_reason": reason, "notes": json.dumps(list(notes))}
        file.attrs.update({name: as_string(text) for name, text in texts.items()})
        file.attrs.update({"format_version": layout.VERSION, "gamma": gamma})
        file.attrs["peak_memory_mb"] = peak_megabytes()
    with replacing(path, scratch, durable=True) as temporary:
        temporary.write_bytes(image.getbuffer())
