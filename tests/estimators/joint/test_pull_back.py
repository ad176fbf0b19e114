"""The joint prior's slopes where θ does more than shift and stretch the unknowns."""

import numpy as np
from scipy import stats

import ubdask
from ubdask.estimators.joint.problem import joint_problem
from ubdask.problem.priors import Prior
from ubdask.problem.problem import checked


def test_they_are_those_of_differences_in_every_unknown():
    problem = ubdask.Problem(
        lambda u: u,
        lambda shape: stats.gamma([shape, 2.0]),
        [1.0, 2.0],
        likelihood=ubdask.GaussianNoise(1.0),
        hyperprior={"shape": stats.uniform(1, 3)},
        exact=True,
    )
    prior, random = joint_problem(checked(problem)).prior, np.random.default_rng(0)
    z = random.normal(size=(3, 2))
    for gradient in (random.normal(size=(4, 2, 3)), random.normal(size=(4, 1, 3))):
        np.testing.assert_allclose(prior.pull_back(z, gradient), Prior.pull_back(prior, z, gradient), rtol=1e-6)
