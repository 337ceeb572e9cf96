"""What a call of Snakemake prints at its end: the warnings, the failures and the verdict."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

from thbcore.runs.verification.outcome import OUTCOMES
from thbcore.studies import paths
from thbcore.studies.bookkeeping.failures import Attempt, why_unfinished
from thbcore.studies.bookkeeping.steps import Step
from thbcore.studies.bookkeeping.up_to_date import ResultStatus
from thbcore.studies.planning import Plan
from thbcore.support.messages import counted, say

MOST_REMARKS = 20


def _lines(status: ResultStatus, runs: Collection[str]) -> Iterator[str]:
    """Yield each distinct warning and failure of some runs, and then the verdict on them all."""
    failed = [attempt for attempt in Attempt.all() if attempt.status]
    for attempt in failed:
        log = Path(attempt.log)  # the failures of these runs and their batches are told below
        passes_on = log == Step("report").log and not attempt.error and len(failed) > 1
        if not passes_on and log.stem not in runs and log.parent.name != "batch":
            yield f"failure: {attempt.cause()} ({attempt.log})"
    outcomes, remarks = Counter[str](), dict[str, list[str]]()
    for run in runs:
        record = status.record_of(Step("verify", run)) if status.verified(run) else None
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
        yield f"the logs of the jobs are in {paths.LOGS}"


def show_verdict(plan: Plan, runs: Collection[str], is_salvaged: bool) -> None:
    """Print how a call has gone, unless Snakemake has ended it before any job was tried."""
    status = ResultStatus(plan)
    if is_salvaged or paths.ATTEMPTS.exists() or all(map(status.verified, runs)):
        for line in _lines(status, runs):
            say(f"thbcore: {line}")
        # After a failure there is a report of what did finish, which has no provenance record.
        if Path(paths.REPORT).exists() and (is_salvaged or status.current(Step("report"))):
            say(f"thbcore: the report is {paths.REPORT}")
