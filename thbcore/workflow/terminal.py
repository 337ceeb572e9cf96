"""What a call of Snakemake prints: its progress in a few lines, and a summary at the end.

Snakemake's messages on our own jobs are filtered from the terminal, and stay in its log file. Those
on the user's own rules pass.
"""

import logging
import re
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from thbcore.runs.verification.outcome import OUTCOMES
from thbcore.studies import paths
from thbcore.studies.bookkeeping.failures import why_unfinished
from thbcore.studies.bookkeeping.up_to_date import Provenance, ResultStatus
from thbcore.studies.planning import Plan
from thbcore.support.messages import counted, say

PROGRESS_LINES = 10  # at most
PAUSE = 10  # the least number of seconds between two of them
MOST_REMARKS = 20
_JOB_PROGRAM = "thbcore.workflow.jobs"
# Snakemake's routine messages, by their kinds or by how they begin.
_ROUTINE_EVENTS = "workflow_started progress job_started job_finished resources_info group_info"
_ROUTINE_TEXTS = re.compile(
    r"Building DAG|Using shell|Select jobs|Execute \d|Finished job|Group jobs|Conda env"
    r"|Touching output|Job [-\w]+ has been submitted|Trying to restart|Rules claiming"
    r"|Elapsed time|Exiting because|Removing output files of failed|Job failed, going on"
)


class Terminal(logging.Filter):
    """A filter on Snakemake's messages to the terminal.

    Args:
        is_ours: says whether the rule with some name is one of thbcore's.
        brief: whether to filter at all.

    Attributes:
        has_begun: whether Snakemake has finished its graph of jobs.
    """

    def __init__(self, is_ours: Callable[[str], bool], brief: bool) -> None:
        super().__init__()
        self._is_ours, self._brief, self.has_begun = is_ours, brief, False
        self._last_time, self._last_share = time.monotonic(), 0.0
        self._failed_logs: list[str] = []
        for handler in logging.getLogger("snakemake.logging").handlers:
            if handler.name == "DefaultStreamHandler":
                handler.filters.insert(0, self)

    def filter(self, record: logging.LogRecord) -> bool:
        """Whether Snakemake's own handler is to print a message."""
        event, text = str(getattr(record, "event", "")), str(record.msg)
        self.has_begun |= "run_info" in event or text.startswith("Nothing to be done")
        if not self._brief:
            return True
        if event == "progress":
            self._show_progress(vars(record)["done"], vars(record)["total"])
        if event in ("job_info", "job_error"):
            ours = self._is_ours(vars(record)["rule_name"])
            if ours and event == "job_error":
                self._failed_logs += map(str, vars(record).get("log") or ())
            return not ours and bool(event == "job_error" or vars(record).get("output"))
        routine = event in _ROUTINE_EVENTS.split() or _ROUTINE_TEXTS.match(text)
        return not (routine or _JOB_PROGRAM in text)

    def _show_progress(self, done: int, total: int) -> None:
        now, share = time.monotonic(), done / total
        if now >= self._last_time + PAUSE and share >= self._last_share + 1 / PROGRESS_LINES:
            self._last_time, self._last_share = now, share
            say(f"thbcore: {done} of {total} jobs are done")

    def failures_of_steps(self) -> Iterator[str]:
        """Yield the last line in the log of each failed job of ours that is not about runs."""
        for log in map(Path, dict.fromkeys(self._failed_logs)):
            of_runs = log.parent.name in ("run", "verify", "batch")
            if log.is_relative_to(paths.RESULTS) and not of_runs and log.exists():
                *_, last = ["it was killed", *log.read_text(errors="replace").splitlines()]
                yield f"failure: {last.removeprefix('thbcore: error: ')} ({log})"


def summary(plan: Plan, runs: Iterable[str]) -> Iterator[str]:
    """Yield each distinct warning and failure of some runs, and then the verdict on them all."""
    status, outcomes, remarks = ResultStatus(plan), Counter[str](), dict[str, list[str]]()
    for run in runs:
        record = Provenance.read(f"verify/{run}") if status.verified(run) else None
        outcomes[record.outcome if record else "unfinished"] += 1
        texts = (
            record.remarks if record else [f"failure: {why_unfinished(run, status.solved(run))}"]
        )
        for text in dict.fromkeys(re.sub(r"in iterations? \d+( to \d+)?, ", "", t) for t in texts):
            remarks.setdefault(text, []).append(run)
    for text in sorted(remarks, key=lambda text: text.partition(":")[0])[:MOST_REMARKS]:
        first, *others = remarks[text]
        yield f"{text} ({first} and {len(others)} more)" if others else f"{text} ({first})"
    if len(remarks) > MOST_REMARKS:
        yield f"and {len(remarks) - MOST_REMARKS} more remarks, which the report lists"
    if outcomes:
        counts = ", ".join(f"{outcomes[name]} {name}" for name in OUTCOMES)
        yield f"of {counted(outcomes.total(), 'run')}: {counts}"
    if outcomes["unfinished"]:
        yield f"the logs of the jobs are in {Path(paths.RUN_LOG).parents[1]}"
