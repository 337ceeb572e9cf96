"""A study through a real one-node Slurm on loopback, with one job cancelled on the way."""

import getpass
import os
import shlex
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import pytest
from support import snakemake, write_studies

from thbcore.study.folder import write_study_folder

pytestmark = pytest.mark.slurm

CONFIGURATION = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES
"""
STUDY = {"grid": {"theta": [0.15, 0.9]}, "problem": "edge", "stop": {"max_dofs": 3000}}


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setenv("PATH", os.environ["PATH"] + ":/usr/sbin")
    if not shutil.which("slurmctld"):
        pytest.fail("install the packages slurmctld, slurmd, slurm-client and munge")
    with ExitStack() as stack:
        home = Path(stack.enter_context(TemporaryDirectory()))  # short enough for a socket
        for name in ("state", "spool", "bin"):
            (home / name).mkdir()
        configuration = home / "slurm.conf"
        configuration.write_text(
            CONFIGURATION.format(home=home, ports=free_ports(), user=getpass.getuser())
        )
        (home / "key").write_bytes(os.urandom(128))
        (home / "key").chmod(0o600)
        # The executor unsets SLURM_CONF before it calls srun.
        wrapper = f'SLURM_CONF={shlex.quote(str(configuration))} exec {shutil.which("srun")} "$@"'
        (home / "bin" / "srun").write_text(f"#!/bin/sh\n{wrapper}\n")
        (home / "bin" / "srun").chmod(0o755)
        monkeypatch.setenv("PATH", f"{home / 'bin'}:{os.environ['PATH']}")
        monkeypatch.setenv("SLURM_CONF", str(configuration))

        def start(*command):
            stack.callback(stack.enter_context(subprocess.Popen(command)).terminate)

        files = {
            "socket": "munge.socket",
            "key-file": "key",
            "pid-file": "munge.pid",
            "seed-file": "seed",
        }
        start("munged", "--foreground", "--force", *(f"--{k}={home / v}" for k, v in files.items()))
        wait_for((home / "munge.socket").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "localhost")
        wait_for(lambda: "idle" in subprocess.run(["sinfo"], capture_output=True, text=True).stdout)
        stack.callback(subprocess.run, ["scancel", "--me"])
        yield


def test_a_cancelled_job_is_retried_and_the_tables_are_those_of_a_local_run(cluster, tmp_path):
    local, remote = tmp_path / "local", tmp_path / "remote"
    for folder in (local, remote):
        write_study_folder(folder)
        write_studies(folder, small=STUDY)
    assert snakemake(local, "results/summary.csv").status == 0

    command = [
        sys.executable,
        "-m",
        "snakemake",
        "results/summary.csv",
        "--profile",
        "profiles/slurm",
    ]
    command += [
        "--slurm-status-command",
        "squeue",
        "--slurm-init-seconds-before-status-checks",
        "2",
    ]
    process = subprocess.Popen([*command, "--seconds-between-status-checks", "2"], cwd=remote)
    try:
        wait_for(lambda: list(remote.glob("results/runs/*theta0.15*.checkpoint/0010.npz")))
        queue = subprocess.check_output(["squeue", "--noheader", "--format=%i %k"], text=True)
        (job,) = (line.split()[0] for line in queue.splitlines() if "theta0.15" in line)
        subprocess.run(["scancel", job], check=True)
        assert process.wait(400) == 0
    finally:
        process.terminate()

    attempts = subprocess.check_output(
        ["squeue", "--noheader", "--states=all", "--format=%T %m %k"], text=True
    )
    slow = [
        line.split() for line in attempts.splitlines() if "rule_run" in line and "theta0.15" in line
    ]
    memory = {state: int(megabytes.rstrip("M")) for state, megabytes, _ in slow}
    assert memory["COMPLETED"] == pytest.approx(2 * memory["CANCELLED"], abs=2)
    log = next(remote.glob("results/logs/run/*theta0.15*.log")).read_text()
    assert "iteration   0" not in log  # the retry went on from the checkpoint
    for name in ("summary.csv", "iterations.csv"):
        a, b = (
            pd.read_csv(f / "results" / name).filter(regex="^(?!seconds)") for f in (local, remote)
        )
        pd.testing.assert_frame_equal(a, b, rtol=1e-9, atol=1e-12)
