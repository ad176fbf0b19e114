"""Posteriors whose mode is 4 to 10 prior sds out, and data with true outliers. Each follows from a seed.

The answers are by the midpoint rule: over 14 prior sds each way to find the mass, and then on ever smaller boxes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from benchmarks.problems.cubature import NotConverged
from benchmarks.problems.generated_families import between
from benchmarks.problems.known import Known
from ubdask import Problem
from ubdask.arrays import Floats

# In prior sds, and in the log density below the top.
_WHOLE, _NEGLIGIBLE = 14.0, 25.0


class Draft(NamedTuple):
    """The data are `shape` at the point `far`, in prior sds, plus a `decoy` share of it at a point within the prior.

    The first unknown scales the shape, and has a normal prior. The others are normal, or log-normal if `logs`.
    """

    shape: Callable[..., Floats]
    means: list[float]
    sds: list[float]
    far: list[float]
    decoy: float = 0.0
    logs: bool = False


def _out(rng: Generator) -> float:
    return float(rng.uniform(4, 10) * rng.choice([-1, 1]))


def _decoy(rng: Generator) -> float:
    return float(rng.uniform(0.05, 0.5) * (rng.random() < 0.7))


def _arrival(rng: Generator) -> Draft:
    """A pulse of known width, at an unknown time."""
    t, width = np.linspace(-12, 12, rng.integers(60, 120)), between(rng, 0.25, 1.0)
    return Draft(lambda at: np.exp(-0.5 * ((t - at) / width) ** 2), [0], [1], [_out(rng)], _decoy(rng))


def _line(rng: Generator) -> Draft:
    """A spectral line whose place and width are unknown."""
    x, width = np.geomspace(0.25, 4, rng.integers(80, 140)), between(rng, 0.03, 0.1)

    def shape(centre, spread):
        return 1 / (1 + (np.log(x / centre) / spread) ** 2)

    return Draft(shape, [0, np.log(width)], [0.11, 0.3], [_out(rng), rng.normal()], _decoy(rng), logs=True)


def _tone(rng: Generator) -> Draft:
    """A damped wave, whose frequency has side lobes."""
    t, sd = np.linspace(0, 1, rng.integers(50, 100)), between(rng, 0.5, 2)
    return Draft(lambda rate: np.exp(-2 * t) * np.sin(rate * t), [30], [sd], [_out(rng)], _decoy(rng))


def _source(rng: Generator) -> Draft:
    """A source on a plain, in any direction, under a net of sensors."""
    x, y = (each.ravel() + rng.uniform(-0.5, 0.5, 121) for each in np.meshgrid(*[np.linspace(-11, 11, 11)] * 2))
    reach, angle, out = between(rng, 1.3, 2.5), rng.uniform(0, 2 * np.pi), abs(_out(rng))

    def shape(east, north):
        return np.exp(-((x - east) ** 2 + (y - north) ** 2) / (2 * reach**2))

    return Draft(shape, [0, 0], [1, 1], [out * np.cos(angle), out * np.sin(angle)], _decoy(rng))


def _rate(rng: Generator) -> Draft:
    """A decay that is far faster or slower than its prior says. A slope leads there."""
    t = np.geomspace(0.01, 30, rng.integers(15, 40))
    return Draft(lambda rate: np.exp(-rate * t), [0], [between(rng, 0.15, 0.35)], [_out(rng)], logs=True)


KINDS = {"arrival": _arrival, "line": _line, "tone": _tone, "source": _source, "rate": _rate}
# The scale's prior.
_MEAN, _SD = 1.0, 0.4


def _values(draft: Draft, z: Floats) -> Floats:
    values = np.array(draft.means) + np.array(draft.sds) * z
    return np.exp(values) if draft.logs else values


def _shapes(draft: Draft, z: Floats) -> Floats:
    return draft.shape(*_values(draft, np.atleast_2d(z)).T[:, :, None])


def _on_box(draft: Draft, data: Floats, noise: float, box: Floats, points: int) -> tuple[Floats, Floats, Floats]:
    """Each cell's middle, log mass and mean scale. The scale is integrated in closed form."""
    axes = [low + (high - low) * (np.arange(points) + 0.5) / points for low, high in box]
    z = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(box))
    shapes = _shapes(draft, z)
    precision = (shapes**2).sum(axis=1) / noise**2 + _SD**-2
    scale = (shapes @ data / noise**2 + _MEAN / _SD**2) / precision
    squares = data @ data / noise**2 + (_MEAN / _SD) ** 2 - scale**2 * precision + (z**2).sum(axis=1)
    constants = len(data) * np.log(2 * np.pi * noise**2) + len(box) * np.log(2 * np.pi) + np.log(precision * _SD**2)
    return z, np.log(np.diff(box) / points).sum() - (squares + constants) / 2, scale


def _answer(draft: Draft, data: Floats, noise: float) -> dict[str, Any]:
    box, points = np.tile([-_WHOLE, _WHOLE], (len(draft.far), 1)), 4000 if len(draft.far) == 1 else 120
    before = np.inf
    for more in range(6):
        z, logs, scale = _on_box(draft, data, noise, box, points + more)
        total, weights = special.logsumexp(logs), special.softmax(logs)
        if abs(total - before) < 1e-6:
            return {"log_evidence": total, "posterior_mean": weights @ np.column_stack([scale, _values(draft, z)])}
        kept, margin = z[logs > logs.max() - _NEGLIGIBLE], 2 * np.diff(box).ravel() / points
        box, before = np.column_stack([kept.min(axis=0) - margin, kept.max(axis=0) + margin]), total
    raise NotConverged("the boxes' integrals do not agree")


def _known(name: str, draft: Draft, data: Floats, noise: float) -> Known:
    """θ is the noise's precision."""

    def forward(u: Floats) -> Floats:
        return u[:, :1] * draft.shape(*u.T[1:, :, None])

    pairs = zip(draft.means, draft.sds, strict=True)
    prior = [stats.lognorm(sd, scale=np.exp(mean)) if draft.logs else stats.norm(mean, sd) for mean, sd in pairs]
    problem = Problem(forward, [stats.norm(_MEAN, _SD), *prior], data, exact=True, name=name)
    return Known(problem, (noise**-2,), _answer(draft, data, noise))


def _draw(seed: int) -> tuple[str, Draft, float, Generator]:
    name, rng = list(KINDS)[seed % len(KINDS)], np.random.default_rng(seed)
    return name, KINDS[name](rng), between(rng, 0.01, 0.05), rng


def far_out(seed: int) -> Known:
    name, draft, noise, rng = _draw(seed)
    signal = _shapes(draft, np.array(draft.far)) + draft.decoy * _shapes(draft, rng.normal(size=len(draft.far)))
    return _known(name, draft, rng.normal(signal[0], noise), noise)


def with_outliers(seed: int) -> Known:
    """The same models with their mode within the prior, and one to three values that are 10 to 25 sds off."""
    name, draft, noise, rng = _draw(seed)
    data = rng.normal(_shapes(draft, rng.normal(size=len(draft.far)))[0], noise)
    wild = rng.choice(len(data), rng.integers(1, 4), replace=False)
    data[wild] += noise * rng.uniform(10, 25, len(wild)) * rng.choice([-1, 1], len(wild))
    return _known(name, draft, data, noise)
