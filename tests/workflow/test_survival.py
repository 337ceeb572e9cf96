"""What people do to a study: they edit, copy, damage and kill it, also while it runs."""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from itertools import pairwise

import pandas as pd
import psutil
import pytest
from support import Page, assert_same_tables, jobs, snakemake, wait_for, write_studies

from thbcore.studies.folder import write_study_folder

pytestmark = pytest.mark.survival

TABLE = "results/summary.csv"
TINY = {"problem": "corner", "dim": 1, "stop": {"max_iterations": 4}}
SLOW = {"problem": "edge", "theta": 0.2, "stop": {"max_dofs": 1500}}


@pytest.fixture
def folder(tmp_path):
    write_study_folder(tmp_path / "study")
    return tmp_path / "study"


def family(process):
    with suppress(psutil.NoSuchProcess):
        return [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    return []


def send(processes, number):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


@contextmanager
def running(folder, *arguments):
    command = [sys.executable, "-m", "snakemake", "--cores", "2", *arguments]
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                send(family(process), signal.SIGKILL)


def solver_of(process, folder):
    """The process that solves SLOW, once it is under way."""
    wait_for(lambda: list(folder.glob("results/runs/edge*.checkpoint/0003.npz")))
    for member in family(process):
        with suppress(psutil.NoSuchProcess):
            if any(a == "run" and b.startswith("edge") for a, b in pairwise(member.cmdline())):
                return member
    raise AssertionError("the run has ended already")


def summary(folder):
    return pd.read_csv(folder / TABLE)


def times(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("results/runs/*.h5")}


def test_an_edit_a_second_call_and_a_clean_leave_the_first_call_alone(folder, cli, monkeypatch):
    write_studies(folder, first=SLOW)
    with running(folder, TABLE) as process:
        solver = solver_of(process, folder)
        solver.suspend()
        write_studies(folder, second=TINY)
        refused = snakemake(folder, TABLE)
        assert refused.status == 2 and "Traceback" not in refused.err
        assert f"another call is at work in this folder, process {process.pid}" in refused.err
        assert jobs(folder, TABLE, "--dry-run")["run"] == 1
        monkeypatch.chdir(folder)
        assert cli("clean", "--delete").refused("another call")
        solver.resume()
        assert process.wait(200) == 0
    assert list(summary(folder).study) == ["first"]
    assert jobs(folder, TABLE)["run"] == 1 and list(summary(folder).study) == ["second"]


def test_a_job_that_outlives_its_snakemake_is_waited_for_and_its_run_is_kept(folder):
    write_studies(folder, a=SLOW)
    with running(folder, TABLE) as process:
        solver = solver_of(process, folder)
        process.kill()
        process.wait()
    solver.suspend()
    command = [sys.executable, "-m", "snakemake", "--cores", "2", TABLE]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("waiting for the jobs" in line for line in process.stderr)
        finally:
            solver.resume()
        assert "localrule run" not in process.stderr.read() and process.wait() == 0
    assert summary(folder).dofs[0] >= 1500


def test_a_copy_knows_what_it_holds(folder, tmp_path):
    write_studies(folder, a=TINY | {"grid": {"theta": [0.5, 0.9]}})
    jobs(folder, TABLE)
    ignore = shutil.ignore_patterns(".snakemake")
    copy = shutil.copytree(folder, tmp_path / "copy", ignore=ignore, copy_function=shutil.copy)
    for n, path in enumerate(sorted(copy.glob("results/**/*.*"), reverse=True)):
        os.utime(path, (10**9 + n,) * 2)  # the runs are now newer than what was made of them
    assert jobs(copy, TABLE) == {}
    write_studies(copy, b=TINY)
    for path in copy.glob("results/*.csv"):
        os.utime(path, (time.time() + 3600,) * 2)  # as from a machine whose clock is ahead
    assert jobs(copy, TABLE) == {"tables": 1} and list(summary(copy).study) == ["b"]
    shutil.rmtree(copy / "results" / "state")
    assert jobs(copy, TABLE) == {"verify": 1, "tables": 1}
    assert jobs(copy, TABLE, "--forceall", "--dry-run") == {"run": 1, "verify": 1, "tables": 1}


def test_damaged_results_are_made_again(folder, tmp_path):
    write_studies(folder, a=TINY | {"grid": {"theta": [0.3, 0.6, 0.9]}})
    jobs(folder, TABLE)
    before = shutil.copytree(folder, tmp_path / "before")
    cut, flipped, sound = sorted(folder.glob("results/runs/*.h5"))
    os.truncate(cut, cut.stat().st_size // 2)
    flipped.write_bytes(flipped.read_bytes().replace(b"max_iterations", b"max_iterationz"))
    os.truncate(folder / f"results/verification/{sound.stem}.json", 10)
    assert jobs(folder, TABLE) == {"run": 2, "verify": 3, "tables": 1}
    assert_same_tables(folder, before)
    for path in [folder / TABLE, *folder.glob("results/state/plans/*")]:
        os.truncate(path, 10)
    assert jobs(folder, TABLE) == {"tables": 1}
    assert_same_tables(folder, before)


def test_the_report_tells_of_a_kill_of_damage_and_of_warnings(folder):
    jumping = {"name": "<b>", "solution": "x*(1-x)*where(x<0.3, 1, 2)"}
    studies = {"cut": TINY, "warned": TINY | {"problem": jumping}}
    write_studies(folder, **studies)
    jobs(folder, TABLE)
    write_studies(folder, **studies, killed=SLOW)
    with running(folder, TABLE) as process:
        solver = solver_of(process, folder)
        os.truncate(next(folder.glob("results/runs/corner*.h5")), 3000)
        solver.kill()
        assert process.wait(200) == 1
    page = Page(folder / "results" / "report.html")
    top = page.text[: page.text.index("Which statements")]
    assert "it was killed, after iteration" in top and "its file is cut off" in top
    assert "the solution jumps near" in top and "0 held" in top
    assert "<b>" in top
    assert list(summary(folder).study) == ["warned"]


def test_other_limits_go_on_from_the_stored_run_and_clean_takes_the_rest(folder, cli, monkeypatch):
    def solved_for(iterations):
        write_studies(folder, a=TINY | {"stop": {"max_iterations": iterations}})
        assert cli("clean", "--delete").status == 0  # which spares what the new run needs
        jobs(folder, TABLE)
        (row,) = summary(folder).itertuples()
        assert row.iterations == iterations and pd.isna(row.failed)
        log = (folder / f"results/logs/run/{row.run}.log").read_text().splitlines()
        return [int(line.split()[1]) for line in log if line.startswith("iteration")]

    monkeypatch.chdir(folder)
    assert [solved_for(n) for n in (3, 5, 2)] == [[0, 1, 2], [3, 4], []]
    assert len(times(folder)) == 3 and cli("clean", "--delete").status == 0
    assert len(times(folder)) == 1 and jobs(folder, TABLE) == {}


def test_a_run_that_snakemake_takes_for_unfinished_is_not_solved_again(folder):
    write_studies(folder, a=TINY)
    jobs(folder, "--until", "run")
    (path,) = folder.glob("results/runs/*.h5")
    path.unlink()  # as Snakemake does if it is interrupted before it hears of the job's end
    assert jobs(folder, TABLE)["run"] == 1 and summary(folder).iterations[0] == 4
    assert "dofs" not in (folder / f"results/logs/run/{path.stem}.log").read_text()
    assert not list(folder.glob("results/state/spares/*"))


def test_a_study_file_in_windows_1252(folder):
    text = "studies: {Maß: {problem: corner, dim: 1, stop: {max_iterations: 2}}}"
    (folder / "config" / "my file.yaml").write_text(text, "cp1252")
    jobs(folder, TABLE, "--config", "studies=config/my file.yaml")
    assert list(summary(folder).study) == ["Maß"]


def test_random_kills_end_with_the_tables_of_an_undisturbed_study(folder, tmp_path):
    study = {"grid": {"problem": ["edge", "constant_load"], "theta": [0.3, 0.6]}}
    write_studies(folder, a=study | {"stop": {"max_dofs": 1200}})
    calm = shutil.copytree(folder, tmp_path / "calm")
    begun = time.monotonic()
    jobs(calm, TABLE)
    span, chance = time.monotonic() - begun, random.Random(int(os.environ.get("SEED", 10)))

    kept, kills = {}, 0
    while True:
        with running(folder, TABLE) as process:
            # The waits grow, so that the study ends on a machine of any speed.
            with suppress(subprocess.TimeoutExpired):
                process.wait(chance.uniform(0.1, 0.25 + 0.01 * kills) * span)
            if process.poll() == 0:
                break
            assert process.poll() is None, "a call failed by itself"
            members = family(process)
            victims = chance.choice([members, members, members[:1], members[1:] or members])
            send(victims, chance.choice([signal.SIGKILL] * 3 + [signal.SIGTERM, signal.SIGINT]))
            kills += 1
            with suppress(subprocess.TimeoutExpired):
                process.wait(chance.uniform(0, 0.1) * span)
        assert kept.items() <= times(folder).items(), "a finished run was lost"
        kept = times(folder)
    assert kills >= 4
    assert_same_tables(folder, calm)
