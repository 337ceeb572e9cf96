"""The code keeps to what docs/architecture.md says about who knows what."""

import ast
import re

import pytest
from support import ROOT

PACKAGE = ROOT / "thbcore"
TABLE = (ROOT / "docs" / "architecture.md").read_text().split("\n## ")[1]
# Each row of the table is a floor, and may hold several packages.
FLOORS = [re.findall(r"`(\w+)`", cell) for cell in re.findall(r"^\| (`.*?) \|", TABLE, re.M)]
FLOOR_OF = {package: n for n, floor in enumerate(FLOORS) for package in floor}
LEAVES = [
    folder.parent
    for kind in ("equations", "tasks")
    for folder in PACKAGE.glob(f"{kind}/*/__init__.py")
]


def sources(folder):
    return sorted(folder.rglob("*.py"))


def nodes(file):
    return ast.walk(ast.parse(file.read_text()))


def imports(file):
    """The modules of the library that a file imports, each as the parts of its name."""
    for node in nodes(file):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file}: a relative import"
            names = (f"{node.module}.{alias.name}".split(".") for alias in node.names)
            yield from (parts[1:] for parts in names if parts[0] == "thbcore")


def test_every_package_is_in_the_table():
    assert {file.parent.name for file in PACKAGE.glob("*/__init__.py")} == set(FLOOR_OF)


def test_the_folders_of_the_tests_follow_the_packages():
    folders = {
        file.parent.relative_to(ROOT / "tests") for file in ROOT.glob("tests/*/**/test_*.py")
    }
    assert {folder.parts[0] for folder in folders} == set(FLOOR_OF) - {"cli", "support"}
    assert [folder for folder in folders if not (PACKAGE / folder).is_dir()] == []


def test_imports_point_downward():
    upward = {
        (file.relative_to(PACKAGE).parts[0], *parts[:2])
        for package, floor in FLOOR_OF.items()
        for file in sources(PACKAGE / package)
        for parts in imports(file)
        if parts[0] != package and FLOOR_OF.get(parts[0], len(FLOORS)) <= floor
    }
    assert upward == {("runs", "legacy", "formats")}


@pytest.mark.parametrize("leaf", LEAVES, ids=lambda leaf: leaf.name)
def test_only_its_list_imports_an_equation_or_a_task(leaf):
    name = list(leaf.relative_to(PACKAGE).parts)
    users = {f for f in sources(PACKAGE) if any(parts[:2] == name for parts in imports(f))}
    # The other tasks may build on that of the paper.
    inside = leaf.parent if leaf.name == "source" else leaf
    assert users - set(sources(inside)) <= {leaf.parent / "__init__.py"}


def test_no_code_outside_its_folder_reads_the_keys_of_an_equation_or_a_task():
    keys = {"goal", "eigenvalues", "exact_eigenvalues", "elasticity", "young", "poisson"}
    exempt = [*LEAVES, PACKAGE / "legacy", PACKAGE / "galerkin/solvers"]  # scipy has `eigenvalues`
    outside = set(sources(PACKAGE)).difference(*map(sources, exempt))
    found = {
        f"{file.relative_to(PACKAGE)}: {node.attr}"
        for file in outside
        for node in nodes(file)
        if isinstance(node, ast.Attribute) and node.attr in keys
    }
    assert found == set()


def test_the_numerics_touch_no_file_and_print_nothing():
    calls = {"open", "print", "read_text", "read_bytes", "write_text", "write_bytes", "savefig"}
    modules = {"sys", "os", "pathlib", "h5py", "matplotlib", "logging"}
    packages = [p for p in FLOOR_OF if FLOOR_OF["tasks"] <= FLOOR_OF[p] < FLOOR_OF["support"]]
    found = set()
    for file in (file for package in packages for file in sources(PACKAGE / package)):
        for node in nodes(file):
            if isinstance(node, ast.Call):
                found |= {(file.name, ast.unparse(node.func).split(".")[-1])}
            elif isinstance(node, ast.Import | ast.ImportFrom):
                found |= {(file.name, getattr(node, "module", node.names[0].name).split(".")[0])}
    # A case holds the path of a user's file, which only runs/ opens.
    assert {pair for pair in found if pair[1] in calls | modules} == {("case.py", "pathlib")}


def test_the_files_that_the_page_names_exist():
    page = (ROOT / "docs" / "architecture.md").read_text()
    paths = re.findall(r"`(\w+/[\w/]*\w\.py)`", page)
    assert [p for p in paths if not (PACKAGE / p).exists() and not (ROOT / p).exists()] == []
