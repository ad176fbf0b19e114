"""White noise and Student tails in correlated noise, Box-Cox scales, and forecasts that carry the noise on."""

from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import integrate, special, stats

import ubdask
from tests.support import linear
from ubdask import BoxCoxNoise, CensoredNoise, CorrelatedNoise, GaussianNoise, InputError
from ubdask.cli.main import main
from ubdask.problem.problem import checked
from ubdask.runs.result import stored_draws
from ubdask.store.reader import StoreReader

TIMES = np.array([0.0, 2.5, 0.4, 3.0, 1.1, 7.0])
LAGS = np.abs(np.subtract.outer(TIMES, TIMES))
DATA = np.array([1.42, 0.61, 0.55, 0.12, 4.21, 0.06])
PREDICTED = np.array([[1.2, 0.7, 0.9, 0.2, 1.0, 0.1], [0.3, 0.3, 2.0, 0.5, 0.4, 0.9]])
THETA = {"sd": 0.4, "length": 2.0, "white": 0.25, "degrees": 3.0, "power": 0.3, "offset": 0.5}
SIZES = np.linspace(0.2, 0.7, 6)


def laid_out(noise, data=DATA, **more):
    return checked(ubdask.Problem(lambda u: u, stats.norm(), data, likelihood=noise, exact=True, **more)).noise


def height(noise, predicted=PREDICTED, data=DATA, theta=THETA):
    return noise.log_likelihood(noise.statistic(predicted, data), data, theta)


def covariance(sd=0.4, white=0.25, lags=LAGS):
    sds = np.broadcast_to(sd, len(lags))
    return np.outer(sds, sds) * np.exp(-lags / 2.0) + white**2 * np.eye(len(lags))


def normal(errors, **sizes):
    return stats.multivariate_normal.logpdf(errors, cov=covariance(**sizes))


def copula(errors):
    each = stats.t(3, scale=np.hypot(0.4, 0.25))
    normals = stats.norm.ppf(each.cdf(errors))
    joint = stats.multivariate_normal.logpdf(normals, cov=covariance() / covariance()[0, 0])
    return joint + (each.logpdf(errors) - stats.norm.logpdf(normals)).sum(axis=1)


def scaled(density, power, offset):
    errors = special.boxcox(DATA + offset, power) - special.boxcox(PREDICTED + offset, power)
    return density(errors) + (power - 1) * np.log(DATA + offset).sum()


EVERYTHING = CorrelatedNoise(white="white", degrees="degrees", along=TIMES)
DENSITIES = {
    "white": (CorrelatedNoise(white="white", along=TIMES), normal(DATA - PREDICTED)),
    "a size each": (CorrelatedNoise(SIZES, white="white", along=TIMES), normal(DATA - PREDICTED, sd=SIZES)),
    "replicates": (
        CorrelatedNoise(white="white", along=TIMES // 2),
        normal(DATA - PREDICTED, lags=np.abs(np.subtract.outer(TIMES // 2, TIMES // 2))),
    ),
    "tails": (EVERYTHING, copula(DATA - PREDICTED)),
    "log": (BoxCoxNoise(GaussianNoise(sd="sd")), stats.lognorm.logpdf(DATA, 0.4, scale=PREDICTED).sum(axis=1)),
    "matrix": (BoxCoxNoise(GaussianNoise(1, covariance()), power=0.5, offset=1), scaled(normal, 0.5, 1)),
    "all": (BoxCoxNoise(EVERYTHING, power="power", offset="offset"), scaled(copula, 0.3, 0.5)),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_the_density_is_scipys_and_the_slope_is_its_own(name):
    noise, expected = laid_out(DENSITIES[name][0]), DENSITIES[name][1]
    np.testing.assert_allclose(height(noise), expected, rtol=1e-9)
    assert np.abs(height(laid_out(CorrelatedNoise(along=TIMES))) - expected).min() > 0.1
    up, down = (height(noise, PREDICTED[:1] + step * np.eye(6)) for step in (1e-6, -1e-6))
    assert noise.slope(PREDICTED, DATA, THETA)[0] == pytest.approx((up - down) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("name", DENSITIES)
def test_each_row_may_have_its_own_theta_and_a_failed_row_spoils_no_other(name):
    noise, factors = laid_out(DENSITIES[name][0]), np.array([1.0, 1.3, 0.8, 0.9])
    noise = noise if noise.is_correlated else laid_out(BoxCoxNoise(CorrelatedNoise(along=TIMES)))
    rows = np.vstack([PREDICTED[0], np.full(6, np.nan), PREDICTED])
    each = [
        height(noise, row[None], theta={k: v * f for k, v in THETA.items()})[0]
        for row, f in zip(rows, factors, strict=True)
    ]
    at_once = height(noise, rows, theta={key: value * factors[:, None] for key, value in THETA.items()})
    np.testing.assert_allclose(at_once, each, rtol=1e-10)
    assert np.isnan(at_once).tolist() == [False, True, False, False]


def test_a_gap_integrates_out_and_what_leaves_the_scale_is_at_its_end():
    def density(value):
        return np.exp(height(whole, PREDICTED[:1], np.where(np.arange(6) == 2, value, DATA))[0])

    noise = BoxCoxNoise(EVERYTHING, offset=1.0)
    whole, without = laid_out(noise), laid_out(noise, np.where(np.arange(6) == 2, np.nan, DATA), missing="skip")
    total = integrate.quad(lambda log: density(np.exp(log) - 1) * np.exp(log), -25, 25, points=[0, 1])[0]
    assert np.log(total) == pytest.approx(
        height(without, np.delete(PREDICTED[:1], 2, 1), np.delete(DATA, 2))[0], abs=1e-4
    )

    root, one = laid_out(BoxCoxNoise(GaussianNoise(sd=2.0), power=0.5), [1.0]), np.ones((1, 1))
    above = integrate.quad(lambda y: np.exp(height(root, one, np.array([y]))[0]), 0, np.inf)[0]
    made = root.scatter(one, stats.norm.ppf(np.arange(0.5, 1000) / 1000)[:, None], {})
    assert made.min() == 0 and (made == 0).mean() == pytest.approx(1 - above, abs=1e-3) and above < 0.9


@pytest.mark.parametrize("name", ["white", "a size each", "tails", "all"])
def test_new_data_have_the_scores_that_made_them(name):
    noise, normals = laid_out(DENSITIES[name][0]), np.random.default_rng(1).normal(size=(1, 6))
    made = noise.scatter(PREDICTED[:1], noise.correlate(normals, THETA), THETA)[0]
    np.testing.assert_allclose(noise.scores(PREDICTED[:1], made, THETA, normals), normals, atol=1e-7)


def test_extreme_predictions():
    logs = laid_out(BoxCoxNoise(CorrelatedNoise(white="white", along=TIMES)))
    with np.errstate(invalid="ignore"):
        np.testing.assert_array_equal(height(logs, np.array([[0.0] * 6, [-1.0] * 6])), [-np.inf, np.nan])
    nearly_normal = laid_out(CorrelatedNoise(degrees=1e9, along=TIMES))
    assert height(nearly_normal, PREDICTED + 40) == pytest.approx(normal(DATA - PREDICTED - 40, white=0), rel=1e-4)


@pytest.mark.parametrize("degrees", [0.5, 4, 30, 1e6])
def test_the_table_of_student_tails_is_scipys(degrees):
    errors = np.append(np.geomspace(1e-4, 30, 3000), 0.0)
    found = laid_out(CorrelatedNoise(1, 1, degrees=degrees), errors).standardise(np.outer([0, 2], errors), errors, {})
    exact = stats.norm.isf(stats.t.sf(errors, degrees))
    np.testing.assert_allclose(found, [exact, -exact], rtol=1e-10, atol=1e-10)


def test_many_rows_are_weighed_as_few_are():
    noise, expected = laid_out(DENSITIES["all"][0]), DENSITIES["all"][1]
    np.testing.assert_allclose(height(noise, np.tile(PREDICTED, (3000, 1))), np.tile(expected, 3000), rtol=1e-9)


def test_a_long_series_needs_no_matrix():
    noise = laid_out(CorrelatedNoise(white="white"), np.zeros(200_000))
    normals = np.random.default_rng(2).normal(size=(1, 200_000))
    made = noise.scatter(0 * normals, noise.correlate(normals, THETA), THETA)[0]
    assert [made @ made, made[1:] @ made[:-1]] == pytest.approx(
        200_000 * np.array([0.2225, 0.16 * np.exp(-0.5)]), rel=0.02
    )
    np.testing.assert_allclose(noise.scores(0 * normals, made, THETA, normals), normals, atol=1e-9)


def test_a_scale_can_be_censored():
    ours, theirs = (
        CensoredNoise(one, lower=0.15) for one in (BoxCoxNoise(GaussianNoise(sd="sd")), ubdask.LogNormalNoise())
    )
    np.testing.assert_allclose(height(laid_out(ours)), height(laid_out(theirs)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BoxCoxNoise(0.5), "only continuous noise"),
        (lambda: BoxCoxNoise(ubdask.PoissonNoise()), "only continuous noise"),
        (lambda: BoxCoxNoise(CensoredNoise(lower=0)), "censoring goes outside"),
        (lambda: BoxCoxNoise(power=-1), "positive number or 0"),
        (lambda: BoxCoxNoise(offset=0.2), "observation 6 is -0.3. Give an offset above 0.3"),
        (lambda: BoxCoxNoise(offset="offset"), "with a fitted offset"),
        (lambda: CorrelatedNoise(white=-1), "positive number or 0"),
        (lambda: CorrelatedNoise(degrees=0), "positive number"),
        (lambda: CorrelatedNoise(along=TIMES // 2), "for replicates add white="),
        (lambda: CensoredNoise(BoxCoxNoise(CorrelatedNoise(), offset=1), lower=0), "correlated.*cannot be censored"),
    ],
)
def test_bad_noise(make, message):
    with pytest.raises(InputError, match=message):
        laid_out(make(), np.append(DATA[:5], -0.3))


X = np.linspace(0, 2, 30)
DESIGN, STEPS = np.column_stack([np.ones(30), X]), np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
NOISE = 0.3**2 * np.exp(-STEPS / 6) + 0.1**2 * np.eye(30)
LOGS = DESIGN @ [0.5, 0.8] + np.random.default_rng(3).multivariate_normal(np.zeros(30), NOISE, method="cholesky")
IS_GAP = np.isin(np.arange(30), [0, 9, 10, 11, *range(22, 30)])


def growth(noise, data, **more):
    prior = stats.norm(0, linear.PRIOR_SD)
    return ubdask.Problem(lambda u: np.exp(u @ DESIGN.T), prior, data, likelihood=noise, exact=True, **more)


@pytest.mark.parametrize(
    "inner", [CorrelatedNoise(0.3, 6, white=0.1), GaussianNoise(1, NOISE)], ids=["chain", "matrix"]
)
def test_forecasts_are_joint_and_conditional_on_the_residuals(inner):
    problem = growth(BoxCoxNoise(inner), np.where(IS_GAP, np.nan, np.exp(LOGS)), missing="predict")
    result = ubdask.estimate(problem, samples=32, draws=2000, seed=1)
    joint = (DESIGN * linear.PRIOR_SD**2) @ DESIGN.T + NOISE
    gain = np.linalg.solve(joint[np.ix_(~IS_GAP, ~IS_GAP)], joint[np.ix_(~IS_GAP, IS_GAP)]).T
    exact = linear.Normal(gain @ LOGS[~IS_GAP], joint[np.ix_(IS_GAP, IS_GAP)] - gain @ joint[np.ix_(~IS_GAP, IS_GAP)])

    band = np.log([result.predictions["noisy_lower"], result.predictions["noisy_upper"]]).T
    error = 2.67 / np.sqrt(2000) * exact.sd[:, None]  # of a 2.5% quantile
    assert np.abs((band[IS_GAP] - exact.interval) / error).max() < 4
    # The band at the observation next to a gap is for a new series, and is not conditional.
    assert np.abs((band[8] - exact.interval[1]) / error[1]).max() > 8

    sums = np.log(result.to_arviz()["predictions"]["y"].values[0]).sum(axis=1)
    sd, count = np.sqrt(exact.covariance.sum()), len(sums)
    assert count >= 1000 and abs(sums.mean() - exact.mean.sum()) < 4 * sd / np.sqrt(count)
    assert abs(sums.std() - sd) < 4 * sd / np.sqrt(2 * count) < abs(sums.std() - np.linalg.norm(exact.sd))


def test_heavy_tailed_forecasts_follow_the_likelihood():
    data, noise = np.where(np.arange(6) == 2, np.nan, DATA), BoxCoxNoise(EVERYTHING, offset=1.0)
    gapped, whole, rows = laid_out(noise, data, missing="predict"), laid_out(noise), PREDICTED[[0] * 4000]
    free = gapped.correlate(np.random.default_rng(4).normal(size=rows.shape), THETA)
    grid = np.linspace(-4, 6, 500)
    logs = [height(whole, rows[:1], np.where(np.isnan(data), np.exp(log) - 1, DATA))[0] + log for log in grid]
    below = integrate.cumulative_trapezoid(np.exp(logs), grid, initial=0)

    def chance(normals):
        made = np.log1p(gapped.scatter(rows, normals, THETA)[:, 2])
        return stats.kstest(made, lambda log: np.interp(log, grid, below / below[-1])).pvalue

    assert chance(gapped.condition(rows, DATA, free, THETA)) > 1e-3 > chance(free)


@pytest.mark.system
@pytest.mark.parametrize("options", [{"samples": 256}, {"solves": 300, "tolerance": 0.01}], ids=["plain", "emulated"])
def test_evidences_on_two_scales_can_be_compared(options):
    data = np.exp(LOGS)
    on_logs = ubdask.estimate(growth(BoxCoxNoise(CorrelatedNoise(0.3, 6, white=0.1)), data), seed=1, **options)
    as_given = ubdask.estimate(
        linear.line(data, DESIGN, likelihood=GaussianNoise(1.0), exact=True), samples=256, seed=1
    )
    of_logs = linear.log_evidence(DESIGN, noise=NOISE, data=LOGS) - linear.log_evidence(DESIGN, 1.0, data=data)
    found = ubdask.compare(on_logs, as_given)
    factor, error = np.subtract(*found.log_bayes_factor), max(found.log_bayes_factor_se)
    assert found.reliable and abs(factor - (of_logs - LOGS.sum())) < 4 * error < abs(factor - of_logs)


@pytest.mark.system
def test_the_white_noise_can_be_integrated_out():
    data = np.exp(LOGS)
    noise = BoxCoxNoise(CorrelatedNoise(0.3, 6, white="white"))
    problem = growth(
        noise, np.where(IS_GAP, np.nan, data), missing="predict", hyperprior={"white": stats.uniform(0.02, 0.4)}
    )
    result = ubdask.integrate(problem, samples=256, seed=1)
    whites, seen = 0.02 + 0.4 * np.arange(0.5, 200) / 200, np.ix_(~IS_GAP, ~IS_GAP)
    noises = [(0.3**2 * np.exp(-STEPS / 6) + white**2 * np.eye(30))[seen] for white in whites]
    logs = np.array([linear.log_evidence(DESIGN[~IS_GAP], noise=each, data=LOGS[~IS_GAP]) for each in noises])
    exact = special.logsumexp(logs, b=1 / 200) - LOGS[~IS_GAP].sum()
    assert (
        abs(result.log_evidence - exact)
        < 4 * result.log_evidence_se
        < abs(result.log_evidence - exact - LOGS[~IS_GAP].sum())
    )
    assert abs(result.theta[0] - special.softmax(logs) @ whites) < 4 * result.theta_mc_se[0]
    assert "white noise sd on the log scale" in result.noise_sd and np.isfinite(result.predictions["noisy_lower"]).all()


@pytest.mark.system
def test_a_linearisation_takes_a_scale_and_a_report_shows_its_residuals():
    basis = np.random.default_rng(5).normal(size=(30, 40)) / 40
    noise, data = BoxCoxNoise(CorrelatedNoise(0.3, 6, white=0.1)), np.exp(errors := LOGS - DESIGN @ [0.5, 0.8])
    problem = ubdask.Problem(
        lambda u: np.exp(u @ basis.T), stats.norm(np.zeros(40)), data, likelihood=noise, exact=True
    )
    result = ubdask.estimate(problem, solves=400, seed=1, store="run.zarr")
    exact = stats.multivariate_normal.logpdf(errors, cov=basis @ basis.T + NOISE) - errors.sum()
    independent = stats.multivariate_normal.logpdf(errors, cov=basis @ basis.T + 0.1 * np.eye(30)) - errors.sum()
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_se < abs(result.log_evidence - independent)
    assert np.isfinite(stored_draws(StoreReader("run.zarr"))["residual"]).all()
    assert CliRunner().invoke(main, ["report", "run.zarr", "-o", "run.html"]).exit_code == 0
    assert "esidual" in Path("run.html").read_text(encoding="utf-8")
