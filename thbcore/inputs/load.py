"""Cases from files and from keywords, checked before any work."""

from os import PathLike
from pathlib import Path
from typing import Any

from thbcore.inputs.cures import cure_for_map
from thbcore.inputs.resolve import resolve
from thbcore.inputs.text import parse_yaml, read_text
from thbcore.inputs.values import at
from thbcore.problem.case import Case
from thbcore.support import limits
from thbcore.support.errors import InputError


def examine(case: Case) -> Case:
    """Refuse a case whose map, data or first mesh are wrong."""
    from thbcore.discretization.first_mesh import first_mesh
    from thbcore.inputs.boundary_checks import check_boundary_data
    from thbcore.problem.problem import problem_of

    try:
        problem = problem_of(case.problem)
    except InputError as error:
        cures = (cure_for_map(patch) for patch in case.problem.domain.patches[:100])
        raise InputError(f"{error}{next(filter(None, cures), '')}") from None
    check_boundary_data(problem)
    first_mesh(case)
    return case


def load_case(path: str | PathLike[str]) -> Case:
    """Read a case file."""
    path = Path(path)
    with at(path):
        return examine(resolve(parse_yaml(read_text(path, limits.CASE_BYTES)), path.parent))


def make_case(**keys: Any) -> Case:
    """A case from the keys of a case file. Geometry files are relative to the working folder."""
    return examine(resolve(keys, Path()))
