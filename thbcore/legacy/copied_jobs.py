"""`python -m thbcore.reports STEP [CONFIG [SLUG]]`, which makes tables, figures and the report.

Only study folders of the first release call this, from their own copy of the Snakemake rules.
"""

import shutil
import sys
from pathlib import Path

from thbcore.cli.process import prepare_process
from thbcore.studies import paths
from thbcore.studies.bookkeeping.failures import Attempt
from thbcore.studies.bookkeeping.steps import Step
from thbcore.support.messages import guarded

STAMP = "results/logs/complete/{step}"  # marks a step as done


def _record_attempts(runs: list[str]) -> None:
    """Turn the logs of some runs into records for the report, since the old rules write none."""
    shutil.rmtree(paths.CALLS, ignore_errors=True)
    for step in (Step(kind, run) for run in runs for kind in ("run", "verify")):
        if step.log.exists() and not Path(step.outputs[0]).exists():
            text = step.log.read_text(errors="replace").strip()
            _, is_ours, error = (last := text.rpartition("\n")[2]).partition("thbcore: error: ")
            error = last if not is_ours and "Traceback (most recent" in text else error
            Attempt(str(step.log), error[:300]).write()


def run_step(name: str, config: str = "", slug: str = "") -> int:
    """Make the step "paper", "tables", "study", "report" or "salvage", and return the exit status.

    `config` is the study file. For "study", `slug` is the study's name in its form for paths.
    """
    # These modules import numpy, which must wait until its number of threads has been set.
    from thbcore.output.reports import outputs
    from thbcore.studies import planning

    if name == "paper":
        outputs.write_paper()
        return 0
    plan = planning.Plan.read(Path(config))
    if name == "salvage":
        for stamp in Path(STAMP).parent.glob("*"):
            stamp.unlink()  # the next call then makes every step again, from all the runs
        _record_attempts(plan.runs())
        outputs.salvage(plan)
    else:
        outputs.make(plan, Step(name, slug))
    return 0


if __name__ == "__main__":
    prepare_process(1)
    sys.exit(guarded(lambda: run_step(*sys.argv[1:])))
