import os
import sys

from thbcore.digest import code_digest
from thbcore.study import plan as paths

# thbcore reads the study file itself, and checks every case before any job starts.
PLAN = paths.prepare(
    [str(path) for path in workflow.config_settings.configfiles],
    list(workflow.config_settings.config or ()),
)
# Jobs use the Python of Snakemake. As a parameter, moving it would rerun everything.
os.environ["THBCORE_PYTHON"] = sys.executable


envvars:
    "THBCORE_PYTHON",


wildcard_constraints:
    run="[a-z0-9_.-]+",
    study="[a-z0-9_-]+",


def run_threads(wildcards):
    return paths.resources_of(PLAN.cases[wildcards.run]).threads


def run_memory(wildcards, attempt):
    return paths.resources_of(PLAN.cases[wildcards.run], attempt).mem_mb


def run_minutes(wildcards, attempt):
    return paths.resources_of(PLAN.cases[wildcards.run], attempt).minutes


def results_of(runs):
    return expand([paths.RUN, paths.VERDICTS], run=list(runs))


def study_results(wildcards):
    return results_of(PLAN.runs(wildcards.study))


def study_digest(wildcards):
    return PLAN.digest(wildcards.study)
