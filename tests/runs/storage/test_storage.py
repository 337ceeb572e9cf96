"""The HDF5 file, resuming, and what a crash or a full disk leaves behind."""

import io
import json
import os
import pickle
import resource
import shutil
import subprocess
import time
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
from support import ROOT, THBCORE, assert_same_history

import thbcore
from thbcore.runs import checkpoint
from thbcore.runs.runner import run_to_file
from thbcore.runs.storage import layout
from thbcore.runs.storage.writer import write_run

STORED = ROOT / "tests" / "formats"
READERS = [("table",), ("verify",), ("plot", "-o", "x.png"), ("export", "-o", "x.vtu")]


def test_the_table_has_full_precision_and_the_defined_columns(cli, stored):
    run = stored(problem="peak", gamma=0.5, stop={"max_iterations": 4})
    table = pd.read_csv(io.StringIO(cli("table", run.path).out), dtype=object).astype(float)
    assert " ".join(table) == (
        "iteration levels elements functions dofs marked energy error estimator "
        "quasi_error contraction efficiency seconds error_l2 dirichlet_term solver_steps work eoc"
    )
    pd.testing.assert_frame_equal(
        table, thbcore.load_history(run.path)[table.columns].astype(float), check_exact=True
    )
    np.testing.assert_allclose(table.quasi_error**2, table.error**2 + 0.5 * table.estimator**2)
    np.testing.assert_allclose(table.contraction, table.quasi_error / table.quasi_error.shift())
    np.testing.assert_allclose(table.efficiency, table.estimator / table.error)


@pytest.mark.parametrize("basis", ["THB", "HB"])
def test_any_iteration_loads_back(stored, basis):
    run = stored(problem="ring", basis=basis, stop={"max_iterations": 6})
    points = np.random.default_rng(0).random((20, 2))
    for iterate in thbcore.adapt(run.case):
        k = iterate.iteration
        np.testing.assert_array_equal(run.solution(k).value(points), iterate.solution.value(points))
        np.testing.assert_array_equal(run.indicators(k), iterate.indicators)
        np.testing.assert_array_equal(run.marked(k), iterate.marked)


@pytest.mark.parametrize("version", range(1, layout.VERSION + 1))
def test_a_file_of_each_format_version_opens_whole(cli, version):
    """The L with f = 1 and reference errors, so that every part of the layout is in it."""
    run = thbcore.load_run(shutil.copy(STORED / f"version{version}.h5", "old.h5"))
    history = run.history()
    np.testing.assert_allclose(history.error, np.sqrt(0.214075803 - history.energy), rtol=0.02)
    for k in range(len(run)):
        np.testing.assert_allclose(thbcore.estimate(run.solution(k)), run.indicators(k), rtol=1e-3)
    assert [cli(name, "old.h5", *rest).status for name, *rest in READERS] == [0] * 4
    longer = thbcore.make_case(**run.case.as_mapping() | {"stop": {"max_iterations": len(run) + 1}})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "another version")
        assert len(thbcore.run(longer, "old.h5", resume=True)) == len(history) + 1
    assert cli("verify", "old.h5").status == 0


def test_a_column_that_a_later_release_adds_needs_no_new_format(cli, stored):
    run = stored(problem="sine", stop={"max_iterations": 3})
    records = [run.record(k) for k in range(len(run))]
    for record in records[1:]:  # as if the run had been resumed by that release
        record.row["newton_steps"] = 4
    write_run(run.path, run.case, records, run.gamma)
    table = pd.read_csv(io.StringIO(cli("table", run.path).out))
    np.testing.assert_array_equal(table.newton_steps, [np.nan, 4, 4])
    assert cli("verify", run.path).status == 0


@pytest.mark.parametrize("problem", ["lshape", "constant_load"])
def test_resuming_extends_a_finished_run(cli, case_file, stored, problem):
    for iterations in (3, 3, 7):
        path = case_file(problem=problem, stop={"max_iterations": iterations})
        outcome = cli("run", path, "-o", "run.h5", "--resume")
    assert outcome.status == 0 and outcome.err.startswith("iteration   3")
    undisturbed = stored("whole.h5", problem=problem, stop={"max_iterations": 7})
    assert_same_history(thbcore.load_run("run.h5"), undisturbed)
    assert sorted(os.listdir()) == ["case.yaml", "run.h5", "whole.h5"]


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"theta": 0.6}, "theta"),
        ({"problem": "sine"}, "problem"),
        ({"stop": {"max_iterations": 3}}, "max_iterations"),
        ({"stop": {"max_dofs": 10}}, "max_dofs"),
    ],
)
def test_resuming_another_case_is_refused(cli, case_file, stored, change, word):
    keys = {"problem": "peak", "stop": {"max_iterations": 4}}
    before = stored(**keys).path.read_bytes()
    assert cli("run", case_file(**keys | change), "-o", "run.h5", "--resume").refused(
        "resume", word
    )
    assert thbcore.load_run("run.h5").path.read_bytes() == before
    assert cli("run", "case.yaml", "-o", "run.h5", "--resume-or-restart").status == 0
    assert thbcore.load_run("run.h5").case == thbcore.make_case(**keys | change)


@pytest.mark.long
def test_kill_leaves_the_earlier_result_and_the_run_goes_on(cli, case_file, stored, tmp_path):
    keys = {"problem": "edge", "theta": 0.3, "stop": {"max_dofs": 1500}}
    earlier = stored(problem="sine", stop={"max_iterations": 2}).path.read_bytes()
    path = case_file(**keys)
    for flags, iteration in (([], 5), (["--resume"], 30)):
        with subprocess.Popen([*THBCORE, "run", path, "-o", "run.h5", "-q", *flags]) as process:
            while not (tmp_path / f"run.h5.checkpoint/{iteration:04d}.npz").exists():
                assert process.poll() is None
                time.sleep(0.002)
            process.kill()
        assert (tmp_path / "run.h5").read_bytes() == earlier
    os.truncate(tmp_path / "run.h5.checkpoint/0020.npz", 300)  # as a power cut may leave it
    assert cli("run", path, "-o", "run.h5", "--resume").err.startswith("iteration  20")
    assert_same_history(thbcore.load_run("run.h5"), stored("whole.h5", **keys))


@pytest.mark.long
def test_a_second_run_with_the_same_output_is_refused(cli, case_file, stored, tmp_path):
    keys, other = {"problem": "edge", "stop": {"max_iterations": 4}}, case_file(problem="sine")
    (tmp_path / "link").symlink_to(tmp_path)

    def intrude(row):
        if row["iteration"] == 1:
            assert cli("run", other, "-o", "link/run.h5").refused("another run is writing")
            second = subprocess.run([*THBCORE, "run", other, "-o", "run.h5"], capture_output=True)
            assert second.returncode == 2 and f"process {os.getpid()}".encode() in second.stderr

    run = run_to_file(thbcore.make_case(**keys), tmp_path / "run.h5", progress=intrude)
    assert_same_history(run, stored("alone.h5", **keys))
    assert not list(tmp_path.glob("*.checkpoint"))


def test_a_run_that_has_lost_its_checkpoint_writes_nothing(tmp_path):
    def remove(row):
        shutil.rmtree(tmp_path / "run.h5.checkpoint")

    with pytest.raises(thbcore.BreakdownError, match="was removed"):
        run_to_file(thbcore.make_case(problem="sine"), tmp_path / "run.h5", progress=remove)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("room", [100, 6000, 40_000])
def test_a_full_disk_loses_nothing(cli, case_file, stored, tmp_path, room):
    """A limit on the size of files strikes the head, an iteration, or the finished file."""
    keys = {"problem": "edge", "stop": {"max_dofs": 300}}
    earlier = stored(problem="sine", stop={"max_iterations": 2}).path.read_bytes()
    done = subprocess.run(
        [*THBCORE, "run", case_file(**keys), "-o", "run.h5", "-q"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "cannot write" in done.stderr
    assert (tmp_path / "run.h5").read_bytes() == earlier
    if room > 100:
        assert cli("run", "case.yaml", "-o", "run.h5", "--resume").status == 0
        assert_same_history(thbcore.load_run("run.h5"), stored("whole.h5", **keys))


def test_a_retry_does_not_mix_two_versions_of_the_code(cli, case_file, monkeypatch):
    def interrupt(case, row):
        if row["iteration"] == 2:
            raise KeyboardInterrupt

    path = case_file(problem="peak", stop={"max_iterations": 5})
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "code_digest", lambda part: "older")
        patch.setattr("thbcore.cli.commands.show_progress", interrupt)
        assert cli("run", path, "-o", "run.h5").status == 130
    assert cli("table", "run.h5").refused("not finished", "--resume")
    assert cli("run", path, "-o", "run.h5", "--resume-or-restart").err.startswith("iteration   0")


def set_case(file, **problem):
    case = json.loads(file["case"][0])
    case["problem"] |= problem
    del file["case"]
    file["case"] = np.array([json.dumps(case).encode()])


@pytest.mark.parametrize("reader", READERS, ids=lambda reader: reader[0])
def test_files_that_are_not_sound_runs(cli, stored, tmp_path, reader):
    good, path = (
        stored(problem="peak", stop={"max_iterations": 3}).path.read_bytes(),
        tmp_path / "bad.h5",
    )

    def refusal(content, edit=None):
        path.write_bytes(content)
        if edit:
            with h5py.File(path, "r+") as file:
                edit(file)
        return cli(reader[0], "bad.h5", *reader[1:])

    assert cli(reader[0], "none.h5", *reader[1:]).refused("none.h5", "no such file")
    assert refusal(b"").refused("bad.h5", "not a thbcore run")
    assert refusal(good[: len(good) // 2]).refused("bad.h5", "damaged")
    assert refusal(good, lambda file: file.attrs.pop("format")).refused("not a thbcore run")
    assert refusal(good, lambda file: file.attrs.modify("format_version", 99)).refused(
        "newer format"
    )
    assert refusal(good, lambda file: file.pop("iterations/0001/marked")).refused("damaged")
    with h5py.File(tmp_path / "run.h5") as file:
        place = file["iterations/0002/coefficients"].id.get_chunk_info(0).byte_offset + 20
    assert refusal(good[:place] + bytes([good[place] ^ 1]) + good[place + 1 :]).refused("damaged")
    if reader[0] != "table":
        code = "__import__('os').mkdir('owned')"
        assert refusal(good, lambda file: set_case(file, solution=code)).refused("problem.solution")
        assert refusal(good, lambda file: set_case(file, geometry="some.txt")).refused(
            "problem.geometry"
        )
        assert not os.path.exists("owned")


def test_an_output_that_is_no_run_is_not_overwritten(cli, case_file):
    path = case_file(problem="sine")
    assert cli("run", path, "-o", path).refused("not overwritten")
    assert cli("run", path, "-o", ".").refused("must be a file")
    assert cli("run", path, "-o", "case.yaml/run.h5").refused("cannot write")


def test_a_run_is_found_by_its_file_its_name_in_a_study_or_itself(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = stored("results/runs/peak_theta0.5_0a.h5", problem="peak", stop={"max_iterations": 2})
    for given in (run, run.path, "peak_theta0.5_0a"):
        assert len(thbcore.load_run(given)) == len(thbcore.load_history(given)) == 2
        assert thbcore.verify(given)["statements"]["galerkin"]["status"] == "holds"
    with pytest.raises(thbcore.InputError, match="other: no such file"):
        thbcore.load_run("other")


def test_the_sentences_of_format_2_become_codes_and_outlast_a_resume(tmp_path):
    """The file has f = 1/x with convection, so it has three causes in each iteration."""
    run = thbcore.load_run(shutil.copy(STORED / "version2_with_causes.h5", tmp_path / "old.h5"))
    codes = ("solution:coarse_for_convection", "estimator:divergent", "error:no_last_estimator")
    assert run.record(1).causes == codes
    longer = thbcore.make_case(**run.case.as_mapping() | {"stop": {"max_iterations": 3}})
    with pytest.warns(UserWarning):
        resumed = thbcore.run(longer, run.path, resume=True)
    assert [resumed.record(k).causes for k in range(3)] == [codes] * 3
    assert resumed.notes == [note.replace("0 to 1", "0 to 2") for note in run.notes]


@pytest.mark.filterwarnings("ignore:another version")
def test_a_goal_that_was_marked_without_its_dirichlet_error_verifies_and_resumes(cli):
    run = thbcore.load_run(shutil.copy(STORED / "version3_goal.h5", "old.h5"))
    assert cli("verify", "old.h5").status == 0
    longer = thbcore.make_case(**run.case.as_mapping() | {"stop": {"max_iterations": 4}})
    fresh = thbcore.run(longer, "fresh.h5").history()
    assert fresh.goal_bound[0] > 2 * run.history().goal_bound[0]  # so δ matters here
    assert len(thbcore.run(longer, "old.h5", resume=True)) == 4
    assert cli("verify", "old.h5").status == 0


def test_a_pickle_of_format_3_opens():
    """It is the last solution of version3_goal.h5, with its case and its mesh."""
    spline = pickle.loads((STORED / "version3_spline.pickle").read_bytes())
    run = thbcore.load_run(STORED / "version3_goal.h5")
    assert spline.case == run.case
    np.testing.assert_allclose(thbcore.estimate(spline), run.indicators(1), rtol=1e-9)
    solved = thbcore.solve(spline.case, spline.mesh)
    np.testing.assert_allclose(solved.coefficients, spline.coefficients, atol=1e-9)
