"""`thbcore clean`: finding and removing the results that no study names any more.

Editing a study file leaves the results of its former runs and studies on disk. They are recognised
by their file names, so that a user's own files among them stay.
"""

import json
import re
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from thbcore.runs.inputs.text import read_text
from thbcore.studies import paths
from thbcore.studies.bookkeeping.steps import Step
from thbcore.studies.bookkeeping.up_to_date import Provenance
from thbcore.studies.names import family_name, study_links
from thbcore.studies.planning import Plan
from thbcore.support import limits
from thbcore.support.errors import InputError, at

# This pattern matches the names that thbcore gives to runs, so that other files stay.
_RUN_NAME = r"([a-z0-9_.-]+_d\d_p[\dx]+_m\w+_[a-z0-9_.-]+_[0-9a-f]{10})"
# These are the path templates of a run's results, its logs, and its files in results/state/.
_RUN_RESULTS = (paths.RUN, paths.RUN + ".checkpoint", paths.CASE, paths.VERDICTS)
_RUN_LOGS = (paths.RUN_LOG, paths.VERIFY_LOG)
_RUN_RECORDS = (paths.SPARE, paths.FORECAST, paths.RECEIPT.format(step="verify/{run}"))
# A study file is recognised by its key `studies`.
_STUDIES_KEY = re.compile(r"""^[\s{]*["']?studies["']?\s*:""", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Leftovers:
    """The files and folders that none of the study files `configs` needs."""

    configs: list[Path]
    results: list[Path]
    records: list[Path]  # thbcore's own files on them, in results/state/

    def delete(self) -> None:
        """Remove the results and records. Of a symbolic link, only the link is removed."""
        for path in (*self.results, *self.records):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)


def _study_files() -> list[Path]:
    """The study files that share the results: those in config/, and any that Snakemake has read."""
    files = [paths.CONFIG] if paths.CONFIG.exists() else []
    for path in sorted(paths.CONFIG.parent.rglob("*")):
        if path.suffix.lower() in (".yaml", ".yml", ".json") and path.is_file():
            with at(path):
                if _STUDIES_KEY.search(read_text(path, limits.CASE_BYTES)):
                    files.append(path)
    for path in sorted(paths.PLANS.glob("*.json")):
        with suppress(ValueError, TypeError, KeyError):  # another version may have written it
            files += filter(Path.exists, [Path(json.loads(path.read_bytes())["config"])])
    if not files:
        raise InputError(f"{paths.CONFIG}: no such file; call this in a study folder")
    return list(dict.fromkeys(files))


def _reusable_runs(plans: list[Plan]) -> set[str]:
    """The stored runs from which a planned run that is not yet solved can take iterations.

    These are the runs of its family, which differ from it only in `stop`.
    """
    families = {
        family_name(plan.case(run))
        for plan in plans
        for run in plan.runs()
        if not Path(paths.RUN.format(run=run)).exists()
    }
    return {path.name for family in families for path in (paths.FAMILIES / family).glob("*")}


def _unwanted_paths(templates: tuple[str, ...], name_pattern: str, wanted: set[str]) -> list[Path]:
    """The existing paths that fit one of the templates, for a name that is not in `wanted`.

    A template has one placeholder, as in "results/runs/{run}.h5". `name_pattern` is a regular
    expression with one group, which matches what may stand in its place.
    """
    unwanted = []
    for template in map(Path, templates):
        file_pattern = name_pattern + re.escape(template.name.partition("}")[2])
        for path in sorted(template.parent.glob("*")):
            if (match := re.fullmatch(file_pattern, path.name)) and match[1] not in wanted:
                unwanted.append(path)
    return unwanted


def leftovers() -> Leftovers:
    """The results in the working folder that no study names.

    An invalid study file raises InputError, since it is then unknown which results are wanted.
    """
    configs = _study_files()
    plans = [Plan.read(config) for config in configs]
    runs = {run for plan in plans for run in plan.runs()} | _reusable_runs(plans)
    slugs, slug_pattern = {slug for plan in plans for slug in plan.names}, r"([a-z0-9_-]+)"
    results = _unwanted_paths(_RUN_RESULTS + _RUN_LOGS, _RUN_NAME, runs)
    results += _unwanted_paths((paths.STUDY_LOG,), slug_pattern, slugs)
    links = {link for plan in plans for link in study_links(plan.names)}
    folders = _unwanted_paths((paths.STUDY,), r"([\w-]+)", slugs | links)
    results += [folder for folder in folders if (folder / "contents.json").exists()]
    records = _unwanted_paths(_RUN_RECORDS, _RUN_NAME, runs)
    records += _unwanted_paths((paths.RECEIPT.format(step="study/{study}"),), slug_pattern, slugs)
    records += [path for path in paths.FAMILIES.glob("*/*") if path.name not in runs]
    verified = filter(None, (Provenance.read(Step("verify", run)) for run in runs))
    records += _unwanted_paths((paths.BATCH,), r"(\w+)", {record.batch for record in verified})
    return Leftovers(configs, results, records)
