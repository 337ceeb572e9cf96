"""A stored run as users hold it: its history, and the solutions of its iterations.

The file is opened anew for each read, so a `Run` holds no open file.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from os import PathLike
from os.path import isfile
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.columns import COMPUTED, DETAILS, HISTORY, Row, names_of
from thbcore.runs.storage import layout
from thbcore.runs.storage.hdf5 import (
    arrays_in,
    attribute,
    format_version,
    member,
    opened,
    read,
    row_in,
    texts,
)
from thbcore.runs.storage.layout import Record
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.errors import InputError, at, excerpt

if TYPE_CHECKING:
    import pandas

    from thbcore.adaptivity.spline import Spline

_SCANNED_BYTES = 2**24  # a file up to this size has all its checksums tested on opening


def old_formats() -> ModuleType:
    """The module that reads formats 1 and 2. It is imported only when a file needs it."""
    from thbcore.legacy import formats

    return formats


def orders_of_convergence(dofs: Ints, errors: Floats) -> Floats:
    """[iterations] the rate of the errors against the unknowns, since the last row with fewer."""
    before = np.maximum(np.searchsorted(dofs, dofs) - 1, 0)
    with np.errstate(all="ignore"):
        rates = np.log(errors[before] / errors) / np.log(dofs / dofs[before])
    return np.where(np.isfinite(rates) & (dofs[before] > 0), rates, np.nan)


class Run:
    """A stored run, as `run` and `load_run` return it. `len(run)` counts its iterations.

    Attributes:
        columns: the history, as an array for each column.
        kind: its task: "source", "goal", "eigenvalues", or "own equation" with your `solver`.
        equation: the name of its equation.
        stop_reason: why the run ended.
        error_source: where the errors come from: "solution", "reference" or "none". Exact
            eigenvalues count as a solution.
        gamma: the weight of the estimator in the quasi-error.
        software: the versions that made the run.
        measures: the names of the columns that `measure` added.
        methods: the text of each file of the user's code, by its name. It is never run.
        notes: the warnings that the run gave.
        peak_memory_mb: the peak memory of the process that wrote the file; NaN in format 1.

    Examples:
        >>> import thbcore
        >>> problem = {"source": 1, "goal": "x < 0.5"}
        >>> case = thbcore.make_case(problem=problem, stop={"max_dofs": 50})
        >>> run = thbcore.run(case, "goal.h5")
        >>> len(run.history()) == len(run), list(run.splines())
        (True, ['dual'])
        >>> len(run.solution(0).mesh), len(run.indicators(0)), len(run.marked(0))
        (16, 16, 2)
        >>> run.reference().dofs > run.solution().dofs
        True
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.is_file():
            unfinished = Path(f"{path}.checkpoint").is_dir()
            cause = "the run is not finished; go on with --resume" if unfinished else "no such file"
            raise InputError(f"{path}: {cause}")
        with opened(self.path) as file:
            self._version = format_version(file)
            task = "task" if self._version > 3 else "kind"
            self.kind = attribute(file, task) if self._version > 2 else "source"
            self.equation = attribute(file, "equation") if self._version > 3 else "scalar"
            self.stop_reason = attribute(file, "stop_reason")
            self.error_source = attribute(file, "error_source")
            self.gamma = float(file.attrs["gamma"])
            self.peak_memory_mb = float(file.attrs.get("peak_memory_mb", np.nan))
            self.software = dict(json.loads(attribute(file, "software")))
            self.notes, self.measures = texts(file, "notes"), texts(file, "measures")
            self._case_mapping = json.loads(read(file.id, "case", "S", 1)[0])
            self.columns = self._read_history(file)
            sources = json.loads(read(file.id, "methods", "S", 1)[0]) if "methods" in file else {}
            self.methods = {str(name): str(text) for name, text in sources.items()}
            if {len(column) for column in self.columns.values()} != {len(file["iterations"])}:
                raise ValueError("the history and the iterations differ in number")
            if not len(self) or self.stop_reason not in layout.STOP_REASONS:
                raise ValueError("it has no end")
            has_row = self.kind != "source" and self.error_source == "reference"
            of_reference = self._reference_row(file) if has_row else None
        dofs, error = self.columns["dofs"], self.columns["error"]
        # A measure of the user's may have either name, and then keeps it.
        self.columns.setdefault("work", np.cumsum(dofs))
        self.columns.setdefault("eoc", orders_of_convergence(dofs, error))
        if self.kind != "source":  # which spares most runs the reading of their case
            with suppress(InputError):  # a damaged case is reported when it is asked for
                self._add_computed_columns(of_reference)

    def _add_computed_columns(self, of_reference: Row | None) -> None:
        """Add the columns that the run's task computes from the stored ones."""
        from thbcore.runs.inputs.resolve import resolve

        problem = resolve(self._case_mapping, None).problem
        names = names_of(problem.task.computed_columns)
        values = problem.task.computed(problem, self.columns, of_reference)
        self.columns = self.columns | dict(zip(names, values, strict=True)) | self.columns
        self._further += names

    def _read_history(self, file: h5py.File) -> dict[str, NDArray[Any]]:
        """The columns that every run has, and then those that the file names."""
        common = {c.name: "u" if c.form == "d" else "f" for c in (*HISTORY, *DETAILS)}
        lacking = old_formats().COLUMNS_SINCE_2 if self._version == 1 else ()
        names = [name for name in common if name not in lacking]
        stored = {name: read(file.id, f"history/{name}", common[name], 1) for name in names}
        stored = old_formats().with_later_columns(stored) if lacking else stored
        further = [*texts(file, "kind_columns"), *self.measures]
        if self._version > 3:
            further = [str(entry["name"]) for entry in json.loads(attribute(file, "columns"))]
        columns = {name: stored[name] for name in common}
        columns |= {name: read(file.id, f"history/{name}", "uf", 1) for name in further}
        self._stored, self._further = list(columns), further
        return columns

    @property
    def public_columns(self) -> list[str]:
        """The names of the columns that `thbcore table` prints, without the internal details."""
        return list(dict.fromkeys([*names_of(HISTORY, COMPUTED), *self._further]))

    def __len__(self) -> int:
        return len(self.columns["iteration"])

    def __repr__(self) -> str:
        return f"<Run {self.path.name}: {len(self)} iterations, ended by {self.stop_reason}>"

    def scan(self) -> "Run":
        """Test every checksum of a small file. A large one is tested as it is read."""
        if self.path.stat().st_size <= _SCANNED_BYTES:
            with opened(self.path) as file:
                for iteration in range(len(self)):
                    arrays_in(file, layout.group_name(iteration))
            self.reference_record()
        return self

    @cached_property
    def case(self) -> Case:
        """The resolved case. It is checked like any other, and may not name a file."""
        from thbcore.runs.inputs.resolve import resolve, validated

        with at(f"{self.path}: the stored case"):
            return validated(resolve(self._case_mapping, None))

    def history(self) -> "pandas.DataFrame":
        """The numbers of all iterations.

        Returns:
            A pandas data frame with a row for each iteration. docs/results.md has its columns.
        """
        import pandas

        return pandas.DataFrame(self.columns)

    def number(self, iteration: int) -> int:
        """An iteration's number counted from 0, also if it is given as a negative one."""
        if not -len(self) <= iteration < len(self):
            raise InputError(f"{self.path}: no iteration {iteration}; it has 0 to {len(self) - 1}")
        return iteration % len(self)

    def row(self, iteration: int) -> Row:
        """An iteration's row of the history, without the columns that follow from others."""
        names = [name for name in self._stored if name not in layout.DERIVED]
        return {name: float(self.columns[name][iteration]) for name in names}

    def record(self, iteration: int) -> Record:
        """An iteration as it is stored."""
        k = self.number(iteration)
        with opened(self.path) as file:
            arrays = arrays_in(file, layout.group_name(k))
            elements = int((arrays["refined"] == 0).sum())
            marked = arrays["marked"]
            if len(arrays["indicators"]) != elements or ((marked < 0) | (marked >= elements)).any():
                raise ValueError(f"the indicators or marks of iteration {k} do not fit its mesh")
            causes = tuple(texts(file[layout.group_name(k)], "causes"))
        if self._version == 1:
            causes = old_formats().causes_from_row(self.row(k), self.error_source == "solution")
        elif self._version == 2:
            causes = old_formats().causes_from_notes(self.notes, k)
        return Record(self.row(k), arrays, self.stop_reason if k == len(self) - 1 else "", causes)

    def reference_record(self) -> Record | None:
        """The reference solution as it is stored, if the errors come from one."""
        if self.error_source != "reference":
            return None
        with opened(self.path) as file:
            return Record(self._reference_row(file), arrays_in(file, "reference"))

    def _reference_row(self, file: h5py.File) -> Row:
        """The numbers of the reference solution. From format 3 on, those of the task are there."""
        row = {"error": float(file["reference"].attrs["error"]), "format": self._version}
        return row_in(file["reference"]) | row if self._version > 2 else row

    def copies(self) -> dict[int | None, dict[str, float]]:
        """The second copy that the file keeps of each row, by iteration, to reveal damage.

        The key None stands for the reference solution. Format 1 has no copies.
        """
        groups: dict[int | None, str] = {k: layout.group_name(k) for k in range(len(self))}
        with opened(self.path) as file:
            groups |= {None: "reference"} if "reference" in file else {}
            return {k: row_in(file[name]) for k, name in groups.items() if self._version > 1}

    def solution(self, iteration: int = -1) -> "Spline":
        """The solution of an iteration.

        Args:
            iteration: its number from 0; a negative one counts from the end.

        Returns:
            A `Spline`, whose `mesh` is that iteration's mesh.
        """
        return self._spline(self.record(iteration), f"iteration {self.number(iteration)}")

    def splines(self, iteration: int = -1) -> "dict[str, Spline]":
        """The dual solution or the eigenfunctions of an iteration.

        Args:
            iteration: its number from 0; a negative one counts from the end.

        Returns:
            A dict with the `Spline` "dual", or "eigenfunction_1" and so on; else it is empty.
        """
        from thbcore.runs.storage.records import iterate_of

        solution, record = self.solution(iteration), self.record(iteration)
        with at(f"{self.path}: iteration {self.number(iteration)} is damaged"):
            return iterate_of(solution, record).solution.splines

    def reference(self) -> "Spline | None":
        """The reference solution, from which errors come if there is no closed form.

        Returns:
            A `Spline`, or None if the run has none.
        """
        record = self.reference_record()
        return self._spline(record, "the reference solution") if record else None

    def _spline(self, record: Record, what: str) -> "Spline":
        from thbcore.runs.storage.records import spline_of

        case = self.case
        with at(f"{self.path}: {what} is damaged"):
            return spline_of(case, record)

    def indicators(self, iteration: int = -1) -> Floats:
        """The indicators of an iteration.

        Args:
            iteration: its number from 0; a negative one counts from the end.

        Returns:
            [elements] ε(Q), not squared.
        """
        return self.record(iteration).arrays["indicators"]

    def marked(self, iteration: int = -1) -> Ints:
        """The marked elements of an iteration.

        Args:
            iteration: its number from 0; a negative one counts from the end.

        Returns:
            Their numbers, before the closure.
        """
        return self.record(iteration).arrays["marked"].astype(np.int64)


def marked_meshes(run: Run, iterations: Iterable[int]) -> Iterator[tuple[Bools, Floats, Ints]]:
    """For some iterations: the flags of the refined cells, the indicators and the marked elements.

    This takes a third of the time of `Run.record`.
    """
    with opened(run.path) as file:
        for group in (member(file.id, layout.group_name(k)) for k in iterations):
            names = ("refined", "indicators", "marked")
            refined, indicators, marked = (read(group, n, *layout.ARRAYS[n]) for n in names)
            yield refined != 0, indicators, marked


def load_run(path: "str | PathLike[str] | Run") -> Run:
    """Open a stored run. No code that its case names is run.

    Args:
        path: its file; or its name in a study's tables, if the working folder is that study's.
            A run that is open already is returned as it is.

    Returns:
        A `Run`.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine", stop={"max_iterations": 3})
        >>> _ = thbcore.run(case, "sine.h5")
        >>> thbcore.load_run("sine.h5").solution(0).dofs
        16
    """
    if isinstance(path, Run):
        return path
    if not isinstance(path, str | PathLike):
        raise InputError(f"expected a run's file or name, not {excerpt(path)}")
    in_study = Path(layout.IN_STUDY.format(run=path))
    return Run(in_study if not isfile(path) and isfile(in_study) else path)


def load_history(path: "str | PathLike[str] | Run") -> "pandas.DataFrame":
    """Read the numbers of all iterations of a stored run.

    Args:
        path: as for `load_run`.

    Returns:
        A pandas data frame with a row for each iteration. docs/results.md has its columns.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine", stop={"max_iterations": 3})
        >>> _ = thbcore.run(case, "sine.h5")
        >>> thbcore.load_history("sine.h5").iteration.tolist()
        [0, 1, 2]
    """
    return load_run(path).history()
