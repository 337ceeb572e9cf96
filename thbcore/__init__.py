"""Adaptive isogeometric analysis with truncated hierarchical B-splines.

The names in `__all__` are the public API. They load on first use, so that the command line
starts without the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from thbcore.adaptivity.cases.case import Case
    from thbcore.adaptivity.cases.first_mesh import first_mesh
    from thbcore.adaptivity.ingredients.assembling import assemble, integrate
    from thbcore.adaptivity.ingredients.matrices import (
        basis_matrix,
        dirichlet_values,
        load_vector,
        mass_matrix,
        stiffness_matrix,
        unknowns,
    )
    from thbcore.adaptivity.ingredients.parts import element_terms, faces
    from thbcore.adaptivity.ingredients.transfer import (
        distance,
        elevated,
        prolong,
        quasi_interpolate,
        subdivided,
    )
    from thbcore.adaptivity.loop.adapt import adapt
    from thbcore.adaptivity.loop.estimate import true_error
    from thbcore.adaptivity.loop.mark import mark
    from thbcore.adaptivity.loop.steps import estimate, solve
    from thbcore.adaptivity.spline import Spline
    from thbcore.galerkin.forms.fields import dot
    from thbcore.output.figures.axes import draw_history, draw_mesh, draw_slope, draw_spline
    from thbcore.output.figures.style import print_style
    from thbcore.output.reports.from_python import study_figure, study_table
    from thbcore.runs.inputs.load import load_case, make_case
    from thbcore.runs.runner import run
    from thbcore.runs.storage.reader import load_history, load_run
    from thbcore.runs.verification.verify import verify
    from thbcore.splines.admissible import neighborhood, refine, support_extension
    from thbcore.splines.mesh import Mesh
    from thbcore.splines.space import Space
    from thbcore.studies.tables.loading import load_study
    from thbcore.support.errors import BreakdownError, InputError

_HOMES = {
    "adaptivity.ingredients.transfer": [
        "distance",
        "elevated",
        "prolong",
        "quasi_interpolate",
        "subdivided",
    ],
    "adaptivity.ingredients.assembling": ["assemble", "integrate"],
    "galerkin.forms.fields": ["dot"],
    "adaptivity.ingredients.matrices": [
        "basis_matrix",
        "dirichlet_values",
        "load_vector",
        "mass_matrix",
        "stiffness_matrix",
        "unknowns",
    ],
    "adaptivity.ingredients.parts": ["element_terms", "faces"],
    "output.figures.axes": ["draw_history", "draw_mesh", "draw_slope", "draw_spline"],
    "output.figures.style": ["print_style"],
    "output.reports.from_python": ["study_figure", "study_table"],
    "studies.tables.loading": ["load_study"],
    "adaptivity.cases.case": ["Case"],
    "support.errors": ["BreakdownError", "InputError"],
    "runs.inputs.load": ["load_case", "make_case"],
    "adaptivity.loop.adapt": ["adapt"],
    "adaptivity.loop.estimate": ["true_error"],
    "adaptivity.cases.first_mesh": ["first_mesh"],
    "adaptivity.loop.mark": ["mark"],
    "adaptivity.loop.steps": ["estimate", "solve"],
    "adaptivity.spline": ["Spline"],
    "splines.admissible": ["neighborhood", "refine", "support_extension"],
    "splines.mesh": ["Mesh"],
    "splines.space": ["Space"],
    "runs.storage.reader": ["load_history", "load_run"],
    "runs.runner": ["run"],
    "runs.verification.verify": ["verify"],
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
