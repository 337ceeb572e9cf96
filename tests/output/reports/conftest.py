from contextlib import chdir
from pathlib import Path

import pytest
from support import AWKWARD, solved_studies

from thbcore.output.reports.page import write_report
from thbcore.output.reports.study_folder import write_study
from thbcore.studies import paths
from thbcore.studies.tables.summary import write_tables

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


def pytest_collection_modifyitems(items):
    """The folder takes many seconds to make, so the tests that need it are not quick ones."""
    for item in items:
        if "reported" in item.fixturenames and not item.get_closest_marker("browser"):
            item.add_marker(pytest.mark.long)
