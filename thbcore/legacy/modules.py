"""Importing the modules of earlier releases, which their pickles and study folders ask for."""

from importlib import import_module
from importlib.machinery import ModuleSpec, SourceFileLoader
from os.path import dirname, join
from types import ModuleType
from typing import Any

# The modules and packages below `thbcore` that are gone. Any module inside these is answered for.
GONE = (
    "assembly case discretization errors expressions.fusion figures geometry ingredients inputs "
    "loop problem quadrature reports splines.cell_list storage study support.records tables"
).split()
# The modules that the rules in a study folder of the first release use, and their files here.
FILES = {"study.plan": "copied_rules.py", "reports.__main__": "copied_jobs.py"}


class OldModuleFinder:
    """Python's last resort for an import, which makes up a module that an earlier release had.

    Such a module is empty. It looks up each name that it is asked for in `pickles.py`.
    """

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        """How to load the module with this full name; None if no release had it."""
        package, _dot, module = name.partition(".")
        if package != "thbcore" or not any(f"{module}.".startswith(f"{old}.") for old in GONE):
            return None
        if module in FILES:
            file = join(dirname(__file__), FILES[module])
            return ModuleSpec(name, SourceFileLoader(name, file), origin=file)
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make the empty module."""

    def exec_module(self, module: ModuleType) -> None:
        """Give an empty module its way of looking up names."""

        def look_up(name: str) -> Any:
            is_file = f"{module.__name__}.{name}".removeprefix("thbcore.") in FILES
            if is_file or name.startswith("__"):
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return import_module("thbcore.legacy.pickles").successor(name)

        vars(module)["__getattr__"] = look_up
