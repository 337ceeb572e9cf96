"""Where things lie in a study folder."""

from pathlib import Path

from thbcore.storage.layout import IN_STUDY

CONFIG = Path("config/config.yaml")
RESULTS = Path("results")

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

# What the folder knows about itself. Without it, no finished run is solved again.
STATE = RESULTS / "state"
PLANS = STATE / "plans"  # of each study file, as it was last read
CALLS = STATE / "calls"  # the frozen plan of the call that has the folder
LEASES = STATE / "leases"
FAMILIES = STATE / "families"  # a folder for the runs that differ only in `stop`
SPARE = "results/state/spares/{run}.h5"  # a second name of a run, until it is verified
FORECAST = "results/state/forecasts/{run}.json"
RECEIPT = "results/state/receipts/{step}.json"
STAMP = "results/logs/complete/{step}"  # only the rules of release 0.1.0 write these
