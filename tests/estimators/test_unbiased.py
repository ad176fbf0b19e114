"""The default method against exact answers, in its own standard errors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import exact, problems
from ubdask.estimators import reliability
from ubdask.estimators.interface import Goal
from ubdask.estimators.laws import ALWAYS_ZERO
from ubdask.estimators.planning.stages import make_plan
from ubdask.estimators.streams import Streams
from ubdask.estimators.tally import Tally
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

POOR = {"island_size": 4, "base_level": 0, "start": "prior"}


@pytest.mark.parametrize(
    ("name", "theta", "tolerance"),
    [
        ("toy", [2.0], 1e-3),
        ("toy", [0.5], 1e-5),
        ("elliptic", [0.3], 1e-3),
        ("elliptic", [0.3], 1e-5),
        ("elliptic", [3.0], 1e-3),
        ("heat", [100.0, 1.0], 1e-2),
        ("heat", [30.0, 2.0], 2e-3),
        ("pumping", [400.0], 1e-6),
    ],
)
def test_built_in_matches_on_every_output(name, theta, tolerance):
    result = ubdask.estimate(name, theta, tolerance=tolerance, seed=1)
    assert max(result.gradient_se) <= tolerance
    assert exact.largest_z(result, getattr(exact, name)().at(*theta)) < 4
    assert result.warnings == []


@pytest.mark.parametrize("theta", [400.0, 200.0])
def test_field_data_match_on_every_output(theta):
    problem = ubdask.load_problem("pumping", exact.reference_file("oude_korendijk.csv"), rate=788)
    result = ubdask.estimate(problem, theta, tolerance=1e-5, seed=1)
    assert exact.largest_z(result, exact.pumping(True).at(theta)) < 4


def test_no_level_is_measured_that_costs_more_than_all_the_samples_it_could_save():
    result = ubdask.estimate("pumping", 400, tolerance=1e-7, seed=0)
    assert result.reliable and result.pilot_cost < result.cost / 2


def test_elliptic_is_efficient_in_counted_cost():
    result = ubdask.estimate("elliptic", 0.3, tolerance=1e-3, seed=1)
    assert result.gradient_se[0] ** 2 * result.cost <= 200


@pytest.mark.system
@pytest.mark.parametrize(
    ("make", "theta"),
    [(problems.four_modes, 100), (problems.light_mode, 100), (problems.banana, 400), (problems.against_a_bound, 100)],
)
@pytest.mark.parametrize("start", ["fitted", "prior"])
def test_awkward_posterior(make, theta, start):
    problem, truth = make()
    result = ubdask.estimate(problem, theta, samples=600, seed=1, options={"start": start})
    assert exact.largest_z(result, truth.at(theta)) < 4


def coverage(problem, theta, truth, seeds=200, **settings):
    answer = truth.at(theta)
    results = [ubdask.estimate(problem, theta, seed=seed, **settings) for seed in range(seeds)]
    return np.mean([exact.largest_z(result, answer, ["gradient"]) < 1.96 for result in results])


@pytest.mark.long
@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
def test_intervals_cover_on_a_built_in(tolerance):
    assert 0.90 <= coverage(ubdask.load_problem("elliptic"), 0.3, exact.elliptic(), tolerance=tolerance) <= 0.99


@pytest.mark.long
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_intervals_cover_on_four_modes(tolerance):
    problem, truth = problems.four_modes()
    assert 0.90 <= coverage(problem, 100, truth, tolerance=tolerance) <= 0.99


@pytest.mark.long
def test_intervals_do_not_cover_without_the_level_correction():
    problem = ubdask.load_problem("elliptic")
    problem.max_level = 2
    assert coverage(problem, 0.3, exact.elliptic(), seeds=20, tolerance=1e-3) < 0.5


@pytest.mark.parametrize(("removed", "unbiased"), [(None, True), ("level_law", False), ("depth_law", False)])
def test_poor_plan_is_unbiased_only_with_both_corrections(removed, unbiased):
    target = Target(checked(ubdask.load_problem("elliptic")), [0.3])
    plan = make_plan(target, Streams.from_seed(1), Goal(options=POOR))
    assert (plan.recipe.particles, plan.base_level, plan.recipe.proposal.informed) == (4, 0, 0)
    plan = replace(plan, corrections=None, expected=0 * plan.expected)
    plan = replace(plan, **{removed: ALWAYS_ZERO}) if removed else plan
    gradients = plan.run(target, 1, np.arange(40_000)).values[:, 0]
    z = (gradients.mean() - exact.elliptic().at(0.3)["gradient"][0]) / (gradients.std() / np.sqrt(len(gradients)))
    assert (abs(z) < 4) == unbiased


def test_a_solver_never_sees_points_far_outside_the_prior():
    farthest = []
    problem = problems.line(lambda u, level: farthest.append(np.abs(u).max()))
    result = ubdask.estimate(problem, 0.05, samples=20_000, seed=1)
    assert 5 < max(farthest) < 7.5
    assert exact.largest_z(result, problems.line_exact().at(0.05), ["gradient", "posterior_mean"]) < 4


def sharp():
    return ubdask.Problem(lambda u, level: u + 0.1 * 4.0**-level, stats.norm(0, 1), [2.0])


def test_a_posterior_far_narrower_than_the_coarse_levels_error():
    result = ubdask.estimate(sharp(), 1e16, samples=300, seed=1)
    assert abs(result.log_evidence - stats.norm.logpdf(2.0)) < 4 * result.log_evidence_se < 0.1
    wobbling = ubdask.Problem(lambda u, level: u + 0.1 * (-4.0) ** -level, stats.norm(0, 1), [2.0])
    forced = ubdask.estimate(wobbling, 1e16, samples=20, seed=1, options={"base_level": 0})
    assert "barely overlap" in forced.warnings[0]


def test_a_posterior_that_no_affordable_level_resolves_is_refused():
    with pytest.raises(ubdask.SolverError, match="far narrower than the solver's error"):
        ubdask.estimate("pumping", 1e22, seed=1)


def test_a_few_samples_are_flagged():
    assert any("few samples" in warning for warning in ubdask.estimate("toy", samples=10, seed=1).warnings)


def test_one_far_sample_is_flagged_unless_allowances_make_the_error_bar():
    target = Target(checked(ubdask.load_problem("toy")), [1.0])
    plan = make_plan(target, Streams.from_seed(1), Goal())
    samples = plan.run(target, 1, np.arange(plan.least_samples))
    samples.values[0, 0] += 100 * samples.values[:, 0].std()
    tally = Tally.of(samples, 1)
    warnings = [reliability.about_samples(tally, plan, times * tally.standard_error[:1]) for times in (1, 2, 5)]
    assert ["one of them makes" in " ".join(each) for each in warnings] == [True, True, False]


def test_degenerate_weights_are_flagged():
    target = Target(checked(ubdask.load_problem("pumping")), [400.0])
    plan = make_plan(target, Streams.from_seed(1), Goal(options={"start": "prior"}))
    tempered = plan.run(target, 1, np.arange(20))
    untempered = replace(plan, recipe=replace(plan.recipe, stages=())).run(target, 1, np.arange(20))
    warnings = [" ".join(reliability.about_samples(Tally.of(s, 1), plan, np.ones(1))) for s in (tempered, untempered)]
    assert ["degenerate" in text for text in warnings] == [False, True]
