"""A dear solver's solves are kept, counted, reused, and held to a budget."""

import os
import re
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import ubdask
from tests.support import decay, exact, processes
from tests.support.commands import invoke, invoke_json
from ubdask.runs.loops.loop import Loop
from ubdask.runs.loops.pilots import Pilots
from ubdask.store.reader import StoreReader

ON = {"options": {"emulator": "on"}, "seed": 1}


def counting(calls, **changes):
    def forward(u, level):
        calls.extend((level, row.tobytes()) for row in u)
        return decay.forward(u, level)

    return decay.problem(forward=forward, **changes)


def kept(store):
    reader = StoreReader(str(store))
    return len(reader.table("solves")["level"]) if "solves" in reader.record["tables"] else 0


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    store, calls = tmp_path_factory.mktemp("kept") / "first.zarr", []
    return ubdask.fit(counting(calls), 10.0, tolerance=0.01, store=store, **ON), store, calls


def test_every_solve_is_made_once_and_kept(first):
    result, store, calls = first
    assert result.reliable and kept(store) == result.solves == len(set(calls)) == len(calls)
    assert np.bincount([level for level, _ in calls]).tolist() == result.solves_by_level


def test_other_data_and_noise_need_few_new_solves(first):
    calls, data = [], decay.DATA + 0.1 * (np.arange(6) == 2)
    problem = counting(calls, data=data, likelihood=ubdask.StudentNoise(4))
    result = ubdask.estimate(problem, 60.0, samples=32, reuse=first[1], seed=2)

    def student(predicted, theta):
        return decay.stats.t.logpdf(data, 4, predicted, theta[0] ** -0.5).sum(axis=1)

    assert result.reliable and len(calls) == result.solves < first[0].solves
    decay.assert_matches(result, decay.exact(student).at(60.0), decay.exact().at(60.0))


def test_the_solves_of_another_solver_are_refused(first):
    other = decay.problem(forward=lambda u, level: decay.forward(u, level) + 1e-4 * (level == 1))
    with pytest.raises(ubdask.InputError, match="its output at level 1 is not what it was"):
        ubdask.estimate(other, 60.0, samples=32, reuse=first[1])


@pytest.mark.system
def test_a_run_that_stops_early_has_a_rough_answer_and_goes_on():
    calls = []
    early = ubdask.fit(counting(calls), 10.0, solves=20, store="run.zarr", seed=1)
    right = decay.exact().best(80.0)
    assert early.rough and not early.reliable and len(calls) == early.solves <= 20 and early.solves_left > 32
    assert np.abs(early.posterior_mean - right["posterior_mean"]).max() < 3 * right["posterior_sd"].max()
    assert "rough" in str(early).lower() and early.log_evidence is None
    assert "this is a rough answer" in invoke("status", "run.zarr").stdout
    assert invoke_json("status", "run.zarr")["posterior_mean"] == early.posterior_mean

    advised = int(re.search(r'resume\(".*run.zarr", problem, solves=(\d+)', str(early))[1])
    later = ubdask.resume("run.zarr", decay.problem(), solves=advised)
    assert later.solves <= early.solves + advised <= 300
    assert later.reliable and not later.rough and abs(later.theta - right["theta"]) < 4 * later.theta_mc_se[0]


@pytest.mark.parametrize("solves", [7, 60, 130])
def test_a_budget_of_solves_holds(solves):
    calls = []
    assert ubdask.estimate(counting(calls), 50.0, solves=solves, seed=1).solves == len(calls) <= solves


def test_a_fit_whose_pilot_spends_the_budget_takes_no_solve_more():
    calls = []
    assert ubdask.fit(counting(calls), 10.0, solves=9, seed=1).solves == len(calls) == 9


def test_a_first_round_that_the_time_budget_cuts_short_gives_a_rough_answer(monkeypatch):
    calls = []
    monkeypatch.setattr(Pilots, "_seconds_left", property(lambda _: 1000.0 if len(calls) < 12 else 0.0))
    result = ubdask.estimate(counting(calls, max_level=0), 50.0, budget=1000, **ON)
    assert result.rough and result.solves == len(calls) == 12 and result.posterior_mean[0] == pytest.approx(2, abs=1)


def test_no_solve_of_a_pilot_starts_after_the_budget():
    calls = []

    def forward(u, level):
        calls.append(level)
        time.sleep(0.3)
        return decay.forward(u, level)

    result = ubdask.estimate(decay.problem(forward=forward), 50.0, budget=1, **ON)
    assert len(calls) <= 4 and "the budget ran out" in result.warnings[0]


@pytest.mark.parametrize("emulator", ["on", "off"])
def test_failed_samples_leave_no_cost_in_flight(monkeypatch, emulator):
    loops, start = [], Loop.start_samples
    monkeypatch.setattr(Loop, "start_samples", lambda loop, *more: loops.append(loop) or start(loop, *more))
    problem = decay.problem(forward=lambda u, level: 1 / 0 if loops else decay.forward(u, level), on_failure="raise")
    with pytest.raises(ubdask.SolverError):
        ubdask.estimate(problem, 50.0, samples=1, seed=1, options={"emulator": emulator})
    assert loops[0].cost_in_flight == 0


@pytest.mark.parametrize(("threshold", "emulates"), [("0", True), ("1000", False)])
def test_the_clock_decides_once(monkeypatch, threshold, emulates):
    monkeypatch.setenv("UBDASK_DEAR_SECONDS", threshold)
    result = ubdask.estimate(decay.problem(), 50.0, samples=4, store="run.zarr", seed=1)
    monkeypatch.setenv("UBDASK_DEAR_SECONDS", "1000" if emulates else "0")
    later = ubdask.resume("run.zarr", decay.problem(), samples=8)
    assert (result.rounds is not None) == (later.rounds is not None) == emulates


@pytest.mark.system
def test_a_cluster_gives_the_answer_of_one_process(client):
    alone, shared = (ubdask.estimate(decay.problem(), 50.0, samples=32, client=each, **ON) for each in (None, client))
    assert shared.solves == alone.solves and shared.gradient == pytest.approx(alone.gradient, rel=1e-4)


GATED = """
import os, time
from pathlib import Path
from tests.support import decay

LOG = Path({log!r})

def forward(u, level):
    while os.environ.get("GATE") and len(LOG.read_text().splitlines()) >= 20:
        time.sleep(0.1)
    time.sleep(0.2 if os.environ.get("GATE") else 0)
    with open(LOG, "a") as log:
        log.writelines(f"{{level}} {{row.tolist()}}\\n" for row in u)
    return decay.forward(u, level)

problem = decay.problem(forward=forward)
"""


@pytest.mark.system
def test_a_kill_in_the_pilot_loses_only_the_solves_under_way():
    (log := Path("solves.log").resolve()).touch()
    Path("gated.py").write_text(GATED.format(log=str(log)))
    words = ["submit", "gated.py:problem", "--fit", "--theta", 10, "--solves", 200, "--seed", 1, "--workers", 2]
    environment = os.environ | {"PYTHONPATH": str(exact.ROOT)}
    run = subprocess.Popen(processes.command(*words, "--store", "run.zarr"), env=environment | {"GATE": "1"})
    try:
        processes.wait_until(lambda: len(log.read_text().splitlines()) >= 20)
        processes.wait_until(lambda: kept("run.zarr") == len(log.read_text().splitlines()))
    finally:
        processes.kill_tree(run)
    before = log.read_text().splitlines()

    result = processes.ubdask_json("resume", "run.zarr", "--workers", 0, env=environment)
    repeated = set(before) & set(log.read_text().splitlines()[len(before) :])
    assert result["reliable"] and result["solves"] <= 200
    assert len(repeated) <= 2  # one on each level, to check that the solver is the same
