"""The code keeps to the rooms of docs/architecture.md."""

import ast
import re

from support import ROOT

TABLE = (ROOT / "docs" / "architecture.md").read_text().split("## ")[1]
ROOMS = re.findall(r"^\| `(\w+)` \|", TABLE, re.MULTILINE)


def imported_rooms(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom | ast.Import):
            assert not getattr(node, "level", 0), f"{file}: a relative import"
            for alias in node.names:
                top, *rest = ".".join(
                    filter(None, [getattr(node, "module", ""), alias.name])
                ).split(".")
                if top == "thbcore" and rest and rest[0] in ROOMS:
                    yield rest[0]


def test_every_folder_is_a_room():
    assert {file.parent.name for file in ROOT.glob("thbcore/*/__init__.py")} == set(ROOMS)
    assert {file.parent.name for file in ROOT.glob("tests/*/test_*.py")} <= set(ROOMS)


def test_imports_point_downward():
    upward = [
        f"{file.relative_to(ROOT)} imports {other}"
        for n, room in enumerate(ROOMS)
        for file in (ROOT / "thbcore" / room).rglob("*.py")
        for other in imported_rooms(file)
        if other in ROOMS[:n]
    ]
    assert upward == []
