"""Adaptive isogeometric analysis with truncated hierarchical B-splines.

The names in `__all__` are the public API. They load on first use, so that the command line
starts without the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from thbcore.inputs.load import load_case, make_case
    from thbcore.loop.adapt import adapt
    from thbcore.loop.estimate import estimate, true_error
    from thbcore.loop.mark import mark
    from thbcore.loop.solve import solve
    from thbcore.problem.case import Case
    from thbcore.problem.first_mesh import first_mesh
    from thbcore.problem.spline import Spline
    from thbcore.runs.runner import run
    from thbcore.splines.admissible import neighborhood, refine, support_extension
    from thbcore.splines.mesh import Mesh
    from thbcore.splines.space import Space
    from thbcore.storage.reader import load_history, load_run
    from thbcore.support.errors import BreakdownError, InputError
    from thbcore.verification.verify import verify

_HOMES = {
    "problem.case": ["Case"],
    "support.errors": ["BreakdownError", "InputError"],
    "inputs.load": ["load_case", "make_case"],
    "loop.adapt": ["adapt"],
    "loop.estimate": ["estimate", "true_error"],
    "problem.first_mesh": ["first_mesh"],
    "loop.mark": ["mark"],
    "loop.solve": ["solve"],
    "problem.spline": ["Spline"],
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
    "estimate",
    "first_mesh",
    "load_case",
    "load_history",
    "load_run",
    "make_case",
    "mark",
    "neighborhood",
    "refine",
    "run",
    "solve",
    "support_extension",
    "true_error",
    "verify",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"thbcore.{module}"), name)
    raise AttributeError(f"module 'thbcore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
