"""Adaptive isogeometric analysis with truncated hierarchical B-splines.

The names that are imported under `TYPE_CHECKING` are the public API. Python does not run those
imports. It reads them from this file and makes each on first use, so that the command line starts
without the compiler.
"""

import re
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from thbcore.legacy.modules import OldModuleFinder

__version__ = "0.4.0"

sys.meta_path.append(OldModuleFinder())

if TYPE_CHECKING:
    from thbcore.adaptivity.cases.case import Case as Case
    from thbcore.adaptivity.cases.first_mesh import first_mesh as first_mesh
    from thbcore.adaptivity.ingredients.assembling import assemble as assemble
    from thbcore.adaptivity.ingredients.assembling import integrate as integrate
    from thbcore.adaptivity.ingredients.matrices import basis_matrix as basis_matrix
    from thbcore.adaptivity.ingredients.matrices import dirichlet_values as dirichlet_values
    from thbcore.adaptivity.ingredients.matrices import load_vector as load_vector
    from thbcore.adaptivity.ingredients.matrices import mass_matrix as mass_matrix
    from thbcore.adaptivity.ingredients.matrices import stiffness_matrix as stiffness_matrix
    from thbcore.adaptivity.ingredients.matrices import unknowns as unknowns
    from thbcore.adaptivity.ingredients.nested import prolongation_matrix as prolongation_matrix
    from thbcore.adaptivity.ingredients.nested import sum_onto as sum_onto
    from thbcore.adaptivity.ingredients.parts import element_terms as element_terms
    from thbcore.adaptivity.ingredients.parts import faces as faces
    from thbcore.adaptivity.ingredients.projection import project as project
    from thbcore.adaptivity.ingredients.solving import solve_system as solve_system
    from thbcore.adaptivity.ingredients.transfer import distance as distance
    from thbcore.adaptivity.ingredients.transfer import elevated as elevated
    from thbcore.adaptivity.ingredients.transfer import prolong as prolong
    from thbcore.adaptivity.ingredients.transfer import quasi_interpolate as quasi_interpolate
    from thbcore.adaptivity.ingredients.transfer import subdivided as subdivided
    from thbcore.adaptivity.loop.estimate import true_error as true_error
    from thbcore.adaptivity.loop.mark import mark as mark
    from thbcore.adaptivity.loop.steps import estimate as estimate
    from thbcore.adaptivity.loop.steps import solve as solve
    from thbcore.adaptivity.spline import Spline as Spline
    from thbcore.galerkin.forms.fields import dot as dot
    from thbcore.output.figures.axes import draw_history as draw_history
    from thbcore.output.figures.axes import draw_mesh as draw_mesh
    from thbcore.output.figures.axes import draw_slope as draw_slope
    from thbcore.output.figures.axes import draw_spline as draw_spline
    from thbcore.output.figures.style import print_style as print_style
    from thbcore.output.reports.study_figures import study_figure as study_figure
    from thbcore.output.reports.study_tables import study_table as study_table
    from thbcore.runs.inputs.resolve import load_case as load_case
    from thbcore.runs.inputs.resolve import make_case as make_case
    from thbcore.runs.runner import adapt as adapt
    from thbcore.runs.runner import run as run
    from thbcore.runs.storage.reader import load_history as load_history
    from thbcore.runs.storage.reader import load_run as load_run
    from thbcore.runs.verification.verify import verify as verify
    from thbcore.splines.admissible import neighborhood as neighborhood
    from thbcore.splines.admissible import refine as refine
    from thbcore.splines.admissible import support_extension as support_extension
    from thbcore.splines.coarsening import coarsen as coarsen
    from thbcore.splines.coarsening import overlay as overlay
    from thbcore.splines.mesh import Mesh as Mesh
    from thbcore.splines.space import Space as Space
    from thbcore.studies.tables.csv_files import load_study as load_study
    from thbcore.support.errors import BreakdownError as BreakdownError
    from thbcore.support.errors import InputError as InputError
else:
    _IMPORTS = re.findall(r"from (\S+) import [\s(]*(\w+) as", __loader__.get_source(__name__))
    _MODULES = {name: module for module, name in _IMPORTS}
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module 'thbcore' has no attribute {name!r}")
        return getattr(import_module(_MODULES[name]), name)

    def __dir__() -> list[str]:
        return __all__
