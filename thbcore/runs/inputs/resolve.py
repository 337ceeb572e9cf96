"""Making a `Case` from the keys of a case file, with the checks that involve several keys.

To *resolve* a case is to fill in its defaults, look up its names and read the files that it names.
"""

from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

from thbcore.adaptivity.cases.case import Case, Refinement, Stop
from thbcore.expressions.values import at
from thbcore.runs.inputs.methods import (
    ESTIMATORS,
    MARKINGS,
    REFINEMENTS,
    SOLVERS,
    read_measures,
    read_method,
)
from thbcore.runs.inputs.problem import read_problem
from thbcore.runs.inputs.rates import stated_rate
from thbcore.runs.inputs.schema import CaseKeys, RefineKeys
from thbcore.splines.geometry.patch import Domain
from thbcore.support import limits
from thbcore.support.errors import InputError

DEFAULT_STOP = Stop(max_dofs=10_000)  # for a case that sets no limit


def _per_direction(key: str, values: list[int], dim: int) -> tuple[int, ...]:
    """The value of a key for each direction, from one value for all or one for each."""
    if len(values) not in (1, dim):
        raise InputError(
            f"{key}: give one value, or one for each of {dim} directions, not {len(values)}"
        )
    return tuple(values * (dim // len(values)))


def _refinement(keys: RefineKeys, domain: Domain) -> Refinement:
    """An entry of `refine`, after checking that it lies within the parameters of its patches."""
    if (keys.point is None) == (keys.box is None):
        raise InputError("give either a `point` or a `box`")
    if (keys.patch or 1) > len(domain.patches):
        raise InputError(
            f"there is no patch {keys.patch}; they are numbered 1 to {len(domain.patches)}"
        )
    rows = keys.box if keys.box is not None else [[t] for t in keys.point or []]
    if len(rows) != domain.dim:
        raise InputError(f"expected one entry for each of {domain.dim} directions, not {len(rows)}")
    if keys.box is not None and not all(len(row) == 2 and row[0] < row[1] for row in rows):
        raise InputError("a box is one [low, high] per direction, with low < high")
    for patch in domain.patches[keys.patch - 1 : keys.patch] if keys.patch else domain.patches:
        for k, (row, knots) in enumerate(zip(rows, patch.knots, strict=True)):
            if row[0] < knots[0] or row[-1] > knots[-1]:
                raise InputError(f"parameter {k + 1} must lie in [{knots[0]:g}, {knots[-1]:g}]")
    box = tuple((low, high) for low, high in keys.box) if keys.box else None
    return Refinement(tuple(keys.point) if keys.point else None, box, keys.times, keys.patch)


def _check_methods(case: Case) -> None:
    """Refuse the methods that make no sense for the task, and measures that take its columns."""
    problem = case.problem
    problem.task.check_methods(case)
    for name in {name for method in case.measure for name in method.columns} & {*problem.columns}:
        raise InputError(
            f"measure: the column '{name}' is taken; give the measure another `column`"
        )


def resolve(mapping: Any, folder: Path | None) -> Case:
    """The case that the keys of a case file describe.

    Files are relative to `folder`. If that is None, as for a stored case, no file is read.
    """
    if mapping is None:
        raise InputError("the file is empty; a case needs at least the key `problem`")
    keys = CaseKeys.read(mapping)
    problem = read_problem(keys.problem, keys.dim, folder)
    dim = problem.domain.dim
    degree = _per_direction("degree", keys.degree, dim)
    if prod(p + 1 for p in degree) > limits.ELEMENT_FUNCTIONS:
        raise InputError(
            f"degree: more than the limit of {limits.ELEMENT_FUNCTIONS} functions on an element"
        )
    regularity = [p - 1 for p in degree] if keys.regularity is None else keys.regularity
    for r, p in zip(_per_direction("regularity", regularity, dim), degree, strict=True):
        if r >= p:
            raise InputError(f"regularity: must be below the degree, {p}, not {r}")
    if keys.quadrature != "auto" and keys.quadrature**dim > limits.ELEMENT_POINTS:
        raise InputError(
            f"quadrature: more than the limit of {limits.ELEMENT_POINTS} points on an element"
        )
    if len(keys.refine or []) > limits.REFINEMENTS:
        raise InputError(f"refine: more than the limit of {limits.REFINEMENTS} entries")
    steps = []
    for number, step in enumerate(keys.refine or []):
        with at(f"refine[{number}]"):
            steps.append(_refinement(step, problem.domain))
    with at("estimator"):
        estimator = read_method(keys.estimator, ESTIMATORS, folder)
    with at("marking"):
        marking = read_method(keys.marking, MARKINGS, folder)
    with at("measure"):
        measure = read_measures(keys.measure, folder)
    with at("solver"):
        solver = read_method(keys.solver or SOLVERS[0], SOLVERS, folder)
    with at("refinement"):
        refinement = read_method(keys.refinement or REFINEMENTS[0], REFINEMENTS, folder)
    if solver.own and keys.solver_tolerance:
        raise InputError(
            "solver_tolerance: it is for the built-in solver; give yours an argument of its own"
        )
    if solver.own:
        problem = replace(problem, own_equation=True)
    stop = Stop(**keys.stop.model_dump()) if keys.stop else Stop()
    case = Case(
        problem=problem,
        dim=dim,
        degree=degree,
        regularity=_per_direction("regularity", regularity, dim),
        elements=_per_direction("elements", keys.elements, dim),
        refine=tuple(steps),
        split=keys.split,
        m=keys.m,
        admissibility=keys.admissibility,
        basis=keys.basis,
        marking=f"{Path(marking.file).name}:{marking}" if marking.own else marking.name,
        theta=keys.theta,
        gamma=keys.gamma,
        quadrature=keys.quadrature,
        reference=keys.reference,
        stop=DEFAULT_STOP if stop == Stop() else stop,
        estimator=estimator,
        marker=marking if marking.own else None,
        measure=measure,
        solver_tolerance=keys.solver_tolerance or None,
        solver=solver if solver.own else None,
        refinement=refinement if refinement.own else None,
        mark_by=keys.mark_by if problem.task.steers_marking else Case.mark_by,
    )
    _check_methods(case)
    stated_rate(keys.problem, case)  # only reports use it, but a mistake in it is refused here
    return case
