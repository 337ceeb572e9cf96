"""The package as a user gets it: from a wheel or a git URL, away from the checkout."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, snakemake, write_studies

pytestmark = pytest.mark.install


def output(*command, **options):
    return subprocess.check_output(list(map(str, command)), text=True, **options).strip()


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_init_and_a_study(tmp_path, source):
    python, folder = tmp_path / "an env" / "bin" / "python", tmp_path / "a study"
    output(sys.executable, "-m", "venv", tmp_path / "an env")
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        output(python, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, ROOT)
        package = next(tmp_path.glob("*.whl"))
    output(python, "-m", "pip", "install", "--no-deps", "--no-compile", package, cwd=tmp_path)
    site = Path(output(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))"))
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))  # the dependencies
    assert output(python, "-Bc", "import thbcore; print(thbcore.__path__[0])", cwd=tmp_path) == str(
        site / "thbcore"
    )

    # Root writes through permissions, so a file in its place is what makes the cache unwritable.
    (site / "thbcore" / "__pycache__").touch()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    output(python.with_name("thbcore"), "init", folder, cwd=tmp_path)
    assert (folder / "config" / "config.yaml").read_text() == (
        ROOT / "config" / "config.yaml"
    ).read_text()
    write_studies(
        folder, small={"problem": "sine", "marking": "uniform", "stop": {"max_levels": 4}}
    )
    outcome = snakemake(folder, python=python, env=environment)
    assert outcome.status == 0, outcome.err
    assert pd.read_csv(folder / "results" / "summary.csv").rate[0] == pytest.approx(1, abs=0.02)
    assert "Of 1 run: 1 held, 0 failed" in (folder / "results" / "report.html").read_text()
    assert list((tmp_path / "cache" / "thbcore").rglob("*.nbc"))
