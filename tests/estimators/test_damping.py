"""Islands whose weights are uneven are damped towards the pilot's guess, which must cost no bias."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import decay
from ubdask.estimators.interface import Goal
from ubdask.estimators.laws import ALWAYS_ZERO, Law
from ubdask.estimators.outputs import Layout
from ubdask.estimators.planning.stages import make_plan
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.weight_diagnostics import WeightDiagnostics
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

TARGET = Target(checked(decay.problem(forward=decay.solution, exact=True)), [50.0])
LAYOUT = Layout.of(TARGET.problem)
COLUMNS = np.r_[LAYOUT.gradient, LAYOUT.log_evidence, LAYOUT.mean]


@pytest.fixture(scope="module")
def right():
    answer = decay.exact().at(50.0)
    return np.hstack([answer[name] for name in ("gradient", "log_evidence", "posterior_mean")])


@pytest.fixture(scope="module")
def plan():
    """It draws from the prior, so that a few of an island's particles have all the weight."""
    made = make_plan(TARGET, Streams.from_seed(1), Goal())
    recipe = replace(made.recipe, proposal=Mixture.prior(2), particles=8)
    return replace(made, recipe=recipe, free_recipe=None, depth_law=Law.geometric(1.5).after_zero(0.25))


def guessing(plan, log_factor, damping):
    fallback = plan.fallback + log_factor * (np.arange(LAYOUT.width) == LAYOUT.log_evidence)
    return replace(plan, fallback=fallback, damping=damping)


def values_of(plan, count):
    return plan.run(TARGET, 1, np.arange(count)).values


def test_depth_undoes_damping_towards_a_wrong_guess(plan, right):
    def largest_z(plan):
        values = values_of(plan, 20_000)[:, COLUMNS]
        return np.abs((values.mean(axis=0) - right) / stats.sem(values)).max()

    damped = guessing(plan, 0.7, damping=16.0)
    assert largest_z(damped) < 4 and largest_z(replace(damped, depth_law=ALWAYS_ZERO)) > 10


def test_damping_keeps_the_variance_within_that_of_plain_importance_sampling(plan):
    """A Gaussian likelihood's square is that of twice the precision, but for a factor."""
    single, double = (decay.exact().at(precision)["log_evidence"] for precision in (50.0, 100.0))
    second_moment = np.exp(double - 2 * single) * (50.0 / (4 * np.pi)) ** (len(decay.DATA) / 2)
    plain, damped = (values_of(guessing(plan, 0.0, k), 4000)[:, LAYOUT.log_evidence] for k in (0.0, 256.0))
    assert damped.var() < (second_moment - 1) / plan.recipe.particles < plain.var()


@pytest.mark.parametrize("log_factor", [-1.5, 1.5])
def test_the_error_bar_of_a_short_run_covers_a_guess_that_is_far_off(plan, right, log_factor):
    damped = guessing(plan, log_factor, damping=4096.0)
    values = values_of(damped, 1000)
    mean, spread = values.mean(axis=0), stats.sem(values)
    misses = np.abs(mean[COLUMNS] - right)
    assert (misses < 3 * np.hypot(spread, damped.allowed_errors(1000, mean)["damping"])[COLUMNS]).all()
    assert (misses > 5 * spread[COLUMNS]).any()


def test_the_guess_follows_theta_a_short_way_and_no_further(plan):
    def outputs(precision):
        answer = decay.exact().at(precision)
        return np.hstack([np.ravel(answer[name]) for name in ("gradient", "hessian", "log_evidence")])

    damped = replace(plan, damping=64.0, fallback=np.append(outputs(50.0), plan.fallback[3:]))
    moved = damped.at_theta(np.array([55.0]))
    change = (moved.fallback - damped.fallback)[[0, 2]]
    assert change == pytest.approx((outputs(55.0) - outputs(50.0))[[0, 2]], rel=0.2)
    assert moved.damping == 64 and moved.guess_error > damped.guess_error
    assert damped.at_theta(np.array([100.0])).damping == 0


@pytest.mark.parametrize("run", [ubdask.estimate, ubdask.fit])
def test_a_tolerance_below_the_allowance_for_missed_mass_ends_the_run_and_is_named(run, monkeypatch):
    whole = WeightDiagnostics.of
    monkeypatch.setattr(WeightDiagnostics, "of", lambda *arguments: whole(*arguments).lacking(0.02))
    result = run(decay.problem(forward=decay.solution, exact=True), 50.0, tolerance=1e-5, samples=5000, seed=1)
    assert result.reliable and result.samples < 1000
    assert any("tolerance of 1e-05 is out of reach" in warning for warning in result.warnings)
