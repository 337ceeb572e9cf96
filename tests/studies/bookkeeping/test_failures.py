"""What the verdict and the report say of a job that has left no result."""

import json
import os
from pathlib import Path

import pytest

from thbcore.studies import paths
from thbcore.studies.bookkeeping.failures import Attempt, record_answer, why_unfinished
from thbcore.studies.bookkeeping.steps import Step
from thbcore.support.files import write_text

RUN, BATCH = Step("run", "a"), Step("batch", "b")
OOM = "slurmstepd: error: Detected 1 oom_kill event in StepId=7.0."
TIME = "error: *** JOB 7 ON n1 CANCELLED AT 10:00 DUE TO TIME LIMIT ***"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def slurm_writes(step, text):
    write_text(log := Path(f".snakemake/slurm_logs/rule_{step}/7.log"), text)
    return log


@pytest.mark.parametrize(
    ("attempt", "slurms", "words"),
    [
        (None, "", "it has not run"),
        ({}, "", "it was killed; no cause is on record"),
        ({}, OOM, "lack of memory"),
        (None, TIME, "time limit"),
        ({"status": 143}, "slurmstepd: error: *** JOB 7 ON n1 CANCELLED AT 10:00 ***", "cancelled"),
        ({"status": 137}, "", "by SIGKILL (exit status 137); the usual cause of that is memory"),
        ({"status": 0}, "", "its file is gone"),
        ({"status": 1, "error": "the run broke down: why"}, OOM, "the run broke down: why"),
    ],
)
def test_why_a_job_failed(attempt, slurms, words):
    if attempt is not None:
        Attempt(str(RUN.log), **attempt).write()
    slurm_writes(RUN, slurms)
    assert words in why_unfinished("a", False)


def test_a_run_shares_the_fate_of_its_batch_unless_it_has_its_own():
    write_text(Path(paths.BATCH_RUNS.format(batch="b")), json.dumps({"a": []}))
    record_answer(BATCH.log, "No such\n  partition.\n sbatch call:\n sbatch --wrap")
    assert why_unfinished("a", False) == "No such partition."
    assert "it has not run" in why_unfinished("other", False)
    slurm_writes(BATCH, TIME)
    assert why_unfinished("a", True) == "solved, but not verified: it was killed at its time limit"
    Attempt(str(RUN.log), status=9).write()
    assert why_unfinished("a", False) == "it ended with the exit status 9"


def test_slurms_log_of_an_earlier_call_does_not_count():
    os.utime(slurm_writes(RUN, TIME), (0, 0))
    write_text(paths.SLURM_LOGS, "")
    assert "it has not run" in why_unfinished("a", False)
