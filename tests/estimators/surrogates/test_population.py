"""The draws that tell an emulator's pilot where to solve."""

import numpy as np
from scipy import stats

import ubdask
from ubdask.estimators.surrogates.process import population
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked


def test_a_draw_that_no_longer_fits_does_not_take_over():
    """Twenty readings of one unknown. One draw is 40 sds out, as when a finer level has moved the posterior."""
    data = 0.1 * stats.norm.ppf((np.arange(20) + 0.5) / 20)
    problem = checked(ubdask.Problem(lambda u: u * np.ones(20), stats.norm(), data, exact=True))
    best = 19 / (data @ data)
    sd = (20 * best + 1) ** -0.5

    random = np.random.default_rng(0)
    z = sd * np.append(random.normal(size=255), 40)[None]
    before = population.TemperedPopulation(z, np.zeros(256), 1.0, np.array([best]))
    after = population.advance(
        Target(problem, [best]), before, lambda _: 1.0, lambda z: 0 * z[0], lambda _: np.array([2.5]), random
    )
    assert abs(np.log(after.theta[0] / best)) < 0.1 and abs(after.z.std() / sd - 1) < 4 / np.sqrt(2 * 256)
