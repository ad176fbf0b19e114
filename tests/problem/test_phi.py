"""PEST's phi by observation group."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ubdask
from ubdask.problem.phi import phi_by_group
from ubdask.problem.problem import checked
from ubdask.solvers.pest.weights import WeightedNoise

DATA = pd.DataFrame({"head": [1.0, 2, np.nan, 4], "flow": [3.0, 1, 2, 2], "later": np.nan})
PREDICTED = np.random.default_rng(0).uniform(1, 3, (3, 4, 3))
MISFIT = DATA.to_numpy() - PREDICTED
WEIGHTS = np.where(DATA.isna(), 0.0, np.arange(1.0, 13).reshape(4, 3))


@pytest.mark.parametrize(
    ("noise", "data", "terms"),
    [
        (ubdask.GaussianNoise(sd={"head": "a", "flow": 0.5}), DATA, (MISFIT / [2, 0.5, 1]) ** 2),
        (WeightedNoise(WEIGHTS.ravel(), ["a"] * 12), DATA.fillna(1e30), (MISFIT * WEIGHTS) ** 2),
        (ubdask.LogNormalNoise("a"), DATA, (np.log(DATA.to_numpy() / PREDICTED) / 2) ** 2),
        (ubdask.StudentNoise(3, "a"), DATA, stats.norm.ppf(stats.t.cdf(MISFIT * 2**0.5, 3)) ** 2),
        (lambda predicted, data, a: 7 - a * np.nansum(abs(predicted - data), axis=(1, 2)), DATA, 4 * abs(MISFIT)),
    ],
)
def test_each_group_with_weight_has_its_sum(noise, data, terms):
    problem = ubdask.Problem(
        lambda u: u, stats.norm(), data, likelihood=noise, parameters=["a"], missing="predict", exact=True
    )
    failed = np.full(12, np.nan)
    phi = phi_by_group(checked(problem), np.vstack([PREDICTED.reshape(3, 12), failed]), {"a": 2.0})
    assert list(phi) == ["head", "flow"]
    for column, found in enumerate(phi.values()):
        np.testing.assert_allclose(found, [*np.nansum(terms[..., column], axis=1), np.nan])
