"""The Snakemake workflow, on tiny studies in a folder with a space in its name."""

import os
import shutil
import subprocess
from pathlib import Path
from zipfile import ZipFile

import pandas as pd
import pytest
from support import ROOT, THBCORE, Page, assert_same_history, jobs, snakemake, write_studies

import thbcore
from thbcore.adaptivity.columns import HISTORY, names_of
from thbcore.cli.process import HELPER
from thbcore.studies.folder import write_study_folder

TINY = {"problem": "corner", "dim": 1, "stop": {"max_iterations": 4}}
TABLE = "results/summary.csv"


@pytest.fixture
def folder(tmp_path):
    write_study_folder(tmp_path / "my study")
    return tmp_path / "my study"


@pytest.mark.survival
def test_the_first_study_has_settled_rates_and_outlives_another_study_file(folder):
    assert jobs(folder) == {"batch": 2, "report": 1, "all": 1}
    summary = pd.read_csv(folder / TABLE)
    assert all(summary[key].nunique() > 1 for key in ("problem", "degree", "m", "theta", "dim"))
    assert set(summary.outcome) == {"held"}
    assert not (summary.rate_changing | summary.rate_range_short).any()
    assert list(summary.rate) == pytest.approx(list(summary.attainable_rate), rel=0.06)

    (folder / "config" / "full.yaml").write_text(
        f"studies: {{s: {TINY | {'standard_figures': []}}}}"
    )
    logs = {log: log.stat().st_mtime_ns for log in folder.glob("results/logs/study/*")}
    jobs(folder, "--config", "studies=config/full.yaml")
    assert list(pd.read_csv(folder / TABLE).study) == ["s"]
    assert not subprocess.check_output([*THBCORE, "clean"], cwd=folder)
    assert jobs(folder) == {"report": 1, "all": 1}
    assert len(logs) == 4 and all(log.stat().st_mtime_ns == logs[log] for log in logs)
    pd.testing.assert_frame_equal(pd.read_csv(folder / TABLE), summary)


@pytest.mark.survival
def test_the_page_and_its_parts_are_targets_of_one_call(folder):
    study = TINY | {"standard_figures": ["convergence"]}
    write_studies(folder, a=study, b=study)
    targets = ["results/report.html", TABLE, "results/studies/a/convergence.pdf"]
    assert jobs(folder, *targets)["study"] == 1
    assert all((folder / name).exists() for name in [*targets, "results/studies/b/contents.json"])
    assert jobs(folder, *targets) == jobs(folder, "results/report.html") == {}
    write_studies(folder, a=study, b=study | {"theta": 0.9})
    assert "study" not in jobs(folder) and jobs(folder, *targets) == {}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.survival
def test_a_rule_takes_the_page_and_its_parts_in_any_order(folder, order):
    write_studies(folder, a=TINY | {"standard_figures": []})
    files = ["results/report.html", TABLE, "results/studies/a/convergence.csv"][::order]
    with (folder / "Snakefile").open("a") as file:
        file.write(f"rule mine:\n input: {files}\n output: 'x'\n shell: 'cat {{input}} > x'\n")
    assert jobs(folder, "x")["mine"] == 1 and jobs(folder, "x", "all") == {}


@pytest.mark.survival
def test_a_study_that_cannot_be_drawn_is_named_and_spares_the_others(folder):
    study = TINY | {"standard_figures": ["convergence"]}
    write_studies(folder, a=study, b=study)
    # Python imports this file as it starts. The first attempt to draw `a` then kills its process.
    (folder / "sitecustomize.py").write_text(
        "import os, sys\n"
        "def kill(event, details):\n"
        "    if event == 'os.mkdir' and str(details[0]).endswith('studies/a'):\n"
        "        'salvage' in sys.argv or os.kill(os.getpid(), 9)\n"
        "sys.addaudithook(kill)\n"
    )
    search_path = os.pathsep.join([str(folder), os.environ.get("PYTHONPATH", "")])
    outcome = snakemake(folder, env=os.environ | {"PYTHONPATH": search_path})
    (failure,) = (line for line in outcome.err.splitlines() if "failure:" in line)
    assert outcome.status == 1 and "SIGKILL" in failure and "logs/study/a.log" in failure
    assert (folder / "results/studies/b/convergence.pdf").exists()
    assert jobs(folder) == {"report": 1, "all": 1}


@pytest.mark.survival
def test_reruns_follow_the_studies(folder):
    def theta(*values):
        return {"grid": {"theta": list(values)}, **TINY}

    write_studies(folder, a=theta(0.5, "0.50"), b=theta("1/2") | {"m": 2})
    assert jobs(folder, TABLE) == {"run": 1, "verify": 1, "tables": 1}
    assert list(pd.read_csv(folder / TABLE).study) == ["a", "b"]
    assert jobs(folder, TABLE) == {}

    write_studies(folder, a=theta(0.5), b=theta(0.5, 1, 1.0))
    assert jobs(folder, TABLE) == {"run": 1, "verify": 1, "tables": 1}
    summary = pd.read_csv(folder / TABLE)
    history = thbcore.load_history(folder / f"results/runs/{summary.run[2]}.h5")
    assert (summary.dofs[2], summary.iterations[2]) == (history.dofs.iloc[-1], 4)
    assert summary.contraction_max[2] == pytest.approx(history.contraction.max())
    assert summary.Lambda0[2] == pytest.approx(12) and summary.optimal_rate[2] == 2

    write_studies(folder, a=theta(0.5))
    assert jobs(folder, TABLE) == {"tables": 1}
    assert list(pd.read_csv(folder / TABLE).study) == ["a"]
    assert set(pd.read_csv(folder / "results/iterations.csv").theta) == {0.5}

    write_studies(folder, a=theta(0.5) | {"elements": 5})
    assert jobs(folder, TABLE, "--dry-run")["run"] == 1


@pytest.mark.survival
def test_reruns_follow_geometry_files_and_code(folder):
    shape = folder / "config" / "my shape.txt"
    shape.write_text("1 1\n1\n2\n0 0 1 1\n0 2\n1 1\n")
    write_studies(folder, a={**TINY, "problem": {"geometry": shape.name, "solution": "sin(x)"}})
    assert jobs(folder, "--report", "after.zip", "--report-after-run")["run"] == 1
    pictures = {path.name for path in folder.glob("results/**/*.png")}
    reported = {Path(name).name for name in ZipFile(folder / "after.zip").namelist()}
    assert len(pictures) > 5 and pictures | {"summary.csv"} <= reported
    assert (
        jobs(folder, "--report", "own.html") == {} and (folder / "own.html").stat().st_size > 10**5
    )

    # A copy in the working folder comes before the installed package.
    for name in ("thbcore", "workflow"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))

    def after_editing(name):
        path = folder / "thbcore" / name
        original = path.read_text()
        path.write_text(original + "# edited\n")
        planned = jobs(folder, "--dry-run")
        path.write_text(original)
        return set(planned) - {"all"}

    assert after_editing("output/figures/style.py") == {"study", "paper", "report"}
    assert after_editing("runs/verification/trace.py") == {"verify", "tables", "study", "report"}
    assert after_editing("adaptivity/loop/estimate.py") >= {"verify", "tables", "study", "report"}
    shutil.rmtree(folder / "thbcore")
    shape.write_text(shape.read_text() + "# a comment\n")
    assert jobs(folder, "--dry-run") == {}
    shape.write_text(shape.read_text().replace("0 2", "0 3"))
    assert jobs(folder, "--dry-run")["run"] == 1


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ({"problem": ["peak", "lshape"], "dim": [2, 3]}, "problem = lshape, dim = 3"),
        ({"problem": ["peak", {"source": 1, "diffusion": "x-0.5"}]}, "positive definite"),
    ],
)
@pytest.mark.long
def test_bad_input_is_named_before_any_job(folder, grid, words):
    write_studies(folder, mine={"grid": grid})
    outcome = snakemake(folder)
    assert outcome.status and words in outcome.err and "Traceback" not in outcome.err
    assert not (folder / "results").exists()


@pytest.mark.survival
def test_failures_stand_on_top_and_names_stay_text(folder):
    name = "=../../<script>alert(1)</script> $(touch x) {a} \\x"
    problem = {"name": "@<img src=x> $\\y$ 5%", "solution": "x*(1-x)*exp(-100*(x-0.4)^2)"}
    # One Gauss point makes the matrix singular, and three spoil Pythagoras.
    study = {"grid": {"quadrature": [1, 3]}, **TINY, "problem": problem, "degree": 3}
    write_studies(folder, **{name: study})
    config = folder / "config" / "config.yaml"
    config.write_text(config.read_text(), "utf-16", newline="\r\n")
    assert snakemake(folder).status == 1

    results = folder / "results"
    page = Page(results / "report.html")
    assert (
        page.text.index("Pythagoras fails")
        < page.text.index("broke down")
        < page.text.index("Which statements")
    )
    assert name in page.text and "img src=x" in page.text
    assert "<script>alert" not in (results / "report.html").read_text()
    assert len(page.links) > 20 and all((results / link).is_file() for link in page.links)
    summary = pd.read_csv(folder / TABLE)
    assert list(summary.study) == ["'" + name] and summary.problem[0].startswith("'@")
    assert "pythagoras" in summary.failed[0]
    assert set(names_of(HISTORY)) <= set(pd.read_csv(results / "iterations.csv"))
    assert r"5\%" in next(results.glob("studies/*/convergence.tex")).read_text()
    assert [path.name for path in folder.parent.iterdir()] == [folder.name] and not (
        folder / "x"
    ).exists()

    write_studies(folder, **{name: study | {"exclude": {"quadrature": 1}}})
    assert "run" not in jobs(folder)
    assert "broke down" not in Page(results / "report.html").text


@pytest.mark.survival
def test_many_runs_start_on_a_cold_cache(tmp_path, case_file):
    path, environment = (
        case_file(problem="edge", stop={"max_iterations": 4}),
        os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")},
    )

    def start(n):
        return subprocess.Popen(
            [*THBCORE, "run", path, "-o", tmp_path / f"{n}.h5", "-q", "--threads", "2"],
            env=environment,
        )

    assert [process.wait() for process in [start(n) for n in range(3)]] == [0] * 3
    compiled = {file: file.stat().st_mtime_ns for file in (tmp_path / "cache").rglob("*.nb?")}
    assert start(3).wait() == 0
    assert compiled and compiled == {
        file: file.stat().st_mtime_ns for file in (tmp_path / "cache").rglob("*.nb?")
    }
    assert_same_history(*(thbcore.load_run(tmp_path / f"{n}.h5") for n in (0, 3)))


@pytest.mark.survival
def test_the_helper_compiles_every_kernel_that_a_run_needs(tmp_path, case_file):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run(HELPER, env=environment, check=True)
    compiled = {file: file.stat().st_mtime_ns for file in (tmp_path / "cache").rglob("*.nb?")}
    path = case_file(problem="edge", stop={"max_iterations": 2})
    subprocess.run([*THBCORE, "run", path, "-o", tmp_path / "run.h5"], env=environment, check=True)
    assert compiled == {
        file: file.stat().st_mtime_ns for file in (tmp_path / "cache").rglob("*.nb?")
    }


@pytest.mark.survival
def test_a_study_has_a_folder_of_its_own_name_and_keeps_the_released_one(folder):
    write_studies(folder, Lshape=TINY)
    named, released = (f"results/studies/{name}" for name in ("Lshape", "lshape-992859"))
    assert jobs(folder, f"{named}/convergence.tex")["study"] == 1
    assert jobs(folder, f"{released}/convergence.tex", f"{named}/convergence.pdf") == {}
    write_studies(folder, Lshape=TINY | {"degree": 3})
    assert jobs(folder, named)["study"] == 1
    assert (folder / named).samefile(folder / released)
    assert "_p3_" in (folder / named / "convergence.csv").read_text()
    write_studies(folder, other=TINY)
    subprocess.run([*THBCORE, "clean", "--delete"], cwd=folder, check=True)
    assert not list((folder / "results" / "studies").iterdir())
