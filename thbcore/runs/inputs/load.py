"""The public ways to make a case, from a file or from keywords. Both check it before any work."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from thbcore.adaptivity.cases.case import Case
from thbcore.expressions.values import at
from thbcore.runs.inputs.formats.inline import cure_for_map
from thbcore.runs.inputs.resolve import resolve
from thbcore.runs.inputs.text import parse_yaml, read_text
from thbcore.support import limits
from thbcore.support.errors import InputError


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
            `elasticity`, `density`,
            `dirichlet`, `neumann`, `robin`, `goal`, `exact_eigenvalues`, `exact_numbers`,
            `define`, `name`, `side_names`, `domain_name` and `attainable_rate`.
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
        mark_by: with a goal, whose indicators are marked: "goal" or "energy" ("goal").
        measure: a list of further columns: "nonzeros", "condition", "sharp_constants", or
            functions `f(solution)`.
        solver: "galerkin", or a function `f(case, mesh, previous)` that returns a Spline.
        refinement: "admissible", or a function `f(mesh, marked)` that returns a Mesh.
        theta: the marking parameter θ in (0, 1] (0.5).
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
