"""Real processes are killed and frozen, and the disk fills; the answer must be the undisturbed one."""

import os
import random
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import ubdask
from tests.runs.test_estimate_runs import assert_same_answer
from tests.runs.test_fit import assert_at_best
from tests.support import problems
from tests.support.processes import StockCluster, command, kill_tree, ubdask_cli, ubdask_json, wait_until
from ubdask.store.reader import StoreReader

pytestmark = pytest.mark.system

# Once there is a plan, and while the file `slow` exists, each solve waits for a permit from the test. So a run is
# under way when a fault comes, however long the test takes to bring it about.
MODEL = """
import ctypes, glob, os, time, traceback, ubdask
from scipy import stats

def forward(u, level):
    if level == 6 and os.path.exists(FOLDER + "/crash"):
        if not any(frame.name == "run_stages" for frame in traceback.extract_stack()):
            ctypes.string_at(0)
    while os.path.exists(FOLDER + "/slow") and glob.glob(STORE + "/segments/*/documents/plan-0"):
        try:
            os.unlink(FOLDER + "/permit")
            break
        except FileNotFoundError:
            time.sleep(0.02)
    return u * [1.0, 2.0, -1.0] + 0.5 * 4.0**-level

problem = ubdask.Problem(forward, stats.norm(0, 1), [0.3, 1.4, -1.2])
"""
SAMPLES = 4000
KINDS = ["estimate", pytest.param("fit", marks=pytest.mark.long)]


class Trial:
    """One run of the model, as an estimate or as a fit, and what it must come to."""

    def __init__(self, kind, store="a.zarr", samples=SAMPLES):
        self.kind, self.store, self.samples = kind, store, samples
        Path("model.py").write_text(f"FOLDER, STORE = {os.getcwd()!r}, {os.path.abspath(store)!r}{MODEL}")
        Path("slow").touch()
        self.words = ["submit", "model.py:problem", "--theta", 4, "--seed", 1, "--samples", samples, "--store", store]
        self.words += ["--option", "base_level=1", "--samples-per-task", 16]
        self.words += ["--fit", "--batch", 32] if kind == "fit" else []

    def status(self):
        return ubdask.open_run(self.store).status()

    def run_until(self, condition):
        wait_until(lambda: Path("permit").touch() or condition())

    def await_progress(self):
        wait_until(lambda: Path(self.store, "zarr.json").exists())
        before = self.status().samples
        self.run_until(lambda: self.status().samples > before)
        assert self.status().state == "running"

    def speed_up(self):
        Path("slow").unlink(missing_ok=True)

    def check_answer(self):
        run = ubdask.open_run(self.store)
        result, data = run.result(timeout=200), run.to_xarray()
        assert (result.state, result.samples, data.sizes["sample"]) == ("finished", self.samples, self.samples)
        if self.kind == "fit":
            assert sorted(data["index"].values) == list(range(self.samples))
            assert sorted(data.step_number.values) == list(range(result.steps))
            assert_at_best(result, problems.line_exact().best(5.0))
        else:
            settings = {"samples": self.samples, "seed": 1, "options": {"base_level": 1}}
            assert_same_answer(result, ubdask.estimate(problems.line(), 4.0, **settings))
            np.testing.assert_allclose(data.value.mean("sample"), result.gradient, atol=1e-10)


@pytest.fixture
def cluster(tmp_path):
    with StockCluster(tmp_path / "cluster") as cluster:
        cluster.connect(workers=2).close()
        yield cluster


@pytest.fixture
def start():
    started = []

    def start(*words):
        started.append(subprocess.Popen(command(*words), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        kill_tree(process)


def driver_process(cluster, store):
    pid = StoreReader(store).lease["pid"]
    return next(worker for worker in cluster.workers if worker.pid == pid)


@pytest.mark.parametrize("kind", ["estimate", "fit"])
def test_workers_are_frozen_and_killed_and_the_scheduler_restarts(kind, cluster, start):
    trial = Trial(kind)
    client = start(*trial.words, "--scheduler", cluster.address)
    trial.await_progress()
    cluster.workers[0].send_signal(signal.SIGSTOP)
    time.sleep(2)
    cluster.workers[0].send_signal(signal.SIGCONT)
    trial.await_progress()
    kill_tree(cluster.workers[0])
    trial.await_progress()
    kill_tree(cluster.workers[1])
    cluster.add_worker()
    cluster.connect(workers=1).close()
    trial.await_progress()

    kill_tree(cluster.scheduler)
    errors = client.communicate(timeout=120)[1]
    assert (client.returncode, trial.status().state) == (1, "interrupted")
    assert "ubdask resume" in errors
    assert "Traceback" not in errors
    trial.speed_up()
    cluster.start_scheduler()
    cluster.add_worker()
    cluster.connect(workers=1).close()
    ubdask_json("resume", trial.store, "--scheduler", cluster.address)
    trial.check_answer()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("deaths", [1, pytest.param(6, marks=pytest.mark.long)])
def test_the_detached_drivers_worker_is_killed(kind, deaths, cluster):
    trial = Trial(kind)
    ubdask_json(*trial.words, "--scheduler", cluster.address, "--detach")
    trial.await_progress()
    for _ in range(deaths):
        kill_tree(driver_process(cluster, trial.store))
        cluster.add_worker()
        wait_until(lambda: StoreReader(trial.store).has_live_writer)
        trial.await_progress()
    trial.speed_up()
    trial.check_answer()


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_a_frozen_driver_that_thaws_after_a_takeover_cannot_commit(kind, cluster):
    trial = Trial(kind)
    ubdask_json(*trial.words, "--scheduler", cluster.address, "--detach")
    trial.await_progress()
    frozen = driver_process(cluster, trial.store)
    frozen.send_signal(signal.SIGSTOP)
    wait_until(lambda: trial.status().state == "interrupted")
    trial.speed_up()
    finished = ubdask.resume(trial.store)
    frozen.send_signal(signal.SIGCONT)
    with cluster.connect() as client:
        wait_until(lambda: not any(client.processing().values()))
    assert trial.status() == finished
    trial.check_answer()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("kills", [2, pytest.param(50, marks=pytest.mark.long)])
def test_the_client_is_killed_at_random_moments(kind, kills, cluster, start):
    trial, moments = Trial(kind, samples=SAMPLES + 500 * kills), random.Random(1)
    for _ in range(kills):
        exists = Path(trial.store, "zarr.json").exists()
        claimed = StoreReader(trial.store).last_segment if exists else -1
        words = ["resume", trial.store, "--samples-per-task", 16] if exists else trial.words
        client = start(*words, "--scheduler", cluster.address)
        trial.run_until(Path(trial.store, "segments", str(claimed + 1)).exists)
        moment = time.monotonic() + moments.uniform(0, 2.5)
        trial.run_until(lambda moment=moment: time.monotonic() > moment)
        assert client.poll() is None
        kill_tree(client)
        assert trial.status().state == "interrupted"
    trial.speed_up()
    ubdask.resume(trial.store)
    trial.check_answer()


@pytest.fixture
def small_disk():
    Path("disk").mkdir()
    disk = os.path.abspath("disk")
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk], capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("kind", KINDS)
def test_the_disk_fills(kind, small_disk, start):
    trial = Trial(kind, "disk/a.zarr")
    client = start(*trial.words, "--workers", 0)
    trial.await_progress()
    while client.poll() is None:
        subprocess.run("head -c 5M /dev/zero >> disk/filler", shell=True, capture_output=True)
        Path("permit").touch()
        time.sleep(0.05)
    errors = client.stderr.read()
    assert client.returncode == 1
    assert "No space left on device" in errors
    assert "Traceback" not in errors
    assert trial.status().state in ("failed", "interrupted")
    Path("disk/filler").unlink()
    trial.speed_up()
    ubdask.resume(trial.store)
    trial.check_answer()


@pytest.mark.parametrize("detach", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_solver_that_crashes_its_process_names_the_sample(detach, tmp_path):
    trial = Trial("estimate")
    trial.speed_up()
    Path("crash").touch()
    with StockCluster(tmp_path / "cluster", nanny=True) as cluster:
        cluster.connect(workers=2).close()
        done = ubdask_cli(*trial.words, "--scheduler", cluster.address, *["--detach"] * detach)
        with pytest.raises(ubdask.SolverError, match=r"SIGSEGV\) in sample \d+, at level 6, u = ") as caught:
            ubdask.open_run(trial.store).result(timeout=280)
    assert done.returncode == (0 if detach else 1)
    Path("crash").unlink()
    ubdask.resume(trial.store)
    trial.check_answer()
    named = int(str(caught.value).split("in sample ")[1].split(",")[0])
    assert ubdask.open_run(trial.store).to_xarray().L[named] in (6, 7)
