"""The manual's snippets and the examples, run as they are written.

A block is a file if its first line is `# NAME.yaml`, `.txt` or `.py`, and is run if its language
is `sh` or `python`. A `console` block installs or needs a cluster: CI runs those on their own.
"""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

from thbcore.inputs import schema
from thbcore.inputs.shapes import SHAPES
from thbcore.storage import layout
from thbcore.support import limits
from thbcore.verification.statements import STATEMENTS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=[pytest.mark.survival] * ("\nsnakemake " in p.read_text()))
        for p in PAGES
        if re.search("```(sh|python)", p.read_text())
    ],
    ids=lambda page: page.name,
)
@pytest.mark.long
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    names = {}
    for language, text in BLOCK.findall(page.read_text()):
        if file := re.match(r"# (\S+\.(yaml|txt|py))\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(text, names)
        elif language == "sh":
            done = subprocess.run(["sh", "-ec", text], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_names_every_key_limit_column_and_statement():
    def missing(page, names):
        text = (ROOT / "docs" / page).read_text()
        return [name for name in names if not re.search(rf"\b{name}\b", text)]

    models = (
        schema.CaseKeys,
        schema.ProblemKeys,
        schema.StopKeys,
        schema.RefineKeys,
    )
    assert not missing("keys.md", [key for model in models for key in model.model_fields])
    models = (schema.PatchKeys, schema.DirichletKeys, schema.RobinKeys, *SHAPES.values())
    keys = [f.alias or key for model in models for key, f in model.model_fields.items()]
    assert not missing("domains.md", [*keys, *SHAPES])
    numbers = [
        v // 2**20 if "BYTES" in k else v
        for k, v in vars(limits).items()
        if k.isupper() and isinstance(v, int)
    ]
    assert not missing("keys.md", [f"{number:,}" for number in numbers])
    assert not missing(
        "hdf5.md", [*layout.HISTORY, *layout.DETAILS, *layout.ARRAYS, *layout.STOP_REASONS]
    )
    assert not missing("verification.md", STATEMENTS)


@pytest.mark.parametrize(("example", "least"), [("own_marking", 0.9), ("own_estimator", 0.45)])
def test_examples_converge_at_their_optimal_rate(example, least):
    assert runpy.run_path(ROOT / "examples" / f"{example}.py")["rate"] > least
