"""`thbcore clean`: the results that no study names any more."""

import re
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from thbcore.inputs.text import read_text
from thbcore.inputs.values import at
from thbcore.study import paths
from thbcore.study.names import family_name
from thbcore.study.planning import Plan
from thbcore.support import limits
from thbcore.support.errors import InputError

# Only what bears a name that we gave is ours to remove.
_RUN = r"([a-z0-9_.-]+_d\d_p[\dx]+_m\w+_[a-z0-9.-]+_[0-9a-f]{10})"
_OF_A_RUN = (paths.RUN, paths.RUN + ".checkpoint", paths.CASE, paths.VERDICTS)
_LOGS = (paths.RUN_LOG, paths.VERIFY_LOG)
_RECORDS = (paths.SPARE, paths.FORECAST, paths.RECEIPT.format(step="verify/{run}"))
_STUDIES = re.compile(r"""^[\s{]*["']?studies["']?\s*:""", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Leftovers:
    """What can go, by the study files `configs`."""

    configs: list[Path]
    results: list[Path]
    records: list[Path]  # in the folder's own state

    def delete(self) -> None:
        """Remove them all. A link goes, and what it points to stays."""
        for path in (*self.results, *self.records):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)


def _study_files() -> list[Path]:
    """Several study files may share the results: those in config/, and any that a call has read."""
    files = [paths.CONFIG] * paths.CONFIG.exists()
    for path in sorted(paths.CONFIG.parent.rglob("*")):
        if path.suffix.lower() in (".yaml", ".yml", ".json") and path.is_file():
            with at(path):
                files += [path] * bool(_STUDIES.search(read_text(path, limits.CASE_BYTES)))
    for path in sorted(paths.PLANS.glob("*.json")):
        with suppress(ValueError, TypeError):
            files += filter(Path.exists, [Path(Plan.load(path).config)])
    if not files:
        raise InputError(f"{paths.CONFIG}: no such file; call this in a study folder")
    return list(dict.fromkeys(files))


def _seeds(plans: list[Plan]) -> set[str]:
    """The runs that a named run, which is not solved yet, will take its iterations from."""
    families = {
        family_name(plan.case(run))
        for plan in plans
        for run in plan.runs()
        if not Path(paths.RUN.format(run=run)).exists()
    }
    return {path.name for family in families for path in (paths.FAMILIES / family).glob("*")}


def _unnamed(forms: tuple[str, ...], pattern: str, named: set[str]) -> list[Path]:
    found = []
    for form in map(Path, forms):
        shape = pattern + re.escape(form.name.partition("}")[2])
        for path in sorted(form.parent.glob("*")):
            if (match := re.fullmatch(shape, path.name)) and match[1] not in named:
                found.append(path)
    return found


def leftovers() -> Leftovers:
    """Look through the results of the working folder. A study file that is wrong stops this."""
    configs = _study_files()
    plans = [Plan.read(config) for config in configs]
    runs = {run for plan in plans for run in plan.runs()} | _seeds(plans)
    slugs, slug = {slug for plan in plans for slug in plan.names}, r"([a-z0-9_-]+)"
    results = _unnamed(_OF_A_RUN + _LOGS, _RUN, runs) + _unnamed((paths.STUDY_LOG,), slug, slugs)
    results += [f for f in _unnamed((paths.STUDY,), slug, slugs) if (f / "contents.json").exists()]
    records = _unnamed(_RECORDS, _RUN, runs)
    records += _unnamed((paths.RECEIPT.format(step="study/{study}"),), slug, slugs)
    records += [path for path in paths.FAMILIES.glob("*/*") if path.name not in runs]
    return Leftovers(configs, results, records)
