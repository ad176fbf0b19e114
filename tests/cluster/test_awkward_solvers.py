"""Solvers that write files, start processes, hang, crash and hold the GIL, on real workers."""

import ctypes
import os
import subprocess
import time
import traceback
from pathlib import Path

import dask.config
import numpy as np
import psutil
import pytest
from distributed import get_worker

import ubdask
from tests.runs.test_estimate_runs import assert_same_answer
from tests.support import problems
from tests.support.commands import invoke
from tests.support.processes import StockCluster, command, is_gone, kill_tree, ubdask_cli, ubdask_json, wait_until
from ubdask.store.reader import StoreReader

SETTINGS = {"samples": 24, "seed": 1, "options": {"island_size": 8, "base_level": 1}}
FLAGS = ["--theta", 4, "--seed", 1, "--samples", 24, "--option", "island_size=8", "--option", "base_level=1"]
MODEL = """
import ctypes, multiprocessing, os, subprocess, time, numpy as np, ubdask
from scipy import stats
HERE = os.path.dirname(__file__)

def line(u, level):
    return u * [1.0, 2.0, -1.0] + 0.5 * 4.0**-level
{}
problem = ubdask.Problem(forward, stats.norm(0, 1), [0.3, 1.4, -1.2])
"""


def write_model(code):
    Path("model.py").write_text(MODEL.format(code))
    return "model.py:problem"


def undisturbed():
    return ubdask.estimate(problems.line(), 4.0, **SETTINGS)


@pytest.fixture
def client_here(client):
    """The shared workers, in this test's folder."""
    before = client.run(os.getcwd)
    client.run(os.chdir, os.getcwd())
    yield client
    client.run(os.chdir, next(iter(before.values())))


@pytest.mark.system
def test_files_are_private_to_each_worker_and_inputs_are_still_found(client_here):
    """Each solve checks that no other process has touched its file since this one last wrote it."""
    Path("work").mkdir()
    Path("slopes.txt").write_text("1 2 -1")
    for name in ("in.txt", "work/in.txt"):
        Path(name).write_text("left by an earlier run")
    name = write_model("""
def forward(u, level):
    for name in ("in.txt", "work/in.txt"):
        assert open(name).read() in ("left by an earlier run", str(os.getpid()))
        with open(name, "w") as file:
            file.write(str(os.getpid()))
    return u * np.loadtxt("slopes.txt") + 0.5 * 4.0**-level
""")
    assert_same_answer(ubdask.estimate(name, 4.0, client=client_here, samples_per_task=1, **SETTINGS), undisturbed())
    assert Path("in.txt").read_text() == Path("work/in.txt").read_text() == "left by an earlier run"


@pytest.mark.system
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_solver_may_hand_its_own_function_to_a_process_pool(client, method):
    name = write_model(f"""
import functools

@functools.cache
def pool():
    return multiprocessing.get_context({method!r}).Pool(1)

def forward(u, level):
    return pool().apply(line, (u, level))
""")
    assert_same_answer(ubdask.estimate(name, 4.0, client=client, **SETTINGS), undisturbed())


@pytest.mark.system
def test_a_solver_that_needs_its_worker_is_told_of_the_setting_for_that(client):
    problem = problems.line(lambda u, level: get_worker())
    with pytest.raises(ubdask.SolverError, match="solver-processes"):
        ubdask.estimate(problem, 4.0, client=client, **SETTINGS)
    with dask.config.set({"ubdask.solver-processes": False}):
        assert_same_answer(ubdask.estimate(problem, 4.0, client=client, **SETTINGS), undisturbed())


def hangs_beyond(limit, **more):
    def before_solve(u, level):
        if level == 1 and (u > limit).any():
            ctypes.PyDLL(None).pause()  # holds the GIL, so that nothing in this process could stop it

    return problems.line(before_solve, **more)


@pytest.mark.system
@pytest.mark.parametrize("on_workers", [False, True])
def test_a_timeout_names_the_one_point_of_a_batch_that_hangs_and_is_never_rejected(on_workers, client):
    problem = hangs_beyond(0.8, on_failure="reject", solve_timeout=lambda level: 0.5 * 2**level)
    with pytest.raises(ubdask.SolverError, match=r"solve_timeout of 1 s at level 1, u = \[[\d.]+\]\. ") as caught:
        ubdask.estimate(problem, 4.0, client=client if on_workers else None, store="a.zarr", **SETTINGS)
    assert float(str(caught.value).split("[")[1].split("]")[0]) > 0.8
    assert ubdask.open_run("a.zarr").status().state == "failed"
    mended = problems.line(on_failure="reject", solve_timeout=60)
    plain = ubdask.estimate(problems.line(on_failure="reject"), 4.0, **SETTINGS)
    assert_same_answer(ubdask.resume("a.zarr", mended), plain)


def hangs_once(folder, **more):
    """Its first solve at level 2 starts a child, leaves both their ids in `hung`, and waits for the file `mended`."""
    folder.mkdir()

    def before_solve(u, level):
        if level == 2 and not (folder / "hung").exists():
            child = subprocess.Popen(["sleep", "1000"], start_new_session=True)
            (folder / "ids").write_text(f"{os.getpid()} {child.pid}")
            (folder / "ids").rename(folder / "hung")
            while not (folder / "mended").exists():
                time.sleep(0.05)
            child.kill()

    return problems.line(before_solve, **more)


def hung_processes(folder):
    wait_until((folder / "hung").exists)
    return [int(pid) for pid in (folder / "hung").read_text().split()]


@pytest.mark.system
def test_a_hang_is_named_and_cancel_frees_its_worker_and_spares_other_runs(tmp_path):
    with StockCluster(tmp_path / "cluster", workers=0) as cluster, cluster.connect() as client:
        cluster.add_worker(threads=2)
        client.wait_for_workers(1)
        runs, processes = {}, {}
        for name in ("spared", "cancelled"):
            runs[name] = ubdask.submit(
                hangs_once(tmp_path / name), 4.0, client=client, store=f"{name}.zarr", **SETTINGS
            )
            processes[name] = hung_processes(tmp_path / name)
        wait_until(lambda: any("slow task" in warning for warning in runs["cancelled"].status().warnings))
        shown = invoke("status", "cancelled.zarr").stdout
        assert "Warning: slow task: " in shown and "level 2, u = [" in shown

        assert runs["cancelled"].cancel().state == "cancelled"
        assert not any("slow task" in warning for warning in runs["cancelled"].status().warnings)
        assert_same_answer(ubdask.estimate(problems.line(), 4.0, client=client, **SETTINGS), undisturbed())
        wait_until(lambda: all(map(is_gone, processes["cancelled"])))
        assert not any(map(is_gone, processes["spared"]))
        (tmp_path / "spared" / "mended").touch()
        assert_same_answer(runs["spared"].result(timeout=120), undisturbed())


def dear_with(fault):
    """Slow enough for its pilot to share solves out. `fault()` is called in each shared piece."""

    def before_solve(u, level):
        time.sleep(0.01 * len(u))
        if any(frame.name == "solve_piece" for frame in traceback.extract_stack()):
            fault()

    return before_solve


@pytest.mark.system
def test_faults_in_solves_that_a_pilot_has_shared_out(client, tmp_path):
    def hang():
        (tmp_path / f"hung-{os.getpid()}").touch()
        ctypes.PyDLL(None).pause()

    run = ubdask.submit(problems.line(dear_with(hang)), 4.0, client=client, store="a.zarr", **SETTINGS)
    wait_until(lambda: len(list(tmp_path.glob("hung-*"))) > 1)
    assert run.cancel().state == "cancelled"
    wait_until(lambda: all(is_gone(int(file.name[5:])) for file in tmp_path.glob("hung-*")))
    with pytest.raises(ubdask.SolverError, match=r"SIGABRT\) in the pilot, at level \d, u = \[[^ ]+$"):
        ubdask.estimate(problems.line(dear_with(os.abort)), 4.0, client=client, **SETTINGS)
    assert_same_answer(ubdask.estimate(problems.line(), 4.0, client=client, **SETTINGS), undisturbed())


@pytest.mark.system
def test_a_solve_does_not_outlive_its_worker_and_watch_not_the_scheduler(tmp_path):
    with StockCluster(tmp_path / "cluster", workers=1) as cluster, cluster.connect(workers=1) as client:
        run = ubdask.submit(hangs_once(tmp_path / "first"), 4.0, client=client, store="a.zarr", **SETTINGS)
        host, child = hung_processes(tmp_path / "first")
        folder = Path(psutil.Process(host).cwd())
        cluster.workers[0].kill()
        wait_until(lambda: is_gone(host) and not folder.exists())
        psutil.Process(child).kill()  # it left the process group, and nothing is alive that knew of it

        (tmp_path / "first" / "hung").unlink()
        cluster.add_worker()
        hung_processes(tmp_path / "first")
        cluster.scheduler.kill()
        wait_until(lambda: StoreReader(run.store).record["progress"]["state"] == "interrupted", 40)
    watched = invoke("watch", "a.zarr")
    assert watched.exit_code == 1 and "scheduler was lost" in watched.stdout and not watched.stderr


HOLDS_THE_GIL = """
def forward(u, level):
    if level == 2 and not os.path.exists(HERE + "/held"):
        gate = os.open(HERE + "/gate", os.O_RDWR)
        open(HERE + "/held", "x").close()
        ctypes.PyDLL(None).read(gate, ctypes.create_string_buffer(1), 1)
    return line(u, level)
"""


@pytest.mark.system
@pytest.mark.parametrize("on_workers", [False, True])
def test_a_run_stays_alive_while_its_solver_holds_the_gil(on_workers, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL", "5s")
    os.mkfifo("gate")
    with StockCluster(tmp_path / "cluster", workers=int(on_workers)) as cluster:
        where = ["--scheduler", cluster.address, "--detach"] if on_workers else ["--workers", 0]
        cluster.connect(workers=int(on_workers)).close()
        process = subprocess.Popen(command("submit", write_model(HOLDS_THE_GIL), *FLAGS, *where, "--store", "a.zarr"))
        try:
            wait_until(Path("held").exists)
            long_after = time.time() + (11 if on_workers else 3)
            wait_until(lambda: StoreReader("a.zarr").lease["renewed"] > long_after)
            Path("gate").write_text("x")
            assert_same_answer(ubdask.open_run("a.zarr").result(timeout=120), undisturbed())
        finally:
            kill_tree(process)
    assert StoreReader("a.zarr").last_segment == int(on_workers)  # no driver was started again


CRASHES = """
def forward(u, level):
    if level == 2 and (u > 0.8).any() and len(os.listdir(HERE + "/crashes")) < TIMES:
        open(f"{HERE}/crashes/{os.getpid()}", "x").close()
        ctypes.string_at(0)
    return line(u, level)
"""


@pytest.mark.system
def test_a_run_on_one_worker_outlives_crashes_that_pass(monkeypatch):
    # With this, Dask closes for good a worker that is down a moment after its death.
    monkeypatch.setenv("DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT", "10ms")
    Path("crashes").mkdir()
    result = ubdask_json("submit", write_model(CRASHES.replace("TIMES", "2")), *FLAGS, "--workers", 1)
    assert len(os.listdir("crashes")) == 2
    np.testing.assert_allclose(result["gradient"], undisturbed().gradient, rtol=1e-9)


@pytest.mark.system
def test_check_reports_a_crash_and_its_point():
    Path("crashes").mkdir()
    done = ubdask_cli("check", write_model(CRASHES.replace("TIMES", "99")), "--theta", 4)
    assert done.returncode == 1 and "Not ready to run" in done.stdout and "Traceback" not in done.stderr
    report = " ".join(done.stdout.split())
    assert "failed the solver crashed its process (SIGSEGV)" in report and "solved with it" not in report
    assert float(report.split("level 2, u = [")[1].split("]")[0]) > 0.8
