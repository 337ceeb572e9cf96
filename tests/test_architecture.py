"""The code keeps to the folders of docs/architecture.md."""

import ast
import re

from support import ROOT

TABLE = (ROOT / "docs" / "architecture.md").read_text().split("## ")[1]
FOLDERS = re.findall(r"^\| `(\w+)` \|", TABLE, re.MULTILINE)


def imported_folders(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom | ast.Import):
            assert not getattr(node, "level", 0), f"{file}: a relative import"
            for alias in node.names:
                top, *rest = ".".join(
                    filter(None, [getattr(node, "module", ""), alias.name])
                ).split(".")
                if top == "thbcore" and rest and rest[0] in FOLDERS:
                    yield rest[0]


def test_every_folder_is_in_the_table():
    assert {file.parent.name for file in ROOT.glob("thbcore/*/__init__.py")} == set(FOLDERS)
    assert {file.parent.name for file in ROOT.glob("tests/*/test_*.py")} <= set(FOLDERS)


def test_imports_point_downward():
    upward = [
        f"{file.relative_to(ROOT)} imports {other}"
        for n, folder in enumerate(FOLDERS)
        for file in (ROOT / "thbcore" / folder).rglob("*.py")
        for other in imported_folders(file)
        if other in FOLDERS[:n]
    ]
    assert upward == []
