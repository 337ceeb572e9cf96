"""Explaining why a job left no result, for the report.

A job that fails by itself says why in its own log. One that is killed cannot, so the cause is
looked for in the log that Slurm keeps of it.
"""

import re
from pathlib import Path

from thbcore.studies import paths

_SLURM_LOGS = ".snakemake/slurm_logs/rule_*{rule}/{run}/*.log"
# Each pattern of Slurm's error messages, in lower case, has the explanation that the user gets.
_KILL_REASONS = {
    r"oom[-_ ]kill|out of memory|exceeded .*memory limit": "it was killed for lack of memory",
    r"due to time limit": "it was killed at its time limit",
    r"due to preemption": "it was killed to make room for another job",
    r"due to node failure": "it was killed by the failure of its node",
    r"\*\*\* .* cancelled at": "it was killed: its job was cancelled",
}
_TAIL_BYTES = 2**16  # how much is read from the end of a log
# A job may write to its own log this long after Slurm's last entry on it. If its log is newer
# still, Slurm's log is about an earlier attempt.
_SLACK_SECONDS = 120


def _tail(log: Path) -> str:
    """The text at the end of a log file."""
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _TAIL_BYTES, 0))
        return file.read().decode(errors="replace")


def _slurm_kill_reason(rule: str, run: str, log: Path) -> str | None:
    """Why Slurm killed the latest attempt at a job whose own log is `log`; None if it did not."""
    if batch := re.search(r"^in batch (\w+)$", _tail(log) if log.exists() else "", re.MULTILINE):
        rule, run = "batch", batch[1]
    attempts = Path().glob(_SLURM_LOGS.format(rule=rule, run=run))
    last = max(attempts, key=lambda path: path.stat().st_mtime, default=None)
    written = log.stat().st_mtime if log.exists() else 0
    if last is None or written > last.stat().st_mtime + _SLACK_SECONDS:
        return None
    errors = "\n".join(re.findall(r"error: .*", _tail(last).lower()))
    return next((why for pattern, why in _KILL_REASONS.items() if re.search(pattern, errors)), None)


def log_of(rule: str, run: str) -> Path:
    """The path of the log that the rule "run" or "verify" writes for a run."""
    return Path((paths.RUN_LOG if rule == "run" else paths.VERIFY_LOG).format(run=run))


def why_failed(rule: str, run: str) -> str:
    """A sentence that says why the last attempt of the rule "run" or "verify" left no result."""
    log = log_of(rule, run)
    text = _tail(log) if log.exists() else ""
    lines = text.splitlines()
    if lines and (lines[-1].startswith("thbcore: error:") or "Traceback (most recent" in text):
        return lines[-1].removeprefix("thbcore: error: ")[:300]
    # A run ends by printing its path, and a verification by printing its table of statements.
    if re.search(r"^(results/runs/|statement  )", text, re.MULTILINE):
        return "it came to its end, but its file is gone; the next call makes up for that"
    why = _slurm_kill_reason(rule, run, log)
    if why is None and not log.exists():
        return "it has not run"
    iterations = re.findall(r"^iteration +(\d+) .* dofs +(\d+)", text, re.MULTILINE)
    progress = ", after iteration {} with {} unknowns".format(*iterations[-1]) if iterations else ""
    if why is None:
        return f"it was killed{progress}; no cause is on record, and the usual one is memory"
    return why + progress


def why_unfinished(run: str, is_solved: bool) -> str:
    """A sentence that says why a run is not verified."""
    if Path((paths.VERDICTS if is_solved else paths.RUN).format(run=run)).exists():
        return "its file is cut off, damaged or changed; the next call makes up for that"
    if is_solved:
        return f"solved, but not verified: {why_failed('verify', run)}"
    return why_failed("run", run)
