"""The workflow beside a user's own rules, under Snakemake's flags, and after an upgrade."""

import gzip
import os
import re
import resource
import shutil
import subprocess
import sys
import time

import pandas as pd
import pytest
import yaml
from support import ROOT, THBCORE, assert_same_tables, jobs, snakemake, write_studies

import thbcore
from thbcore.studies import paths
from thbcore.studies.folder import write_study_folder

pytestmark = pytest.mark.survival

TABLE = "results/summary.csv"
TINY = {"problem": "corner", "dim": 1, "stop": {"max_iterations": 4}}
OWN_RULES = """
rule copy:
    input: "results/studies/s/convergence.csv", "results/studies/s/convergence.pdf"
    output: "copy.csv"
    shell: "cp {input[0]} {output}"

rule word:
    input: config.get("files", [])
    output: "words/{run}/{study}.txt"
    run: open(output[0], "w").write(str(config["word"]))

rule folder:
    input: "results/studies/s"
    output: "listing.txt"
    shell: "ls {input} > {output}"
"""


@pytest.fixture
def folder(tmp_path):
    write_study_folder(tmp_path / "study")
    write_studies(tmp_path / "study", s=TINY)
    return tmp_path / "study"


def add_rules(folder, text):
    (folder / "Snakefile").write_text((folder / "Snakefile").read_text() + text)


def solved_iterations(folder):
    """For each run with a log, the number of iterations that its last job has computed."""
    logs = sorted(folder.glob("results/logs/run/*.log"))
    return [log.read_text().count(" dofs ") for log in logs]


def test_a_rule_takes_a_studys_files_and_follows_them(folder):
    add_rules(folder, OWN_RULES)
    assert jobs(folder, "copy.csv") == {"run": 1, "verify": 1, "study": 1, "figure": 2, "copy": 1}
    assert jobs(folder, "copy.csv", "results/studies/s/constants.tex") == {}
    write_studies(folder, s=TINY | {"grid": {"theta": [0.5, 0.9]}})
    assert jobs(folder, "copy.csv", "all")["copy"] == 1
    assert len(pd.read_csv(folder / "copy.csv")) == 2
    assert jobs(folder, "listing.txt") == {"folder": 1}
    assert "convergence.pdf" in (folder / "listing.txt").read_text()
    wrong = snakemake(folder, "results/studies/s/convergense.pdf")
    assert wrong.status == 2 and "the nearest are: convergence.pdf" in wrong.err


def test_a_rule_keeps_its_wildcards_its_config_and_its_triggers(folder):
    add_rules(folder, OWN_RULES)
    target = "words/Big Run/Ü.txt"
    assert jobs(folder, target, TABLE, "--config", "word=yes")["word"] == 1
    assert (folder / target).read_text() == "yes"
    assert jobs(folder, target, TABLE, "--config", "word=yes", "files=Snakefile") == {"word": 1}
    # The jobs that run the rules again get a frozen copy of a file with the user's keys.
    (folder / "mine.yaml").write_text("word: no thanks\nstudies: {t: {problem: sine, dim: 1}}")
    assert jobs(folder, "words/a/b.txt", TABLE, "--configfile", "mine.yaml")["run"] == 1
    assert (folder / "words/a/b.txt").read_text() == "no thanks"


MODULE = """
from thbcore.workflow import RULES
module studies:
    snakefile: RULES
    {}
use rule * from studies as thb_*
"""
GRID = "{'studies': {'t': {'problem': 'sine', 'grid': {'degree': [1, 2, 3]}}}}"


@pytest.mark.parametrize(
    ("snakefile", "rule"),
    [
        ("configfile: 'other.yaml'\n{usual}", "run"),
        ("{usual}\nconfigfile: 'other.yaml'", "run"),
        (MODULE.format(f"config: {GRID}"), "thb_run"),
        (MODULE.format("config: {'studies': 'other.yaml'}"), "thb_run"),
    ],
    ids=["before", "after", "module", "module with a file"],
)
def test_snakemakes_config_names_the_studies(folder, snakefile, rule):
    (folder / "other.yaml").write_text(GRID)
    usual = (folder / "Snakefile").read_text()
    (folder / "Snakefile").write_text(snakefile.replace("{usual}", usual))
    assert jobs(folder, TABLE, "--dry-run")[rule] == 3


def test_a_module_runs_and_its_prefix_is_refused(folder):
    (folder / "Snakefile").write_text(MODULE.format(f"config: {{'studies': {{'t': {TINY}}}}}"))
    assert jobs(folder, TABLE) == {"thb_run": 1, "thb_verify": 1, "thb_tables": 1}
    assert jobs(folder, TABLE, "-R", "thb_run")["thb_run"] == 1 and solved_iterations(folder) == [4]
    (folder / "Snakefile").write_text(MODULE.format("prefix: 'far'"))
    refused = snakemake(folder, "far/" + TABLE)
    assert refused.status == 2 and "prefix cannot move" in refused.err


def test_forcing_solves_again_and_touching_hides_nothing(folder):
    write_studies(folder, s=TINY, longer=TINY | {"stop": {"max_iterations": 6}})
    jobs(folder, TABLE)
    for flags in (["--forceall"], ["-R", "run"]):
        assert jobs(folder, TABLE, *flags)["run"] == 2
        assert sorted(solved_iterations(folder)) == [4, 6]
    assert snakemake(folder, TABLE, "--touch").status == 0
    write_studies(folder, s=TINY | {"theta": 0.9})
    refused = snakemake(folder, TABLE, "--touch")
    assert refused.status == 2 and "--touch cannot" in refused.err


def test_no_environment_is_built_for_our_rules(folder):
    conda = folder / "conda"  # a stand-in that knows only `conda info`
    info = '{"platform": "linux-64", "conda_prefix": "/none", "envs": []}'
    conda.write_text(f"#!/bin/sh\n[ $1 = info ] && echo '{info}'")
    conda.chmod(0o755)
    environment = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"}
    outcome = snakemake(folder, TABLE, "--sdm", "conda", env=environment)
    assert outcome.status == 0 and not list(folder.glob(".snakemake/conda/*")), outcome.err


def test_a_job_waits_for_the_frozen_plan(folder):
    jobs(folder, TABLE)
    (plan,) = folder.glob("results/state/calls/*.json")
    (path,) = folder.glob("results/runs/*.h5")
    hidden = plan.rename(folder / "hidden")
    command = [sys.executable, "-m", "snakemake", "--cores", "1", "--mode", "remote", "--force"]
    command += ["--target-jobs", f"run:run={path.stem}", "--allowed-rules", "run", "--latency-wait"]
    variables = {"THBCORE_CALL": str(plan.relative_to(folder)), "THBCORE_PYTHON": sys.executable}
    options = {
        "cwd": folder,
        "env": os.environ | variables,
        "stderr": subprocess.PIPE,
        "text": True,
    }
    assert "longer --latency-wait" in subprocess.run([*command, "1"], **options).stderr
    with subprocess.Popen([*command, "100"], **options) as process:
        time.sleep(6)
        hidden.rename(plan)
        assert "error" not in process.stderr.read().lower() and process.wait() == 0


def test_an_upgrade_solves_only_what_no_longer_stands(folder):
    (folder / "config" / "mine.py").write_text("def one(solution):\n    return 1")
    own = TINY | {"measure": "mine.py:one", "theta": 0.9}
    shared = {"dim": 1, "stop": TINY["stop"], "grid": {"problem": ["peak", "sine"]}}
    write_studies(folder, s=shared, own=own)

    # A copy in the working folder comes before the installed package. It is the older version here:
    # its rule has another command, and its `peak` has wrong errors.
    for name in ("thbcore", "workflow"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "environment.yml", folder)
    for name, old, new in (
        ("workflow/rules/runs.smk", "2> {log:q}", "2>  {log:q}"),
        ("thbcore/runs/runner.py", "        checkpoint.add(record)", WRONG_ERRORS),
    ):
        (folder / name).write_text((folder / name).read_text().replace(old, new))
    jobs(folder, TABLE)
    shutil.rmtree(folder / "thbcore")
    shutil.rmtree(folder / "results" / "logs")
    before = {path.name[:4]: path.read_bytes() for path in folder.glob("results/runs/*.h5")}

    outcome = snakemake(folder, TABLE, next(folder.glob("results/runs/sine*")).relative_to(folder))
    announced = outcome.err.partition("Job stats")[0]
    assert (
        "solved 2 runs; each is verified" in announced and "1 run with code of yours" in announced
    )
    assert "did not stand, and was solved again (peak" in outcome.err and "3 held" in outcome.err
    after = {path.name[:4]: path.read_bytes() for path in folder.glob("results/runs/*.h5")}
    assert [name for name in before if before[name] == after[name]] == ["sine"]
    assert jobs(folder, TABLE) == {}

    write_studies(folder, s=TINY | {"problem": "sine", "stop": {"max_iterations": 6}})
    shutil.rmtree(folder / "results" / "logs")
    assert jobs(folder, TABLE)["run"] == 1 and solved_iterations(folder) == [2]


WRONG_ERRORS = """\
        record.row["error"] *= 2 if case.problem.name == "peak" else 1
        checkpoint.add(record)"""


def test_the_terminal_is_short_and_has_the_warnings_and_the_verdict(folder):
    problem = {"solution": "x*(1-x)*where(x<0.3, 1, 2)"}
    grid = {"quadrature": [1, "auto"], "theta": [0.4, 0.6, 0.8]}
    write_studies(folder, s=TINY | {"problem": problem, "degree": 3, "grid": grid})
    outcome = snakemake(folder)
    lines = (outcome.out + outcome.err).splitlines()
    assert len(lines) < 35 and outcome.status == 1
    assert sum("the solution jumps" in line and "and 2 more" in line for line in lines) == 1
    assert sum("broke down" in line for line in lines) == 1
    assert "of 6 runs: 0 held, 0 failed, 3 not covered, 3 unfinished" in outcome.err
    assert lines[-1].endswith("results/report.html")
    (log,) = folder.glob(".snakemake/log/*")
    assert log.read_text().count("localrule batch") == 2


def test_a_run_that_cannot_end_warns_at_once_and_keeps_its_iterations(folder):
    endless = {"problem": "peak", "degree": 1, "marking": "uniform", "stop": {"tolerance": 1e-8}}
    write_studies(folder, s=endless)
    outcome = snakemake(
        folder, TABLE, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30,) * 2)
    )
    assert outcome.status == 0, outcome.err
    assert "the tolerance 1e-08 is out of reach" in outcome.out and "1e17 unknowns" in outcome.out
    assert "would not fit the memory" in outcome.err
    (row,) = pd.read_csv(folder / TABLE).itertuples()
    assert (row.stop_reason, row.outcome) == ("memory", "held") and row.dofs > 50_000


def test_many_short_runs_share_warm_processes_and_give_the_same(folder, tmp_path):
    (folder / "config" / "mine.py").write_text(
        "import os, sys\ndef first(solution):\n"
        "    if solution.case.theta == 0.3:\n        os._exit(9)\n"
        "    return sys.__dict__.setdefault('first_theta', solution.case.theta)"
    )
    grid = {"theta": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]}
    write_studies(folder, s=TINY | {"grid": grid, "measure": "mine.py:first"})
    single = shutil.copytree(folder, tmp_path / "single")
    outcome = snakemake(folder, TABLE)
    assert outcome.status == 1 and re.search(r"batch +2\n", outcome.err)
    assert "of 9 runs: 8 held, 0 failed, 0 not covered, 1 unfinished" in outcome.err
    assert "it ended with the exit status 9 (corner_d1_p2_m2_theta0.3" in outcome.err
    rows = pd.read_csv(folder / "results" / "iterations.csv")
    assert list(rows["first"]) == list(rows.theta)  # no run sees what another has left behind
    assert re.search(r"run +9\n", snakemake(single, TABLE, "--forceall").err)
    assert_same_tables(folder, single)


def use_study(folder, name, **changes):
    """Make a study of tests/faults that of a folder."""
    studies = yaml.safe_load((ROOT / "tests" / "faults" / f"{name}.yaml").read_text())["studies"]
    write_studies(folder, **{name: keys | changes for name, keys in studies.items()})


def test_a_run_that_is_cut_from_a_longer_one_has_its_own_warnings(folder):
    use_study(folder, "study_lowered_limit")
    assert snakemake(folder, paths.SUMMARY).status == 0
    use_study(folder, "study_lowered_limit", stop={"max_dofs": 200})
    outcome = snakemake(folder, paths.SUMMARY)
    assert "has been skipped" in outcome.out + outcome.err
    cut = thbcore.load_run(folder / paths.RUN.format(run=thbcore.load_study(folder).summary.run[0]))
    with pytest.warns(UserWarning):
        assert cut.notes == thbcore.run(cut.case, folder / "fresh.h5").notes


def test_a_users_random_numbers_and_files_are_the_same_in_a_batch_and_alone(folder):
    code = (ROOT / "tests" / "faults" / "random_marking.py").read_text()
    code += """
import atexit, gzip, os
packed = gzip.open(f"{os.getpid()}.gz", "wt")
packed.write("whole")
atexit.register(print, "end", file=trace)
"""
    (folder / "config" / "random_marking.py").write_text(code)
    use_study(folder, "study_random")
    assert "batch" in jobs(folder, paths.SUMMARY) and jobs(folder, paths.SUMMARY) == {}
    histories = thbcore.load_study(folder).iterations.groupby("run").estimator.agg(tuple)
    assert histories.nunique() == 4
    assert len((folder / "trace.txt").read_text().splitlines()) == 4 * 7
    run = paths.RUN.format(run=histories.index[0])
    assert jobs(folder, run, "--force")["run"] == 1
    assert tuple(thbcore.load_run(folder / run).columns["estimator"]) == pytest.approx(
        histories.iloc[0]
    )
    assert len((folder / "trace.txt").read_text().splitlines()) == 5 * 7
    (folder / "case.yaml").write_text(
        "{problem: sine, marking: 'config/random_marking.py:at_random', stop: {max_iterations: 6}}"
    )
    subprocess.run([*THBCORE, "run", "case.yaml", "-o", "alone.h5"], cwd=folder, check=True)
    assert len((folder / "trace.txt").read_text().splitlines()) == 6 * 7
    assert [gzip.decompress(file.read_bytes()) for file in folder.glob("*.gz")] == [b"whole"] * 6
