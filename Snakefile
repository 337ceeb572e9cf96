# `snakemake --cores N` makes results/report.html from the studies in config/config.yaml.

import subprocess
import sys

from snakemake.utils import min_version

min_version("9.27")


include: "workflow/rules/common.smk"
include: "workflow/rules/runs.smk"
include: "workflow/rules/reports.smk"


report: "workflow/report/study.rst"


rule all:
    default_target: True
    input:
        rules.report.output,


onerror:
    # One failed run does not cost the others their tables and report.
    subprocess.run(
        [sys.executable, "-m", "thbcore.reports", "salvage", PLAN.config]
    )
