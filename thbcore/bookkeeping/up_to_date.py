"""Which results of a plan are up to date, judged from the results folder alone."""

from pathlib import Path

from thbcore.bookkeeping.provenance import Provenance
from thbcore.digest import code_digest
from thbcore.storage.reader import Run
from thbcore.study import paths
from thbcore.study.names import digest
from thbcore.study.planning import Plan
from thbcore.support.errors import InputError


def sound_run(run: str) -> Run:
    """The file of a run, read through to its end. InputError says what is wrong with it."""
    stored = Run(paths.RUN.format(run=run))
    for k in range(len(stored)):
        stored.record(k)
    stored.reference_record()
    return stored


class ResultStatus:
    """The folder at one moment. A step is "tables", "study/SLUG", "paper" or "report"."""

    def __init__(self, plan: Plan, refresh: bool = False) -> None:
        self.plan, self._refresh = plan, refresh
        self._receipts: dict[str, Provenance | None] = {}
        self._solved: dict[str, bool] = {}

    def _intact(self, step: str) -> Provenance | None:
        if step not in self._receipts:
            provenance = Provenance.read(step)
            self._receipts[step] = (
                provenance if provenance and provenance.intact(self._refresh) else None
            )
        return self._receipts[step]

    def solved(self, run: str) -> bool:
        """Whether a run's file is whole, and from this code."""
        if run not in self._solved:
            provenance = self._intact(f"verify/{run}")
            try:
                code = (provenance.origin if provenance else sound_run(run).software).get(
                    "numerics"
                )
            except InputError:
                code = None
            self._solved[run] = code == code_digest("numerics")
        return self._solved[run]

    def verified(self, run: str) -> bool:
        """Whether a run is solved, and has the verdicts of this code on this very file."""
        provenance = self._intact(f"verify/{run}")
        code = provenance.origin.get("verification") if provenance else None
        return code == code_digest("verification") and self.solved(run)

    def runs_of(self, step: str) -> list[str]:
        """The runs that a step shows."""
        return [] if step == "paper" else self.plan.runs(*step.split("/")[1:])

    def origin(self, step: str) -> dict[str, str]:
        """All that a step would be made from now."""
        kind, *slugs = step.split("/")
        if kind == "paper":
            return {"paper": code_digest("paper")}
        receipts = (self._intact(f"verify/{run}") for run in self.runs_of(step))
        return {
            "studies": self.plan.digest(*slugs),
            "runs": digest([provenance and provenance.checksums for provenance in receipts], 16),
            **{part: code_digest(part) for part in ["tables", "figures"][: 1 + (kind != "tables")]},
        }

    def parts(self) -> list[str]:
        """The steps that the report is made of."""
        return ["tables", "paper", *(f"study/{slug}" for slug in self.plan.names)]

    def current(self, step: str) -> bool:
        """Whether a step has nothing to do."""
        provenance = self._intact(step)
        return (
            provenance is not None
            and all(map(self.verified, self.runs_of(step)))
            and provenance.origin == self.origin(step)
            and (step != "report" or all(map(self.current, self.parts())))
        )


def outputs_of(step: str) -> list[str]:
    """The files or the folder that a step makes."""
    kind, _, slug = step.partition("/")
    return {
        "tables": [paths.SUMMARY, paths.ITERATIONS, paths.RESOURCES],
        "study": [paths.STUDY.format(study=slug)],
        "paper": [paths.PAPER],
        "report": [paths.REPORT],
    }[kind]


def record(step: str, origin: dict[str, str]) -> None:
    """Write the receipt of a step that has just been made."""
    outputs = outputs_of(step)
    if (folder := Path(outputs[0])).is_dir():
        index = [str(path) for path in folder.glob("contents.json")]
        Provenance.of(step, origin, index, folder.glob("[!.]*")).write()
    else:
        Provenance.of(step, origin, outputs).write()
