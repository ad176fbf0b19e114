"""Each level's bias in the gradient, which tells a peer its cheapest mesh. No estimator of ubdask is used.

One set of posterior draws is reweighted to each level, so that most of the noise cancels between levels.
"""

import numpy as np
from scipy.special import softmax

from benchmarks.peers.model import Model
from ubdask.arrays import Floats

_MOVES, _GROUPS = 250, 10


def _gradients(model: Model, z: Floats | None, logs: Floats, drawn: Floats) -> Floats:
    """A row for each row of log-likelihoods in `logs`, at draws from the posterior that has `drawn`."""
    return np.array([np.array(model.scores(z, row)) @ softmax(row - drawn) for row in logs])


def _biases(gradients: Floats) -> Floats:
    """Every case is second order, which gives the limit, and one more level."""
    left = (gradients[-2] - gradients[-1]) / 3
    return np.array([*(gradients - gradients[-1] + left), left / 4])


def by_solving(model: Model, z: Floats, first: int) -> Floats:
    logs = [model.log_likelihood(model.predict(z, first + step)) for step in range(3)]
    while np.abs((biases := _biases(_gradients(model, z, logs, logs[0])))[-2]).max() > model.case.error / 2:
        logs.append(model.log_likelihood(model.predict(z, first + len(logs))))
    return biases


def by_emulating(model: Model, z: Floats, first: int) -> tuple[Floats, Floats]:
    """The biases and their standard errors, where fine solves are too slow for the draws that this needs.

    Each of three levels is stood in for by the cheap level plus a regression on z. From each draw a Crank-Nicolson
    chain then moves on the middle one.
    """
    rng, cheap = np.random.default_rng(0), model.case.cheap_level
    slopes = np.hstack([model.gap(z, first + step) for step in range(3)])
    mean, root = z.mean(axis=0), np.linalg.cholesky(np.cov(z.T))

    def evaluate(w: Floats) -> tuple[Floats, Floats]:
        z = mean + w @ root.T
        coarse = model.predict(z, cheap)
        logs = np.array([model.log_likelihood(coarse + gap) for gap in np.hsplit(slopes[0] + z @ slopes[1:], 3)])
        return logs, logs[1] + ((w**2).sum(axis=1) - (z**2).sum(axis=1)) / 2

    w, step, states = np.linalg.solve(root, (z - mean).T).T, 0.4, []
    logs, excess = evaluate(w)
    for _ in range(_MOVES):
        proposed = np.sqrt(1 - step**2) * w + step * rng.standard_normal(w.shape)
        new_logs, new_excess = evaluate(proposed)
        taken = np.log(rng.random(len(w))) < new_excess - excess
        w[taken], logs[:, taken], excess[taken] = proposed[taken], new_logs[:, taken], new_excess[taken]
        step = min(1.0, step * np.exp(taken.mean() - 0.3))
        states.append(logs.copy())
    groups = [part.reshape(3, -1) for part in np.array_split(np.stack(states[_MOVES // 10 :], axis=2), _GROUPS, axis=1)]
    each = [_biases(_gradients(model, None, part, part[1])) for part in groups]
    return np.mean(each, axis=0), np.std(each, axis=0, ddof=1) / np.sqrt(_GROUPS)
