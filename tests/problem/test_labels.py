"""Named unknowns, and data with a shape, labels and gaps."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import stats

import ubdask
from tests.support import linear
from ubdask import GaussianNoise, InputError
from ubdask.estimators.draws.series import find_series
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

TABLE = pd.DataFrame({"hare": [1.0, 2.0, 2.9], "lynx": [0.6, np.nan, 1.4]}, pd.Index([1900, 1901, 1902], name="year"))
SHAPE = np.array([[1.0, 0.5], [2.0, 1.0], [3.0, 1.5]])


def herds(data=TABLE, forward=lambda u: u[:, :, None] * SHAPE, **more):
    return ubdask.Problem(forward, {"size": stats.norm()}, data, **{"missing": "skip", "exact": True} | more)


def log_weight(problem, *theta):
    return Target(checked(problem), theta).weigh(np.ones((1, 1)), 0).log_weight[0]


@given(st.data())
def test_each_prediction_meets_its_own_observation(draws):
    shape = draws.draw(array_shapes(max_dims=3, max_side=3))
    data, gaps = np.arange(np.prod(shape), dtype=float).reshape(shape), draws.draw(arrays(bool, shape))
    gaps.flat[0], one_at_a_time = False, draws.draw(st.booleans())
    model = np.where(gaps, np.nan, 1.1 * data)
    forward = (lambda u: model) if one_at_a_time else (lambda u: np.repeat(model[None], len(u), axis=0))
    problem = herds(np.ma.array(data, mask=gaps), forward, vectorized=not one_at_a_time)
    assert log_weight(problem, 1.0) == pytest.approx(stats.norm.logpdf(0.1 * data[~gaps]).sum())


@pytest.mark.parametrize("data", [TABLE, TABLE.astype("Float64"), xr.DataArray(TABLE), TABLE.to_xarray()], ids=type)
@pytest.mark.parametrize("precision", [{"lynx": "l", "hare": "h"}, ["h", "l"]])
def test_noise_goes_by_the_columns(data, precision):
    problem = herds(data, likelihood=GaussianNoise(precision), parameters=["h", "l"])
    assert log_weight(problem, 4, 25) == pytest.approx(np.nansum(stats.norm.logpdf(TABLE, SHAPE, [0.5, 0.2])))


def test_labelled_predictions_are_read_by_their_labels():
    swapped = pd.DataFrame(SHAPE, TABLE.index, TABLE.columns)[["lynx", "hare"]]
    assert log_weight(herds(forward=lambda u: swapped, vectorized=False), 4) == log_weight(herds(), 4)
    turned = xr.DataArray(swapped.rename_axis(columns="species")).T
    data = xr.DataArray(TABLE.rename_axis(columns="species"))
    assert log_weight(herds(data, lambda u: turned, vectorized=False), 4) == log_weight(herds(), 4)


def test_the_users_own_functions_see_the_datas_shape():
    def likelihood(predicted, data, sd):
        return np.nansum(stats.norm.logpdf(data, predicted, sd), axis=(1, 2))

    def vjp(u):
        return u[:, :, None] * SHAPE, lambda w: (w * SHAPE).sum(axis=(1, 2))[:, None]

    last = {"last lynx": lambda u, predicted: predicted[:, -1, 1]}
    own = herds(likelihood=likelihood, parameters=["sd"], quantities=last, vjp=vjp)
    assert log_weight(own, 0.5) == pytest.approx(log_weight(herds(), 4))
    model = checked(own)
    assert Target(model, [0.5]).evaluate(np.ones((1, 1)), 0).quantities == 1.5
    predicted, pullback = model.solver.linearise(model.vjp, np.ones((1, 1)), 0, {"sd": 0.5})
    assert predicted.tolist() == [[1, 0.5, 2, 3, 1.5]] and pullback(np.ones((1, 5))) == 8


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"missing": "refuse"}, r'year = 1901, column = lynx of the data is nan.*missing="skip"'),
        ({"data": TABLE.fillna(np.inf)}, "is inf"),
        ({"data": TABLE.assign(site="a")}, "'site' holds str.*set_index"),
        ({"data": TABLE.assign(site="a").astype(object)}, "'site' holds str.*set_index"),
        ({"data": TABLE.assign(site=[1.5, None, "dry"])}, "'site' holds str.*set_index"),
        ({"forward": lambda u: u * SHAPE.ravel()}, r"shape \(1, 6\), and the data call for \(1, 3, 2\)"),
        ({"forward": lambda u: u[:, :, None] * SHAPE.T}, r"shape \(1, 2, 3\)"),
        ({"likelihood": GaussianNoise(["a", "b", "c"])}, "describes 3 observations, and the data have 3 × 2"),
        ({"likelihood": lambda predicted, data, s: (predicted - data).sum(axis=(1, 2)), "parameters": "s"}, "nansum"),
    ],
)
def test_refused(changes, message):
    with pytest.raises(InputError, match=message):
        log_weight(herds(**changes), 1)


@pytest.mark.parametrize(
    "theta",
    [
        pd.Series({"l": 25, "h": 9}),
        pd.Series([9, 25]),
        pd.DataFrame({"l": [25], "h": [9]}, ["best"]),
        xr.DataArray([25, 9], {"name": ["l", "h"]}),
        xr.Dataset({"l": 25, "h": 9}),
        namedtuple("Theta", "l h")(25, 9),
    ],
    ids=type,
)
def test_theta_is_read_by_its_labels(theta):
    model = checked(herds(likelihood=GaussianNoise(["h", "l"])))
    assert model.check_theta(theta).tolist() == [9, 25]
    with pytest.raises(InputError, match="must name exactly h, l"):
        model.check_theta(pd.Series({"lynx": 25, "hare": 9}))


def test_a_prior_of_theta_is_read_by_its_names():
    def prior(spread):
        entries = [("a", stats.norm(5, spread)), ("k", stats.norm([1, 2]))]
        return dict(entries if spread == 1 else entries[::-1])

    problem = ubdask.Problem(lambda u, level: u, prior, [1, 2, 3], parameters=["precision", "spread"])
    assert problem.unknown_names == ("a", "k[0]", "k[1]")
    assert Target(checked(problem), [1, 2]).unknowns(np.zeros((3, 1))).ravel().tolist() == [5, 1, 2]


def test_scattered_points_are_not_joined_into_a_line():
    x, y = np.random.default_rng(1).uniform(size=(2, 20))
    data = xr.DataArray(x + y, {"x": ("well", x), "y": ("well", y)}, "well")
    assert find_series(checked(herds(data)).observations).x_name == "observation"
    series = find_series(checked(herds()).observations)
    assert (series.x_name, series.names, series.member.tolist()) == ("year", ["hare", "lynx"], [0, 1, 0, 0, 1])


def test_an_exact_solver_brings_no_warning_and_a_finite_hierarchy_does():
    exact, finite = (ubdask.estimate(linear.line(**how), 16, seed=1) for how in ({"exact": True}, {"max_level": 0}))
    assert exact.warnings == [] and "finite" in finite.warnings[0]
    assert exact.gradient == pytest.approx(finite.gradient)


def test_with_no_theta_a_tolerance_is_for_the_log_evidence():
    problem = linear.line(error=0.5, likelihood=GaussianNoise(linear.PRECISION))
    result = ubdask.estimate(problem, tolerance=2e-3, seed=1, store="known.zarr")
    assert result.reliable and result.theta == [] and result.log_evidence_se <= 2e-3
    gaps = [result.log_evidence - linear.log_evidence(data=linear.DATA - shift) for shift in (0, 0.5)]
    assert abs(gaps[0]) < 4 * result.log_evidence_se < abs(gaps[1])
    run = ubdask.open_run("known.zarr")
    assert run.to_xarray().sizes["parameter"] == 0 and "log evidence" in run.report().read_text(encoding="utf-8")
    with pytest.raises(InputError, match="no θ"):
        ubdask.fit(problem)
