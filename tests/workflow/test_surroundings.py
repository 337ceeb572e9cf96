"""What other programs and libraries do beside a run: open files, caches and warnings."""

import os
import subprocess
import sys
import warnings

import h5py
import pytest
from support import THBCORE

import thbcore
from thbcore.support.messages import guarded


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_is_open_in_h5py_is_read(cli, stored, mode):
    run = stored(problem="peak", stop={"max_iterations": 3})
    table = cli("table", run.path).out
    with h5py.File(run.path, mode) as file:
        assert cli("table", run.path).out == table and cli("verify", run.path).status == 0
        assert subprocess.check_output([*THBCORE, "table", run.path], text=True) == table
        longer = thbcore.make_case(problem="peak", stop={"max_iterations": 4})
        assert len(thbcore.run(longer, run.path, resume=True)) == 4
        assert len(file["history/dofs"][:]) == 3


@pytest.mark.long
def test_a_damaged_cache_is_compiled_again(tmp_path):
    lines = ["from thbcore.support.kernels import kernel"]
    lines += [f"@kernel('i8(i8)')\ndef add{n}(x):\n    return x + {n}" for n in range(4)]
    lines += ["print(add0(1), add1(1), add2(1), add3(1))"]
    (tmp_path / "mine.py").write_text("\n".join(lines))

    def output():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [
            sys.executable,
            "-c",
            f"import sys; sys.path += [{str(tmp_path)!r}]; import mine",
        ]
        return subprocess.check_output(command, env=environment, text=True)

    assert output() == "1 2 3 4\n"
    damage = {"add0-*.nbi": 0, "add1-*.nbc": 0, "add2-*.nbi": 40, "add3-*.nbc": 40}
    files = {next(tmp_path.rglob(f"mine.{name}")): size for name, size in damage.items()}
    for file, size in files.items():
        os.truncate(file, size)
    assert output() == "1 2 3 4\n"
    assert all(file.stat().st_size > 40 for file in files)


def test_the_warnings_of_other_libraries_are_not_ours(capsys, monkeypatch):
    class BothWarning(UserWarning, DeprecationWarning):
        pass

    def library():
        for category in (BothWarning, FutureWarning, DeprecationWarning):
            warnings.warn(f"old {category.__name__}", category, stacklevel=2)
        warnings.warn("a glyph is missing", stacklevel=2)
        return 0

    monkeypatch.setattr(sys, "warnoptions", [])
    assert guarded(library) == 0
    assert capsys.readouterr().err == f"{__name__}: warning: a glyph is missing\n"


@pytest.mark.long
def test_a_run_records_its_own_peak_memory(case_file, tmp_path):
    ballast = b"x" * 2**29  # the parent's memory must not count
    path = case_file(problem="sine", dim=1, stop={"max_iterations": 2})
    subprocess.run([*THBCORE, "run", path, "-o", tmp_path / "run.h5", "-q"], check=True)
    assert 50 < thbcore.load_run(tmp_path / "run.h5").peak_memory_mb < len(ballast) / 2**20


def test_a_warm_cache_that_cannot_be_written_is_used(tmp_path):
    # Root writes through permissions, so the attempt to write is made to fail instead.
    (tmp_path / "mine.py").write_text("""
import os, sys, tempfile
real = tempfile.TemporaryFile
def guarded(dir):
    if sys.argv[1] in str(dir) or "__pycache__" in str(dir):
        raise PermissionError
    return real(dir=dir)
tempfile.TemporaryFile = guarded
from thbcore.support.kernels import kernel
print(kernel("i8(i8)")(lambda x: x + 1)(1))
""")
    caches = {"NUMBA_CACHE_DIR": str(tmp_path / "warm"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    for locked in ("nothing", "/warm/"):
        command = [sys.executable, tmp_path / "mine.py", locked]
        assert subprocess.check_output(command, env=os.environ | caches) == b"2\n"
        assert [file.relative_to(tmp_path).parts[0] for file in tmp_path.rglob("*.nbc")] == ["warm"]
