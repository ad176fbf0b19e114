"""PEST's objective function, phi, by observation group."""

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.problem.calls.solver import users_code
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.parameters import Theta


def phi_by_group(problem: CheckedProblem, predicted: Floats, theta: Theta) -> dict[str, Floats]:
    """For each row of predictions, in each group that has any weight. Their sum is phi, and a failed row has NaN.

    `problem` is the user's own, not the joint one; columns beyond its outputs are ignored. See `Noise.squares`.
    """
    data, counted = problem.data, problem.noise.counted(len(problem.data))
    groups = {
        name: own for name, members in problem.observation_groups.items() if len(own := members[counted[members]])
    }
    predicted = predicted[:, : len(data)]
    solved = np.isfinite(predicted).all(axis=1)
    phi = np.full((len(groups), len(predicted)), np.nan)
    if solved.any():
        rows = predicted if solved.all() else predicted[solved]
        with users_code("the likelihood"), np.errstate(all="ignore"):
            squares, column = problem.noise.squares(rows, data, theta), np.cumsum(counted) - 1
            phi[:, solved] = [
                _deviance(problem, rows, members, theta) if squares is None else squares[:, column[members]].sum(axis=1)
                for members in groups.values()
            ]
    return dict(zip(groups, phi, strict=True))


def _deviance(problem: CheckedProblem, predicted: Floats, members: Integers, theta: Theta) -> Floats:
    """Twice the fall in log-likelihood from a perfect fit, when only these outputs miss the data."""
    noise, data = problem.noise, problem.data
    mixed = np.tile(data, (len(predicted) + 1, 1))
    mixed[1:, members] = predicted[:, members]
    heights = noise.log_likelihood(noise.statistic(mixed, data), data, theta)
    return 2 * (heights[0] - heights[1:])
