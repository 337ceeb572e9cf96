"""A run ends in good order before a mesh that would not fit the memory."""

import subprocess
import sys
import warnings

import pytest

import thbcore
from thbcore.runs import memory
from thbcore.runs.runner import run_to_file
from thbcore.support import process_memory
from thbcore.support.process_memory import resident_megabytes

LEAP = {"problem": "peak", "dim": 3, "split": 8, "marking": "uniform", "elements": 15}


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(memory, "available_megabytes", lambda: resident_megabytes() + 300)


def test_a_leap_beyond_the_memory_is_not_taken(tmp_path, little_memory):
    with pytest.warns(UserWarning, match="next mesh would not fit the memory"):
        run = thbcore.run(thbcore.make_case(**LEAP), tmp_path / "run.h5")
    assert (run.stop_reason, list(run.columns["dofs"])) == ("memory", [3375])
    assert thbcore.verify(run.path)["statements"]["stored_figures"]["status"] == "holds"


@pytest.mark.filterwarnings("ignore:the run has ended before")
def test_a_job_fails_first_if_a_retry_has_more_and_the_run_then_goes_on(tmp_path):
    case = thbcore.make_case(problem="sine", degree=4, marking="uniform", stop={"max_levels": 7})
    path, little = tmp_path / "run.h5", resident_megabytes() + 120
    with pytest.raises(MemoryError):
        run_to_file(case, path, memory=memory.MemoryWatch(case, little, may_retry=True))
    run = run_to_file(case, path, resume=True, memory=memory.MemoryWatch(case, little))
    assert (run.stop_reason, len(run)) == ("memory", 6)
    assert thbcore.run(case, path, resume=True).stop_reason == "max_levels"


@pytest.mark.parametrize(
    ("stop", "warns"),
    [
        ({"tolerance": 1e-8}, True),
        ({"tolerance": 1e-8, "max_dofs": 10**12}, True),
        ({"tolerance": 1e-8, "max_dofs": 10**4}, False),
        ({"tolerance": 1e-2}, False),
    ],
)
def test_only_a_tolerance_out_of_reach_warns(tmp_path, stop, warns):
    def until_it_is_known(row):
        if row["dofs"] > 10_000:
            raise KeyboardInterrupt

    case = thbcore.make_case(problem="peak", degree=1, marking="uniform", stop=stop)
    with warnings.catch_warnings(record=True) as said, pytest.raises(KeyboardInterrupt):
        warnings.simplefilter("always")
        run_to_file(case, tmp_path / "run.h5", progress=until_it_is_known)
    assert len(said) == warns and all("out of reach" in str(w.message) for w in said)


def test_the_module_on_memory_can_be_imported_on_windows():
    script = """
import ctypes, sys, numpy, psutil, thbcore.support
sys.platform, sys.modules["resource"], ctypes.CDLL = "win32", None, None
from thbcore.support import process_memory as memory
memory.release_freed(), memory.prefer_large_pages(numpy.zeros(2**20))
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("membership", "files", "left"),
    [
        ("0::/job", {"job/memory.max": 3000}, 3000),
        ("0::/job", {"job/memory.max": "max", "job/memory.high": 2000}, 2000),
        ("0::/job/step", {"job/memory.max": 3000, "job/memory.current": 2500}, 600),
        ("0::/", {"memory.max": 3000, "memory.current": 2500, "memory.stat": 2000}, 2600),
        (
            "4:memory:/job",
            {"memory/job/memory.limit_in_bytes": 3000, "memory/job/memory.usage_in_bytes": 900},
            2200,
        ),
    ],
)
def test_what_the_others_in_a_container_use_is_counted(
    tmp_path, monkeypatch, membership, files, left
):
    for name, value in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        label = "anon 7\ninactive_file " if name.endswith("stat") else ""
        (tmp_path / name).write_text(f"{label}{value}\n")
    (tmp_path / "own").write_text(membership)
    monkeypatch.setattr(process_memory, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(process_memory, "_MEMBERSHIPS", tmp_path / "own")
    assert min(process_memory._group_limits(own=100)) == left
