"""What a run says of its solves is what its solver saw."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import decay
from tests.support.commands import invoke


def raising(calls, edge, vectorized, **changes):
    def forward(u, level):
        rows = np.atleast_2d(u)
        calls.extend([level] * len(rows))
        if (rows[:, 1] > edge).any():
            raise ValueError("no solution")
        return decay.forward(rows, level).reshape(*u.shape[:-1], -1)

    return decay.problem(forward=forward, vectorized=vectorized, **changes)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(("policy", "edge"), [("auto", 1.8), ("reject", 1.25)])
def test_the_tests_of_failures_are_counted_and_come_out_of_the_budget(policy, edge, vectorized):
    result = ubdask.estimate(raising(calls := [], edge, vectorized, on_failure=policy), 50.0, solves=100, seed=1)
    assert result.solves_by_level == np.bincount(calls).tolist()
    assert 90 <= result.solves == len(calls) <= 110


def test_samples_beyond_the_end_are_counted():
    result = ubdask.estimate(raising(calls := [], np.inf, True), 50.0, tolerance=3e-5, samples_per_task=500, seed=1)
    assert result.solves == sum(result.solves_by_level) == len(calls)


def test_a_failed_run_counts_the_solves_of_its_last_task():
    problem = raising(calls := [], 1.6, False, on_failure="raise")
    with pytest.raises(ubdask.SolverError):
        ubdask.estimate(problem, 50.0, samples=8, seed=1, store="run.zarr")
    assert ubdask.open_run("run.zarr").status().solves == len(calls)


FAILS_AT_THE_16TH = """
from tests.support import decay

left = iter(range(15))
problem = decay.problem(forward=lambda u, level: decay.forward(u, level) + 0 * next(left), on_failure="raise")
"""


def test_a_failed_command_says_which_solves_are_kept():
    Path("tiring.py").write_text(FAILS_AT_THE_16TH)
    failed = invoke("submit", "tiring.py:problem", "--theta", 50, "--solves", 100, "--workers", 0, "--seed", 1)
    assert failed.exit_code == 1 and "The store keeps 15 solves. To go on" in failed.stderr


def test_a_run_that_goes_on_does_not_say_that_its_budget_ran_out():
    seen = []

    def forward(u, level):
        seen.append(ubdask.open_run("run.zarr").status())
        return decay.forward(u, level)

    first = ubdask.estimate(decay.problem(), 50.0, solves=4, seed=1, store="run.zarr", options={"emulator": "off"})
    assert "ran out" in first.warnings[0]
    ubdask.resume("run.zarr", decay.problem(forward=forward), solves=200)
    running = [status for status in seen if status.state == "running"]
    assert running and not any("ran out" in str(status.warnings) for status in running)


def test_a_failure_among_many_unknowns_has_a_short_message():
    problem = ubdask.Problem(lambda u, level: 1 / 0, [stats.norm()] * 400, [0.0], theta=1, on_failure="raise")
    with pytest.raises(ubdask.SolverError, match=r"(?s)\(400 unknowns.*ZeroDivisionError") as caught:
        ubdask.estimate(problem, samples=2, seed=1)
    assert len(str(caught.value)) < 800


LOGGED = """
import time
from tests.support import decay

def forward(u, level):
    time.sleep(0.002)
    with open({log!r}, "a") as log:
        log.write(f"{{level}}\\n")
    if u[1] > 1.8:
        raise ValueError("no solution")
    return decay.forward(u[None], level)[0]

problem = decay.problem(forward=forward, vectorized=False, max_level=1, on_failure="reject")
"""


@pytest.mark.system
def test_solves_that_are_shared_among_workers_are_counted(client):
    log = Path("solves.log").resolve()
    Path("logged.py").write_text(LOGGED.format(log=str(log)))
    result = ubdask.estimate("logged.py:problem", 50.0, solves=1500, seed=1, options={"emulator": "off"}, client=client)
    assert result.solves_by_level == np.bincount(np.loadtxt(log, dtype=int)).tolist()
