"""Solvers that converge, but not at a steady rate. Each problem follows from a seed, and has two unknowns."""

import numpy as np
from scipy import special, stats

import ubdask
from benchmarks.problems.known import Known
from ubdask.arrays import Floats

KINDS = ("left node", "nearest node", "interface", "cancelling", "every third level", "late start")
_TIMES, _LIMIT = np.linspace(0.3, 2, 5), 60


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def uneven(seed: int) -> Known:
    """A decaying profile with a bend, seen at 1 to 6 sensors. Its time steps are of second order."""
    random, kind = np.random.default_rng(seed), kind_of(seed)
    sensors = random.uniform(0.1, 0.9, random.choice([1, 2, 6]))
    sd, bend, turn = 10 ** random.uniform(-2.5, -1.3), random.uniform(0.2, 0.8), 2 ** random.uniform(2, 6)
    growth = 2.0 ** random.choice([1, 2])

    def forward(u: Floats, level: int) -> Floats:
        cells = 8 * 2.0**level
        snap = {"left node": np.floor, "nearest node": np.round}.get(kind, np.asarray)
        x, at = snap(sensors * cells) / cells, np.round(bend * cells) / cells if kind == "interface" else bend
        error = {
            "cancelling": 0.1 / cells - 0.2 * turn / cells**2,
            "every third level": 0.03 * 8.0 ** -(level // 3),
            "late start": 0.02 / (1 + (2**level / turn) ** 2),
        }.get(kind, 0.0)
        profile = np.sin(2.5 * x) * (1 + np.minimum(x, at) + at / 2) * (1 + error)
        decay = np.exp(0.3 * u[:, :1] - np.exp(0.4 * u[:, 1:]) * _TIMES * (1 + 3 / cells**2))
        return (profile[:, None] * decay[:, None]).reshape(len(u), -1)

    data = forward(random.normal(size=(1, 2)), _LIMIT)[0] + sd * random.normal(size=len(sensors) * len(_TIMES))
    low, high = np.full(2, -5.0), np.full(2, 5.0)
    for _ in range(4):  # each grid closes in on the last one's mass
        u = np.stack(np.meshgrid(*np.linspace(low, high, 201).T), axis=-1).reshape(-1, 2)
        misfit = forward(u, _LIMIT) - data
        logs = stats.norm.logpdf(misfit, 0, sd).sum(axis=1) + stats.norm.logpdf(u).sum(axis=1)
        logs += np.log(np.prod((high - low) / 200))
        massive, margin = u[logs > logs.max() - 30], (high - low) / 100
        low, high = massive.min(axis=0) - margin, massive.max(axis=0) + margin
    weights = special.softmax(logs)
    answer = {
        "gradient": [(len(data) * sd**2 - weights @ (misfit**2).sum(axis=1)) / 2],
        "log_evidence": special.logsumexp(logs),
        "posterior_mean": weights @ u,
    }
    problem = ubdask.Problem(forward, [stats.norm()] * 2, data, cost=lambda level: growth**level, name=kind)
    return Known(problem, (sd**-2,), answer)
