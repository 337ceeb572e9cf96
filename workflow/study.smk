import subprocess
import sys

from snakemake.utils import min_version

min_version("9.27")

from thbcore.study import paths
from thbcore.workflow.call import Call

# thbcore reads the study file itself, and checks every case before any job starts.
CALL = Call(workflow)


envvars:
    "THBCORE_PYTHON",
    "THBCORE_CALL",


wildcard_constraints:
    run="[a-z0-9_.-]+",
    study="[a-z0-9_-]+",


include: "rules/runs.smk"
include: "rules/reports.smk"


report: "report/study.rst"


onerror:
    # One failed run does not cost the others their tables and report.
    subprocess.run([sys.executable, "-m", "thbcore.workflow.jobs", "salvage"])
