"""Turning an iterate into a record of plain arrays, and a record back into a spline."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import mesh_of
from thbcore.adaptivity.loop.adapt import Iterate, kind_of
from thbcore.adaptivity.loop.round_off import estimator_round_off
from thbcore.adaptivity.spline import Spline
from thbcore.runs.storage.layout import FIELDS, VERSION, Record
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import BreakdownError, InputError


def _narrow(values: Ints) -> NDArray[Any]:
    """Integers that are not negative, in the narrowest type that holds them."""
    return values.astype(np.min_scalar_type(values.max(initial=0)))


def arrays_of(
    spline: Spline, indicators: Floats, marked: Ints, fields: dict[str, Floats]
) -> dict[str, NDArray[Any]]:
    """The arrays that are stored of an iteration, by their names."""
    mesh, space = spline.mesh, spline.space
    return {
        "refined": mesh.refined.astype(np.uint8),
        "element_level": _narrow(mesh.level),
        "element_index": _narrow(mesh.index),
        "function_level": _narrow(space.level),
        "function_index": _narrow(space.index),
        "coefficients": spline.coefficients,
        "indicators": indicators,
        "marked": _narrow(marked),
        **{FIELDS + name: values for name, values in fields.items()},
    }


def record_of(iterate: Iterate) -> Record:
    """An iterate as it is stored."""
    solution = iterate.solution
    row = {
        "iteration": iterate.iteration,
        "levels": solution.mesh.levels,
        "elements": len(solution.mesh),
        "functions": len(solution.space),
        "dofs": solution.dofs,
        "marked": len(iterate.marked),
        "energy": iterate.energy,
        "error": iterate.error,
        "estimator": iterate.estimator,
        "seconds": sum(iterate.seconds.values()),
        **{f"seconds_{step}": seconds for step, seconds in iterate.seconds.items()},
        "solver_steps": solution.steps,
        "round_off": float(estimator_round_off(solution)),
        "error_l2": iterate.error_l2,
        "dirichlet_term": iterate.dirichlet_term,
        "bound": iterate.bound,
        "format": VERSION,
        **iterate.measures,
    }
    arrays = arrays_of(solution, iterate.indicators, iterate.marked, iterate.fields)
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


def further_splines(solution: Spline, record: Record) -> dict[str, Spline]:
    """The dual solution or the eigenfunctions that a record stores beside a solution, by name."""
    try:
        splines = kind_of(solution.case).splines(solution, record.fields)
    except KeyError as error:
        raise InputError(f"its field {error} is missing") from None
    if not all(np.isfinite(spline.coefficients).all() for spline in splines.values()):
        raise InputError("its fields are not finite")
    return splines
