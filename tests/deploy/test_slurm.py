"""deploy/slurm_cluster.py against real SLURM daemons, which run inside a test host."""

import json
import os
import signal
import subprocess

import psutil
import pytest

import ubdask
from tests.deploy import common
from tests.deploy.common import DEPLOY, assert_same_answer, tls_flags
from tests.deploy.hosts import network, require
from tests.support.processes import wait_until

pytestmark = pytest.mark.system

_SLURM_CONF = """ClusterName=test
SlurmctldHost=node
SlurmUser=root
StateSaveLocation=/run/state
SlurmdSpoolDir=/run/spool
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=node CPUs=8 RealMemory=16000
PartitionName=main Nodes=node Default=YES State=UP
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("dask_jobqueue")
    require("munged", "slurmctld", "slurmd", "sbatch")
    folder = tmp_path_factory.mktemp("slurm")
    tls = common.make_certificates(folder / "tls")
    with network(folder, "node") as (node,):
        node.write("/run/munge/key", os.urandom(64).hex())
        node.write("/run/slurm.conf", _SLURM_CONF)
        node.environment["SLURM_CONF"] = "/run/slurm.conf"
        node.run("mkdir", "/run/state", "/run/spool")
        own_files = [f"--{name}-file=/run/munge/{name}" for name in ("key", "pid", "log", "seed")]
        node.run("munged", *own_files)
        node.start("slurmctld", "-D")
        node.start("slurmd", "-D")
        wait_until(lambda: node.run("sinfo", "--noheader", "--format=%t", check=False).stdout.strip() == "idle")
        yield node, tls


def jobs(node, *which):
    return node.run("squeue", "--noheader", "--format=%i", *which).stdout.split()


def launcher(tls, *flags):
    return ["python", DEPLOY / "slurm_cluster.py", f"--tls={tls}", "--idle=2", *flags]


def launch(node, tls, folder, *flags):
    """The launcher's process, and the flags that reach its scheduler."""
    file = folder / "scheduler.json"
    process = node.start(*launcher(tls, f"--scheduler-file={file}", f"--log-directory={folder}", *flags))
    wait_until(lambda: file.exists() or process.poll() is not None)
    assert process.poll() is None and not jobs(node)
    return process, [f"--scheduler-file={file}", *tls_flags(tls)]


def stop(process):
    psutil.Process(process.pid).children()[0].send_signal(signal.SIGTERM)  # nsenter passes no signal on
    assert process.wait(60) == 0


def test_jobs_grow_from_none_for_a_run_and_end_after_it(site, tmp_path):
    node, tls = site
    process, flags = launch(node, tls, tmp_path, "--max-jobs=2", "--interface=eth0")
    store, release = tmp_path / "run.zarr", tmp_path / "release"
    client = node.start("ubdask", *common.submission(node, release, store), *flags, stdout=subprocess.PIPE)
    common.wait_for_workers(node, 2)
    assert len(jobs(node, "--states=RUNNING")) == 2
    release.touch()
    assert_same_answer(json.loads(client.communicate()[0]))
    wait_until(lambda: not jobs(node))
    stop(process)


@pytest.mark.long
def test_a_detached_run_outlives_its_job_and_stopping_cancels_the_next(site, tmp_path):
    node, tls = site
    daemons = {port for _, port in node.listening()}
    process, flags = launch(node, tls, tmp_path, "--max-jobs=1", "--cores=2", "--idle=5")
    store, release = tmp_path / "run.zarr", tmp_path / "release"
    node.run("ubdask", *common.submission(node, release, store), *flags, "--detach")
    common.wait_for_workers(node, 2)
    common.wait_for_samples(store)
    common.assert_only_tls_beyond_loopback([node], tls, ports=5, others=daemons)

    (first,) = jobs(node)
    node.run("scancel", first)  # the signals of a time limit
    wait_until(lambda: first not in jobs(node))
    assert ubdask.open_run(store).status().samples < common.SETTINGS["samples"]
    release.touch()
    assert_same_answer(common.wait_for_end(store))
    stop(process)
    wait_until(lambda: not jobs(node), seconds=25)  # sooner than an orphaned worker would give up
    assert not (tmp_path / "scheduler.json").exists()


def test_a_launch_that_cannot_work_is_refused_at_once(site):
    node, tls = site
    node.write("/srv/taken.json", "{}")
    causes = {
        "--queue=absent": "partition",
        "--interface=absent0": "absent0",
        "--tls=/srv": "make-certificates.sh",
        "--scheduler-file=taken.json": "taken.json exists",
    }
    for flag, cause in causes.items():
        done = node.run(*launcher(tls, flag), check=False)
        assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr, done.stderr
