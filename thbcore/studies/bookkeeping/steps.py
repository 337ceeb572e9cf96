"""The steps of the workflow, and the files that belong to each."""

from pathlib import Path
from typing import NamedTuple

from thbcore.studies import paths

_OUTPUTS = {
    "run": [paths.RUN],
    "verify": [paths.VERDICTS],
    "batch": [paths.BATCH],
    "tables": [paths.SUMMARY, paths.ITERATIONS, paths.RESOURCES],
    "study": [paths.STUDY],
    "paper": [paths.PAPER],
    "report": [paths.REPORT],
}


class Step(NamedTuple):
    """The work of one job, such as `Step("verify", run)` or `Step("tables")`."""

    kind: str  # the name of its rule
    name: str = ""  # of its run, batch, study or figure, if the rule has many jobs

    def __str__(self) -> str:
        return f"{self.kind}/{self.name}" if self.name else self.kind

    @property
    def log(self) -> Path:
        """The file with the messages of its last attempt."""
        return paths.LOGS / f"{self}.log"

    @property
    def receipt(self) -> Path:
        """The file of its provenance record."""
        return Path(paths.RECEIPT.format(step=self))

    @property
    def outputs(self) -> list[str]:
        """The files, or the folder, that it makes."""
        names = dict.fromkeys(("run", "batch", "study"), self.name)
        return [template.format_map(names) for template in _OUTPUTS[self.kind]]

    @property
    def targets(self) -> list[str]:
        """The files by which Snakemake knows it. A folder of figures is known by its record."""
        return [str(self.receipt)] if self.kind in ("study", "paper") else self.outputs
