"""Runs on an emulator against exact answers. Each control is a wrong answer that the error bar must rule out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import ubdask
from benchmarks.problems.dear import DEAR
from benchmarks.problems.generated import generate
from benchmarks.problems.known import z_scores
from benchmarks.problems.uneven import jumping
from tests.estimators.test_mesh_errors import best, line, mean_shifts
from tests.support import decay, exact, problems
from tests.support.pilots import plan_on_a_surrogate
from ubdask.estimators.outputs import Layout
from ubdask.estimators.surrogates.process.learner import OTHER_MODES
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

ON = {"options": {"emulator": "on"}}


def planned(problem, theta):
    target = Target(checked(problem), [theta])
    return target, plan_on_a_surrogate(target)


def test_an_estimate_has_no_bias_from_the_mesh():
    result = decay.assert_unbiased(decay.problem(), [50.0], {"samples": 48, **ON})
    assert result.reliable and result.solves < 250 and result.rounds <= 6
    assert sum(result.solves_by_level) == result.solves and result.effective_sample_size > 1000


@pytest.mark.system
def test_fresh_solves_correct_an_emulator_that_is_wrong():
    target, plan = planned(decay.problem(forward=decay.solution, exact=True), 50.0)
    coarse = plan.surrogate.coarse
    spoilt = replace(plan, surrogate=replace(plan.surrogate, coarse=replace(coarse, mean=coarse.mean + 0.15)))
    layout, answer = Layout.of(target.problem), decay.exact().at(50.0)
    columns, right = np.r_[layout.log_evidence, layout.mean], np.r_[answer["log_evidence"], answer["posterior_mean"]]

    def largest_z(samples):
        values = samples.values[:, columns]
        return np.abs((values.mean(axis=0) - right) / stats.sem(values)).max()

    corrected = largest_z(spoilt.run(target, 1, np.arange(600)))
    believed = largest_z(spoilt.run(spoilt.model(target), 1, np.arange(32)))
    assert corrected < 4 and believed > 20


@pytest.mark.parametrize(("name", "most_solves"), [("decay", 100), ("decay-with-levels", 150)])
def test_a_fit_from_far_off_takes_few_solves_and_rounds(name, most_solves):
    case = DEAR[name]()
    right = case.answer()["theta"]
    result = ubdask.fit(case.problem(), right / 10, tolerance=0.01, seed=1, **ON)
    assert result.reliable and result.solves <= most_solves and result.rounds <= 5
    assert abs(result.theta[0] - right) < 4 * result.theta_mc_se[0] < right / 25


def test_theta_may_be_in_the_solver_and_the_noise_need_not_be_gaussian():
    def forward(u, level, offset):
        return decay.forward(u, level) + offset * decay.TIMES

    def log_likelihood(predicted, theta):
        return stats.t.logpdf(decay.DATA, 4, predicted + theta[0] * decay.TIMES, 0.1).sum(axis=1)

    problem = decay.problem(forward=forward, likelihood=ubdask.StudentNoise(4, 100.0), parameters=["offset"])
    assert decay.assert_unbiased(problem, [0.03], {"samples": 48, **ON}, log_likelihood=log_likelihood).reliable


def test_a_useless_first_level_is_left_behind():
    def forward(u, level):
        return decay.forward(u, level - 1) if level else np.sin(300 * u[:, :1] * decay.TIMES)

    result = decay.assert_unbiased(decay.problem(forward=forward), [50.0], {"samples": 48, **ON})
    assert result.reliable and result.solves_by_level[0] < result.samples


@pytest.mark.system
def test_a_second_mode_is_found():
    problem, answer = problems.light_mode()
    result = ubdask.estimate(problem, 400.0, solves=300, seed=1)
    assert result.reliable and exact.largest_z(result, answer.at(400.0)) < 4
    assert result.posterior_sd[0] > 3 * 0.0125  # that of the heavy mode alone


@pytest.mark.system
def test_a_jump_within_the_posterior_is_not_smoothed_over():
    def model(u):
        return np.hstack([u, u + 0.3 * (u > 0.55)])

    def answer(model):
        u, logs = map(np.concatenate, zip(exact.grid((-1, 0.55)), exact.grid((0.55, 2)), strict=True))
        return exact.Exact.with_gaussian_noise(u, logs + stats.norm.logpdf(u[:, 0]), model(u), [0.5, 0.6]).at(100.0)

    problem = ubdask.Problem(model, stats.norm(), [0.5, 0.6], exact=True)
    result = ubdask.estimate(problem, 100.0, solves=500, seed=1)
    assert result.reliable
    decay.assert_matches(result, answer(model), answer(lambda u: np.hstack([u, u])))


def test_a_model_that_could_hide_a_mode_anywhere_is_not_believed():
    times = np.sort(np.random.default_rng(0).uniform(0, 300, 20))
    wave = ubdask.Problem(lambda u: np.sin(u * times), stats.uniform(0.1, 20), np.sin(7.3 * times), exact=True)
    result = ubdask.estimate(wave, 4.0, solves=200, seed=1)
    assert not result.reliable and result.solves <= 200
    assert OTHER_MODES in result.warnings or result.rough


def test_a_fixed_meshs_shifts_take_no_further_solve():
    result = ubdask.fit(line(), 1e4, tolerance=0.01, seed=1, **ON)
    assert result.solves < 250 and [row["level"] for row in result.by_mesh[:3]] == [0, 1, 2]
    for row in result.by_mesh[:3]:
        assert result.theta[0] + row["theta_shift"][0] == pytest.approx(best(row["level"]), rel=0.2)
        assert row["mean_shift_sds"] == pytest.approx(mean_shifts(row["level"], 30, result.theta[0]), rel=0.2, abs=0.1)


def test_a_level_that_cannot_be_solved_is_named():
    def forward(u, level):
        if level > 3:
            raise MemoryError("the mesh is too large")
        return decay.forward(u, level // 2 * 2)

    result = ubdask.estimate(decay.problem(forward=forward, on_failure="raise"), 50.0, samples=2, seed=1, **ON)
    assert any("failed at level 4 in the pilot" in warning for warning in result.warnings)


@pytest.mark.parametrize("edge", [1.2, 1.9], ids=["within the posterior", "far out"])
def test_failures_are_judged_also_with_theta_integrated_out(edge):
    problem = decay.problem(forward=lambda u: np.where(u[:, 1:] > edge, np.nan, decay.solution(u)), exact=True)
    settings = {"hyperprior": {"precision": stats.gamma(50, scale=2)}, "samples": 32, "seed": 1, **ON}
    if edge < 1.5:
        with pytest.raises(ubdask.SolverError, match="reject"):
            ubdask.integrate(problem, **settings)
    else:
        result = ubdask.integrate(problem, **settings)
        assert result.reliable and any("the solver failed at" in warning for warning in result.warnings)


def test_finer_levels_are_solved_all_over_the_posterior_though_the_coarsest_is_known_to_rounding():
    case = DEAR["decay-with-levels"]()
    answer, points = case.answer(), []
    spying = case._replace(
        solver=lambda u, level: points.extend(u[:, 0] if level == 2 else ()) or case.solver(u, level)
    )
    result = ubdask.fit(spying.problem(), answer["theta"] / 10, tolerance=0.01, seed=6, **ON)
    assert np.ptp(points[:3]) > answer["posterior_sd"][0]
    assert abs(result.log_evidence - answer["log_evidence"]) < 4 * result.log_evidence_se


@pytest.mark.long
def test_a_ridge_that_runs_beyond_the_solves_is_followed():
    """Two decays whose amplitudes cancel as their rates meet. A thousandth of the mass lies 20 sds out."""
    problem, theta, answer = generate(0)
    result = ubdask.estimate(problem, theta, solves=1000, seed=0)
    without_the_far_end = {"posterior_mean": [-0.0616, 1.4412, np.nan, np.nan, np.nan]}
    assert result.reliable and np.abs(z_scores(result, answer)["posterior_mean"]).max() < 4
    assert np.abs(z_scores(result, without_the_far_end)["posterior_mean"]).max() > 4


def test_the_emulator_takes_logs_where_the_posterior_is_in_a_corner_of_a_uniform_prior():
    times = np.linspace(0.1, 1, 8)

    def takes_logs(model):
        problem = ubdask.Problem(model, stats.uniform(0, 200), model(np.array([[2.0]]))[0], exact=True)
        return bool(planned(problem, 1e4)[1].surrogate.coordinates.signs[0])

    assert takes_logs(lambda u: np.exp(-u * times)) and not takes_logs(lambda u: u * times)


@pytest.mark.system
def test_the_light_end_of_a_thin_ridge_is_within_the_error_of_a_perfect_emulator():
    """The control has the same errors about an answer that is a fiftieth of an sd off."""
    for seed in range(42094, 42240, 72):
        known = generate(seed)
        result = ubdask.estimate(known.problem, known.theta, solves=1000, seed=seed)
        z = z_scores(result, known.answer)["posterior_mean"]
        control = np.abs(z) + 0.02 * np.divide(result.posterior_sd, result.posterior_mean_se)
        assert result.reliable and np.abs(z).max() < 3.5 < control.max()


@pytest.mark.system
def test_the_search_for_a_far_mode_shares_the_learners_rounds():
    case = DEAR["pumping"]()
    rounds = [ubdask.fit(case.problem(), 40.0, tolerance=0.01, seed=seed, **ON).rounds for seed in range(3)]
    assert max(rounds) <= 8


@pytest.mark.system
def test_tiny_uneven_steps_that_then_fade_raise_no_alarm():
    """The control's errors are a tenth of the result's."""
    misses = []
    for seed in (50022, 50034, 50050):
        known = jumping(seed)
        result = ubdask.estimate(known.problem, known.theta, solves=1000, seed=seed)
        assert result.reliable
        misses += [np.abs(z).max() for z in z_scores(result, known.answer).values()]
    assert max(misses) < 4 < 10 * max(misses)
