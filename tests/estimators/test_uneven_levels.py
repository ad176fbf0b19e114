"""Solvers whose first levels look converged, and whose later ones are not."""

import collections
import os
import signal
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import ubdask
from benchmarks.problems.uneven import uneven
from tests.support import exact, problems
from tests.support.families import CRIPPLED
from ubdask.estimators import reliability
from ubdask.estimators.interface import Goal
from ubdask.estimators.planning.stages import make_plan
from ubdask.estimators.streams import Streams
from ubdask.estimators.tally import Tally
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

SLOPES, DATA = np.array([1.0, 2.0, -1.0]), np.array([0.3, 1.4, -1.2])
TRUTH = problems.line_exact().at(4.0)


def with_error(error, **more):
    return ubdask.Problem(lambda u, level: u * SLOPES + 0.1 * 4.0**-level + error(level), stats.norm(), DATA, **more)


def nearest_node(level):
    """A sensor just off a node of the coarsest mesh is read there until level 5."""
    cells = 4 * 2.0**level
    return 10 * (np.round(0.255 * cells) / cells - 0.255)


def cancelling(level):
    """A first-order error, which the second-order one hides on the first levels."""
    return 0.4 * 4.0**-level - 0.02 * 2.0**-level


def largest_z(result):
    return exact.largest_z(result, TRUTH, ["gradient", "log_evidence", "posterior_mean"])


@pytest.mark.parametrize(("error", "reliable"), [(nearest_node, False), (cancelling, True)])
def test_a_result_is_right_where_it_would_be_silently_wrong(error, reliable):
    result = ubdask.estimate(with_error(error), 4.0, samples=256, seed=1)
    assert result.reliable == reliable and largest_z(result) < 4
    assert reliable or "unevenly" in result.warnings[0]

    blind = ubdask.estimate(with_error(error), 4.0, samples=256, seed=1, options=CRIPPLED)
    assert blind.reliable and largest_z(blind) > 4


def late_jump():
    return with_error(lambda level: 0.05 * (level < 5), cost=lambda level: 3**level)


def test_a_jump_that_is_too_dear_to_survey_raises_an_alarm():
    problems = late_jump(), with_error(lambda level: 0.0, cost=lambda level: 3**level)
    jumping, steady = (
        ubdask.estimate(each, 4.0, solves=2000, seed=1, options={"emulator": "off"}) for each in problems
    )
    assert jumping.reliable is False and "level 5, which samples seldom draw" in jumping.warnings[0]
    assert steady.reliable and largest_z(steady) < 4


def test_a_free_level_that_a_jump_spoils_is_given_up():
    problem, theta, answer = uneven(10027)
    result = ubdask.estimate(problem, theta, samples=256, seed=10027)
    assert result.reliable and exact.largest_z(result, answer, list(answer)) < 4
    assert result.samples == 256


def test_a_mesh_of_unstated_cost_is_not_solved_far_beyond_the_samples_levels():
    levels = set()
    result = ubdask.estimate(with_error(lambda level: levels.add(level) or 0.0), 4.0, samples=2, seed=1)
    assert max(levels) == len(result.by_mesh) - 1 + 3


def test_a_solver_that_refines_its_tolerance_is_not_driven_to_rounding():
    levels = set()
    problem = ubdask.Problem(lambda u, level: levels.add(level) or u * SLOPES + 0.1 / 32**level, stats.norm(), DATA)
    result = ubdask.estimate(problem, 4.0, samples=2, seed=1)
    assert max(levels) == len(result.by_mesh) - 1


def test_a_solver_that_stops_refining_is_named():
    capped = with_error(lambda level: 0.1 * (4.0 ** -min(level, 1) - 4.0**-level))
    result = ubdask.estimate(capped, 4.0, samples=256, seed=1)
    assert "ignores its level: levels 1 to" in result.warnings[0] and largest_z(result) > 4


@pytest.mark.parametrize(("warnings", "is_known"), [((), False), (("of something else",), False), (("a stall",), True)])
def test_only_a_warning_of_the_same_stall_silences_the_samples_alarm(warnings, is_known):
    target = Target(checked(with_error(lambda level: 0.0)), [4.0])
    plan = make_plan(target, Streams.from_seed(1), Goal(rough=True))
    tally, plan = Tally.of(plan.run(target, 1, np.arange(2)), 1), replace(plan, warnings=warnings)
    plan = replace(plan, stall_is_known=True) if is_known else plan
    alarms = reliability.sample_alarms(plan, replace(tally, by_level=np.full((12, 3), 20.0)), np.ones(len(tally.mean)))
    assert any("may not converge" in alarm for alarm in alarms) != is_known


def runs_out_of_memory():
    raise MemoryError


def loses_its_server():
    raise ubdask.UbdaskError("the server did not answer")


@pytest.mark.parametrize(
    ("fault", "timeout", "cause"),
    [
        (lambda: 1 / 0, None, "ZeroDivisionError"),
        (runs_out_of_memory, None, "MemoryError"),
        (loses_its_server, None, "did not answer"),
        pytest.param(os.abort, 600, "crashed its process", marks=pytest.mark.system),
        pytest.param(signal.pause, lambda level: 600 if level < 8 else 0.5, "solve_timeout", marks=pytest.mark.system),
    ],
)
def test_a_failure_on_a_level_that_no_sample_draws_gives_a_result_and_a_warning(fault, timeout, cause):
    problem = with_error(lambda level: level >= 8 and fault(), cost=lambda level: 2**level, solve_timeout=timeout)
    result = ubdask.estimate(problem, 4.0, seed=1)
    assert result.reliable and largest_z(result) < 4
    assert "failed at level 8" in result.warnings[0] and cause in result.warnings[0]


def test_a_store_does_not_make_a_failure_on_a_level_that_is_only_checked_fatal():
    problem = with_error(lambda level: level >= 3 and 1 / 0, cost=lambda level: 16**level)
    alone, stored = (ubdask.estimate(problem, 4.0, samples=16, seed=1, store=store) for store in (None, "a.zarr"))
    assert stored.gradient == alone.gradient and any("failed at level 3" in each for each in stored.warnings)


@pytest.mark.system
def test_a_hang_on_a_fine_level_that_the_pilot_needs_stops_the_run():
    timeouts = {"solve_timeout": lambda level: 600 if level < 3 else 0.5}
    with pytest.raises(ubdask.SolverError, match=r"solve_timeout of 0\.5 s at level 3"):
        ubdask.estimate(with_error(lambda level: level >= 3 and signal.pause(), **timeouts), 4.0, seed=1)


def test_a_failure_at_the_point_that_tells_a_small_miss_from_rounding_is_a_warning_too():
    solved = collections.Counter()

    def forward(u, level):
        solved[level] += len(u)
        if level >= 7 and solved[level] > 1:
            raise ValueError("no second point")
        return u * SLOPES + 0.1 * 4.0**-level + 1e-5 * (level < 7)

    result = ubdask.estimate(ubdask.Problem(forward, stats.norm(), DATA, cost=lambda level: 2**level), 4.0, seed=1)
    assert largest_z(result) < 4 and "failed at level 7" in result.warnings[0]
