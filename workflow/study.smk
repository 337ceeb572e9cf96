from snakemake.utils import min_version

min_version("9.27")

from thbcore.cli.process import compile_on_two_cores

compile_on_two_cores()  # the imports below load the first kernels

from thbcore.studies import paths
from thbcore.workflow.call import Call

# thbcore reads the study file itself, and checks every case before any job starts.
CALL = Call(workflow, config)


envvars:
    "THBCORE_PYTHON",
    "THBCORE_CALL",


include: "rules/runs.smk"
include: "rules/reports.smk"


report: "report/study.rst"


onerror:
    # One failed run does not cost the others their tables and report.
    CALL.salvage()
