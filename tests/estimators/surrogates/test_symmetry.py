"""Two leaks that can change places. The answers are by a grid, and the controls are those for one mirror image."""

import numpy as np
import pytest
from scipy import special, stats

import ubdask

WELLS, SD = np.linspace(-3, 3, 15), 0.01


def heads(u):
    return (1 / (1 + (u[:, :, None] - WELLS) ** 2)).sum(axis=1)


def leaks(seed):
    """The priors differ, so the two images have different weights."""
    random = np.random.default_rng(seed)
    places, priors = random.uniform([-1.5, 0.5], [-0.5, 1.5]), [stats.norm(at) for at in random.uniform(-0.4, 0.4, 2)]
    data = random.normal(heads(places[None])[0], SD)
    near = places + np.stack(np.meshgrid(*[np.linspace(-0.1, 0.1, 201)] * 2), axis=-1).reshape(-1, 2)
    u = np.vstack([near, near[:, ::-1]])
    logs = stats.norm.logpdf(data, heads(u), SD).sum(axis=1) + priors[0].logpdf(u[:, 0]) + priors[1].logpdf(u[:, 1])
    return priors, data, u, special.softmax(logs), special.logsumexp(logs) + 2 * np.log(0.001)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.system) for seed in range(1, 6))])
def test_both_mirror_images_have_their_weight(seed):
    priors, data, u, weights, log_evidence = leaks(seed)
    problem = ubdask.Problem(heads, priors, data, exact=True)
    result = ubdask.estimate(problem, SD**-2, solves=250, tolerance=1e-3, seed=seed)
    assert result.reliable and abs(result.log_evidence - log_evidence) < 4 * result.log_evidence_se
    misses = [
        np.abs((result.posterior_mean - mean) / result.posterior_mean_se).max() for mean in (weights @ u, u[0], u[-1])
    ]
    assert misses[0] < 4 < min(misses[1:])


@pytest.mark.system
@pytest.mark.parametrize("seed", range(3))
def test_a_forecast_that_tells_the_images_apart_is_right(seed):
    priors, data, u, weights, _ = leaks(seed)
    problem = ubdask.Problem(
        lambda u: np.column_stack([heads(u), np.tanh(u[:, 0])]),
        priors,
        np.append(data, np.nan),
        missing="predict",
        quantities={"first": lambda u, predicted: predicted[:, -1]},
        exact=True,
    )
    result = ubdask.estimate(problem, SD**-2, solves=500, tolerance=1e-3, seed=seed)
    right, folded = weights @ np.tanh(u[:, 0]), weights @ np.tanh(u.min(axis=1))
    found, error = result.quantities["first"], result.quantities_se["first"]
    assert abs(found - right) < 4 * error < abs(found - folded)
