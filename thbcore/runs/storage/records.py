"""Turning an iterate into a record of plain arrays, and a record back into an iterate."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import mesh_of
from thbcore.adaptivity.loop.adapt import Iterate
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.spline import Spline
from thbcore.runs.storage.layout import FIELDS, VERSION, Record
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import BreakdownError, InputError


def _narrow(values: Ints) -> NDArray[Any]:
    """Integers that are not negative, in the narrowest type that holds them."""
    return values.astype(np.min_scalar_type(values.max(initial=0)))


def record_of(iterate: Iterate) -> Record:
    """An iterate as it is stored."""
    mesh, space = iterate.solution.mesh, iterate.solution.space
    arrays = {
        "refined": mesh.refined.astype(np.uint8),
        "element_level": _narrow(mesh.level),
        "element_index": _narrow(mesh.index),
        "function_level": _narrow(space.level),
        "function_index": _narrow(space.index),
        "coefficients": iterate.solution.coefficients,
        "indicators": iterate.indicators,
        "marked": _narrow(iterate.marked),
        **{FIELDS + name: values for name, values in iterate.fields.items()},
    }
    row = iterate.row | {"format": VERSION}
    return Record(row, arrays, iterate.stop_reason or "", iterate.causes)


def stored_functions(case: Case, record: Record) -> tuple[Space, Ints]:
    """The space of a record's mesh, and each stored function's number in it. Damage is refused."""
    arrays = record.arrays
    if not np.isin(arrays["refined"], (0, 1)).all():
        raise InputError("its flags of refined cells are not 0 or 1")
    try:
        mesh = mesh_of(case, arrays["refined"] != 0)
    except BreakdownError as error:
        raise InputError(str(error)) from None
    level, index = arrays["function_level"], arrays["function_index"]
    same_levels = np.array_equal(mesh.level, arrays["element_level"])
    if not (same_levels and np.array_equal(mesh.index, arrays["element_index"])):
        raise InputError("its elements are not those of its refined cells")
    if index.shape != (len(level), mesh.dim) or len(arrays["coefficients"]) != len(level):
        raise InputError("its functions and coefficients differ in number")
    if not np.isfinite(arrays["coefficients"]).all():
        raise InputError("its coefficients are not finite")
    space = Space(mesh, case.basis)
    if np.array_equal(level, space.level) and np.array_equal(index, space.index):
        return space, np.arange(len(space))
    functions = zip(space.level.tolist(), space.index.tolist(), strict=True)
    number_of = {(a, *b): n for n, (a, b) in enumerate(functions)}
    try:
        numbers = [number_of[a, *b] for a, b in zip(level.tolist(), index.tolist(), strict=True)]
    except KeyError:
        raise InputError("it has a function that does not belong to its mesh") from None
    return space, np.array(numbers, dtype=np.int64)


def spline_of(case: Case, record: Record) -> Spline:
    """The spline that a record stores. A record that lacks functions of its mesh is refused."""
    space, numbers = stored_functions(case, record)
    if len(numbers) != len(space):
        raise InputError("functions of its mesh are missing")
    return summed_spline(case, space, numbers, record.arrays["coefficients"])


def summed_spline(case: Case, space: Space, numbers: Ints, coefficients: Floats) -> Spline:
    """The spline with coefficients for the functions of these numbers, and 0 for the others."""
    sums = np.zeros((len(space), *coefficients.shape[1:]))
    np.add.at(sums, numbers, coefficients)
    return Spline(case, space, sums)


def iterate_of(spline: Spline, record: Record) -> Iterate:
    """The iterate that a record stores, given its `spline_of`. Its solution has no samples yet."""
    row, fields, task = record.row, record.fields, spline.case.problem.task
    solution = Solution.bare(spline, row.get("energy", np.nan))
    problems = {load.spline: load.problem for load in task.loads(spline.case.problem)}
    solution.values = {name: row[name] for name in spline.case.problem.columns if name in row}
    for name in task.splines:
        if name not in fields:
            raise InputError(f"its field {name!r} is missing")
        case = replace(spline.case, problem=problems.get(name, spline.case.problem))
        solution.splines[name] = Spline(case, spline.space, fields[name])
        if not np.isfinite(fields[name]).all():
            raise InputError("its fields are not finite")
    marked, reason = record.arrays["marked"].astype(np.int64), record.stop_reason or None
    arrays = {"indicators": record.arrays["indicators"], "marked": marked, "fields": fields}
    return Iterate.of(solution, row, **arrays, stop_reason=reason, causes=record.causes)
