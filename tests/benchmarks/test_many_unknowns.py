"""The exact answers of the problems with many unknowns against other computations, and the benchmark's judgement."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from benchmarks import many_unknowns as benchmark
from benchmarks.problems.many_unknowns import KINDS, far_from_linear, linear, two_modes
from benchmarks.problems.many_unknowns.case import random_for
from benchmarks.problems.many_unknowns.sampler import WithAdjoint, sample
from ubdask.problem.problem import checked


@pytest.mark.parametrize("unknowns", [103, 1001])
@pytest.mark.parametrize("kind", KINDS)
def test_an_adjoint_agrees_with_finite_differences(kind, unknowns):
    case, random = KINDS[kind](unknowns, 0), np.random.default_rng(0)
    weights = np.eye(len(case.data) + 3)
    z, step = random.standard_normal((2, len(weights), unknowns))
    ahead, behind = (np.diag(case.forward(case.from_normals(z + h * step))) for h in (1e-5, -1e-5))
    u = case.from_normals(z)
    slopes = (case.to_normals(u, case.vjp(u)[1](weights)) * step).sum(axis=1)
    assert slopes == pytest.approx((ahead - behind) / 2e-5, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_is_drawn_from_the_prior_that_ubdask_is_given(kind):
    case, z = KINDS[kind](100, 0), np.random.default_rng(0).standard_normal((5, 100))
    assert case.from_normals(z) == pytest.approx(checked(case.problem).prior.transform(z.T).T)


def test_the_sampler_finds_a_linear_posterior():
    known = linear(100)

    class Sampled(WithAdjoint):
        def vjp(self, u):
            return known.forward(u), lambda w: w @ known.matrix

    found, right = sample(Sampled("linear", 100, 0, known.noise, random_for("linear", 100, 0))), known.exact()
    assert np.abs((found.forecast_mean - right.forecast_mean) / found.forecast_se).max() < 4
    assert 0.7 < benchmark.rms((found.mean - right.mean) / found.se) < 1.3
    assert benchmark.rms(found.mean / found.se) > 5  # the prior's mean would fail
    assert [*found.sd, *found.forecast_sd] == pytest.approx([*right.sd, *right.forecast_sd], rel=0.08)


def test_the_linear_evidence_is_the_normal_density_and_the_best_precision_its_peak():
    case = linear(300, 20, 1)
    best, observed = case.best_precision(), case.matrix[:20]
    density = stats.multivariate_normal.logpdf(case.data, cov=observed @ observed.T + np.eye(20) / best)
    assert case.log_evidence(best) == pytest.approx(density)
    assert density > max(case.log_evidence(best * 1.01), case.log_evidence(best / 1.01))


@pytest.mark.system
@pytest.mark.parametrize("make", [two_modes, far_from_linear, *KINDS.values()])
def test_an_exact_answer_agrees_with_weighted_draws_from_the_prior(make):
    case = make(100, 1)
    case.noise *= 5  # so that enough of the draws have weight
    right = sample(case) if make in KINDS.values() else case.exact()
    u = case.from_normals(np.random.default_rng(0).standard_normal((100_000, 100)))
    observed, forecasts = np.split(case.forward(u), [-3], axis=1)
    weights, values = softmax(-(((observed - case.data) / case.noise) ** 2).sum(axis=1) / 2), np.hstack([forecasts, u])
    mean = weights @ values
    squares = (values - mean) ** 2
    own_se = np.append(np.broadcast_to(right.forecast_se, 3), np.broadcast_to(right.se, 100))
    exact, se = np.append(right.forecast_mean, right.mean), np.hypot(np.sqrt(weights**2 @ squares), own_se)
    assert np.abs((mean - exact) / se).max() < 4.5 < np.abs((values.mean(axis=0) - exact) / se).max()
    variance, own_sd = weights @ squares, np.append(right.forecast_sd, right.sd)
    # The chains' variances are worth as many draws as their means are.
    variance_se = np.sqrt(
        ((weights**2)[:, None] + weights[:, None] * (own_se / own_sd) ** 2) * (squares - variance) ** 2
    )
    z = (variance - own_sd**2) / np.linalg.norm(variance_se, axis=0)
    # A lognormal unknown's variance rests on its far tail, so only their misses together are like a normal's.
    assert np.abs(z[:3]).max() < 4.5 and benchmark.rms(z) < 1.5


@pytest.mark.parametrize(("errors_off", "wrong"), [(1.0, False), (4.0, True), (np.nan, True)])
def test_a_forecast_that_is_off_or_withheld_is_wrong(errors_off, wrong):
    case = linear(50)
    right = case.exact()
    found = right._replace(
        forecast_mean=right.forecast_mean + np.array([0, 0, errors_off]) / 100, forecast_se=0.01, se=0.01
    )
    intervals = case.true_forecasts[:, None] + np.array([[-1, 1], [1, 2], [np.nan, np.nan]])
    one = benchmark.Trial(case, "approximate", found, intervals, 500, 5)
    assert benchmark.is_wrong(one) is wrong
    assert benchmark.holds_truth(one).tolist() == [True, False, False]
