"""Deciding which results of a plan are up to date, from the results folder alone.

Each run is solved and then verified. The *steps* that follow are "tables", "study/SLUG" (one
study's figures and tables), "paper" (the figures that explain the method) and "report". A step's
*origin* is the digests of the code and the data that it is made from. The step is up to date if its
provenance record has the present origin, and its files are unchanged.
"""

from pathlib import Path

from thbcore.digest import code_digest
from thbcore.runs.storage.reader import Run
from thbcore.studies import paths
from thbcore.studies.bookkeeping.provenance import Provenance
from thbcore.studies.names import digest
from thbcore.studies.planning import Plan
from thbcore.support.errors import InputError


def sound_run(run: str) -> Run:
    """Open a run's file and read all of it, so that any damage raises InputError."""
    stored = Run(paths.RUN.format(run=run))
    for k in range(len(stored)):
        stored.record(k)
    stored.reference_record()
    return stored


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
        self._records: dict[str, Provenance | None] = {}
        self._digests: dict[str, str | None] = {}

    def _intact_record(self, step: str) -> Provenance | None:
        """The provenance record of a step; None if it is missing or its files have changed."""
        if step not in self._records:
            provenance = Provenance.read(step)
            self._records[step] = (
                provenance if provenance and provenance.intact(self._refresh) else None
            )
        return self._records[step]

    def _numerics(self, run: str) -> str | None:
        """The digest of the code that computed a run; None if its file is missing or damaged."""
        if run not in self._digests:
            provenance = self._intact_record(f"verify/{run}")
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
        provenance = self._intact_record(f"verify/{run}")
        return bool(provenance and provenance.origin.get("verification") == verifying_code())

    def verified(self, run: str) -> bool:
        """Whether a run is solved and judged."""
        return self.is_judged(run) and self.solved(run)

    def runs_of(self, step: str) -> list[str]:
        """The names of the runs whose results a step uses."""
        return [] if step == "paper" else self.plan.runs(*step.split("/")[1:])

    def origin(self, step: str) -> dict[str, str]:
        """The digests of the studies, runs and code that a step would be made from now."""
        kind, *slugs = step.split("/")
        if kind == "paper":
            return {"paper": code_digest("paper")}
        parts = ["tables"] if kind == "tables" else ["tables", "figures"]
        run_records = (self._intact_record(f"verify/{run}") for run in self.runs_of(step))
        return {
            "studies": self.plan.digest(*slugs),
            "runs": digest([provenance and provenance.checksums for provenance in run_records], 16),
            **{part: code_digest(part) for part in parts},
        }

    def parts(self) -> list[str]:
        """The steps that must be made before the report."""
        return ["tables", "paper", *(f"study/{slug}" for slug in self.plan.names)]

    def current(self, step: str) -> bool:
        """Whether a step is up to date, along with all the runs and steps that it uses."""
        provenance = self._intact_record(step)
        return (
            provenance is not None
            and all(map(self.verified, self.runs_of(step)))
            and provenance.origin == self.origin(step)
            and (step != "report" or all(map(self.current, self.parts())))
        )


def outputs_of(step: str) -> list[str]:
    """The paths of the files, or of the folder, that a step makes."""
    kind, _, slug = step.partition("/")
    return {
        "tables": [paths.SUMMARY, paths.ITERATIONS, paths.RESOURCES],
        "study": [paths.STUDY.format(study=slug)],
        "paper": [paths.PAPER],
        "report": [paths.REPORT],
    }[kind]


def targets_of(step: str) -> list[str]:
    """The outputs of a step's rule.

    For a folder of figures, whose names are not known beforehand, that is the provenance record.
    """
    is_folder = step.partition("/")[0] in ("study", "paper")
    return [paths.RECEIPT.format(step=step)] if is_folder else outputs_of(step)


def record(step: str, origin: dict[str, str]) -> None:
    """Write the provenance record of a step that has just been made from `origin`.

    In a folder of figures, only contents.json gets a checksum, so that users may edit the rest.
    """
    outputs = outputs_of(step)
    if (folder := Path(outputs[0])).is_dir():
        index = [str(path) for path in folder.glob("contents.json")]
        Provenance.of(step, origin, index, folder.glob("[!.]*")).write()
    else:
        Provenance.of(step, origin, outputs).write()
