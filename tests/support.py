"""What several test files share."""

import json
import re
import subprocess
import sys
import time
import warnings
from contextlib import chdir, suppress
from html.parser import HTMLParser
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd
import yaml

import thbcore
from thbcore.runs.inputs.catalogue import CATALOGUE

ROOT = Path(__file__).parents[1]
L_GEOMETRY = CATALOGUE["lshape"].in_dimension(2)["geometry"]
RING_GEOMETRY = CATALOGUE["ring"].in_dimension(2)["geometry"]
AWKWARD = "</script><img src=x onerror=alert(1)> <!-- <i>$\\a$ %{x} &amp; '\""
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


def checked_run(folder, **keys):
    """A stored run with its `verdicts`. Its warnings must be stored, and no statement may fail."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        run = thbcore.run(thbcore.make_case(**keys), folder / "checked.h5")
    assert all(str(warning.message) in " ".join(run.notes) for warning in said)
    run.verdicts = {n: e["status"] for n, e in thbcore.verify(run.path)["statements"].items()}
    assert "fails" not in run.verdicts.values(), run.verdicts
    return run


def run_with_faults(keys, folder, allowed=()):
    """A stored run, with its failed statements and its warnings that have no `allowed` words."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        run = thbcore.run(thbcore.make_case(**keys), folder / "seeded.h5")
    verdicts, messages = thbcore.verify(run)["statements"], [str(one.message) for one in said]
    faults = [name for name, verdict in verdicts.items() if verdict["status"] == "fails"]
    return run, faults + [text for text in messages if not any(words in text for words in allowed)]


def check_seeds(faults_of, what):
    """Print the faults for the range of seeds on the command line, and exit with 1 if any has."""
    with TemporaryDirectory() as scratch:
        found = {seed: faults_of(seed, Path(scratch)) for seed in range(*map(int, sys.argv[1:]))}
    wrong = {seed: faults for seed, faults in found.items() if faults}
    print(f"{len(found) - len(wrong)} of {len(found)} {what} pass", *wrong.items(), sep="\n")
    sys.exit(bool(wrong))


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


def jobs(folder, *arguments):
    """The number of jobs of each rule that a successful call starts."""
    outcome = snakemake(folder, *arguments)
    assert outcome.status == 0, outcome.err
    table = re.search(r"Job stats:.*?total", outcome.out + outcome.err, re.DOTALL)
    return {rule: int(n) for rule, n in re.findall(r"(\w+) +(\d+)", table[0] if table else "")}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [
            v for k, v in attributes if k in ("href", "src") and not v.startswith(("#", "data:"))
        ]

    def handle_data(self, data):
        self.text += data * (self.cdata_elem is None)  # without scripts and styles


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def assert_same_tables(*folders):
    """Up to the times, and the round-off of `assert_same_history`."""
    for name in ("summary.csv", "iterations.csv"):
        a, b = (pd.read_csv(f / "results" / name).filter(regex="^(?!seconds)") for f in folders)
        pd.testing.assert_frame_equal(a, b, rtol=1e-7, atol=1e-9)


def solved_studies(folder, studies):
    """Solve and verify some studies in a folder without Snakemake, and return their plan."""
    from thbcore.studies import paths
    from thbcore.studies.planning import current_plan
    from thbcore.support.files import write_text

    write_studies(folder, **studies)
    with chdir(folder), warnings.catch_warnings(action="ignore"):
        plan = current_plan(paths.CONFIG)
        for run in plan.runs():
            with suppress(thbcore.BreakdownError):
                path = thbcore.run(
                    thbcore.make_case(**plan.case(run).as_mapping()), paths.RUN.format(run=run)
                ).path
                write_text(Path(paths.VERDICTS.format(run=run)), json.dumps(thbcore.verify(path)))
    return plan


def random_space_keys(random, dim):
    """The keys `degree`, `regularity` and `elements` of a space that is small enough to check."""
    degree = int(random.integers(1, 6 - dim))
    regularity = int(random.integers(degree)) if random.random() < 0.3 else degree - 1
    return {"degree": degree, "regularity": regularity, "elements": int(random.integers(1, 3))}
