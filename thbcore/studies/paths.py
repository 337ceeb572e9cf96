"""The paths of the files in a study folder, relative to that folder.

In the templates, {run} is the name of a run, {study} is a study's name in its form for paths, and
{step} is a step of the workflow, such as "tables" or "verify/RUN".
"""

from difflib import get_close_matches
from pathlib import Path

from thbcore.runs.storage.layout import IN_STUDY
from thbcore.support.errors import InputError

CONFIG = Path("config/config.yaml")
RESULTS = Path("results")
LOGS = RESULTS / "logs"

CASE = "results/cases/{run}.yaml"
RUN = IN_STUDY
VERDICTS = "results/verification/{run}.json"
RUN_LOG = "results/logs/run/{run}.log"
VERIFY_LOG = "results/logs/verify/{run}.log"
STUDY = "results/studies/{study}"
STUDY_LOG = "results/logs/study/{study}.log"
SUMMARY = "results/summary.csv"
ITERATIONS = "results/iterations.csv"
RESOURCES = "results/resources.csv"
PAPER = "results/paper"
REPORT = "results/report.html"

# thbcore keeps its own records here. If they are deleted, finished runs are still not solved again.
STATE = RESULTS / "state"
PLANS = STATE / "plans"  # the plan of each study file, as it was last read
CALLS = STATE / "calls"  # the plan that the jobs of the running call of Snakemake read
ATTEMPTS = CALLS / "attempts"  # how each job of that call has ended
SLURM_LOGS = CALLS / "slurm_logs.txt"  # holds that call's --slurm-logdir, if it has one
BATCH_RUNS = "results/state/calls/batches/{batch}.json"  # the runs of a job that makes several
BATCH = "results/state/batches/{batch}.done"  # marks that job as done
STAMP = "results/state/stamp"  # each call writes it anew, so it is newer than every result
COMPOSED = STATE / "studies_from_config.yaml"  # studies that Snakemake has from no single file
LEASES = STATE / "leases"  # a file for each process at work, which it renews to show that it lives
FAMILIES = STATE / "families"  # a folder for each set of runs that differ only in `stop`
SPARE = "results/state/spares/{run}.h5"  # a hard link to a run's file, until the run is verified
FORECAST = "results/state/forecasts/{run}.json"  # the final unknowns, as a pilot run predicts them
RECEIPT = "results/state/receipts/{step}.json"  # the provenance record: what a step was made from


def check_listed(path: Path) -> None:
    """Refuse a path that does not exist, and name the nearest files in its folder."""
    if not path.exists():
        names = [file.name for file in path.parent.glob("[!.]*")]
        near = ", ".join(get_close_matches(path.name, names, 3, 0)) or "none"
        raise InputError(f"{path}: there is no such figure or table; the nearest are: {near}")
