"""Tasks go to the workers that can run them, evenly, and the user hears why a worker does not."""

import contextlib
import time
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker
from distributed.core import Status
from scipy import stats

import ubdask
from tests.support.commands import invoke_json
from tests.support.processes import wait_until
from ubdask.cluster.connect import ClusterChoice
from ubdask.cluster.placement import Workers
from ubdask.cluster.work import Call
from ubdask.launch import make_backend
from ubdask.problem.problem import checked

ON_LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}


def forward(u, level):
    with contextlib.suppress(ValueError):  # at home
        Path(f"solved-on-{get_worker().name}").touch()
    return u + 0.1 * 4.0**-level


problem = ubdask.Problem(forward, stats.norm(), [0.4], theta=4)


def solved_on():
    return {path.name.removeprefix("solved-on-") for path in Path().glob("solved-on-*")}


def add_worker(cluster, name, **options):
    spec = cluster.new_spec
    cluster.worker_spec[name] = {"cls": spec["cls"], "options": {**spec["options"], **options}}
    cluster.sync(cluster._correct_state)


@pytest.fixture
def mixed():
    """Workers in this process, one of which has a GPU. Dask does not move tasks between them."""
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False, "ubdask.solver-processes": False}),
        LocalCluster(n_workers=2, threads_per_worker=1, **ON_LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        add_worker(cluster, "gpu", resources={"GPU": 1})
        yield client


def test_a_detached_run_keeps_the_resources_that_it_was_submitted_with(mixed):
    with dask.annotate(resources={"GPU": 1}):
        run = ubdask.submit(problem, samples=32, seed=1, client=mixed, store="a.zarr", samples_per_task=2)
    assert run.result(120).samples == 32 and solved_on() == {"gpu"}


@pytest.mark.parametrize("given", [[f"{__name__}:problem", "--resources", "GPU=1"], ["run.toml"]])
def test_the_command_line_and_a_run_file_can_ask_for_resources(mixed, given):
    Path("run.toml").write_text(f'problem = "{__name__}:problem"\n[cluster]\nresources = "GPU=1"\n')
    flags = ["--scheduler", mixed.scheduler.address, "--samples", 16, "--samples-per-task", 1, "--seed", 1]
    assert invoke_json("submit", *given, *flags)["samples"] == 16 and solved_on() == {"gpu"}


@pytest.mark.parametrize("text", ["GPU", "GPU=", "=1", "GPU=0", "GPU=nan", "GPU=1,licence=-2"])
def test_resources_that_are_not_amounts_are_refused(text):
    with pytest.raises(ubdask.InputError, match="such as GPU=1"):
        ClusterChoice(scheduler="tcp://127.0.0.1:1", resources=text)


def name_of_worker(workplace):
    wait_until(Path("go").exists)
    return get_worker().name


def start(backend, count):
    for ticket in range(count):
        backend.start(Call("solve", "a solve", name_of_worker), ticket)


def names(backend, count):
    Path("go").touch()
    found = []
    wait_until(lambda: found.extend(backend.finished(0.1)) or len(found) == count)
    return sorted(str(outcome.value) for _, outcome in found)


def test_each_call_of_a_round_has_a_worker_to_itself(mixed):
    backend = make_backend(checked(problem), mixed)
    for _ in range(3):
        start(backend, 3)
        assert names(backend, 3) == ["0", "1", "gpu"]


def test_a_call_whose_worker_leaves_waits_for_another_with_the_resources(mixed, caplog):
    with dask.annotate(resources={"GPU": 1}):
        backend = make_backend(checked(problem), mixed)
    assert backend.slots() == 1
    mixed.sync(mixed.cluster.scale_down, ["gpu"])
    start(backend, 1)
    wait_until(lambda: backend.finished(0.1) or "start one with --resources GPU=1" in caplog.text)
    add_worker(mixed.cluster, "another", resources={"GPU": 1})
    assert names(backend, 1) == ["another"]


def test_a_slow_pilot_is_shared_only_where_the_resources_are(mixed):
    def slow(u, level):
        time.sleep(1e-3 * len(u))
        return forward(u, level)

    add_worker(mixed.cluster, "another", resources={"GPU": 1})
    with dask.annotate(resources={"GPU": 1}):
        ubdask.estimate(ubdask.Problem(slow, stats.norm(), [0.4], exact=True), 4, samples=2, seed=1, client=mixed)
    assert solved_on() <= {"gpu", "another"} and solved_on()


def test_a_worker_that_is_paused_for_its_memory_is_named(mixed):
    add_worker(mixed.cluster, "small", memory_limit="64MiB")
    wait_until(lambda: mixed.cluster.workers["small"].status == Status.paused)
    backend = make_backend(checked(problem), mixed)
    wait_until(lambda: backend.slots() == 3 and "paused" in "".join(backend.slow_tasks()), 30)
    assert "1 of 4 workers" in backend.slow_tasks()[0] and "64.00 MiB" in backend.slow_tasks()[0]
    assert "--memory-limit" in backend.slow_tasks()[0]


def permuted(workplace):
    return np.zeros((2, 3, 4)).transpose(1, 0, 2)


def test_results_reach_a_client_with_an_older_numpy(mixed, monkeypatch):
    """NumPy 2.0 reads a buffer with four arguments, and later versions write five."""
    current = np._core.numeric._frombuffer

    def _frombuffer(buf, dtype, shape, order):
        return current(buf, dtype, shape, order)

    _frombuffer.__module__, _frombuffer.__qualname__ = current.__module__, current.__qualname__
    monkeypatch.setattr(np._core.numeric, "_frombuffer", _frombuffer)
    backend = make_backend(checked(problem), mixed)
    backend.start(Call("solve", "a solve", permuted), None)
    assert wait_until(lambda: backend.finished(0.1))[0][1].value.shape == (3, 2, 4)


class Unreadable:
    def __reduce__(self):
        return int, ("not a number",)


def unreadable(workplace):
    return Unreadable()


def test_a_result_that_cannot_be_read_names_the_versions_that_differ(mixed, monkeypatch):
    backend = make_backend(checked(problem), mixed)
    monkeypatch.setattr("ubdask.cluster.tasks.ask_workers", lambda *_: {"a worker": {"NumPy": "9.9"}})
    backend.start(Call("solve", "a solve", unreadable), None)
    error = wait_until(lambda: backend.finished(0.1))[0][1].error
    assert isinstance(error, ubdask.InputError) and f"NumPy 9.9 (the client {np.__version__})" in str(error)


@pytest.mark.parametrize(("has", "needs", "slots"), [(1, 0.2, 5), (1, 0.1, 10), (2, 0.4, 5), (1, 0.3, 3), (1, 1, 1)])
def test_shares_of_a_resource_fill_it(has, needs, slots):
    worker = {"nthreads": 16, "status": "running", "resources": {"GPU": has}}
    assert Workers({"a": worker}, {"GPU": needs}).slots() == {"a": slots}
