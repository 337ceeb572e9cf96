"""A study through a real Slurm with two nodes on loopback, with jobs cancelled and killed."""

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

import pandas as pd
import pytest
from support import ROOT, Page, assert_same_tables, snakemake, wait_for, write_studies

import thbcore
from thbcore.studies.folder import write_study_folder

pytestmark = pytest.mark.slurm

CONFIGURATION = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmctldPort={ports[0]}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool/%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/%n.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherFrequency=1
JobAcctGatherParams=OverMemoryKill
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=node1 NodeAddr=127.0.0.1 Port={ports[1]} CPUs=2 RealMemory=8000
NodeName=node2 NodeAddr=127.0.0.1 Port={ports[2]} CPUs=2 RealMemory=8000
PartitionName=main Nodes=node1,node2 Default=YES LLN=YES
"""
STUDY = {"grid": {"theta": [0.15, 0.9]}, "problem": "edge", "stop": {"max_dofs": 3000}}


def free_ports():
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        return [server.getsockname()[1] for server in servers]


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setenv("PATH", os.environ["PATH"] + ":/usr/sbin")
    if not shutil.which("slurmctld"):
        pytest.fail("install the packages slurmctld, slurmd, slurm-client and munge")
    with ExitStack() as stack:
        home = Path(stack.enter_context(TemporaryDirectory()))  # short enough for a socket
        for name in ("state", "spool", "spool/node1", "spool/node2", "bin"):
            (home / name).mkdir()
        configuration = home / "slurm.conf"
        configuration.write_text(
            CONFIGURATION.format(home=home, ports=free_ports(), user=getpass.getuser())
        )
        (home / "hosts").write_text("127.0.0.1 localhost node1 node2\n")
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
        for node in ("node1", "node2"):  # each has a host name and process ids of its own
            apart = ["unshare", "--uts", "--pid", "--kill-child", "--mount-proc", "sh", "-c"]
            script = (
                f"mount --bind {home}/hosts /etc/hosts && hostname {node} && slurmd -D -N {node}"
            )
            command = [*apart, script]
            stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
        states = ["sinfo", "--Node", "--format=%T"]
        wait_for(
            lambda: subprocess.run(states, capture_output=True).stdout.count(b"idle\n") == 2, 40
        )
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
        subprocess.run(["scancel", job_of("rule_batch")], check=True)
        assert process.wait(400) == 0

    attempts = subprocess.check_output(
        ["squeue", "--noheader", "--states=all", "--format=%T %m %k"], text=True
    )
    slow = [line.split() for line in attempts.splitlines()]
    assert len(slow) == 2  # both runs and their verifications are one job, which was tried twice
    memory = {state: int(megabytes.rstrip("M")) for state, megabytes, _ in slow}
    assert memory["COMPLETED"] == pytest.approx(2 * memory["CANCELLED"], abs=2)
    log = next(remote.glob("results/logs/run/*theta0.15*.log")).read_text()
    assert "iteration   0" not in log  # the retry went on from the checkpoint
    assert_same_tables(local, remote)


OWN = """
import socket, numpy

def node(solution):
    return int(socket.gethostname()[-1])

def hog(solution):
    held = [numpy.ones(2**20) for _ in range(300)]
    return sum(numpy.linalg.norm(held[n % 300]) for n in range(30000))
"""
TINY = {"problem": "corner", "dim": 1, "stop": {"max_iterations": 3}}


def test_the_report_says_what_a_job_was_killed_for(cluster, tmp_path):
    write_study_folder(tmp_path)
    (tmp_path / "config" / "own.py").write_text(OWN)
    slow = {"problem": "edge", "stop": {"max_dofs": 10**6}, "theta": 0.02}
    write_studies(tmp_path, slow=slow, large=TINY | {"measure": "own.py:hog"})
    limits = ["--set-resources", "run:mem_mb=900", "--set-threads", "run=1", "--retries", "0"]
    with submitted(tmp_path, "results/summary.csv", *limits) as process:
        wait_for(lambda: list(tmp_path.glob("results/runs/*theta0.02*.checkpoint/0002.npz")))
        subprocess.run(["scontrol", "update", f"job={job_of('theta0.02')}", "EndTime=now+2"])
        assert process.wait(400) == 1
    text = Page(tmp_path / "results" / "report.html").text
    assert re.search(r"in study slow: it was killed at its time limit, after iteration \d", text)
    assert "in study large: it was killed for lack of memory" in text


def test_the_failures_in_a_batch_cost_the_others_nothing(cluster, tmp_path):
    write_study_folder(tmp_path)
    (tmp_path / "config" / "own.py").write_text(OWN)
    write_studies(
        tmp_path,
        large=TINY | {"measure": "own.py:hog"},
        broken=TINY | {"quadrature": 1, "degree": 3},
        sound=TINY | {"grid": {"theta": [0.5, 0.7, 0.9]}, "degree": 3},
    )
    with submitted(tmp_path, "results/summary.csv", "--retries", "0") as process:
        assert process.wait(400) == 1
    assert len(subprocess.check_output(["squeue", "--noheader", "--states=all"]).splitlines()) == 1
    assert list(pd.read_csv(tmp_path / "results" / "summary.csv").outcome) == ["held"] * 3
    text = Page(tmp_path / "results" / "report.html").text
    assert "large: it was killed for lack of memory" in text and "broken: the run broke" in text


def test_groups_on_two_nodes_and_the_retry_before_a_run_ends_for_memory(cluster, tmp_path):
    write_study_folder(tmp_path)
    (tmp_path / "config" / "own.py").write_text(OWN)
    write_studies(tmp_path, s=TINY | {"measure": "own.py:node", "grid": {"theta": [0.5, 0.9]}})
    with submitted(tmp_path, "results/summary.csv", "--slurm-array-jobs", "run") as process:
        assert process.wait(400) == 2
    with submitted(tmp_path, "results/summary.csv", "--groups", "run=g", "verify=g") as process:
        assert process.wait(400) == 0
    assert set(pd.read_csv(tmp_path / "results" / "iterations.csv").node) == {1, 2}

    leap = {"problem": "sine", "dim": 3, "split": 8, "marking": "uniform", "elements": 8}
    write_studies(tmp_path, s=leap | {"stop": {"max_iterations": 2}})
    limits = ["--set-resources", "run:mem_mb=600", "verify:mem_mb=900", "--retries", "1"]
    with submitted(tmp_path, "results/summary.csv", *limits) as process:
        assert process.wait(400) == 0
    assert list(pd.read_csv(tmp_path / "results" / "summary.csv").stop_reason) == ["memory"]
    queue = subprocess.check_output(["squeue", "--states=all", "--format=%T %k"], text=True)
    assert sorted(re.findall(r"(\w+) rule_run\S*sine", queue)) == ["COMPLETED", "FAILED"]


def test_own_methods_run_on_the_cluster(cluster, tmp_path):
    local, remote = tmp_path / "local", tmp_path / "remote"
    own = {"problem": "peak", "estimator": "estimators.py:recovery", "stop": {"max_dofs": 300}}
    for folder in (local, remote):
        write_study_folder(folder)
        write_studies(folder, own=own | {"standard_figures": []})
        shutil.copy(ROOT / "examples" / "estimators.py", folder / "config")
    assert snakemake(local, "results/summary.csv").status == 0
    with submitted(remote) as process:
        assert process.wait(400) == 0
    assert "0 unfinished" in Page(remote / "results" / "report.html").text
    assert_same_tables(local, remote)
    (stored,) = (thbcore.load_run(path) for path in remote.glob("results/runs/*.h5"))
    assert list(stored.methods.values()) == [(ROOT / "examples" / "estimators.py").read_text()]
