"""The time of whole studies: `snakemake --cores 2` in a new folder, mostly with warm kernels."""

import json
import os
import resource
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


def _times(
    folder: Path, study: dict[str, object] | None, source: Path | None = None
) -> tuple[float, float]:
    """The wall time and the processor time of a study, with another package if `source` has one.

    Without a study, they are those of the shipped ones, with the first compilation.
    """
    place, environment = Path(mkdtemp(dir=folder)), dict(os.environ)
    if source:
        environment["PYTHONPATH"] = str(source)

    def call(*arguments: str) -> None:
        command = [sys.executable, "-m", *arguments]
        subprocess.run(command, cwd=place, env=environment, check=True, capture_output=True)

    call("thbcore", "init", ".")
    if study:
        (place / "config" / "config.yaml").write_text(json.dumps({"studies": {"s": study}}))
    else:
        environment |= {"NUMBA_CACHE_DIR": str(place / "cold"), "THBCORE_THREADS": "2"}
    start, before = perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    call("snakemake", "--cores", "2")
    return perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def studies(folder: Path) -> Table:
    yield ["study", "seconds", "processor seconds", f"÷ {EARLIER}"]
    sources = [None, *filter(None, [extracted(folder, EARLIER)])]
    for source in sources:
        _times(folder, {"problem": "lshape", "stop": {"max_iterations": 2}}, source)  # compiles
    for name, study in STUDIES.items():
        ours, *earlier = (_times(folder, study, source) for source in sources)
        yield [name, *ours, ours[1] / earlier[0][1] if earlier else ""]
    yield ["the shipped studies, compiling first", *_times(folder, None), ""]
