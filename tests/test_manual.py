"""The manual's snippets and the examples run as they are written, and its facts are the code's."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import yaml
from snippets import BLOCK, run_example, run_snippets
from support import ROOT

import thbcore
from thbcore.adaptivity.columns import DETAILS, HISTORY, names_of
from thbcore.runs.inputs import schema
from thbcore.runs.inputs.formats.named_shapes import SHAPES
from thbcore.runs.storage import layout
from thbcore.runs.verification.statements import all_statements
from thbcore.support import limits
from thbcore.tasks.goal.task import GoalKeys

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GALLERY = sorted((ROOT / "examples" / "gallery").glob("*.*"))
LIMIT_ROWS = {
    "CASE_BYTES": "MiB of a case, study or Python file",
    "VALUES": "Values in a file, with its aliases expanded",
    "NESTING": "Levels of nesting in a file or an expression",
    "RUNS": "Combinations in a study file",
    "QUESTION": "Characters of a `question`",
    "EXPRESSION_CHARACTERS": "Characters of an expression",
    "EXPRESSION_TOKENS": "Symbols of an expression, with those of the definitions it needs",
    "DEFINITIONS": "Names under `define`",
    "MAGNITUDE": "Absolute value of the data",
    "UNKNOWNS": "`unknowns` of an `equation`",
    "DIMENSION": "`dim`",
    "DEGREE": "`degree`",
    "SPLIT": "`split`",
    "ELEMENT_FUNCTIONS": "Functions Π(p + 1) on an element",
    "GAUSS_POINTS": "Points of `quadrature` per direction",
    "ELEMENT_POINTS": "Points of `quadrature` on an element",
    "EIGENVALUE": "Number of an eigenvalue",
    "FIRST_MESH": "Elements of the first mesh",
    "FIRST_MATRIX": "Elements of the first mesh × Π(2p + 1)",
    "REFINEMENTS": "Steps of `refine`",
    "EMBEDDING": "Coordinates of a surface or a curve",
    "LOOKAHEAD": "Rounds of `lookahead`",
    "GEOMETRY_BYTES": "MiB of a geometry file, also after unpacking",
    "PATCHES": "Patches",
    "CONTROL_POINTS": "Control points of a patch",
    "VERTICES": "Vertices of a polygon",
    "GEOMETRY_LEVELS": "Levels of a THB map",
    "GEOMETRY_BOXES": "Boxes of a THB map",
    "GEOMETRY_ELEMENTS": "Elements of a THB map",
}


def text_of(page):
    return (ROOT / "docs" / page).read_text()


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
def test_snippets(page, tmp_path):
    run_snippets(page.read_text(), tmp_path)
    assert all(path.stat().st_size for path in tmp_path.glob("*.png"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_names_every_key_column_and_statement():
    def missing(page, names):
        return [name for name in names if not re.search(rf"\b{name}\b", text_of(page))]

    models = (
        schema.CaseKeys,
        schema.problem_keys(),
        schema.StopKeys,
        schema.RefineKeys,
    )
    assert not missing("keys.md", [key for model in models for key in model.model_fields])
    models = (schema.PatchKeys, schema.DirichletKeys, schema.RobinKeys, *SHAPES.values())
    keys = [f.alias or key for model in models for key, f in model.model_fields.items()]
    assert not missing("domains.md", [*keys, *SHAPES])
    assert not missing(
        "hdf5.md", [*names_of(HISTORY, DETAILS), *layout.ARRAYS, *layout.STOP_REASONS]
    )
    assert not missing("goals.md", GoalKeys.model_fields)
    assert not missing("verification.md", all_statements())


def test_each_limit_stands_in_its_row():
    table = text_of("keys.md").partition("## Limits")[2]
    rows = dict(re.findall(r"^\| (.+) \| (\d\S*) \|$", table, re.MULTILINE))
    values = {name: value for name, value in vars(limits).items() if name.isupper()}
    assert rows == {
        LIMIT_ROWS[name]: f"{value // 2**20 if 'BYTES' in name else value:,}"
        for name, value in values.items()
    }


def test_the_map_of_the_paper_names_what_exists():
    rows = [row.split("|") for row in text_of("paper.md").splitlines() if "api.md#" in row]
    names = {name for row in rows for name in re.findall(r"`(\w+)`", row[3])}
    assert names and names - {"support_ratio"} <= set(all_statements())


def test_every_picture_is_used_and_small():
    used = {name for page in PAGES for name in re.findall(r"pictures/(\S+png)", page.read_text())}
    sizes = {file.name: file.stat().st_size for file in (ROOT / "docs" / "pictures").iterdir()}
    assert set(sizes) == used and max(sizes.values()) < 150_000


def test_the_citation_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == thbcore.__version__


@pytest.mark.parametrize("file", GALLERY, ids=lambda file: file.name)
def test_the_gallery_shows_each_file(file):
    shown = file.read_text() if file.suffix == ".yaml" else f"python examples/gallery/{file.name}"
    assert shown in text_of("gallery.md") and f"gallery_{file.stem}.png" in text_of("gallery.md")


def rate(name, column="error"):
    history = thbcore.load_history(f"{name}.h5").dropna(subset=column)
    late = history[history.dofs > history.dofs.max() / 5]
    return -np.polyfit(np.log(late.dofs), np.log(late[column]), 1)[0]


def last(name, column):
    return thbcore.load_history(f"{name}.h5")[column].iloc[-1]


# The thermistor's largest temperature T solves T + T³/3 = 4²/8, by Kohlrausch's relation.
HOT = np.roots([1 / 3, 0, 1, -2])[-1].real
# What the gallery says of each example.
CLAIMS = {
    "sector": lambda: 0.95 < rate("sector") < 1.4,
    "motz": lambda: rate("motz") > 1.4,
    "kellogg": lambda: last("kellogg", "levels") == 40 and 1400 < last("kellogg", "dofs") < 1600,
    "kirsch": lambda: rate("kirsch") > 1.4,
    "fichera": lambda: 0.5 < rate("fichera", "estimator") < 0.75,
    "goal": lambda: rate("goal", "goal_bound") > 1.8 and rate("goal", "goal_error") > 1.8,
    "sphere": lambda: 0.9 < rate("sphere", "estimator") < 1.4,
    "plate": lambda: rate("plate") > 1,
    "quasilinear": lambda: rate("quasilinear") > 0.9,
    "own_solver": lambda: 0.9 < rate("own_solver") < 1.3,
    "thermistor": lambda: (
        rate("thermistor") > 0.9
        and abs(
            thbcore.load_run("thermistor.h5").solution().value([0, 0], physical=True)[0, 1] - HOT
        )
        < 1e-3
    ),
    "recovery": lambda: (
        0.9 < last("recovery", "efficiency") < 1.1 < last("residual", "efficiency") / 3
    ),
    "closure": lambda: (
        last("closure_2", "C_up_sharp") < 0.5 < last("closure_None", "C_up_sharp") / 3
    ),
}


@pytest.mark.long
@pytest.mark.parametrize(
    "file", [f for f in GALLERY if f.stem not in ("drums", "moving_source")], ids=lambda f: f.name
)
def test_the_gallery_runs_and_shows_what_it_says(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_example(file).is_file() and CLAIMS[file.stem]()


@pytest.mark.long
def test_the_drums_of_the_gallery_sound_alike(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    figure = runpy.run_path(ROOT / "examples" / "gallery" / "drums.py")["figure"]
    assert [axes.get_title() for axes in figure.axes[:2]] == ["first eigenvalue: 2.53794"] * 2
    assert Path("drums.png").is_file()


@pytest.mark.parametrize(("example", "least"), [("own_marking", 0.9), ("own_estimator", 0.45)])
def test_examples_converge_at_their_optimal_rate(example, least):
    assert runpy.run_path(ROOT / "examples" / f"{example}.py")["rate"] > least
