"""Making a checked `Case`, from a case file or from keywords.

To *resolve* a case is to fill in its defaults, look up its names, read the files that it names, and
make the checks that involve several keys. It is *validated* by sampling its map and its data.
"""

import warnings
from dataclasses import replace
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, Case, Refinement, Stop
from thbcore.runs.inputs.attainable_rate import stated_rate
from thbcore.runs.inputs.formats.inline import cure_for_map
from thbcore.runs.inputs.method_keys import (
    BUILT_IN,
    MOST_SPLINES,
    NO_RESIDUAL,
    TAKEN,
    read_measures,
    read_method,
)
from thbcore.runs.inputs.problem_key import read_problem
from thbcore.runs.inputs.schema import CaseKeys, RefineKeys
from thbcore.runs.inputs.text import parse_yaml, read_text
from thbcore.splines.geometry.patch import Domain
from thbcore.support import limits
from thbcore.support.errors import InputError, at, excerpt

DEFAULT_STOP = Stop(max_dofs=10_000)  # for a case that sets no limit
_AS_GIVEN = ("split", "m", "admissibility", "basis", "theta", "gamma", "quadrature", "reference")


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


def _check_own_methods(case: Case) -> None:
    """Refuse what does not go with a user's `solver` or `norm`, and what needs such a solver."""
    problem, is_residual = case.problem, case.estimator == RESIDUAL_ESTIMATOR
    if (count := getattr(problem.equation, "copies", 1)) > 1:
        key = "solution" if problem.solution else "source"
        if not case.solver:
            raise InputError(
                f"problem.{key}: expected one expression, as text, not "
                f"{excerpt(list(getattr(problem, key)))}: u has one component"
            )
        if count > MOST_SPLINES:
            raise InputError(f"problem.{key}: more than the limit of {MOST_SPLINES} components")
        if is_residual:
            raise InputError(NO_RESIDUAL)
    if case.solver and case.solver_tolerance:
        raise InputError(
            "solver_tolerance: it is for the built-in solver; give yours an argument of its own"
        )
    if case.norm and case.solver_tolerance and not is_residual:
        raise InputError(
            "solver_tolerance: it compares the estimator with an error in the energy norm, so with "
            "a `norm` it needs the residual estimator"
        )
    if case.norm and problem.task.as_mapping():
        raise InputError(
            f"norm: the errors and bounds of `{problem.task.name}` need the energy norm"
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
    estimator = read_method("estimator", keys.estimator, folder)
    marking = read_method("marking", keys.marking, folder)
    measure = read_measures(keys.measure, folder)
    solver, refinement, norm = (
        read_method(key, getattr(keys, key) or BUILT_IN[key][0], folder)
        for key in ("solver", "refinement", "norm")
    )
    if solver.own:
        problem = replace(problem, own_equation=True)
    stop = Stop(**keys.stop.model_dump()) if keys.stop else Stop()
    # Unless they differ for its task, all ways of marking elements give one and the same case.
    differs = ("functions", "energy") if problem.task.steers_marking else ("functions",)
    mark_by: Any = keys.mark_by if keys.mark_by in differs else Case.mark_by
    case = Case(
        problem=problem,
        dim=dim,
        degree=degree,
        regularity=_per_direction("regularity", regularity, dim),
        elements=_per_direction("elements", keys.elements, dim),
        refine=tuple(steps),
        marking=f"{Path(marking.file).name}:{marking}" if marking.own else marking.name,
        stop=DEFAULT_STOP if stop == Stop() else stop,
        estimator=estimator,
        marker=marking if marking.own else None,
        measure=measure,
        solver_tolerance=keys.solver_tolerance or None,
        solver=solver if solver.own else None,
        refinement=refinement if refinement.own else None,
        norm=norm if norm.own else None,
        mark_by=mark_by,
        lookahead=keys.lookahead,
        **{name: getattr(keys, name) for name in _AS_GIVEN},
    )
    problem.equation.check_methods(case)
    problem.task.check_methods(case)
    _check_own_methods(case)
    added = {column.name for column in problem.added_columns}
    if taken := {name for method in measure for name in method.columns} & added:
        raise InputError(TAKEN.format(min(taken)))
    stated_rate(keys.problem, case)  # only reports use it, but a mistake in it is refused here
    return case


def validated(case: Case) -> Case:
    """Return a case after checking its map, its data and its first mesh."""
    from thbcore.adaptivity.cases.first_mesh import first_mesh
    from thbcore.galerkin.problem.problem import problem_of
    from thbcore.galerkin.sampling.floating import balance_notes
    from thbcore.runs.inputs.boundary_checks import check_boundary_data

    try:
        problem = problem_of(case.problem)
    except InputError as error:
        cures = (cure_for_map(patch) for patch in case.problem.domain.patches[:100])
        raise InputError(f"{error}{next(filter(None, cures), '')}") from None
    check_boundary_data(problem)
    for note in balance_notes(problem):
        warnings.warn(note, stacklevel=3)
    first_mesh(case)
    for load in case.problem.task.loads(case.problem)[1:]:
        check_boundary_data(problem_of(load.problem))
    case.problem.equation.check_data(case)
    case.problem.task.check_data(case)
    return case


def load_case(path: str | PathLike[str]) -> Case:
    """Read and check a case file.

    Args:
        path: a YAML file. Files that it names are relative to its folder.

    Returns:
        A `Case`.

    Examples:
        >>> import thbcore
        >>> from pathlib import Path
        >>> _ = Path("case.yaml").write_text("{problem: lshape, theta: 0.7}")
        >>> thbcore.load_case("case.yaml").theta
        0.7
    """
    path = Path(path)
    with at(path):
        return validated(resolve(parse_yaml(read_text(path, limits.CASE_BYTES)), path.parent))


def make_case(**keys: Any) -> Case:
    """Check the keys of a case, and fill in their defaults.

    Only `problem` is required, and the defaults stand in parentheses. Files are relative to the
    working folder. docs/keys.md has the details.

    Keyword Args:
        problem: a name from the catalogue, such as "lshape"; or a dict with `solution`, `source` or
            `eigenvalues`, and any of `geometry`, `diffusion`, `convection`, `reaction`,
            `elasticity`, `plate`, `equation`, `density`, `dirichlet`, `neumann`, `robin`, `goal`,
            `exact_eigenvalues`, `exact_numbers`, `define`, `name`, `side_names`, `domain_name`
            and `attainable_rate`.
            Expressions are text, as in "sin(x*y)". docs/domains.md has shapes and conditions.
        dim: the dimension; by default the geometry's, or else 2.
        degree: the degree p, or one per direction (2).
        regularity: the smoothness at new knots (p - 1).
        elements: the parts into which each knot span of the geometry is cut (4).
        refine: steps that refine the first mesh, each a dict with a `point` or a `box`.
        split: the children of an element, per direction (2).
        m: the class of admissibility, or None for no closure (2).
        admissibility: "T" or "H" ("T").
        basis: "THB" or "HB" ("THB").
        estimator: "residual", "h-h/2", or a function `f(solution)` ("residual").
        marking: "doerfler", "maximum", "uniform", or `f(indicators, solution)` ("doerfler").
        mark_by: what the marking picks: "elements" or "functions". With a goal, "goal" is the same
            as "elements", and "energy" picks elements by the estimator alone ("elements").
        measure: a list of further columns: "nonzeros", "condition", "sharp_constants", or
            functions `f(solution)`.
        solver: "galerkin", or a function `f(case, mesh, previous)` that returns a Spline, or a
            list of them.
        norm: "energy", or `f(v, at)`, the integrand of the squared norm of `error` and h-h/2.
        refinement: "admissible", or a function `f(mesh, marked)` that returns a Mesh.
        theta: the marking parameter θ in (0, 1] (0.5).
        lookahead: the most rounds of MARK and REFINE for each solve; 1 is the paper's loop (1).
        gamma: γ in the quasi-error: a number, or "theorem" ("theorem").
        quadrature: "auto", or a number of Gauss points per direction ("auto").
        reference: whether errors without a `solution` come from a reference solution (True).
        solver_tolerance: "exact", or the algebraic error as a multiple of the estimator ("exact").
        stop: a dict with any of `max_dofs`, `max_iterations`, `tolerance` and `max_levels`
            ({"max_dofs": 10000}).

    Returns:
        A `Case`.

    Raises:
        InputError: for a wrong key or value.

    Examples:
        >>> import thbcore
        >>> problem = {"geometry": {"shape": "disk"}, "source": "1 + x^2"}
        >>> case = thbcore.make_case(problem=problem, degree=3, stop={"max_dofs": 500})
        >>> case.degree, case.theta
        ((3, 3), 0.5)
    """
    return validated(resolve(keys, Path()))
