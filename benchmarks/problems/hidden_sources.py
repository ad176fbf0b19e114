"""Sources that only the sensors near them can sense, so that most of the prior predicts nothing. Each has a seed."""

import numpy as np
from scipy import special, stats

from benchmarks.problems.generated_families import between
from benchmarks.problems.known import Known
from ubdask import Problem
from ubdask.arrays import Floats

# Of the squared distance, in reaches.
KINDS = {
    "bell": lambda square: np.exp(-square / 2),
    "sech": lambda square: 1 / np.cosh(1.5 * np.sqrt(square)),
    "compact": lambda square: np.maximum(1 - square / 6, 0) ** 3,
}
_CELLS = {1: 20_000, 2: 1000}


def hidden(seed: int) -> Known:
    """On a line or a plain, with three or four sensors near the source. θ is the noise's precision."""
    rng, name, size = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)], 1 + (seed % 4 > 0)
    reach, noise = between(rng, 0.025, 0.05) / (4 if size == 1 else 1), between(rng, 0.03, 0.08)
    source = rng.uniform(0.15, 0.85, size)
    near = source + reach * rng.uniform(-1.3, 1.3, (size + 2, size))
    sensors = np.vstack([near, rng.uniform(0, 1, (rng.integers(4, 14), size))])

    def forward(u: Floats) -> Floats:
        return KINDS[name](((u[:, None] - sensors) ** 2).sum(axis=2) / reach**2)

    data, axis = rng.normal(forward(source[None])[0], noise), (np.arange(_CELLS[size]) + 0.5) / _CELLS[size]
    grid = np.stack(np.meshgrid(*[axis] * size), axis=-1).reshape(-1, size)
    squares = np.concatenate([((forward(part) - data) ** 2).sum(axis=1) for part in np.array_split(grid, 50)])
    logs = -squares / (2 * noise**2) - len(data) * np.log(2 * np.pi * noise**2) / 2 - np.log(len(grid))
    answer = {"log_evidence": special.logsumexp(logs), "posterior_mean": special.softmax(logs) @ grid}
    return Known(Problem(forward, [stats.uniform()] * size, data, exact=True, name=name), (noise**-2,), answer)
