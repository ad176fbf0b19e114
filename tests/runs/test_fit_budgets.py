"""Fits that are given solves or time, and fits that are resumed."""

import json
from unittest.mock import patch

import numpy as np
import pytest

import ubdask
from tests.support import decay, problems
from tests.support.commands import invoke
from ubdask.estimators.codec import encode
from ubdask.estimators.interface import Goal, Pace, Planned
from ubdask.estimators.methods import state_from
from ubdask.estimators.planning.pipeline import pilot
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked
from ubdask.runs.journal import Journal
from ubdask.runs.loops import jobs
from ubdask.runs.loops.fit import FitLoop
from ubdask.runs.loops.packing import Packer

BEST = problems.line_exact().best(5.0)["theta"][0]


def counted():
    solves = []
    return problems.line(lambda u, level: solves.append(len(u))), solves


@pytest.mark.parametrize(
    ("emulator", "allowed", "suffices"),
    [("on", 10, False), ("on", 40, False), ("on", 150, True), ("off", 20, False), ("off", 700, False)],
)
def test_a_fit_never_takes_more_solves_than_it_was_given(emulator, allowed, suffices):
    problem, solves = counted()
    result = ubdask.fit(problem, 10 * BEST, solves=allowed, seed=1, options={"emulator": emulator})
    assert result.solves == sum(solves) == sum(result.solves_by_level) <= allowed
    assert result.reliable == suffices
    assert suffices or any(words in result.warnings[0] for words in ("ran out", "not converged", "a few samples"))


@pytest.mark.parametrize("factor", [0.1, 10])
def test_3000_solves_reach_one_percent_with_no_emulator(factor):
    problem, solves = counted()
    result = ubdask.fit(problem, factor * BEST, solves=3000, seed=1, options={"emulator": "off"})
    assert result.reliable and 2700 < sum(solves) <= 3000
    assert abs(result.theta[0] - BEST) < 4 * result.theta_mc_se[0] < 0.04 * BEST


def test_a_resume_goes_on_with_more_solves():
    problem = problems.line()
    first = ubdask.fit(problem, 10 * BEST, solves=700, seed=1, store="a.zarr", options={"emulator": "off"})
    second = ubdask.resume("a.zarr", problem=problem, solves=4000)
    assert not first.reliable and second.reliable
    assert first.solves + 3600 < second.solves <= first.solves + 4000
    assert "--solves and --budget are in addition" in " ".join(invoke("resume", "--help").stdout.split())


def test_a_pilot_that_is_stored_after_every_step_takes_the_same_way_to_the_maximum():
    def go_on(state, pace):
        return pilot(Target(checked(problems.line()), [BEST / 100]), Streams.from_seed(1), Goal(fits=True), state, pace)

    whole, paused, stages = go_on(None, Pace()), Planned(None), []
    while paused.plan is None:
        paused = go_on(state_from(json.loads(json.dumps(encode(paused.state)))), Pace(should_pause=lambda: True))
        stages.append(paused.state.stage)
    assert stages.count("maximising") > 1 and encode(paused.plan) == encode(whole.plan)


@pytest.mark.system
def test_a_resume_with_a_much_tighter_tolerance_plans_for_it():
    problem = ubdask.load_problem("elliptic")
    loose = ubdask.fit(problem, 0.3, tolerance=1e-2, seed=1, store="a.zarr")
    tight, direct = ubdask.resume("a.zarr", tolerance=1e-4), ubdask.fit(problem, 0.3, tolerance=1e-4, seed=1)
    assert tight.reliable and tight.theta_mc_se[0] <= 1e-4 * tight.theta[0]
    with_the_loose_plan = (loose.cost - loose.pilot_cost) * (loose.theta_mc_se[0] / tight.theta_mc_se[0]) ** 2
    assert tight.cost < 2 * direct.cost < with_the_loose_plan


class Clock:
    """Only solves advance it, so the machine's load plays no part."""

    def __init__(self):
        self.seconds, self.rate = 0.0, 1.0

    def price(self, cost):
        return cost * self.rate

    def forward(self, u, level):
        self.seconds += self.price(len(u) * 2**level)
        return decay.forward(u, level)

    def problem(self):
        """A quantity of the predictions rules out the free level, whose time this clock would not see."""
        return decay.problem(forward=self.forward, quantities={"first": lambda u, predicted: predicted[:, 0]})


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(Journal, "seconds", property(lambda journal: clock.seconds))
    monkeypatch.setattr(Packer, "seconds", lambda packer, cost: clock.price(cost))
    monkeypatch.setattr(jobs, "work_seconds", lambda workplace: clock.seconds)
    return clock


@pytest.mark.system
def test_a_budget_buys_as_much_as_a_tolerance(clock):
    aimed = ubdask.fit(clock.problem(), 40, tolerance=2e-5, seed=1)
    clock.seconds = 0.0
    timed = ubdask.fit(clock.problem(), 40, budget=aimed.cost, samples_per_task=32, seed=1)
    small = ubdask.fit(clock.problem(), 40, samples=256, seed=1)
    assert timed.reliable and timed.cost < 1.3 * aimed.cost
    assert timed.theta_mc_se[0] < 2.5 * aimed.theta_mc_se[0] < small.theta_mc_se[0] * np.sqrt(small.cost / timed.cost)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_plan_whose_samples_prove_too_slow_for_the_budget_is_replaced(clock, monkeypatch, seed):
    """The machine slows down when the first samples are in, which leaves too little time for an error bar."""
    monkeypatch.setattr(Packer, "observe", lambda *timed: setattr(clock, "rate", 25.0))
    result = ubdask.fit(clock.problem(), 40, budget=4e6, samples_per_task=16, seed=seed)
    assert result.reliable and result.first_sample > 0


def test_a_fit_that_ends_soon_after_a_new_plan_keeps_its_earlier_answer():
    problem = decay.problem()
    first = ubdask.fit(problem, 40, tolerance=1e-2, seed=1, store="a.zarr")
    with patch.object(FitLoop, "_must_stop", lambda loop: loop.steps.opened > first.steps):  # as a clock would
        second = ubdask.resume("a.zarr", problem=problem, tolerance=1e-5)
    assert ubdask.open_run("a.zarr").to_xarray().step_plan.diff("step")[-1] == 1
    assert second.reliable and (second.theta, second.theta_mc_se) == (first.theta, first.theta_mc_se)
