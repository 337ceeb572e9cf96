"""What several test files share."""

import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

import thbcore
from thbcore.problem.catalogue import CATALOGUE

ROOT = Path(__file__).parents[1]
L_GEOMETRY = CATALOGUE["lshape"].in_dimension(2)["geometry"]
RING_GEOMETRY = CATALOGUE["ring"].in_dimension(2)["geometry"]
THBCORE = [sys.executable, "-m", "thbcore"]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def refused(self, *words):
        """Status 2, and one short line that holds the words."""
        assert self.status == 2, self
        assert self.err.count("\n") == 1 and len(self.err) < 500, self.err
        for word in words:
            assert word in self.err, self.err
        return True


def iterates(**keys):
    return list(thbcore.adapt(thbcore.make_case(**keys)))


def first_iterate(**keys):
    return next(thbcore.adapt(thbcore.make_case(**keys)))


def assert_same_history(a, b, rtol=1e-9):
    """A resumed run integrates its elements in other batches, which moves the last digits."""
    assert a.stop_reason == b.stop_reason
    for name, column in a.columns.items():
        if not name.startswith("seconds"):
            np.testing.assert_allclose(column, b.columns[name], rtol=rtol, err_msg=name)


def write_studies(folder, **studies):
    (folder / "config").mkdir(exist_ok=True)
    text = yaml.safe_dump({"studies": studies}, sort_keys=False)
    (folder / "config" / "config.yaml").write_text(text)


def snakemake(folder, *arguments, python=sys.executable, **options):
    done = subprocess.run(
        [python, "-m", "snakemake", "--cores", "2", *map(str, arguments)],
        cwd=folder,
        capture_output=True,
        text=True,
        **options,
    )
    return Outcome(done.returncode, done.stdout, done.stderr)
