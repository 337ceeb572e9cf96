"""`thbcore.study.plan`: the names that the study folders of the first release import.

That release's `thbcore init` copied its rules into each study folder. They also import
`thbcore.digest.code_digest`, and call `copied_jobs.py`, `thbcore run --resume-or-restart` and
`thbcore verify --record`.
"""

import sys
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from thbcore.adaptivity.cases.case import Case
from thbcore.digest import code_digest
from thbcore.legacy.copied_jobs import STAMP
from thbcore.runs.storage.reader import Run
from thbcore.studies import planning
from thbcore.studies.cluster import Resources, forecast, resources_for
from thbcore.studies.paths import CASE, CONFIG, RUN, RUN_LOG, STUDY, VERDICTS, VERIFY_LOG
from thbcore.support.errors import InputError
from thbcore.support.files import write_text
from thbcore.support.messages import or_exit, say

__all__ = [
    "CASE",
    "RUN",
    "RUN_LOG",
    "STAMP",
    "STUDY",
    "VERDICTS",
    "VERIFY_LOG",
    "prepare",
    "resources_of",
]


class OldPlan:
    """The plan of a study file, with the attributes that the copied rules expect."""

    def __init__(self, config: Path) -> None:
        self.config, self._plan = config, planning.current_plan(config)
        self.studies, self.runs, self.digest = self._plan.names, self._plan.runs, self._plan.digest

    @cached_property
    def cases(self) -> dict[str, Case]:
        """The case of each distinct run, by the run's name."""
        return {run: self._plan.case(run) for run in self.runs()}


def kept_digest(part: str) -> str:
    """`code_digest`, except that the digest of the numerics stays what it was in this folder.

    It is a parameter of the copied rule `run`, so Snakemake would delete all runs if it changed.
    """
    if part != "numerics":
        return code_digest(part)
    if not (note := Path("results/state/first_numerics.txt")).exists():
        digest = code_digest(part)
        for path in sorted(Path(RUN).parent.glob("*.h5"), key=lambda path: path.stat().st_mtime):
            with suppress(InputError):  # the newest sound run counts
                digest = Run(path).software.get("numerics", digest)
        write_text(note, digest)
    return note.read_text()


def prepare(configs: list[str], overrides: list[str]) -> OldPlan:
    """The plan of the study file that `--configfile` names, or of the default one.

    `configs` and `overrides` are Snakemake's `--configfile` and `--config` arguments. Bad input
    ends the process with a message.
    """
    say(
        "thbcore: this folder has its own copy of the rules, which gets no fixes; to take them "
        "from the package, delete Snakefile and workflow/, and run `thbcore init .`"
    )

    # The rules that call this have just imported `code_digest`, and have not used it yet.
    sys._getframe(1).f_globals["code_digest"] = kept_digest

    def read() -> OldPlan:
        if len(configs) > 1 or overrides:
            raise InputError("give the studies in one file, by --configfile; --config is not read")
        return OldPlan(Path(configs[0]) if configs else CONFIG)

    return or_exit(read)


def resources_of(case: Case, attempt: int = 1) -> Resources:
    """The resources to request for a case, with enough memory for both run and verification."""
    request = resources_for(forecast(case)).at(attempt)
    return replace(request, mem_mb=request.verify_mb)
