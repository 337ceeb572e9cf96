import json
import warnings
from contextlib import chdir, suppress
from pathlib import Path

import pytest
from support import AWKWARD, write_studies

import thbcore
from thbcore.reports.page import write_report
from thbcore.study import paths
from thbcore.study.planning import current_plan
from thbcore.support.files import write_text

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
    write_studies(folder, **STUDIES)
    with chdir(folder), warnings.catch_warnings(action="ignore"):
        plan = current_plan(paths.CONFIG)
        for run in plan.runs():
            with suppress(thbcore.BreakdownError):
                path = thbcore.run(plan.case(run), paths.RUN.format(run=run)).path
                write_text(Path(paths.VERDICTS.format(run=run)), json.dumps(thbcore.verify(path)))
        write_report(plan)
    return folder, plan
