"""A study runs in the conda environment, with the oldest libraries, and with the newest ones.

Each environment is made by micromamba, from conda-forge and pip's index. The oldest include the
lowest Snakemake that is allowed, and the newest the latest Snakemake and Python.
"""

import re
import shutil
import subprocess
import tomllib

import pandas as pd
import pytest
from support import ROOT, snakemake, write_studies

pytestmark = pytest.mark.environments

NEWEST_PYTHON = "3.14"  # for which all dependencies have wheels
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
LOWEST = [re.sub(",.*", "", entry).replace(">=", "==") for entry in PROJECT["dependencies"]]


@pytest.mark.parametrize(
    ("conda", "pip"),
    [
        (["--file", "environment.yml"], ["--no-deps"]),
        (["python=3.11", "pip"], LOWEST),
        ([f"python={NEWEST_PYTHON}", "pip"], []),
    ],
    ids=["environment.yml", "lowest", "newest"],
)
def test_a_study(tmp_path, conda, pip):
    if not shutil.which("micromamba"):
        pytest.fail("install micromamba")
    shutil.copy(ROOT / "environment.yml", tmp_path)
    python, folder = tmp_path / "env" / "bin" / "python", tmp_path / "study"
    create = ["micromamba", "create", "--yes", "--quiet", "--prefix", tmp_path / "env"]
    for command in (
        [*create, "--override-channels", "--channel", "conda-forge", *conda],
        [python, "-m", "pip", "install", "--quiet", "--no-compile", ROOT, *pip],
        [python, "-m", "thbcore", "init", folder],
    ):
        subprocess.run(command, cwd=tmp_path, check=True)
    problem = {"geometry": {"shape": "disk"}, "solution": "(1 - r^2) exp(x)"}
    study = {"problem": problem, "marking": "uniform", "stop": {"max_levels": 3}}
    if pip == LOWEST:  # Snakemake's versions differ most in what they do when a job fails
        write_studies(folder, s=study, broken=study | {"degree": 3, "quadrature": 1})
        outcome = snakemake(folder, python=python)
        assert outcome.status == 1 and "broke down" in outcome.err, outcome.err
        assert "of 2 runs: 1 held" in outcome.err and "localrule" not in outcome.err, outcome.err
    write_studies(folder, s=study)
    outcome = snakemake(folder, python=python)
    assert outcome.status == 0 and "of 1 run: 1 held" in outcome.err, outcome.err
    assert pd.read_csv(folder / "results" / "iterations.csv").eoc[2] == pytest.approx(1, abs=0.1)
    shutil.rmtree(tmp_path / "env")
