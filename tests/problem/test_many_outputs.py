"""Outputs with no weight cost the likelihood nothing."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import ubdask
from ubdask.problem.problem import checked
from ubdask.solvers.pest.weights import WeightedNoise

OUTPUTS, ROWS = 100_000, 50
SEEN = np.arange(OUTPUTS) % 4000 == 0


@pytest.mark.parametrize(
    ("data", "noise"),
    [
        (np.where(SEEN, 1.0, np.nan), lambda: ubdask.GaussianNoise(sd="a")),
        (np.where(SEEN, 1.0, np.nan), lambda: ubdask.CorrelatedNoise("a", 1.0)),
        (np.ones(OUTPUTS), lambda: WeightedNoise(1.0 * SEEN, ["a"] * OUTPUTS)),
    ],
)
def test_the_likelihood_takes_memory_for_the_counted_outputs_alone(data, noise):
    problem = checked(
        ubdask.Problem(lambda u: u, stats.norm(), data, likelihood=noise(), missing="predict", exact=True)
    )
    predicted = np.broadcast_to(0.0, (ROWS, OUTPUTS))
    tracemalloc.start()
    try:
        found = problem.noise.log_likelihood(problem.noise.statistic(predicted, problem.data), problem.data, {"a": 1.0})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(found, 25 * stats.norm.logpdf(1))
    assert peak < 8 * OUTPUTS
