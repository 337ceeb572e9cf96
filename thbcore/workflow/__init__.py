"""The Python side of the Snakemake workflow that runs the studies.

`RULES` is the path of the rules that ship with the package. A Snakefile takes them by `include:
RULES`.
"""

from thbcore.studies.folder import TEMPLATE

__all__ = ["RULES"]

RULES = str(TEMPLATE / "workflow" / "study.smk")
