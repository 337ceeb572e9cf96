"""What a call says when a cluster, a plugin or a user's code gets in its way."""

import os
import re
import sys
from contextlib import chdir

import pytest
from support import Page, jobs, snakemake, write_studies

import thbcore
from thbcore.studies import paths
from thbcore.studies.folder import write_study_folder
from thbcore.studies.planning import current_plan

TABLE = "results/summary.csv"
TINY = {"problem": "corner", "dim": 1, "stop": {"max_iterations": 4}}
BRATU = {"equation": {"flux": ["u_x", "u_y"], "reaction": "-6.8082 exp(u)"}, "source": 0}
SLURM = ["--profile", "profiles/slurm", "--slurm-status-command", "squeue"]
SLURM += ["--slurm-init-seconds-before-status-checks", "1", "--seconds-between-status-checks", "1"]
# This stands in for Slurm's commands. It refuses each job but that of θ = 0.9, which times out.
COMMAND = """
import os, pathlib, sys
words = " ".join(sys.argv)
if sys.argv[0].endswith("sbatch"):
    print(words, file=open("submitted.txt", "a"))
    if "theta0.9" not in words:
        sys.exit("sbatch: error: Batch job submission failed: Invalid account or partition")
    log = sys.argv[sys.argv.index("--output") + 1].replace("%j", "7")
    pathlib.Path(log).write_text("error: *** JOB 7 ON n1 CANCELLED AT 10:00 DUE TO TIME LIMIT ***")
    print(7)
elif "--name" in words:
    print("7|TIMEOUT")
"""
LOGGER = """
from snakemake_interface_logger_plugins.base import LogHandlerBase

class LogHandler(LogHandlerBase):
    writes_to_stream = True
    writes_to_file = has_filter = has_formatter = needs_rulegraph = False
    def emit(self, record): pass
"""
STORAGE = """
from snakemake_interface_storage_plugins import storage_object, storage_provider

class StorageProvider(storage_provider.StorageProviderBase):
    is_valid_query = classmethod(lambda cls, query: True)
    example_queries = classmethod(lambda cls: [])

class StorageObject(storage_object.StorageObjectRead, storage_object.StorageObjectWrite): pass

StorageProvider.__abstractmethods__ = frozenset()
"""
OWN = """
import os, sys

def fail(solution):
    print("half a line", end="", file=sys.stderr, flush=True)
    return os.abort() if solution.case.theta == 0.4 else 1 / 0
"""
RULES = """
rule mine:
    input: "results/runs/NAME.h5"
    output: "mine.h5"
    shell: "cp {input} {output}"

rule both:
    input: "results/summary.csv", "mine.h5"
"""


@pytest.fixture
def folder(tmp_path):
    write_study_folder(tmp_path)
    write_studies(tmp_path, s=TINY)
    return tmp_path


@pytest.fixture
def stand_ins(folder, monkeypatch):
    (folder / "bin").mkdir()
    for name in "sbatch srun squeue sacct sacctmgr sshare sinfo scontrol scancel".split():
        (folder / "bin" / name).write_text(f"#!{sys.executable}\n{COMMAND}")
        (folder / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder / 'bin'}:{os.environ['PATH']}")


def add_plugin(folder, name, text):
    """Put a plugin into the working folder, where `python -m snakemake` finds it."""
    (folder / name).mkdir()
    (folder / name / "__init__.py").write_text(text)


@pytest.mark.slurm
def test_a_cluster_gets_our_requests_and_its_own_words_are_told(folder, stand_ins):
    write_studies(folder, s=TINY | {"grid": {"theta": [0.5, 0.9]}})
    flags = ["--set-threads", "run=1", "--retries", "1", "--slurm-logdir", "elsewhere"]
    flags += ["--default-resources", "mem_mb_per_cpu=500"]
    outcome = snakemake(folder, TABLE, *SLURM, *flags, timeout=120)
    assert outcome.status == 1 and "memory" not in outcome.err, outcome.err
    for text in (outcome.err, Page(folder / "results" / "report.html").text):
        assert "Invalid account" in text and "it was killed at its time limit" in text
    assert outcome.err.count("thbcore: run: SLURM sbatch failed") == 1  # at once, and not per job
    requests = re.findall(r"--mem(\S*) (\d+)", (folder / "submitted.txt").read_text())
    assert [per_cpu for per_cpu, _ in requests] == [""] * 4
    first, _, _, retry = sorted(int(megabytes) for _, megabytes in requests)
    assert first > 600 and retry == pytest.approx(2 * first, abs=4)


@pytest.mark.slurm
def test_job_arrays_are_refused_in_any_spelling(folder, stand_ins):
    outcome = snakemake(folder, TABLE, *SLURM, "--slurm-array-jobs", "run;verify", timeout=120)
    assert outcome.status == 2 and "--slurm-array-jobs would give" in outcome.err
    assert not (folder / "submitted.txt").exists()


@pytest.mark.survival
def test_a_default_storage_is_refused_before_any_job(folder):
    add_plugin(folder, "snakemake_storage_plugin_scratch", STORAGE)
    flags = ["--default-storage-provider", "scratch", "--default-storage-prefix", "far"]
    outcome = snakemake(folder, *flags)
    assert outcome.status == 2 and "--default-storage-provider cannot move" in outcome.err
    assert "Traceback" not in outcome.err and not (folder / "results").exists()


@pytest.mark.survival
def test_the_verdict_has_a_users_error_and_exit_status_under_any_logger(folder):
    add_plugin(folder, "snakemake_logger_plugin_mute", LOGGER)
    (folder / "config" / "own.py").write_text(OWN)
    write_studies(folder, s=TINY | {"measure": "own.py:fail", "grid": {"theta": [0.4, 0.6]}})
    outcome = snakemake(folder, TABLE, "--logger", "mute")
    assert outcome.status == 1 and "Job stats" not in outcome.err and "memory" not in outcome.err
    assert "of 2 runs: 0 held, 0 failed, 0 not covered, 2 unfinished" in outcome.err
    for text in (outcome.err, Page(folder / "results" / "report.html").text):
        assert "ZeroDivisionError" in text and "by SIGABRT (exit status 134)" in text


@pytest.mark.survival
def test_the_iterations_before_newtons_method_fails_are_kept(folder):
    """Only the coarsest meshes have a solution."""
    write_studies(folder, s={"problem": BRATU, "theta": 0.8})
    outcome = snakemake(folder, TABLE)
    assert outcome.status == 1 and "does not converge in iteration 3" in outcome.err
    assert [len(thbcore.load_run(path)) for path in folder.glob("results/runs/*.h5")] == [3]


@pytest.mark.survival
def test_a_rule_takes_a_run_of_a_batch_which_is_made_once(folder, cli):
    (folder / "config" / "full.yaml").unlink()  # `clean` would keep a run that it shares
    write_studies(folder, s=TINY | {"grid": {"theta": [0.3, 0.5, 0.7, 0.9]}})
    with chdir(folder):
        run = current_plan(paths.CONFIG).runs()[0]
    with (folder / "Snakefile").open("a") as file:
        file.write(RULES.replace("NAME", run))
    assert jobs(folder, "both") == {"batch": 2, "tables": 1, "run": 1, "mine": 1, "both": 1}
    assert (folder / "mine.h5").read_bytes() == (folder / f"results/runs/{run}.h5").read_bytes()
    assert " dofs " not in (folder / f"results/logs/run/{run}.log").read_text()
    assert cli("clean", "--delete").status == 0 and jobs(folder, "both") == {}
    assert len(list(folder.glob("results/state/batches/*"))) == 2
    write_studies(folder, s=TINY | {"degree": 3})
    assert cli("clean", "--delete").status == 0 and not list(folder.glob("results/state/batches/*"))
