"""The time of whole studies: `snakemake --cores 2` in a new folder, mostly with warm kernels."""

import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import mkdtemp
from time import perf_counter

from baseline import extracted
from timing import Table

EARLIER = "6e3512d"  # the second release
SMALL = {
    "problem": ["peak", "corner", "lshape"],
    "degree": [2, 3],
    "m": [2, 3],
    "theta": [0.5, 0.8],
}
LARGE = {"problem": ["edge", "lshape"], "degree": [2, 3]}
STUDIES = {
    "24 runs to 1,000 unknowns": {"grid": SMALL, "stop": {"max_dofs": 1000}},
    "4 runs to 50,000 unknowns": {"grid": LARGE, "theta": 0.7, "stop": {"max_dofs": 50_000}},
}
TINY: dict[str, object] = {"problem": "lshape", "stop": {"max_iterations": 2}}
SNAKEMAKE = "snakemake", "--cores", "2"
GRID_SIZES = (60, 600, 3000)


def _call(place: Path, *arguments: str, **environment: str) -> tuple[float, float]:
    """The wall time and the processor time of a module's command, with all its jobs."""
    start, before = perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-m", *arguments]
    subprocess.run(
        command, cwd=place, env=os.environ | environment, check=True, capture_output=True
    )
    return perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _new_folder(folder: Path, study: dict[str, object] | None = None, **environment: str) -> Path:
    """A new study folder. It has the shipped studies, or else a given one."""
    place = Path(mkdtemp(dir=folder))
    _call(place, "thbcore", "init", ".", **environment)
    if study:
        (place / "config" / "config.yaml").write_text(json.dumps({"studies": {"s": study}}))
    return place


def _times(folder: Path, study: dict[str, object], **environment: str) -> tuple[float, float]:
    """The wall time and the processor time of a study in a new folder."""
    return _call(_new_folder(folder, study, **environment), *SNAKEMAKE, **environment)


def studies(folder: Path) -> Table:
    yield ["study", "seconds", "processor seconds", f"÷ {EARLIER}"]
    source = extracted(folder, EARLIER)
    versions = [{}, {"PYTHONPATH": str(source)}] if source else [{}]
    for environment in versions:
        _times(folder, TINY, **environment)  # compiles
    for name, study in STUDIES.items():
        ours, *earlier = (_times(folder, study, **environment) for environment in versions)
        yield [name, *ours, ours[1] / earlier[0][1] if earlier else ""]
    cache = {"NUMBA_CACHE_DIR": mkdtemp(dir=folder), "THBCORE_THREADS": "2"}
    for name, file in (
        ("the first study, compiling first", "config.yaml"),
        ("the first study", "config.yaml"),
        ("the larger studies", "full.yaml"),
    ):
        options = "--config", f"studies=config/{file}"
        yield [name, *_call(_new_folder(folder), *SNAKEMAKE, *options, **cache), ""]


def grid_of(runs: int) -> dict[str, object]:
    """A study of two iterations over three problems and four degrees, and enough values of θ."""
    theta = [round(12 * n / runs, 6) for n in range(1, runs // 12 + 1)]
    grid = {"problem": ["peak", "corner", "lshape"], "degree": [2, 3, 4, 5], "theta": theta}
    return {"grid": grid, "stop": {"max_iterations": 2}}


def grids(folder: Path) -> Table:
    """Processor seconds. A second call makes all but the runs again, and solving is the rest."""
    yield ["runs", "solving and verifying", "tables, figures and page", "those per 100 runs"]
    _times(folder, TINY)  # compiles
    for runs in GRID_SIZES:
        place = _new_folder(folder, grid_of(runs))
        _, whole = _call(place, *SNAKEMAKE)
        for name in ("studies", "paper"):
            shutil.rmtree(place / "results" / name)
        for name in ("summary.csv", "report.html"):
            (place / "results" / name).unlink()
        _, outputs = _call(place, *SNAKEMAKE)
        yield [runs, whole - outputs, outputs, 100 * outputs / runs]
