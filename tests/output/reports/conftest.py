import shutil
from contextlib import chdir
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright
from shapes_in_space import SHAPES
from support import AWKWARD, solved_studies

from thbcore.output.reports.page import write_report
from thbcore.output.reports.study_folder import write_study
from thbcore.studies import paths
from thbcore.studies.tables.summary import write_tables

expect.set_options(timeout=30_000)  # a busy machine may need more than the usual 5 s
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
STUDIES = {
    "degrees": {
        "question": "Does the degree pay?",
        "grid": {"problem": ["edge", "lshape"], "degree": [2, 3]},
        "theta": 0.8,
        "stop": {"max_dofs": 250},
        "figures": {
            "mine": {
                "y": ["error", "estimator"],
                "curves": "degree",
                "panels": "problem",
                "slopes": [1, 1.5],
            }
        },
        "tables": {
            "steps": {
                "rows": "iterations",
                "columns": ["dofs", "error", "eoc"],
                "where": {"problem": "edge", "degree": 3},
            }
        },
    },
    AWKWARD: {
        "question": AWKWARD,
        "grid": {"theta": [0.4, 0.7, 1]},
        "problem": {
            "name": AWKWARD,
            "solution": "x^1.75*(1-x)",
            "attainable_rate": {"uniform": 1.25},
        },
        "dim": 1,
        "stop": {"max_dofs": 200},
        "tables": {"t": {"columns": ["problem", "theta", "rate"], "labels": {"rate": AWKWARD}}},
    },
    "solid": {
        "problem": "peak",
        "dim": 3,
        "split": 3,
        "elements": 2,
        "stop": {"max_iterations": 3},
    },
    "ring": {"problem": "ring", "stop": {"max_iterations": 5}},
    "rules": {
        "grid": {"quadrature": [2, "auto"]},
        "problem": "slit",
        "elements": 2,
        "stop": {"max_iterations": 3},
    },
    "nameless": {
        "grid": {"problem": [{"solution": "sin(pi*x)"}, {"solution": "x^3*(1-x)"}]},
        "dim": 1,
        "stop": {"max_iterations": 1},
    },
    "broken": {"problem": "sine", "dim": 1, "degree": 3, "quadrature": 1},
}
FURTHER = {
    "slanted": {"problem": "lshape", "elements": 32, "stop": {"max_dofs": 1}},
    "class": {
        "grid": {"degree": [2, 3], "m": [2, 3]},
        "problem": "sine",
        "dim": 1,
        "stop": {"max_iterations": 3},
        "tables": {"t": {"columns": ["m", "error"], "labels": {"error": "$u^2'$"}}},
    },
    "jumps": {
        "grid": {"problem.define.H": [0.1, 0.2, 0.3, 0.4, 0.6]},
        "problem": {"solution": "x*(1-x)*(x < H)"},
        "dim": 1,
        "stop": {"max_iterations": 1},
    },
    "theta": {"grid": {"theta": [0.4, 0.7, 1]}, "problem": "corner", "stop": {"max_dofs": 30}},
    "surfaces": {
        "grid": {
            "problem": [
                {"geometry": SHAPES[name], "solution": "exp(-9*(x-1)^2)", "reaction": 1}
                for name in ("sphere", "circle")
            ]
        },
        "elements": 1,
        "stop": {"max_iterations": 5},
    },
}


@pytest.fixture(scope="session")
def reported(tmp_path_factory):
    """A study folder with its page, and its plan."""
    folder = tmp_path_factory.mktemp("reported")
    plan = solved_studies(folder, STUDIES)
    with chdir(folder):
        write_tables(plan)
        write_study(plan.study("degrees"), Path(paths.STUDY.format(study="degrees")))
        write_report(plan)
    return folder, plan


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def page(browser, reported, tmp_path):
    yield from opened(browser, reported[0], tmp_path)


def opened(browser, folder, tmp_path):
    address = shutil.copy(folder / paths.REPORT, tmp_path / "mailed.html").as_uri()
    page, faults = browser.new_page(viewport={"width": 1366, "height": 768}, offline=True), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
    page.on_request = lambda request: request.url == address or faults.append(request.url)
    page.on("request", page.on_request)
    page.goto(address)
    yield page
    page.close()
    assert not faults


@pytest.fixture(scope="session")
def further_folder(tmp_path_factory):
    plan = solved_studies(folder := tmp_path_factory.mktemp("further"), FURTHER)
    with chdir(folder):
        write_report(plan)
    return folder


@pytest.fixture
def further(browser, further_folder, tmp_path):
    """A second page, with the studies of FURTHER."""
    yield from opened(browser, further_folder, tmp_path)


def pytest_collection_modifyitems(items):
    """The folder takes many seconds to make, so the tests that need it are not quick ones."""
    for item in items:
        if "reported" in item.fixturenames and not item.get_closest_marker("browser"):
            item.add_marker(pytest.mark.long)
