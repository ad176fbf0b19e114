"""Log-normal, proportional, correlated and censored noise, and what every noise offers beyond its likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ubdask
from tests.support.decay import DATA, TIMES, assert_unbiased, problem
from ubdask import CensoredNoise, CorrelatedNoise, GaussianNoise, InputError, LogNormalNoise, ProportionalNoise
from ubdask.problem.problem import checked

POSITIVE = np.array([1.42, 0.61, 0.55, 0.12, 0.21, 0.06])
UNEVEN = np.array([0.0, 2.5, 0.4, 3.0, 1.1, 7.0])
STEPS = np.abs(np.subtract.outer(range(6), range(6)))


def joint(covariance):
    return lambda predicted, t: stats.multivariate_normal.logpdf(predicted, DATA, covariance(t))


def censored(law, data, lower=-np.inf, upper=np.inf):
    def log_likelihood(predicted, t):
        each = law(predicted, t)
        cut = np.where(data <= lower, each.logcdf(lower), each.logsf(upper))
        return np.where((data > lower) & (data < upper), each.logpdf(data), cut).sum(axis=1)

    return log_likelihood


NOISES = {
    "log-normal": (
        LogNormalNoise(),
        POSITIVE,
        [0.4],
        lambda f, t: stats.lognorm.logpdf(POSITIVE, t[0], scale=f).sum(axis=1),
    ),
    "proportional": (
        ProportionalNoise(),
        DATA,
        [0.1, 0.15],
        lambda f, t: stats.norm.logpdf(DATA, f, np.hypot(t[0], t[1] * f)).sum(axis=1),
    ),
    "exponential": (
        CorrelatedNoise(along=UNEVEN),
        DATA,
        [0.2, 0.7],
        joint(lambda t: t[0] ** 2 * np.exp(-np.abs(np.subtract.outer(UNEVEN, UNEVEN)) / t[1])),
    ),
    "AR(1)": (CorrelatedNoise(coefficient="rho"), DATA, [0.2, -0.5], joint(lambda t: t[0] ** 2 * t[1] ** STEPS)),
    "censored": (
        CensoredNoise(lower=0.15, upper=1.3),
        DATA,
        [40],
        censored(lambda f, t: stats.norm(f, t[0] ** -0.5), DATA, 0.15, 1.3),
    ),
    "censored log-normal": (
        CensoredNoise(LogNormalNoise(), lower=0.15),
        DATA,
        [0.4],
        censored(lambda f, t: stats.lognorm(t[0], scale=f), DATA, 0.15),
    ),
}
EVERY = {name: entry[:3] for name, entry in NOISES.items()} | {
    "Gaussian": (GaussianNoise(["a", "a", 9.0, "b", "b", "b"], np.linspace(1, 2, 6)), DATA, [30, 50]),
    "matrix": (GaussianNoise(covariance=0.6**STEPS * 2), DATA, [30]),
    "Student": (ubdask.StudentNoise(3), DATA, [90]),
    "censored Student": (CensoredNoise(ubdask.StudentNoise(3), lower=0.15), DATA, [90]),
    "Poisson": (ubdask.PoissonNoise(), np.array([41, 22, 11, 9, 2, 0]), [8]),
}


@pytest.mark.parametrize("name", NOISES)
def test_noise_matches_quadrature(name):
    noise, data, theta, log_likelihood = NOISES[name]
    prior = [stats.uniform(1, 3), stats.uniform(0.5, 1.5)]
    model = {"log_prior": lambda u: np.full(len(u), -np.log(4.5)), "ranges": [(1, 4), (0.5, 2)], "points": 48}
    assert_unbiased(problem(likelihood=noise, data=data, prior=prior), theta, log_likelihood=log_likelihood, **model)


def laid_out(name):
    noise, data, theta = EVERY[name]
    model = checked(problem(likelihood=noise, data=data))
    return model.noise, model.data, model.named(theta), 2 * np.exp(-TIMES)[None]


@pytest.mark.parametrize("name", [name for name in EVERY if "censored" not in name])
def test_the_slope_is_the_likelihoods(name):
    noise, data, theta, predicted = laid_out(name)
    up, down = (
        noise.log_likelihood(noise.statistic(predicted + h * np.eye(6), data), data, theta) for h in (1e-6, -1e-6)
    )
    assert noise.slope(predicted, data, theta)[0] == pytest.approx((up - down) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("name", EVERY)
def test_new_data_have_independent_standard_normal_scores(name):
    noise, _, theta, predicted = laid_out(name)
    random = np.random.default_rng(1)
    made = noise.scatter(predicted, noise.correlate(random.normal(size=(600, 6)), theta), theta)

    def scores(model):
        return np.vstack([noise.scores(model, data, theta, random.uniform(size=(1, 6))) for data in made])

    right = scores(predicted)
    assert (
        stats.kstest(right.ravel(), "norm").pvalue > 1e-3 > stats.kstest(scores(1.3 * predicted).ravel(), "norm").pvalue
    )
    assert np.abs(np.corrcoef(right.T) - np.eye(6)).max() < 4 / np.sqrt(600)


def test_poisson_quantiles_are_scipys():
    means, normals = np.array([[0.0, 0.01, 0.7, 5.0, 80.0, 1e6]]), np.linspace(-4, 4, 41)[:, None] + 0.01
    found = ubdask.PoissonNoise(1.0).scatter(means, normals, {})
    np.testing.assert_array_equal(found, stats.poisson.ppf(stats.norm.cdf(normals), means))


def test_correlation_runs_within_each_column_and_across_a_gap():
    days = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-05"])
    table = pd.DataFrame({"a": [0.3, np.nan, -0.2], "b": [0.1, 0.4, 0.5]}, days)
    model = checked(problem(data=table, missing="skip", likelihood=CorrelatedNoise({"b": 2.0, "a": "sd"}, 3.0)))
    expected = sum(
        stats.multivariate_normal.logpdf(values, cov=sd**2 * np.exp(-np.abs(np.subtract.outer(times, times)) / 3))
        for values, times, sd in (([0.3, -0.2], [0, 4], 0.5), ([0.1, 0.4, 0.5], [0, 1, 4], 2.0))
    )
    assert model.noise.log_likelihood(np.zeros((1, 5)), model.data, {"sd": 0.5}) == pytest.approx([expected])


WELLS = pd.Series(DATA, pd.MultiIndex.from_product([["north", "south"], [1, 2, 3]], names=["well", "day"]))


def test_groups_tell_series_apart():
    model = checked(problem(data=WELLS, likelihood=CorrelatedNoise(1.0, 2.0, along="day", groups="well")))
    expected = stats.multivariate_normal.logpdf(DATA.reshape(2, 3), cov=np.exp(-STEPS[:3, :3] / 2)).sum()
    assert model.noise.log_likelihood(np.zeros((1, 6)), model.data, {}) == pytest.approx([expected])


@pytest.mark.parametrize(
    ("make", "more", "message"),
    [
        (LogNormalNoise, {}, "must be positive; observation 6 is -0.02"),
        (lambda: LogNormalNoise(-1), {}, "a name or a positive number"),
        (lambda: ProportionalNoise({"a": 1.0}), {"data": WELLS}, "not the labels of the data .well: north, south"),
        (lambda: CorrelatedNoise(length=1, coefficient=0.5), {}, "not both"),
        (lambda: CorrelatedNoise(coefficient=1), {}, "between −1 and 1"),
        (lambda: CorrelatedNoise(coefficient="rho"), {"parameters": ["sd", "rho"]}, "bounds of 'rho'"),
        (lambda: CorrelatedNoise(coefficient="rho", along=UNEVEN), {}, "whole steps"),
        (CorrelatedNoise, {"data": WELLS}, "which of well, day"),
        (lambda: CorrelatedNoise(along="day"), {"data": WELLS}, "groups="),
        (lambda: CorrelatedNoise(along="hour"), {"data": WELLS}, "not a coordinate"),
        (lambda: CorrelatedNoise(along=[1, 2]), {}, "each of the 6 rows"),
        (CensoredNoise, {}, "needs a limit"),
        (lambda: CensoredNoise(0.1), {}, "go by name"),
        (lambda: CensoredNoise(lower="limit"), {}, "must be a number"),
        (lambda: CensoredNoise(lower=1, upper=0), {}, "below the upper"),
        (lambda: CensoredNoise(GaussianNoise(covariance=np.eye(6)), lower=0), {}, "cannot be censored"),
    ],
)
def test_bad_noise(make, more, message):
    with pytest.raises(InputError, match=message):
        problem(likelihood=make(), **more)
