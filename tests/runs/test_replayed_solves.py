"""A run with no emulator keeps its dear solves while their task goes on, and a later run replays the task on them."""

import itertools
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.runs.test_kept_solves import GATED, counting, kept
from tests.support import decay, exact, processes
from ubdask.runs.journal import Journal
from ubdask.store.reader import StoreReader

OFF = {"options": {"emulator": "off"}, "seed": 1}
DESIGN = np.cos(np.outer(np.arange(4), np.arange(33)))


def wide(calls, copy_at=()):
    """A copy of the store from within a solve is what `kill -9` would leave."""
    copy_at = list(copy_at)

    def forward(u, level):
        if copy_at and len(calls) >= copy_at[0]:
            shutil.copytree("run.zarr", f"{copy_at.pop(0)}.zarr", ignore=shutil.ignore_patterns("lease", "*.partial"))
        calls.extend((level, row.tobytes()) for row in u)
        return u @ DESIGN.T + 0.1 * np.tanh(u[:, :4])

    return ubdask.Problem(forward, [stats.norm()] * 33, [1.0, -2.0, 0.5, 3.0], max_level=0)


def kept_points(store):
    table = StoreReader(store).table("solves")
    return {(level, row.tobytes()) for level, row in zip(table["level"].tolist(), table["inputs"], strict=True)}


@pytest.fixture
def steady_commits(monkeypatch):
    """After every few calls of the solver, whatever the clock says."""
    looks = itertools.count()
    monkeypatch.setenv("UBDASK_DEAR_SECONDS", "0")
    monkeypatch.setattr(Journal, "commit_is_due", property(lambda _: next(looks) % 7 == 0))


@pytest.mark.system
def test_a_run_that_dies_repeats_no_kept_solve_and_ends_as_it_would_have(steady_commits):
    calls = []
    whole = ubdask.estimate(
        wide(calls, [300, 1500]),
        1.0,
        solves=2000,
        seed=1,
        options={"emulator": "off"},
        samples_per_task=32,
        store="run.zarr",
    )
    assert whole.solves == len(calls) <= 2000 and kept_points("run.zarr") == set(calls)
    for moment in (300, 1500):  # in a step of the pilot, and among the samples
        store, again = f"{moment}.zarr", []
        before, counted = kept_points(store), ubdask.open_run(store).status().solves
        assert counted > moment / 3 and before == set(calls[:counted])
        resumed = ubdask.resume(store, wide(again))
        checks = len(again) - (resumed.solves - counted)  # that the model is unchanged, which come first
        assert 0 < checks < 16 and not before & set(again[checks:]) and resumed.solves <= whole.solves
        assert (resumed.samples, resumed.cost) == (whole.samples, whole.cost)
        assert resumed.posterior_mean == pytest.approx(whole.posterior_mean, rel=1e-6)


def test_small_budgets_add_up_to_a_plan():
    """None of them is enough for a step of the pilot."""
    calls = []
    result = ubdask.estimate(wide(calls), 1.0, solves=150, seed=1, options={"emulator": "off"}, store="run.zarr")
    assert "before the pilot had made a plan" in result.warnings[0]
    for _ in range(12):
        before, known, again = result.solves, kept_points("run.zarr"), []
        result = ubdask.resume("run.zarr", wide(again), solves=150)
        new = again[len(again) - (result.solves - before) :]
        assert 0 < len(new) <= 150 and not known & set(new)
        if result.samples:
            break
    assert result.samples


@pytest.mark.system
def test_reuse_spares_the_solves_of_the_same_run():
    first, calls = (
        ubdask.estimate(wide([]), 1.0, solves=2000, seed=1, options={"emulator": "off"}, store="run.zarr"),
        [],
    )
    again = ubdask.estimate(
        wide(calls), 1.0, solves=2001, seed=1, options={"emulator": "off"}, store="again.zarr", reuse="run.zarr"
    )
    assert again.solves == len(calls) == 1 and "can use only those at the very points" in " ".join(again.warnings)
    assert again.posterior_mean == pytest.approx(first.posterior_mean, rel=1e-6)


@pytest.mark.system
def test_an_emulator_learns_from_the_solves_of_a_run_that_had_none():
    ubdask.estimate(decay.problem(), 50.0, solves=1000, store="run.zarr", **OFF)
    result = ubdask.estimate(decay.problem(), 60.0, samples=32, reuse="run.zarr", seed=2)
    assert result.reliable and result.rounds and exact.largest_z(result, decay.exact().at(60.0)) < 4


@pytest.mark.system
def test_solves_are_kept_as_the_solver_saw_them_where_theta_is_integrated_out():
    def problem(calls):
        def forward(u, level, shift):
            calls.append(len(u))
            return np.where(u[:, :1] < 3, decay.forward(u, level) + shift, np.nan)

        return decay.problem(
            forward=forward,
            parameters={"shift": (None, None)},
            likelihood=ubdask.GaussianNoise(50.0),
            hyperprior={"shift": stats.norm(0, 0.1)},
            max_level=0,
            on_failure="reject",
        )

    first, calls = ubdask.integrate(problem([]), solves=1500, store="run.zarr", **OFF), []
    table = StoreReader("run.zarr").table("solves")
    inputs, solved = table["inputs"], np.isfinite(table["outputs"]).all(axis=1)
    assert (solved == (inputs[:, 0] < 3)).all()
    np.testing.assert_allclose(table["outputs"][solved], (decay.forward(inputs[:, :2], 0) + inputs[:, 2:])[solved])
    again = ubdask.integrate(problem(calls), solves=1501, store="again.zarr", reuse="run.zarr", **OFF)
    assert sum(calls) < first.solves / 10 and again.theta == pytest.approx(first.theta, abs=4 * first.theta_mc_se[0])


def test_quick_solves_are_not_kept(monkeypatch):
    monkeypatch.setenv("UBDASK_DEAR_SECONDS", "1000")
    calls = []
    assert ubdask.estimate(counting(calls), 50.0, samples=8, store="run.zarr", **OFF).solves == len(calls)
    assert not kept("run.zarr")


def assert_kept_and_replayed(problem, client=None):
    first = ubdask.estimate(problem, 50.0, solves=1000, store="run.zarr", client=client, **OFF)
    table = StoreReader("run.zarr").table("solves")
    assert 800 < first.solves <= 1000 and np.bincount(table["level"]).tolist() == first.solves_by_level
    again = ubdask.estimate(problem, 50.0, solves=1000, store="again.zarr", reuse="run.zarr", client=client, **OFF)
    assert again.solves < 100 and again.samples


@pytest.mark.system
def test_solves_come_from_a_process_of_their_own_and_go_back():
    assert_kept_and_replayed(decay.problem(solve_timeout=600))


@pytest.mark.system
def test_solves_come_from_workers_and_go_back_and_none_stays_on_the_scheduler(client):
    def queues(dask_scheduler):
        return list(dask_scheduler.extensions["queues"].queues)

    assert_kept_and_replayed(decay.problem(), client)
    processes.wait_until(lambda: not client.run_on_scheduler(queues))


@pytest.mark.system
def test_a_kill_in_a_step_of_the_pilot_loses_only_the_solves_under_way():
    (log := Path("solves.log").resolve()).touch()
    Path("gated.py").write_text(GATED.format(log=str(log)).replace("0.2 if", "0.02 if"))
    words = ["submit", "gated.py:problem", "--theta", 50, "--solves", 1500, "--emulator", "off", "--workers", 2]
    environment = os.environ | {"PYTHONPATH": str(exact.ROOT), "UBDASK_DEAR_SECONDS": "0"}
    run = subprocess.Popen(processes.command(*words, "--store", "run.zarr"), env=environment | {"GATE": "1"})
    try:
        processes.wait_until(lambda: len(log.read_text().splitlines()) >= 20)
        processes.wait_until(lambda: kept("run.zarr") == len(log.read_text().splitlines()))
    finally:
        processes.kill_tree(run)
    before = log.read_text().splitlines()

    result = processes.ubdask_json("resume", "run.zarr", "--workers", 0, env=environment | {"UBDASK_DEAR_SECONDS": "1"})
    repeated = set(before) & set(log.read_text().splitlines()[len(before) :])
    assert result["samples"] and result["solves"] <= 1500
    assert len(repeated) <= 2  # one on each level, to check that the solver is the same
