"""Adaptive isogeometric analysis with truncated hierarchical B-splines.

The names in `__all__` are the public API. They load on first use, so that the command line
starts without the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from thbcore.discretization.first_mesh import first_mesh
    from thbcore.discretization.spline import Spline
    from thbcore.figures.axes import draw_history, draw_mesh, draw_slope, draw_spline
    from thbcore.figures.style import print_style
    from thbcore.forms.fields import dot
    from thbcore.ingredients.assembling import assemble, integrate
    from thbcore.ingredients.matrices import (
        basis_matrix,
        dirichlet_values,
        load_vector,
        mass_matrix,
        stiffness_matrix,
        unknowns,
    )
    from thbcore.ingredients.parts import element_terms, faces
    from thbcore.ingredients.transfer import (
        distance,
        elevated,
        prolong,
        quasi_interpolate,
        subdivided,
    )
    from thbcore.inputs.load import load_case, make_case
    from thbcore.loop.adapt import adapt
    from thbcore.loop.estimate import true_error
    from thbcore.loop.mark import mark
    from thbcore.loop.steps import estimate, solve
    from thbcore.problem.case import Case
    from thbcore.reports.from_python import study_figure, study_table
    from thbcore.runs.runner import run
    from thbcore.splines.admissible import neighborhood, refine, support_extension
    from thbcore.splines.mesh import Mesh
    from thbcore.splines.space import Space
    from thbcore.storage.reader import load_history, load_run
    from thbcore.support.errors import BreakdownError, InputError
    from thbcore.tables.loading import load_study
    from thbcore.verification.verify import verify

_HOMES = {
    "ingredients.transfer": ["distance", "elevated", "prolong", "quasi_interpolate", "subdivided"],
    "ingredients.assembling": ["assemble", "integrate"],
    "forms.fields": ["dot"],
    "ingredients.matrices": [
        "basis_matrix",
        "dirichlet_values",
        "load_vector",
        "mass_matrix",
        "stiffness_matrix",
        "unknowns",
    ],
    "ingredients.parts": ["element_terms", "faces"],
    "figures.axes": ["draw_history", "draw_mesh", "draw_slope", "draw_spline"],
    "figures.style": ["print_style"],
    "reports.from_python": ["study_figure", "study_table"],
    "tables.loading": ["load_study"],
    "problem.case": ["Case"],
    "support.errors": ["BreakdownError", "InputError"],
    "inputs.load": ["load_case", "make_case"],
    "loop.adapt": ["adapt"],
    "loop.estimate": ["true_error"],
    "discretization.first_mesh": ["first_mesh"],
    "loop.mark": ["mark"],
    "loop.steps": ["estimate", "solve"],
    "discretization.spline": ["Spline"],
    "splines.admissible": ["neighborhood", "refine", "support_extension"],
    "splines.mesh": ["Mesh"],
    "splines.space": ["Space"],
    "storage.reader": ["load_history", "load_run"],
    "runs.runner": ["run"],
    "verification.verify": ["verify"],
}

__all__ = [
    "BreakdownError",
    "Case",
    "InputError",
    "Mesh",
    "Space",
    "Spline",
    "adapt",
    "assemble",
    "basis_matrix",
    "dirichlet_values",
    "distance",
    "dot",
    "draw_history",
    "draw_mesh",
    "draw_slope",
    "draw_spline",
    "element_terms",
    "elevated",
    "estimate",
    "faces",
    "first_mesh",
    "integrate",
    "load_case",
    "load_history",
    "load_run",
    "load_study",
    "load_vector",
    "make_case",
    "mark",
    "mass_matrix",
    "neighborhood",
    "print_style",
    "prolong",
    "quasi_interpolate",
    "refine",
    "run",
    "solve",
    "stiffness_matrix",
    "study_figure",
    "study_table",
    "subdivided",
    "support_extension",
    "true_error",
    "unknowns",
    "verify",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"thbcore.{module}"), name)
    raise AttributeError(f"module 'thbcore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
