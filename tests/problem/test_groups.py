"""The groups of a problem's unknowns and observations."""

import numpy as np
import pandas as pd
from scipy import stats

import ubdask
from ubdask.problem.problem import checked


def listed(groups):
    return {name: members.tolist() for name, members in groups.items()}


def test_the_groups_are_the_named_blocks_and_the_series():
    prior = {"k": [stats.norm(), 3.0, stats.norm()], "s[0]": stats.norm(), "held": 1.0}
    data = pd.DataFrame(np.ones((3, 2)), columns=["head", "flow"])
    problem = checked(ubdask.Problem(lambda u: u, prior, data, exact=True))
    assert listed(problem.unknown_groups) == {"k": [0, 1], "s[0]": [2]}
    assert listed(problem.observation_groups) == {"head": [0, 2, 4], "flow": [1, 3, 5]}


def test_without_names_there_is_one_group_of_each():
    problem = checked(ubdask.Problem(lambda u: u, [stats.norm()] * 2, [1.0, 2.0], exact=True))
    assert listed(problem.unknown_groups) == {"u": [0, 1]}
    assert listed(problem.observation_groups) == {"observations": [0, 1]}
    assert problem.noise.counted(2).all()
