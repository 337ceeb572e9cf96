"""Why a job left no result, from its own log and from Slurm's."""

import re
from pathlib import Path

from thbcore.study import paths

_SLURM_LOGS = ".snakemake/slurm_logs/rule_{rule}/{run}"
_KILLS = {
    r"oom[-_ ]kill|out of memory|exceeded .*memory limit": "it was killed for lack of memory",
    r"due to time limit": "it was killed at its time limit",
    r"due to preemption": "it was killed to make room for another job",
    r"due to node failure": "it was killed by the failure of its node",
    r"\*\*\* .* cancelled at": "it was killed: its job was cancelled",
}
_KEPT_BYTES = 2**16
_SLACK = 120  # seconds by which a job may outlive Slurm's word on it


def _end(log: Path) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _KEPT_BYTES, 0))
        return file.read().decode(errors="replace")


def _slurms_word(rule: str, run: str, log: Path) -> str | None:
    attempts = Path(_SLURM_LOGS.format(rule=rule, run=run)).glob("*.log")
    last = max(attempts, key=lambda path: path.stat().st_mtime, default=None)
    if last is None or (log.exists() and log.stat().st_mtime > last.stat().st_mtime + _SLACK):
        return None
    errors = "\n".join(re.findall(r"error: .*", _end(last).lower()))
    return next((why for sign, why in _KILLS.items() if re.search(sign, errors)), None)


def log_of(rule: str, run: str) -> Path:
    """The log of the rule "run" or "verify"."""
    return Path((paths.RUN_LOG if rule == "run" else paths.VERIFY_LOG).format(run=run))


def why_failed(rule: str, run: str) -> str:
    """A sentence on the last attempt of the rule "run" or "verify"."""
    log = log_of(rule, run)
    text = _end(log) if log.exists() else ""
    lines = text.splitlines()
    if lines and (lines[-1].startswith("thbcore: error:") or "Traceback (most recent" in text):
        return lines[-1].removeprefix("thbcore: error: ")[:300]
    if re.search(r"^(results/runs/|statement  )", text, re.MULTILINE):
        return "it came to its end, but its file is gone; the next call makes up for that"
    why = _slurms_word(rule, run, log)
    if why is None and not log.exists():
        return "it has not run"
    done = re.findall(r"^iteration +(\d+) .* dofs +(\d+)", text, re.MULTILINE)
    progress = ", after iteration {} with {} unknowns".format(*done[-1]) if done else ""
    if why is None:
        return f"it was killed{progress}; no cause is on record, and the usual one is memory"
    return why + progress
