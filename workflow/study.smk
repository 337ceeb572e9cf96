from snakemake.utils import min_version

min_version("9.14")

from thbcore.cli.process import compile_on_two_cores

compile_on_two_cores()  # the imports below load the first kernels

from pathlib import Path

from thbcore.studies import paths
from thbcore.studies.bookkeeping.steps import Step
from thbcore.studies.names import study_links
from thbcore.support.messages import or_exit
from thbcore.workflow.call import Call, refuse

# thbcore reads the study file itself, and checks every case before any job starts.
CALL = Call(workflow, config)


envvars:
    "THBCORE_PYTHON",
    "THBCORE_CALL",


include: "rules/common.smk"
include: "rules/runs.smk"
include: "rules/reports.smk"


if rules.report.output[0] != paths.REPORT:
    refuse(
        "a module's prefix cannot move thbcore's results, since its jobs and records find them "
        "in results/; use Snakemake's --directory or `workdir:` instead"
    )


report: "report/study.rst"


onerror:
    # One failed run does not cost the others their tables and report.
    CALL.salvage()
