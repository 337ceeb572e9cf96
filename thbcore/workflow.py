"""The workflow that the package carries. A Snakefile takes its rules by `include: RULES`."""

from pathlib import Path

__all__ = ["RULES"]

_PACKAGE = Path(__file__).parent
# An installed package holds a copy of the top of the repository.
TEMPLATE = _PACKAGE / "template" if (_PACKAGE / "template").is_dir() else _PACKAGE.parent
RULES = str(TEMPLATE / "workflow" / "study.smk")
