"""A study through a real one-node Slurm on loopback, with jobs cancelled and killed on the way."""

import getpass
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from support import ROOT, Page, assert_same_tables, snakemake, wait_for, write_studies

import thbcore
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
SelectTypeParameters=CR_CPU_Memory
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherFrequency=1
JobAcctGatherParams=OverMemoryKill
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES
"""
STUDY = {"grid": {"theta": [0.15, 0.9]}, "problem": "edge", "stop": {"max_dofs": 3000}}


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


@contextmanager
def submitted(folder, *arguments):
    command = [sys.executable, "-m", "snakemake", *arguments, "--profile", "profiles/slurm"]
    command += ["--slurm-status-command", "squeue", "--seconds-between-status-checks", "2"]
    command += ["--slurm-init-seconds-before-status-checks", "2"]
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            yield process
        finally:
            process.terminate()


def job_of(word):
    queue = subprocess.check_output(["squeue", "--noheader", "--format=%i %k"], text=True)
    (job,) = (line.split()[0] for line in queue.splitlines() if word in line)
    return job


def test_a_study_outlives_an_edit_and_a_cancelled_job(cluster, tmp_path):
    local, remote = tmp_path / "local", tmp_path / "remote"
    for folder in (local, remote):
        write_study_folder(folder)
        write_studies(folder, small=STUDY)
    assert snakemake(local, "results/summary.csv").status == 0

    with submitted(remote, "results/summary.csv", "--configfile", "config/config.yaml") as process:
        wait_for(lambda: list(remote.glob("results/runs/*theta0.15*.checkpoint/0010.npz")))
        (remote / "config" / "config.yaml").write_text("studies: {half of an edit: [")
        subprocess.run(["scancel", job_of("theta0.15")], check=True)
        assert process.wait(400) == 0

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
    assert_same_tables(local, remote)


def test_the_report_says_what_a_job_was_killed_for(cluster, tmp_path):
    write_study_folder(tmp_path)
    endless = {"problem": "edge", "stop": {"max_dofs": 10**6}}
    write_studies(tmp_path, slow=endless | {"theta": 0.02}, large=endless | {"marking": "uniform"})
    limits = ["--set-resources", "run:mem_mb=900", "--set-threads", "run=1", "--retries", "0"]
    with submitted(tmp_path, "results/summary.csv", *limits) as process:
        wait_for(lambda: list(tmp_path.glob("results/runs/*theta0.02*.checkpoint/0002.npz")))
        subprocess.run(["scontrol", "update", f"job={job_of('theta0.02')}", "EndTime=now+2"])
        assert process.wait(400) == 1
    text = Page(tmp_path / "results" / "report.html").text
    assert re.search(r"in study slow: it was killed at its time limit, after iteration \d", text)
    assert "in study large: it was killed for lack of memory" in text


def test_own_methods_run_on_the_cluster(cluster, tmp_path):
    local, remote = tmp_path / "local", tmp_path / "remote"
    own = {"problem": "peak", "estimator": "estimators.py:recovery", "stop": {"max_dofs": 300}}
    for folder in (local, remote):
        write_study_folder(folder)
        write_studies(folder, own=own)
        shutil.copy(ROOT / "examples" / "estimators.py", folder / "config")
    assert snakemake(local, "results/summary.csv").status == 0
    with submitted(remote, "results/summary.csv") as process:
        assert process.wait(400) == 0
    assert_same_tables(local, remote)
    (stored,) = (thbcore.load_run(path) for path in remote.glob("results/runs/*.h5"))
    assert list(stored.methods.values()) == [(ROOT / "examples" / "estimators.py").read_text()]
