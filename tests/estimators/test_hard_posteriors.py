"""Ridges, funnels and many modes: the default method is right on them, or says that it is not reliable."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import ubdask
from benchmarks.problems.generated import generate
from benchmarks.problems.hard import HARD
from tests.support import exact, problems
from tests.support.families import CRIPPLED, assert_calibrated, trials
from tests.support.pilots import plan_by_way_of
from ubdask.checks.checker import check_problem
from ubdask.estimators.interface import Goal
from ubdask.estimators.outputs import Layout
from ubdask.estimators.planning.stages import ANNEALING, INTEGRATING
from ubdask.estimators.smc.islands import Stage
from ubdask.estimators.tally import Tally
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

SHAPES = {
    "ring": (problems.thin_ring, 1e5),
    "funnel": (problems.funnel, 2500.0),
    "32 modes": (problems.many_modes, 400.0),
}


@pytest.mark.parametrize(("make", "theta"), SHAPES.values(), ids=SHAPES)
def test_it_is_right_and_a_crippled_pilot_is_wrong_and_flagged(make, theta):
    problem, truth = make()
    answer = truth.at(theta)
    result, crippled = (ubdask.estimate(problem, theta, samples=400, seed=1, options=o) for o in (None, CRIPPLED))
    assert (result.reliable, result.warnings) == (True, [])
    assert exact.largest_z(result, answer) < 4
    assert abs(crippled.log_evidence - answer["log_evidence"]) > 20 * result.log_evidence_se
    assert crippled.reliable is False and "could not fit a proposal" in crippled.warnings[0]


@pytest.mark.long
def test_a_ridge_that_a_corrected_coarse_level_cuts_short_is_fitted_on_a_finer_one():
    """The affine discrepancy is fitted at the mode, and is far off at the ridge's end."""
    known = generate(62)

    done, crippled = (trials(lambda seed: known, range(12, 15), each, samples=256) for each in (None, CRIPPLED))
    assert_calibrated(done, 3)
    assert max(one.worst for one in crippled) > 8


@pytest.mark.long
def test_unknowns_that_enter_linearly_are_integrated_out_of_a_twisted_ridge():
    problem, theta, answer = generate(85)  # three decays, whose rates can merge and change places
    result = ubdask.estimate(problem, theta, samples=256, seed=1, store="run.zarr")
    assert "with 3 linear unknowns" in ubdask.open_run("run.zarr")._snapshot()["plan"]["summary"]
    assert result.reliable and abs(result.log_evidence - answer["log_evidence"]) < 4 * result.log_evidence_se < 0.1


def test_a_pilot_that_is_given_leads_can_integrate_out():
    """They have a coordinate for each unknown, and the smaller problem has fewer."""
    times = np.linspace(0, 2, 8)
    problem = ubdask.Problem(
        lambda u, level: u[:, :1] * np.exp(-u[:, 1:] * times),
        [stats.norm(0, 2), stats.uniform(0, 3)],
        np.exp(-times),
        exact=True,
    )
    target = Target(checked(problem), [400.0])
    plan = plan_by_way_of(INTEGRATING, target, Goal(leads=np.zeros((3, 2))))
    assert plan.recipe.conditional is not None and plan.alarms == ()


@pytest.mark.system
@pytest.mark.parametrize(
    "name", ["two-decays", "enzyme", "theophylline", pytest.param("mirrored", marks=pytest.mark.long)]
)
def test_public_problems(name):
    exact.reference_file("mgh17.csv")
    problem, theta, answer = HARD[name]()
    result = ubdask.estimate(problem, theta, samples=400, seed=1)
    keys = ["gradient", "log_evidence", "posterior_mean"]
    assert result.reliable and exact.largest_z(result, answer, keys) < 4
    assert result.log_evidence_se < 0.02 and result.solves < 300_000


def test_an_unreliable_run_does_not_meet_its_tolerance_and_check_foresees_it():
    problem, _ = problems.many_modes()
    result = ubdask.estimate(problem, 400, tolerance=1.0, seed=1, options=CRIPPLED)
    assert result.gradient_se[0] < 1.0 and "tolerance of 1 is not met" in result.warnings[-1]
    reports = [check_problem(checked(problem), 400, options=options) for options in (CRIPPLED, None)]
    assert [(report["reliable"], report["checks"]["reliability"]["status"]) for report in reports] == [
        (False, "failed"),
        (True, "ok"),
    ]


@pytest.mark.system
@pytest.mark.parametrize(("slope", "fits_a_component"), [(4000, True), (100, False)])
def test_a_mode_that_only_the_samples_meet_raises_an_alarm_and_a_tolerance_run_finds_it(slope, fits_a_component):
    """With the small slope the mode ends in cliffs, far within the width that its curvature suggests."""
    problem, truth = problems.needle(slope)
    flagged = ubdask.estimate(problem, 2.0, samples=60_000, seed=1, store="run.zarr")
    assert flagged.reliable is False and "times the usual evidence" in flagged.warnings[0]

    mended = ubdask.resume("run.zarr", problem, tolerance=1.0)
    assert (mended.reliable or not fits_a_component) and exact.largest_z(mended, truth.at(2.0)) < 4
    assert mended.first_sample >= 60_000 and f"from {mended.first_sample:,} on" in " ".join(mended.warnings)
    assert ubdask.open_run("run.zarr").to_xarray().sizes["sample"] == mended.samples


def bent_line(slope_factor):
    """Twenty unknowns, each seen once through a mild curve, with a vjp that is right if the factor is 1."""
    data = np.linspace(-1, 1, 20)

    def vjp(u, level):
        return np.sinh(u), lambda w: slope_factor * w * np.cosh(u)

    u, logs = exact.grid((-4, 4), points=200)
    parts = [exact.Exact.with_gaussian_noise(u, logs + stats.norm.logpdf(u[:, 0]), np.sinh(u), [y]) for y in data]
    problem = ubdask.Problem(lambda u, level: np.sinh(u), [stats.norm()] * 20, data, vjp=vjp, exact=True)
    return problem, {"log_evidence": sum(part.posterior([9.0])[0] for part in parts)}


@pytest.mark.system
@pytest.mark.parametrize(("slope_factor", "moves"), [(1, "Hamiltonian"), (-3, "pCN")])
def test_islands_anneal_where_no_start_will_do_and_a_wrong_vjp_is_not_used(slope_factor, moves):
    problem, answer = bent_line(slope_factor)
    target = Target(checked(problem), [9.0])
    plan = plan_by_way_of(ANNEALING, target)
    assert moves in plan.describe() and plan.alarms == ()

    def z_score(plan):
        tally = Tally.of(plan.run(target, 1, np.arange(256)), 1)
        return abs(tally.mean[2] - answer["log_evidence"]) / tally.standard_error[2]

    guided = replace(plan.recipe, stages=(Stage(0, 0.5, 0.3, 1, 3), Stage(0, 1.0, 0.3, 1, 3)), sweeps=2)
    assert z_score(plan) < 4 and z_score(replace(plan, recipe=guided)) < 4
    answer["log_evidence"] += 0.1
    assert z_score(plan) > 4


@pytest.mark.system
def test_a_solver_that_prints_six_digits():
    problem, truth = problems.banana()
    rounded = ubdask.Problem(
        lambda u: np.round(u[:, 1] - u[:, 0] ** 2, 5), [stats.norm()] * 2, problem.data, exact=True
    )
    result = ubdask.estimate(rounded, 400, samples=400, seed=1)
    assert result.reliable and exact.largest_z(result, truth.at(400)) < 4 and result.log_evidence_se < 0.01


def test_a_likelihood_with_no_slope():
    def within(predicted, data, width):
        return np.where((np.abs(predicted - data) < 0.1).all(axis=1), -2 * np.log(width), -np.inf)

    boxed = ubdask.Problem(
        lambda u: u, [stats.norm()] * 2, [0.5, -1.0], likelihood=within, parameters=["width"], exact=True
    )
    result = ubdask.estimate(boxed, 0.2, seed=1)
    truth = np.log(np.diff(stats.norm.cdf([[0.4, 0.6], [-1.1, -0.9]])) / 0.2).sum()
    assert result.reliable and abs(result.log_evidence - truth) < 4 * result.log_evidence_se < 0.1


def plateau():
    """Three unknowns whose effect levels off, so that 1e-5 of the posterior makes 1% of the mean of `a`."""
    u = np.linspace(-6, 22, 200_001)
    weights = stats.norm(4, 2).pdf(u) * stats.norm(np.exp(-u), 1 / 5.5).pdf(1)
    quantities = {"a": lambda u: np.exp(u[:, 0]), "1/a": lambda u: np.exp(-u[:, 0])}
    problem = ubdask.Problem(lambda u: np.exp(-u), [stats.norm(4, 2)] * 3, [1.0] * 3, quantities=quantities, exact=True)
    return problem, weights @ np.exp(u) / weights.sum()


def test_a_mean_that_rests_on_rare_excursions_is_named_and_its_error_allows_for_them():
    problem, mean = plateau()
    result = ubdask.estimate(problem, 5.5**2, samples=256, seed=1)
    assert abs(result.quantities["a"] - mean) < 4 * result.quantities_se["a"]
    assert "the means of a are uncertain" in result.warnings[0] and result.quantities_se["1/a"] < 0.002

    blind = ubdask.estimate(problem, 5.5**2, samples=256, seed=1, options=CRIPPLED)
    assert abs(blind.quantities["a"] - mean) > 4 * blind.quantities_se["a"]


def test_excursions_are_allowed_for_where_a_linear_unknown_is_integrated_out():
    mean = plateau()[1]
    problem = ubdask.Problem(
        lambda u: np.column_stack([np.exp(-u[:, :3]), u[:, 3]]),
        [stats.norm(4, 2)] * 3 + [stats.uniform(-1, 3)],
        [1.0, 1.0, 1.0, 0.5],
        quantities={"a": lambda u: np.exp(u[:, 0])},
        exact=True,
    )
    target = Target(checked(problem), [5.5**2])
    plan = plan_by_way_of(INTEGRATING, target)
    z, log_weight = plan.recipe.conditional.complete(target, np.random.default_rng(0).normal(size=(4, 9)))
    np.testing.assert_allclose(plan.recipe.conditional.log_prior_ratio(target, z), log_weight, atol=1e-4)

    tally, a = Tally.of(plan.run(target, 1, np.arange(256)), 1), Layout.of(target.problem).quantities.start
    miss, spread = abs(tally.mean[a] - mean), tally.standard_error[a]
    assert plan.uncertain == ("a",) and 4 * spread < miss < 4 * np.hypot(spread, plan.unseen_error(256)[a])


def test_islands_that_anneal_move_on_a_coarse_level_and_end_on_a_fine_one():
    exactly, answer = bent_line(1)
    problem = ubdask.Problem(
        lambda u, level: np.sinh(u) + 0.01 * (1 - level) * u**2, [stats.norm()] * 20, exactly.data, max_level=1
    )
    target = Target(checked(problem), [9.0])
    plan = plan_by_way_of(ANNEALING, target)
    assert (plan.recipe.stages[-1].level, plan.base_level) == (0, 1)

    def z_score(plan):
        tally = Tally.of(plan.run(target, 1, np.arange(256)), 1)
        return abs(tally.mean[2] - answer["log_evidence"]) / tally.standard_error[2]

    assert z_score(plan) < 4
    answer["log_evidence"] += 0.1
    assert z_score(plan) > 4
