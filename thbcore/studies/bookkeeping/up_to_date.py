"""Deciding which results of a plan are up to date, from the results folder alone.

Each run is solved and then verified. The steps that follow make the tables, each study's figures,
the figures that explain the method, and the report. A step's *origin* is the digests of the code
and the data that it is made from. The step is up to date if its provenance record has the present
origin, and its files are unchanged. The records lie beside the results, and judge a file by its
content and not by its time, so they hold in a copy of the folder.
"""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from thbcore.digest import code_digest
from thbcore.runs.storage.reader import Run
from thbcore.studies import paths
from thbcore.studies.bookkeeping.steps import Step
from thbcore.studies.names import digest
from thbcore.studies.planning import Plan
from thbcore.support.errors import InputError
from thbcore.support.files import checksum, write_text


def _stamp(name: str) -> list[int]:
    """A file's size in bytes and its modification time in nanoseconds."""
    status = os.stat(name)
    return [status.st_size, status.st_mtime_ns]


@dataclass(frozen=True)
class Provenance:
    """The record that a finished step of the workflow leaves."""

    step: str
    origin: dict[str, str]  # digests of the code and the data that the step was made from
    checksums: dict[str, str]  # of the step's files, by path
    stamps: dict[str, list[int]]  # a file that still has this size and time is not read again
    others: list[str]  # files that need only exist, so that users may edit them
    outcome: str = ""  # of a verified run, such as "held"
    remarks: list[str] = field(default_factory=list)  # its warnings and failed statements
    batch: str = ""  # the batch that has verified it, if any
    parts: list[str] = field(default_factory=list)  # the other steps that the page's job has made

    @classmethod
    def of(
        cls, step: Step, origin: dict[str, str], files: list[str], others: Iterable[Path] = ()
    ) -> "Provenance":
        """A new record, with the checksums that `files` have now. `others` need only exist."""
        stamps = {name: _stamp(name) for name in files}
        checksums = {name: checksum(Path(name)) for name in files}
        return cls(str(step), origin, checksums, stamps, sorted(map(str, others)))

    @classmethod
    def read(cls, step: Step) -> "Provenance | None":
        """The stored record of a step; None if it is missing or unreadable."""
        with suppress(OSError, ValueError, TypeError):
            return cls(**json.loads(step.receipt.read_bytes()))
        return None

    def write(self) -> None:
        """Store the record. A step does this last, since the record marks it as done."""
        write_text(Path(paths.RECEIPT.format(step=self.step)), json.dumps(vars(self)))

    def intact(self, refresh: bool = False) -> bool:
        """Whether all the step's files exist, and those with a checksum are unchanged.

        With `refresh`, new modification times of unchanged files are stored, so that the files of a
        copied folder are read only once.
        """
        try:
            stamps = {name: _stamp(name) for name in self.checksums}
            touched = [name for name in stamps if stamps[name] != self.stamps[name]]
            if any(checksum(Path(name)) != self.checksums[name] for name in touched):
                return False
        except OSError:
            return False
        if touched and refresh:
            replace(self, stamps=stamps).write()
        return all(map(os.path.exists, self.others))


def sound_run(run: str) -> Run:
    """Open a run's file and read all of it, so that any damage raises InputError."""
    stored = Run(paths.RUN.format(run=run))
    for k in range(len(stored)):
        stored.record(k)
    stored.reference_record()
    return stored


def keep_spare(run: str) -> None:
    """Give a finished run's file a second name, from which its iterations can be restored.

    When Snakemake is interrupted, it deletes the outputs of the jobs that it has not seen end.
    """
    spare = Path(paths.SPARE.format(run=run))
    with suppress(OSError):  # not every file system has hard links
        spare.parent.mkdir(exist_ok=True)
        spare.unlink(missing_ok=True)
        spare.hardlink_to(paths.RUN.format(run=run))


def verifying_code() -> str:
    """The digests of the code that a run's verdicts depend on."""
    return f"{code_digest('verification')} {code_digest('numerics')}"


class ResultStatus:
    """Which runs and steps of a plan are up to date.

    What is read from disk is cached, so an instance describes the folder at one moment. `refresh`
    lets it store the new modification times of unchanged files in the provenance records.
    """

    def __init__(self, plan: Plan, refresh: bool = False) -> None:
        self.plan, self._refresh = plan, refresh
        self._records: dict[Step, Provenance | None] = {}
        self._digests: dict[str, str | None] = {}

    def record_of(self, step: Step) -> Provenance | None:
        """The provenance record of a step; None if it is missing or its files have changed."""
        if step not in self._records:
            provenance = Provenance.read(step)
            is_intact = provenance and provenance.intact(self._refresh)
            self._records[step] = provenance if is_intact else None
        return self._records[step]

    def _numerics(self, run: str) -> str | None:
        """The digest of the code that computed a run; None if its file is missing or damaged."""
        if run not in self._digests:
            provenance = self.record_of(Step("verify", run))
            try:
                origin = provenance.origin if provenance else sound_run(run).software
                self._digests[run] = origin.get("numerics", "")
            except InputError:
                self._digests[run] = None
        return self._digests[run]

    def is_older(self, run: str) -> bool:
        """Whether a run's file is sound, but other numerical code has computed it."""
        return self._numerics(run) not in (None, code_digest("numerics"))

    def solved(self, run: str) -> bool:
        """Whether a run's file is sound, and either of the present code or one to be judged.

        The verification judges an older run, unless that has used code of the user's.
        """
        if self.is_older(run):
            return not self.plan.case(run).methods
        return self._numerics(run) is not None

    def is_judged(self, run: str) -> bool:
        """Whether the present code has verified this very file of a run."""
        provenance = self.record_of(Step("verify", run))
        return bool(provenance and provenance.origin.get("verification") == verifying_code())

    def verified(self, run: str) -> bool:
        """Whether a run is solved and judged."""
        return self.is_judged(run) and self.solved(run)

    def runs_of(self, step: Step) -> list[str]:
        """The names of the runs whose results a step uses."""
        if step.kind == "verify":
            return [step.name]
        return [] if step.kind == "paper" else self.plan.runs(*filter(None, [step.name]))

    def origin(self, step: Step) -> dict[str, str]:
        """The digests of the studies, runs and code that a step would be made from now."""
        if step.kind == "paper":
            return {"paper": code_digest("paper")}
        parts = ["tables"] if step.kind == "tables" else ["tables", "figures"]
        run_records = (self.record_of(Step("verify", run)) for run in self.runs_of(step))
        return {
            "studies": self.plan.digest(*filter(None, [step.name])),
            "runs": digest([provenance and provenance.checksums for provenance in run_records], 16),
            **{part: code_digest(part) for part in parts},
        }

    def parts(self) -> list[Step]:
        """The steps that must be made before the report."""
        return [Step("tables"), Step("paper"), *(Step("study", slug) for slug in self.plan.names)]

    def current(self, step: Step) -> bool:
        """Whether a step is up to date, along with all the runs and steps that it uses."""
        if step.kind in ("run", "verify"):
            return self.solved(step.name) if step.kind == "run" else self.verified(step.name)
        provenance = self.record_of(step)
        return (
            provenance is not None
            and all(map(self.verified, self.runs_of(step)))
            and provenance.origin == self.origin(step)
            and (step.kind != "report" or all(map(self.current, self.parts())))
        )


def record(step: Step, origin: dict[str, str]) -> None:
    """Write the provenance record of a step that has just been made from `origin`.

    In a folder of figures, only contents.json gets a checksum, so that users may edit the rest.
    """
    if (folder := Path(step.outputs[0])).is_dir():
        index = [str(path) for path in folder.glob("contents.json")]
        Provenance.of(step, origin, index, folder.glob("[!.]*")).write()
    else:
        Provenance.of(step, origin, step.outputs).write()
