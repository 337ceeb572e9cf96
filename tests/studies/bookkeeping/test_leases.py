"""One call at a time in a folder, on this machine and across machines."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import pytest

from thbcore import InputError
from thbcore.studies import paths
from thbcore.studies.bookkeeping.leases import leading
from thbcore.support import lease_files as leases


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Start a process that takes a lease in the working folder, says so, and keeps it."""
    (tmp_path / "study").mkdir()
    monkeypatch.chdir(tmp_path / "study")
    monkeypatch.setattr(leases, "CONTESTS", 1)
    with ExitStack() as stack:

        def process(call="lead()"):
            code = f"from thbcore.studies.bookkeeping.leases import *; {call}; "
            code += "print('held', flush=True); input()"
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            started = stack.enter_context(subprocess.Popen([sys.executable, "-c", code], **pipes))
            stack.callback(started.kill)
            return started

        yield process


def is_free():
    try:
        with leading():
            return True
    except InputError as error:
        assert "another call is at work" in str(error)
        return False


def test_a_folder_is_free_in_a_copy_and_once_its_holder_is_killed(start, tmp_path, monkeypatch):
    holder = start()
    assert holder.stdout.readline() and not is_free()
    with monkeypatch.context() as patch:
        patch.chdir(shutil.copytree(tmp_path / "study", tmp_path / "copy"))
        assert is_free()
    holder.kill()
    os.waitid(os.P_PID, holder.pid, os.WEXITED | os.WNOWAIT)  # not even reaped yet
    assert is_free() and not os.listdir(paths.LEASES)


def test_of_several_that_start_together_one_leads(start):
    assert sum(bool(process.stdout.readline()) for process in [start() for _ in range(4)]) == 1


def test_the_jobs_of_a_dead_call_are_waited_for_or_kept_from_starting(start, capsys):
    call = paths.CALLS / "old.json"
    call.parent.mkdir(parents=True)
    call.touch()
    job = start(f"join(Path({str(call)!r}))")
    assert job.stdout.readline()
    threading.Timer(0.3, job.kill).start()
    assert is_free() and job.poll() is not None and "waiting" in capsys.readouterr().err
    assert b"has taken over" in start(f"join(Path({str(call)!r}))").stderr.read()


def test_a_holder_on_another_machine_lives_while_it_renews_its_lease(start, monkeypatch):
    monkeypatch.setattr(leases, "RENEWAL", 0.5)
    holder = start()
    assert holder.stdout.readline()
    holder.kill()
    (lease,) = paths.LEASES.iterdir()
    lease.write_text(json.dumps(json.loads(lease.read_text()) | {"machine": "another"}))

    renewal = threading.Timer(0.5, lease.touch)
    renewal.start()
    assert not is_free()
    os.utime(lease, (time.time() - leases.EXPIRY + 0.3,) * 2)
    assert is_free()
