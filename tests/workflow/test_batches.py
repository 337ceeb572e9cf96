"""A batch on one's own machine."""

import json
import time
from pathlib import Path

import pytest
from support import write_studies

from thbcore.studies import paths
from thbcore.studies.planning import current_plan
from thbcore.support.files import write_text
from thbcore.workflow import batches


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_run_that_hangs_is_put_off_until_the_others_are_done(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_studies(tmp_path, s={"problem": "sine", "dim": 1, "grid": {"theta": [0.4, 0.6]}})
    slow, quick = (plan := current_plan(paths.CONFIG)).runs()
    requests = {slow: [500, 5, 1, 500, 0], quick: [500, 5, 1, 500, 100]}  # the last are seconds
    write_text(Path(paths.BATCH_RUNS.format(batch="b")), json.dumps(requests))
    for name, value in {"PATIENCE": 0.3, "START_SECONDS": 0, "_warm_up": lambda: None}.items():
        monkeypatch.setattr(batches, name, value)
    done = tmp_path / "done.txt"

    def job(step):
        if step.name == slow and not done.exists():
            time.sleep(100)
        with done.open("a") as file:
            print(step, file=file)
        return 0

    assert batches.work_off(plan, "b", 0, job) == 0
    order = [f"{kind}/{run}" for run in (quick, slow) for kind in ("run", "verify")]
    assert done.read_text().split() == order
