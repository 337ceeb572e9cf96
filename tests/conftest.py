import os

# The tests run side by side, so each keeps to one thread unless it asks for more.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
import yaml
from support import Outcome

import thbcore
from thbcore.cli.commands import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture
def case_file(tmp_path):
    def write(name="case.yaml", **keys):
        (tmp_path / name).write_text(yaml.safe_dump(keys))
        return tmp_path / name

    return write


@pytest.fixture
def stored(tmp_path):
    """Run a case into a file."""
    return lambda name="run.h5", **keys: thbcore.run(thbcore.make_case(**keys), tmp_path / name)
