"""Study folders of the first release, whose copies of the rules are kept in formats/folder1."""

import re
import shutil

import pandas as pd
import pytest
from support import ROOT, Page, jobs, snakemake, write_studies

import thbcore
from thbcore.digest import code_digest
from thbcore.legacy import copied_rules
from thbcore.legacy.modules import GONE

OLD = ROOT / "tests" / "formats" / "folder1"
TINY = {"problem": "corner", "dim": 1, "degree": 3, "stop": {"max_iterations": 3}}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(OLD, tmp_path / "old")


@pytest.mark.long
def test_the_copied_rules_find_their_names(folder):
    rules = "".join(path.read_text() for path in folder.rglob("*.smk"))
    assert set(re.findall(r"paths\.(\w+)", rules)) == set(copied_rules.__all__) - {"Plan"}
    write_studies(folder, a=TINY)
    assert jobs(folder, "--dry-run") == dict.fromkeys(
        ["all", "paper", "report", "run", "study", "tables", "verify"], 1
    )


def test_the_copied_rules_keep_the_digest_of_their_stored_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (runs := tmp_path / "results" / "runs").mkdir(parents=True)
    stored = shutil.copy(min(OLD.parent.glob("*.h5")), runs / "old.h5")
    first = thbcore.load_run(stored).software["numerics"]
    assert copied_rules.kept_digest("numerics") == first != code_digest("numerics")
    stored.unlink()
    assert copied_rules.kept_digest("numerics") == first
    assert copied_rules.kept_digest("verification") == code_digest("verification")


def test_nothing_in_the_package_imports_the_old_names():
    sources = [*(ROOT / "thbcore").rglob("*.py"), *(ROOT / "workflow").rglob("*.smk")]
    sign = re.compile(rf"(from|import) thbcore\.(legacy|{'|'.join(GONE)})\b")
    outside = [path for path in sources if path.parent.name != "legacy"]
    assert {p.name for p in outside if sign.search(p.read_text())} == {"__init__.py", "reader.py"}


@pytest.mark.survival
def test_an_old_folder_works_and_keeps_its_runs_when_it_is_upgraded(folder, cli):
    write_studies(folder, a=TINY | {"grid": {"quadrature": ["auto", 1]}})  # the second breaks down
    assert snakemake(folder).status == 1
    assert "broke down" in Page(folder / "results" / "report.html").text
    write_studies(folder, a=TINY)
    assert "run" not in jobs(folder) and jobs(folder) == {}
    assert re.search(
        r"0 failed, \d+ not covered, 0 unfinished", Page(folder / "results" / "report.html").text
    )
    before = pd.read_csv(folder / "results" / "summary.csv")

    # Only this note, and no change of the code, makes the copied rules solve again.
    (folder / "results" / "state" / "first_numerics.txt").write_text("another")
    assert jobs(folder, "--dry-run")["run"] == 1

    (folder / "Snakefile").unlink()
    shutil.rmtree(folder / "workflow")
    assert cli("init", folder).status == 0
    assert "run" not in jobs(folder, "results/summary.csv")
    pd.testing.assert_frame_equal(pd.read_csv(folder / "results" / "summary.csv"), before)
