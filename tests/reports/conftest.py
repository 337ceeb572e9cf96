from contextlib import chdir

import pytest
from support import AWKWARD, solved_studies

from thbcore.reports.page import write_report

STUDIES = {
    "degrees": {
        "question": "Does the degree pay?",
        "grid": {"problem": ["edge", "lshape"], "degree": [2, 3]},
        "theta": 0.8,
        "stop": {"max_dofs": 250},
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
    },
    "solid": {
        "problem": "peak",
        "dim": 3,
        "split": 3,
        "elements": 2,
        "stop": {"max_iterations": 3},
    },
    "ring": {"problem": "ring", "stop": {"max_iterations": 5}},
    "broken": {"problem": "sine", "dim": 1, "degree": 3, "quadrature": 1},
}


@pytest.fixture(scope="session")
def reported(tmp_path_factory):
    """A study folder with its page, and its plan."""
    folder = tmp_path_factory.mktemp("reported")
    plan = solved_studies(folder, STUDIES)
    with chdir(folder):
        write_report(plan)
    return folder, plan
