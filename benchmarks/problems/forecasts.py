"""Small calibrations whose forecast is much harder than their data: a rare event, a jump, or a slower mesh error.

Two unknowns are informed by the data, and a third by nothing. The forecast depends on all three through one index,
whose exact distribution is a mixture of normals over a grid of the first two.
"""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

import ubdask
from benchmarks.problems.known import Known
from ubdask.arrays import Floats

KINDS = ("rare", "jump", "order")
_TIMES, _LIMIT = np.linspace(0.3, 4, 12), 60
_PRIORS = [stats.lognorm(0.5, scale=2), stats.lognorm(0.5), stats.norm()]
_RESPONSES: tuple[Callable[[Floats], Floats], ...] = (
    lambda u: u[:, :1] * np.exp(-u[:, 1:2] * _TIMES),
    lambda u: u[:, :1] * _TIMES / (u[:, 1:2] + _TIMES),
    lambda u: u[:, :1] * np.tanh(u[:, 1:2] * _TIMES / 2),
)
# Of the index, and of a width that the mesh smears: a front, a growth and a gentle bend.
_SHAPES: tuple[Callable[[Floats, float], Floats], ...] = (
    lambda s, smear: special.ndtr((s - 2) / np.sqrt(0.7 + smear)),
    lambda s, smear: np.exp(0.5 * s * (1 - smear / 8) + smear / 4),
    lambda s, smear: s + 0.1 * s * np.tanh(s) + smear * (1 + 0.2 * np.sin(s)) / 2,
)


def _posterior(response: Callable[[Floats], Floats], data: Floats, sd: float) -> tuple[Floats, Floats, float]:
    """Nodes, weights and the log evidence, on a grid in the logs that closes in on the posterior."""
    centre, axes = np.log([2.0, 1.0]), 0.5 * np.eye(2)
    for count in (150, 61, 61, 61, 61, 61):
        steps = np.linspace(-8, 8, count)
        logs = centre + np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2) @ axes.T
        heights = stats.norm.logpdf(response(np.exp(logs)), data, sd).sum(1)
        heights += stats.norm.logpdf(logs, np.log([2.0, 1.0]), 0.5).sum(1)
        heights += np.log(np.linalg.det(axes) * (steps[1] - steps[0]) ** 2)
        weights = special.softmax(heights)
        centre = weights @ logs
        axes = np.linalg.cholesky((logs - centre).T * weights @ (logs - centre) + 1e-6 * np.eye(2))
    return np.exp(logs), weights, float(special.logsumexp(heights))


def forecasting(seed: int) -> Known:
    random, kind = np.random.default_rng([seed, 31]), KINDS[seed % len(KINDS)]
    response, shape = _RESPONSES[random.integers(3)], _SHAPES[random.integers(3)]
    sd, truth = 10 ** random.uniform(-1.7, -1), np.exp(np.log([2.0, 1.0]) + 0.4 * random.normal(size=2))
    data = response(truth[None])[0] + sd * random.normal(size=len(_TIMES))
    nodes, weights, log_evidence = _posterior(response, data, sd)
    mean, free = weights @ nodes, random.uniform(0.4, 1.0)
    slopes = random.normal(size=2)
    slopes *= np.sqrt((1 - free**2) / (weights @ ((nodes - mean) @ slopes) ** 2))

    kept = weights > 1e-14
    edges = np.linspace(-9, 9, 3601)
    below = special.ndtr((edges[:, None] - (nodes[kept] - mean) @ slopes) / free) @ weights[kept]
    chance = 10 ** random.uniform(*{"rare": (-4, -2), "jump": (-2.3, -0.3), "order": (-2, -0.5)}[kind])
    threshold = edges[np.searchsorted(below, 1 - chance)]  # on an edge, so that no cell holds a jump
    index, masses = (edges[1:] + edges[:-1]) / 2, np.diff(below)
    jump = (kind == "jump") * random.uniform(1, 8) * np.sqrt(np.cov(shape(index, 0.0), aweights=masses + 1e-300))
    orders = random.permutation([1, 2]) if random.random() < 0.7 else [2, random.uniform(1.2, 1.7)]
    of_data, smear = (kind == "order") * sd * 10 ** random.uniform(-2, 0), (kind == "order") * random.uniform(0.5, 3)

    def forecast(s: Floats, level: int) -> Floats:
        return shape(s, smear * 2.0 ** -(orders[1] * level)) + jump * (s > threshold)

    def solver(u: Floats, level: int) -> Floats:
        observed = response(u) + of_data * np.sin(_TIMES * u[:, 1:2]) * 2.0 ** -(orders[0] * level)
        return np.column_stack([observed, forecast((u[:, :2] - mean) @ slopes + free * u[:, 2], level)])

    limit = float(shape(np.array(threshold), 0.0))
    quantities = {"forecast": lambda u, predicted: predicted[:, -1]}
    exact = {"forecast": float(masses @ forecast(index, _LIMIT))}
    if kind != "jump":
        quantities["exceeds"] = lambda u, predicted: predicted[:, -1] > limit
        exact["exceeds"] = float(masses @ (index > threshold))
    problem = ubdask.Problem(
        solver,
        _PRIORS,
        np.append(data, np.nan),
        likelihood=ubdask.GaussianNoise(sd=sd),
        missing="predict",
        quantities=quantities,
        exact=kind != "order",
        name=kind,
    )
    doubts = {name: 1e-5 * abs(value) for name, value in exact.items()}
    answer = {"log_evidence": log_evidence, "posterior_mean": np.append(mean, 0), "quantities": exact}
    return Known(problem, (), answer | {"quantities_se": doubts})
