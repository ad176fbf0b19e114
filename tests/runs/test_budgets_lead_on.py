"""A budget buys a result, its advice leads on, and it is not spent for nothing."""

import re
import time

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import decay


@pytest.mark.parametrize("emulator", ["on", "off"])
def test_a_base_level_out_of_reach_is_refused_before_any_solve(emulator):
    levels = []
    for problem, base, cause in (
        (decay.problem(forward=lambda u, level: levels.append(level)), 40, "out of reach"),
        (decay.problem(max_level=2), 3, "above the problem's max_level"),
    ):
        with pytest.raises(ubdask.InputError, match=cause):
            ubdask.estimate(problem, 50.0, samples=2, options={"emulator": emulator, "base_level": base})
    assert not levels


@pytest.mark.parametrize("run", [ubdask.estimate, ubdask.fit])
def test_a_solver_that_takes_long_to_set_up_each_level_gives_a_result_in_time(run, monkeypatch):
    """On a clock that only the solver advances: 6 s for a new level, and 2 ms for a solve."""
    now, ready = [0.0], set()

    def forward(u, level):
        now[0] += 2e-3 * len(u) + 6 * (level not in ready)
        ready.add(level)
        return decay.forward(u, level)

    for clock in ("monotonic", "perf_counter"):
        monkeypatch.setattr(time, clock, lambda: now[0])
    result = run(decay.problem(forward=forward), 50.0, budget=45, seed=1)
    right = decay.exact().at(result.theta[0])
    assert abs(result.log_evidence - right["log_evidence"]) < 4 * result.log_evidence_se < 1 and now[0] < 60


@pytest.mark.system
@pytest.mark.parametrize("run", [ubdask.estimate, ubdask.fit])
def test_solves_that_would_buy_nothing_are_left_unspent(run):
    random = np.random.default_rng(0)
    design, data = random.normal(size=(8, 12)), random.normal(size=12)
    problem = ubdask.Problem(lambda u: 4 * np.sinh(u / 12) @ design, [stats.norm()] * 8, data, exact=True)
    result = run(problem, 30.0, solves=3000, seed=1)
    assert result.reliable and result.solves < 1500
    assert f"left {3000 - result.solves:,} of its solves unspent" in result.warnings[-1]


@pytest.mark.system
def test_the_advice_of_a_pilot_whose_emulator_never_settles_leads_to_a_result():
    def jagged(u):
        return u * [1.0, 2.0] + 0.3 * np.sin(3000 * u * [1.0, 1.7])

    problem = ubdask.Problem(jagged, stats.norm(), [0.3, 0.5], exact=True)
    result, counts = ubdask.estimate(problem, 1e3, solves=900, seed=1, store="run.zarr"), []
    while result.rough and len(counts) < 3:
        counts.append(result.solves)
        advised = int(re.search(r"solves[ =](\d+)", " ".join(str(result).split()))[1])
        result = ubdask.resume("run.zarr", problem, solves=advised)
    assert counts[0] == 900 and result.samples and result.solves > counts[-1]
