"""Runs whose forecasts are gaps in the data, against the exact posterior of a straight line."""

import csv

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ubdask
from ubdask import InputError
from ubdask.dashboard.fit_charts import series_charts
from ubdask.estimators.draws.outline import outline_draws
from ubdask.export.exporter import export_run
from ubdask.runs.result import stored_draws
from ubdask.store.reader import StoreReader

TIMES = np.array([0.0, 1, 2, 3, 4, 5, 6, 30])
DESIGN = np.column_stack([np.ones(8), TIMES / 5])
LEVELS = np.array([0.4, 0.1, np.nan, -0.4, -0.3, -0.9, -0.8, np.nan])
SEEN, NOISE = ~np.isnan(LEVELS), 0.2
COVARIANCE = np.linalg.inv(np.eye(2) + DESIGN[SEEN].T @ DESIGN[SEEN] / NOISE**2)
MEAN = DESIGN @ COVARIANCE @ DESIGN[SEEN].T @ LEVELS[SEEN] / NOISE**2
SD = np.sqrt(np.diag(DESIGN @ COVARIANCE @ DESIGN.T))
EVIDENCE = stats.multivariate_normal(cov=DESIGN[SEEN] @ DESIGN[SEEN].T + NOISE**2 * np.eye(6)).logpdf(LEVELS[SEEN])


def line(missing="predict", levels=LEVELS, **more):
    data = pd.Series(levels, pd.Index(TIMES, name="day"), name="level")
    if missing == "predict":
        more["quantities"] = {"later": lambda u, predicted: predicted[:, -1]}
    more |= {"missing": missing, "exact": True, "theta": NOISE**-2}
    return ubdask.Problem(lambda u: u @ DESIGN.T, stats.norm([0, 0]), data, **more)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    stores = {missing: tmp_path_factory.mktemp("stores") / missing for missing in ("predict", "skip")}
    for missing, store in stores.items():
        ubdask.estimate(line(missing), samples=40, seed=1, store=store)
    return [ubdask.open_run(store) for store in stores.values()]


def is_exact(result):
    is_near = abs(result.quantities["later"] - MEAN[-1]) < 4 * result.quantities_se["later"] < 0.5 * SD[-1]
    return is_near and abs(result.log_evidence - EVIDENCE) < 4 * result.log_evidence_se < 0.5


def test_a_forecast_has_its_exact_posterior_and_bands(runs):
    result = runs[0].status()
    assert is_exact(result) and not result.misfit and result.observations == 6
    found, error = {key: np.array(each) for key, each in result.predictions.items()}, result.draws["effective"] ** -0.5
    assert (abs(found["mean"] - MEAN) < 4 * error * SD).all()
    np.testing.assert_allclose(found["upper"] - found["lower"], 3.92 * SD, rtol=5 * error)
    np.testing.assert_allclose(found["noisy_upper"] - found["noisy_lower"], 3.92 * np.hypot(SD, NOISE), rtol=5 * error)


def test_it_compares_as_equal_with_the_run_that_skips(runs):
    for given in (runs, [run.store for run in runs]):
        compared = ubdask.compare(given)
        assert -min(compared.log_bayes_factor) <= 4 * max(compared.log_bayes_factor_se)


def test_no_output_shows_a_datum_or_a_residual_at_a_gap(runs):
    dataset = runs[0].to_xarray()
    np.testing.assert_array_equal(dataset["data"], LEVELS)
    np.testing.assert_array_equal(dataset["observed"], LEVELS[SEEN])
    assert (dataset.residual.notnull() == SEEN).all() and dataset.predicted_mean.notnull().all()
    export_run(runs[0].store, "predictions.csv", "predictions")
    with open("predictions.csv") as file:
        last = list(csv.DictReader(file))[-1]
    assert (last["day"], last["data"], last["residual"]) == ("30.0", "", "")
    assert float(last["predicted_mean"]) == dataset.predicted_mean[-1]


def test_arviz_gets_the_groups_of_skip_and_the_predictions_apart(runs):
    ours, theirs = (run.to_arviz() for run in runs)
    assert ours["observed_data"].equals(theirs["observed_data"])
    assert ours["log_likelihood"].observation.equals(theirs["log_likelihood"].observation)
    assert (ours["posterior_predictive"]["level"].notnull() == SEEN).all()
    assert ours["predictions"].day.values.tolist() == [2, 30]
    later = ours["predictions"]["level"].values[0, :, 1] - ours["posterior"].later.values[0]
    assert later.std() == pytest.approx(NOISE, rel=4 / np.sqrt(2 * len(later)))


def test_a_run_is_not_resumed_with_the_other_choice(runs):
    problem = line("skip", quantities={"later": lambda u: u[:, 0]})
    with pytest.raises(InputError, match="number of outputs, with the gaps to predict, was 8 and is now 6"):
        ubdask.resume(runs[0].store, problem=problem, samples=50)


def test_the_checks_of_fit_find_what_they_find_with_the_gaps_skipped():
    data = np.where(np.arange(90) % 3 == 2, np.random.default_rng(0).normal(size=90), np.nan)
    data[50], outputs = 12.0, np.where(np.isnan(data), 1e3, 1.0)
    for missing in ("skip", "predict"):
        problem = ubdask.Problem(lambda u: u * outputs, stats.norm(), data, missing=missing, exact=True, theta=1)
        (finding,) = ubdask.estimate(problem, samples=20, seed=1).misfit
        assert finding.startswith("an outlier: observation 51 is 12 ")


@pytest.mark.system
def test_a_few_data_among_many_forecasts_are_all_plotted():
    data = np.full((100, 60), np.nan)
    data[[1, 50, 98], 0] = 0.5
    for shown, expected in ((data, 3), (data[:, ::-1], 0)):  # the last series are not shown
        problem = ubdask.Problem(
            lambda u: u[:, :, None] * np.ones((100, 60)), stats.norm(), shown, missing="predict", exact=True, theta=1
        )
        store = ubdask.estimate(problem, samples=4, seed=1, store=f"run{expected}").store
        picture = outline_draws(stored_draws(StoreReader(store)))
        assert sum(value is not None for series in picture["series"] for value in series["data"]) == expected
        assert sum(len(chart.marks[-1].x) for chart in series_charts(picture, None)) == expected


@pytest.mark.system
def test_an_emulator_forecasts():
    assert is_exact(ubdask.estimate(line(), solves=150, seed=1, options={"emulator": "on"}))


def test_a_forecast_with_theta_integrated_out():
    hyperprior, grid = stats.gamma(3, scale=10), np.linspace(0.5, 250, 500)
    result = ubdask.integrate(line(hyperprior={"precision": hyperprior}), samples=60, seed=1)
    spreads = [DESIGN[SEEN] @ DESIGN[SEEN].T + np.eye(6) / precision for precision in grid]
    weights = hyperprior.pdf(grid) * [stats.multivariate_normal(cov=each).pdf(LEVELS[SEEN]) for each in spreads]
    means = [DESIGN[-1] @ DESIGN[SEEN].T @ np.linalg.solve(each, LEVELS[SEEN]) for each in spreads]
    assert abs(result.log_evidence - np.log(weights.sum() / 2)) < 4 * result.log_evidence_se < 0.5
    assert (
        abs(result.quantities["later"] - np.average(means, weights=weights)) < 4 * result.quantities_se["later"] < 0.5
    )
    assert result.observations == 6 and None not in result.predictions["noisy_upper"]


@pytest.mark.system
def test_an_emulator_keeps_a_positive_forecast_positive():
    def forward(u):
        return np.column_stack([u @ DESIGN[:-1].T, np.exp(5 * u @ DESIGN[-1])])

    quantities = {"later": lambda u, predicted: np.log(predicted[:, -1]) / 5}
    problem = ubdask.Problem(
        forward, stats.norm([0, 0]), LEVELS, quantities=quantities, missing="predict", exact=True, theta=NOISE**-2
    )
    assert is_exact(ubdask.estimate(problem, solves=150, seed=1, options={"emulator": "on"}))
