"""With `missing="predict"` the likelihood is that of "skip", and the outputs at the gaps are kept."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ubdask
from ubdask import InputError
from ubdask.estimators.draws.series import choose_outputs, find_series
from ubdask.estimators.joint.problem import joint_problem
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

TABLE = pd.DataFrame({"hare": [1.0, 2, np.nan, 5], "lynx": [1, np.nan, 3, 2], "fox": np.nan}, [0, 1, 3, 4])
GAPS = TABLE.isna().to_numpy()
GROWTH = np.linspace(1, 3, 12).reshape(4, 3)
Z = np.array([[-0.5, 0.2, 1.0]])
NOISES = {
    "gaussian": ubdask.GaussianNoise("a"),
    "by label": ubdask.GaussianNoise(sd={"hare": "a", "lynx": 0.5}),
    "variances": ubdask.GaussianNoise("a", np.where(GAPS, np.nan, GROWTH)),
    "matrix": ubdask.GaussianNoise("a", np.eye(12) + 0.5),
    "student": ubdask.StudentNoise(precision="a"),
    "lognormal": ubdask.LogNormalNoise("a"),
    "proportional": ubdask.ProportionalNoise("a", 0.1),
    "counts": ubdask.PoissonNoise("a"),
    "correlated": ubdask.CorrelatedNoise("a", 2.0),
    "censored": ubdask.CensoredNoise(ubdask.LogNormalNoise("a"), lower=1.5, upper=4),
    "own": lambda predicted, data, a: np.nansum(stats.laplace.logpdf(data, predicted, a), axis=(1, 2)),
}


def herds(missing, noise=NOISES["gaussian"], **more):
    return ubdask.Problem(
        lambda u: np.exp(u[:, :, None]) * GROWTH,
        stats.norm(0, 0.3),
        TABLE,
        likelihood=noise,
        hyperprior={"a": stats.lognorm(0.3)},
        missing=missing,
        exact=True,
        **more,
    )


@pytest.mark.parametrize("kind", NOISES)
def test_every_noise_weighs_as_it_does_with_the_gaps_skipped(kind):
    skipping, predicting = (checked(herds(missing, NOISES[kind])) for missing in ("skip", "predict"))
    assert (predicting.noise.counted(12) == ~GAPS.ravel()).all()
    theirs, ours = (Target(problem, [0.8]).evaluate(Z, 0) for problem in (skipping, predicting))
    for part in ("log_weight", "score", "curvature"):
        np.testing.assert_allclose(getattr(ours, part), getattr(theirs, part), rtol=1e-7)
    theirs, ours = (Target(joint_problem(one), []).weigh(np.vstack([Z, -Z]), 0) for one in (skipping, predicting))
    np.testing.assert_allclose(ours.log_weight, theirs.log_weight, rtol=1e-12)

    predicted, theta = Target(predicting, [0.8]).predict(Z, 0), {"a": 0.8}
    for method in ("slope", "pointwise"):
        theirs = getattr(skipping.noise, method)(predicted[:, ~GAPS.ravel()], skipping.data, theta)
        ours = getattr(predicting.noise, method)(predicted, predicting.data, theta)
        assert ours is theirs is None or np.allclose(ours, skipping.observations.unflatten(theirs, 0.0).reshape(3, 12))


@pytest.mark.parametrize(("kind", "sd"), [("gaussian", 0.5), ("correlated", 4), ("by label", 0), ("variances", 0)])
def test_a_new_measurement_at_a_gap_has_noise_if_the_noise_has_a_size_there(kind, sd):
    noise, zeros = checked(herds("predict", NOISES[kind])).noise, np.zeros((2, 12))
    moved = noise.scatter(zeros, np.ones((2, 1)), {"a": 4.0})
    assert (moved[:, GAPS.ravel()] == sd).all() and (moved[:, ~GAPS.ravel()] > 0).all()
    assert noise.correlate(zeros, {"a": 4.0}).shape == (2, 12)


def test_a_problem_shows_only_its_data():
    problem = herds("predict")
    assert problem.data.tolist() == [1, 1, 2, 3, 5, 2]
    assert "6 observations" in repr(problem) and "6 and 6 to predict" in problem._repr_html_()


def test_complex_data_are_predicted_in_both_parts():
    quantities = {"angle": lambda u, predicted: np.angle(predicted[:, 1])}
    problem = ubdask.Problem(
        lambda u: np.exp(1j * u * [1, 2]),
        stats.norm(),
        [1j, np.nan],
        quantities=quantities,
        missing="predict",
        exact=True,
    )
    assert problem.data.tolist() == [0, 1]
    np.testing.assert_allclose(Target(checked(problem), [1.0]).evaluate(Z, 0).quantities, 2 * Z)


def test_a_quantity_that_reads_a_skipped_gap_is_pointed_to_predict():
    def evaluated(missing, quantity):
        return Target(checked(herds(missing, quantities={"q": quantity})), [1.0]).evaluate(Z, 0).quantities[0]

    def foxes(u, predicted):
        return np.log(predicted[:, 3, 2] - predicted[:, 3, 0])

    with pytest.raises(InputError, match=r'quantity q reads the prediction at a gap.*missing="predict"'):
        evaluated("skip", foxes)
    np.testing.assert_allclose(evaluated("predict", foxes), 0.3 * Z[0] + np.log(4 / 11))
    assert np.isfinite(evaluated("skip", lambda u, predicted: np.nansum(predicted, axis=(1, 2)))).all()
    with pytest.raises(ubdask.SolverError, match="not finite"):
        evaluated("skip", lambda u, predicted: np.log(-predicted[:, 0, 0]))


def test_few_observations_among_many_outputs_are_all_shown():
    data = np.full(1000, np.nan)
    data[[7, 501, 998]] = 1.0
    problem = checked(ubdask.Problem(lambda u: u, stats.norm(), data, missing="predict", exact=True))
    series, counted = find_series(problem.observations), problem.noise.counted(1000)
    assert {7, 501, 998} < set(chosen := choose_outputs(series, counted, 50)) and 40 < len(chosen) <= 50
    assert choose_outputs(series, counted, 1000).tolist() == list(range(1000))
    assert choose_outputs(series, counted | True, 50).tolist() == list(range(0, 1000, 20))
