"""A change of the source reaches every digest and every kernel that depends on it."""

import ast
import inspect
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from llvmlite import binding

import thbcore
from thbcore.digest import entry_points
from thbcore.support import kernels
from thbcore.support.sources import PACKAGE, direct_imports, with_imports


def imported_by_python(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("thbcore") for alias in node.names), file
        elif isinstance(node, ast.ImportFrom) and node.module == "thbcore":
            assert [alias.name for alias in node.names] == ["__version__"], file
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("thbcore."):
            spec = find_spec(node.module)
            yield spec
            if spec.submodule_search_locations:
                yield from filter(None, (find_spec(f"{node.module}.{a.name}") for a in node.names))


def test_the_imports_are_those_that_python_finds():
    for file in PACKAGE.rglob("*.py"):
        assert direct_imports(file) == {Path(s.origin) for s in imported_by_python(file)}, file


def test_the_numerics_hold_all_that_a_users_method_can_compute_with():
    numerics = with_imports(entry_points("numerics"))
    outside = {
        n for n in thbcore.__all__ if Path(inspect.getfile(getattr(thbcore, n))) not in numerics
    }
    assert outside == {
        "draw_history",
        "draw_mesh",
        "draw_slope",
        "draw_spline",
        "print_style",
        "load_study",
        "study_figure",
        "study_table",
        "verify",
    }


@pytest.mark.long
def test_a_kernel_is_compiled_again_when_a_file_that_it_imports_changes(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "thbcore", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "thbcore/support/near.py").write_text("from thbcore.support.far import STEP")
    (tmp_path / "mine.py").write_text(
        "from thbcore.support.kernels import kernel\n"
        "from thbcore.support.near import STEP\n"
        "print(kernel('i8(i8)')(lambda x: x + STEP)(0))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for step in (1, 20):
        (tmp_path / "thbcore/support/far.py").write_text(f"STEP = {step}")
        command = [sys.executable, "-c", "import mine"]
        assert int(subprocess.check_output(command, cwd=tmp_path, env=environment)) == step
    assert len(list(tmp_path.glob("cache/**/*.nbc"))) == 2


def test_processors_of_one_name_with_other_features_share_no_kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    features = binding.get_host_cpu_features()
    monkeypatch.setattr(binding, "get_host_cpu_features", lambda: features)
    own = kernels._cache_folders.__wrapped__()[1]
    first = next(iter(features))
    features[first] = not features[first]
    assert own.parent == tmp_path and kernels._cache_folders.__wrapped__()[1] != own
