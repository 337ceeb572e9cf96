"""The workflow that the package carries. A Snakefile takes its rules by `include: RULES`."""

from thbcore.study.folder import TEMPLATE

__all__ = ["RULES"]

RULES = str(TEMPLATE / "workflow" / "study.smk")
