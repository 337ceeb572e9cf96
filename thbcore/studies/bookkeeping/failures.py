"""Recording how the jobs of a call have ended, and explaining why one left no result.

A job records that it has begun, and its error if it has one. The shell around it adds the exit
status, by `python -m thbcore.studies.bookkeeping.failures LOG STATUS`. What a cluster answers to
Snakemake is added by the logger plugin, and why Slurm has killed a job is read from Slurm's log.
The next call clears all these records.
"""

import json
import re
import signal
import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from os.path import getmtime
from pathlib import Path

from thbcore.studies import paths
from thbcore.studies.bookkeeping.steps import Step
from thbcore.support.files import write_text

# Each pattern of Slurm's error messages, in lower case, has the explanation that the user gets.
_KILL_REASONS = {
    r"oom[-_ ]kill|out of memory|exceeded .*memory limit": "it was killed for lack of memory",
    r"due to time limit": "it was killed at its time limit",
    r"due to preemption": "it was killed to make room for another job",
    r"due to node failure": "it was killed by the failure of its node",
    r"\*\*\* .* cancelled at": "it was killed: its job was cancelled",
}
# A shell reports a process that a signal has ended by the status 128 + the signal's number.
_SIGNALS = {128 + number: number.name for number in signal.Signals}


def _record_path(log: Path, ending: str) -> Path:
    return (paths.ATTEMPTS / log.relative_to(paths.LOGS)).with_suffix(ending)


@dataclass(frozen=True)
class Attempt:
    """The last attempt at a step, which is known by the path of its log."""

    log: str
    error: str = ""
    status: int | None = None  # the exit status, once that is known

    @classmethod
    def read(cls, log: Path) -> "Attempt | None":
        """The attempt that writes to a log; None if this call has not begun one."""
        with suppress(OSError, ValueError, TypeError):
            return cls(**json.loads(_record_path(log, ".json").read_bytes()))
        return None

    @classmethod
    def all(cls) -> list["Attempt"]:
        """The attempts of this call."""
        files = sorted(paths.ATTEMPTS.rglob("*.json"))
        return [cls(**json.loads(file.read_bytes())) for file in files]

    def write(self) -> None:
        """Store the record."""
        write_text(_record_path(Path(self.log), ".json"), json.dumps(vars(self)))

    def cause(self, progress: str = "") -> str:
        """Why the attempt has failed. `progress` says how far it got, for one that was cut off."""
        if self.error:
            return self.error
        answer = _answer(Path(self.log))
        if self.status is None:
            return f"it was killed{progress}; {answer or 'no cause is on record'}"
        if self.status not in _SIGNALS:
            return f"it ended with the exit status {self.status}{progress}"
        name = _SIGNALS[self.status]
        hint = answer or ("the usual cause of that is memory" if name == "SIGKILL" else "")
        text = f"it was killed{progress}, by {name} (exit status {self.status})"
        return f"{text}; {hint}" if hint else text


def record_answer(log: Path, message: str) -> str:
    """Keep and return what the executor says of a failed job, without the command it quotes."""
    answer = " ".join(message.split("sbatch call:")[0].split())[:400]
    write_text(_record_path(log, ".txt"), answer)
    return answer


def _answer(log: Path) -> str:
    """What the executor has said of the job that writes to a log, if anything."""
    path = _record_path(log, ".txt")
    return path.read_text(encoding="utf-8") if path.exists() else ""


def _slurms_reason(job: Step) -> str:
    """Why Slurm has killed the last attempt of this call at a job, if it did."""
    note = paths.SLURM_LOGS
    given, begun = (note.read_text("utf-8"), getmtime(note)) if note.exists() else ("", 0)
    logs = list(Path(given or ".snakemake/slurm_logs").glob(f"rule_*{job}/*.log"))
    logs = [log for log in logs if getmtime(log) >= begun]
    text = max(logs, key=getmtime).read_text(errors="replace").lower() if logs else ""
    errors = "\n".join(re.findall(r"error: .*", text))
    return next((why for pattern, why in _KILL_REASONS.items() if re.search(pattern, errors)), "")


def _progress(run: str) -> str:
    """How far the checkpoint of a run has got, as the end of a sentence."""
    from thbcore.runs.checkpoint import Checkpoint

    if not (rows := Checkpoint(Path(paths.RUN.format(run=run))).rows()):
        return ""
    return ", after iteration {iteration:.0f} with {dofs:.0f} unknowns".format_map(rows[-1])


def _batches_of(run: str) -> list[Step]:
    """The batch of this call that holds a run, if there is one."""
    lists = Path(paths.BATCH_RUNS).parent.glob("*.json")
    return [Step("batch", file.stem) for file in lists if run in json.loads(file.read_bytes())]


def why_unfinished(run: str, is_solved: bool) -> str:
    """A sentence that says why a run is not verified."""
    if (solving := Attempt.read(Step("run", run).log)) and solving.error:
        return solving.error
    step = Step("verify" if is_solved else "run", run)
    start, progress = ("solved, but not verified: ", "") if is_solved else ("", _progress(run))
    own = Attempt.read(step.log)
    has_ended = own is not None and own.status is not None
    # A step that was cut off or has never begun shares the fate of its batch, if it has one.
    for job in [step] if has_ended else [*_batches_of(run), step]:
        if (attempt := Attempt.read(job.log)) and attempt.status == 0:
            continue
        if (reason := _slurms_reason(job)) and not (attempt and attempt.error):
            return start + reason + progress
        if cause := attempt.cause(progress) if attempt else _answer(job.log):
            return start + cause
    if Path(step.outputs[0]).exists():
        return "its file is cut off, damaged or changed; the next call makes up for that"
    if own:
        return f"{start}it came to its end, but its file is gone; the next call makes up for that"
    return f"{start}it has not run; if its job was refused, Snakemake's log says why"


if __name__ == "__main__":
    log, status = sys.argv[1], int(sys.argv[2])
    replace(Attempt.read(Path(log)) or Attempt(log), status=status).write()
    sys.exit(status)
