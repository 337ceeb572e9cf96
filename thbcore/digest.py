"""Digests of the source, by which the workflow reruns what a change of code affects."""

from functools import cache
from pathlib import Path

from thbcore.support.sources import PACKAGE, source_digest

# Equations and tasks import these files only on first use, so no import leads to them.
_STEPS = ("equations/*/discretisation.py", "tasks/*/steps.py")
# Where each step starts. All that these files import counts too.
_ENTRY_POINTS = {
    # Users' methods are made of the ingredients and of the public steps.
    "numerics": ("runs/*.py", "adaptivity/ingredients/*.py", *_STEPS),
    "verification": ("runs/verification/*.py", *_STEPS, "tasks/*/checks.py"),
    "plans": ("studies/planning.py",),
    "tables": ("studies/tables/summary.py",),
    "paper": ("output/figures/paper.py",),
    "figures": ("output/*/*.py", "output/reports/assets/*", "*/*/report.py"),
}


def entry_points(part: str) -> list[Path]:
    """The files at which a part starts, such as "numerics"."""
    return [file for pattern in _ENTRY_POINTS[part] for file in PACKAGE.glob(pattern)]


@cache
def code_digest(part: str) -> str:
    """The digest of all the code that one of these parts runs."""
    return source_digest(entry_points(part))
