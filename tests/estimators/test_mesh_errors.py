"""A result's `by_mesh` against the exact answers of each fixed mesh, for a linear model."""

import csv

import numpy as np
import pytest
from scipy import optimize, stats

import ubdask
from ubdask.dashboard.charts import make_charts
from ubdask.estimators.levels.mesh_errors import with_theta_shifts
from ubdask.export.exporter import export_run
from ubdask.problem.parameters import Parameter
from ubdask.runs.snapshot import stored_snapshot
from ubdask.runs.summary import quotes
from ubdask.store.reader import StoreReader

TIMES = np.linspace(0, 1, 20)
DESIGN, BIAS = np.array([np.ones(20), TIMES]), 0.3 * np.cos(7 * TIMES) + 0.1 * TIMES
DATA = np.array([0.5, -0.3]) @ DESIGN + 0.01 * np.random.default_rng(0).normal(size=20)


def line(**more):
    return ubdask.Problem(lambda u, level: u @ DESIGN + BIAS * 4.0**-level, [stats.norm()] * 2, DATA, **more)


def log_evidence(level, precision):
    return stats.multivariate_normal(BIAS * 4.0**-level, DESIGN.T @ DESIGN + np.eye(20) / precision).logpdf(DATA)


def best(level):
    return np.exp(optimize.minimize_scalar(lambda log: -log_evidence(level, np.exp(log)), bounds=(0, 12)).x)


def mean_shifts(level, limit, precision):
    covariance = np.linalg.inv(np.eye(2) + precision * DESIGN @ DESIGN.T)
    return -covariance @ DESIGN @ BIAS * precision * (4.0**-level - 4.0**-limit) / np.sqrt(np.diag(covariance))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    store = tmp_path_factory.mktemp("meshes") / "fit.zarr"
    return ubdask.fit(line(), 1e4, seed=1, store=store), str(store)


def test_shifts_hold_where_they_are_large(fitted):
    result, rows = fitted[0], fitted[0].by_mesh[:3]
    assert [row["level"] for row in rows] == [0, 1, 2] and best(0) < result.theta[0] / 100
    for row in rows:
        assert result.theta[0] + row["theta_shift"][0] == pytest.approx(best(row["level"]), rel=0.2)
    for row in ubdask.estimate(line(), 1e4, samples=16, seed=1).by_mesh[:3]:
        misses = row["mean_shift_sds"] - mean_shifts(row["level"], 30, 1e4)
        errors = np.array(row["mean_shift_sds_se"])
        assert (np.abs(misses) < 4 * errors).all() and (errors < 0.1 * np.abs(row["mean_shift_sds"])).all()
    assert "On level 0 a mean would have been off by about" in " ".join(quotes.notes(result.to_dict()))


def test_a_table_labels_the_shifts_of_the_means_by_unknown(fitted):
    export_run(fitted[1], "result.csv")
    with open("result.csv") as file:
        labels = [row[1] for row in csv.reader(file) if row[0] == "mean_shift_sds"]
    assert labels[:2] == ["level 0 u[0]", "level 0 u[1]"]


def test_the_band_of_theta_stays_within_its_bounds(fitted):
    snapshot = stored_snapshot(StoreReader(fitted[1]))
    snapshot["status"] |= {"steps": 10**6, "theta_mc_se": [1e6]}
    band = next(chart for chart in make_charts(snapshot)["progress"] if "Path" in chart.title).marks[0]
    assert np.concatenate(band.y).min() == 0 and np.concatenate(band.y).max() > 1e6


def test_the_error_that_a_finest_level_keeps_is_extrapolated():
    result = ubdask.estimate(line(max_level=3), 1e4, samples=16, seed=1)
    finest = result.by_mesh[-1]
    assert (finest["level"], finest["log_evidence_shift"]) == (3, 0)
    assert finest["log_evidence_kept"] == pytest.approx(log_evidence(3, 1e4) - log_evidence(30, 1e4), rel=0.3)
    assert finest["mean_kept_sds"] == pytest.approx(mean_shifts(3, 30, 1e4), abs=0.15)
    assert "the finest level, 3, is itself off by about" in " ".join(quotes.cautions(result.to_dict()))


@pytest.mark.parametrize("squares", [0.5, 2.0, 1e3])
def test_a_precisions_shift_is_exact(squares):
    """With n data and a sum of squares S, the best precision is n / S. Here n = 8, and S is 1 in the limit."""
    rows = [{"gradient_shift": [(1 - squares) / 2], "gradient_shift_se": [0.0], "hessian_shift": [[0.0]]}]
    shifted = with_theta_shifts(rows, [Parameter("precision", 0.0, np.inf)], [8.0], np.array([[16.0]]))
    assert shifted[0]["theta_shift"] == pytest.approx([8 / squares - 8])
