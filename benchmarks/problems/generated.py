"""`generate(seed)`: a problem with an exact answer. The seed picks the family and everything else.

Seeds below 1,000 are for development. A published figure needs a range above those that no one has debugged on.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import stats
from scipy.special import expit

from benchmarks.problems import generated_families as families
from benchmarks.problems.generated_families import Draft, between
from benchmarks.problems.known import Known, cached_answer
from benchmarks.problems.separable import Axis, Separable
from ubdask import Problem
from ubdask.arrays import Floats

HELD_OUT = 10_000
WITH_LEVELS = 0.3
# From a curve, as a function of x, to what a solver makes of it at the design's points on a level.
Scheme = Callable[[Callable[[Floats], Floats], int], Floats]


class Generated(NamedTuple):
    """`answer` is called only if it is not in the cache."""

    problem: Problem
    theta: tuple[float, ...]
    answer: Callable[[], dict[str, Any]]


def discretise(rng: Generator, x: Floats, curve: Callable[[Floats], Floats], noise: float) -> Scheme | None:
    """For some problems, a solver's error, which at level 0 is up to 30 times the noise on the true `curve`.

    Either the curve is interpolated on a mesh, as by linear elements, or its clock runs fast, as under a time
    stepper of order 1, 2 or 4.
    """
    if rng.random() > WITH_LEVELS:
        return None
    order, allowed = rng.choice([0, 0, 1, 2, 2, 4]), noise * between(rng, 0.5, 30)

    def scheme(step, curve, level):
        if order:
            return curve(x * (1 + step * 2.0 ** -(order * level)))
        width = np.ptp(x) * step * 2.0**-level
        along = (x - x.min()) / width % 1
        return (1 - along) * curve(x - along * width) + along * curve(x + (1 - along) * width)

    steps = (0.25 * 0.8**k for k in count())
    return partial(scheme, next(s for s in steps if np.mean((scheme(s, curve, 0) - curve(x)) ** 2) < allowed**2))


def _problem(name: str, curves: Callable, x: Floats, scheme: Scheme | None, prior: Any, data: Floats, **more: Any):
    def forward(u, level):
        return curves(u, x) if scheme is None else scheme(partial(curves, u), level)

    if scheme is None:
        return Problem(forward, prior, data, max_level=0, name=name, **more)
    return Problem(forward, prior, data, name=f"{name} with levels", **more)


def regression(
    family: Callable[[Generator], Draft], name: str, rng: Generator, rotated: bool = False, exact: bool = False
) -> Generated:
    """θ is the noise's precision, and is near the true one.

    `rotated` mixes the unknowns, so that none is linear. An `exact` problem never has levels.
    """
    model, truth, noises = family(rng)
    curve = partial(model.predict, np.array([truth]))
    signal = curve(model.x)[0]
    noise = np.abs(signal).max() * between(rng, *noises)
    data, precision = signal + rng.normal(0, noise, len(signal)), between(rng, 0.6, 1.6) / noise**2
    scheme, prior = None if exact else discretise(rng, model.x, curve, noise), model.prior()
    shift, mixing, curves = np.zeros(len(truth)), np.eye(len(truth)), model.predict
    if rotated:
        shift, sds = np.array([(one.mean(), one.std()) for one in prior]).T
        mixing, prior = stats.ortho_group.rvs(len(truth), random_state=rng) * sds, [stats.norm()] * len(truth)

        def curves(u, x):
            return model.predict(shift + u @ mixing, x)

    def answer():
        found = model.posterior(data, precision, truth)
        return found._replace(mean=np.linalg.solve(mixing.T, found.mean - shift)).answer()

    return Generated(_problem(name, curves, model.x, scheme, prior, data), (precision,), answer)


def polar(name: str, rng: Generator) -> Generated:
    """A Rayleigh amplitude and a uniform phase stand for a wave's two normal coefficients. Their means are unknown."""
    model, truth, noises = families.planet(rng)
    noise = np.hypot(*truth[:2]) * between(rng, *noises)
    data, precision = rng.normal(model.predict(np.array([truth]), model.x)[0], noise), noise**-2

    def curves(u, t):
        amplitude, phase, offset, period = u.T[:, :, None]
        return amplitude * np.sin(2 * np.pi * t / period + phase) + offset

    def answer():
        found = model.posterior(data, precision, truth)
        return found._replace(mean=np.append([np.nan, np.nan], found.mean[2:])).answer()

    prior = [stats.rayleigh(scale=model.linear_sd[0]), stats.uniform(0, 2 * np.pi), *model.prior()[2:]]
    return Generated(_problem(name, curves, model.x, None, prior, data), (precision,), answer)


def pooled(groups: Sequence[Any], means: Floats, sds: Floats) -> dict[str, Any]:
    """The answer at θ = (means, sds, precision), from the posteriors of groups whose unknowns are N(means, sds²)."""
    z = np.array([(group.mean - means) / sds for group in groups])
    squares = z**2 + np.array([group.sd / sds for group in groups]) ** 2
    gradient = [*z.sum(axis=0) / sds, *(squares - 1).sum(axis=0) / sds, sum(group.gradient for group in groups)]
    return {
        "gradient": gradient,
        "log_evidence": sum(group.log_evidence for group in groups),
        "posterior_mean": np.concatenate([group.mean for group in groups]).tolist(),
    }


def mixed_effects(name: str, rng: Generator) -> Generated:
    """Each group has an amplitude and a log rate of its own. θ is their two means, their two sds and the precision."""
    shapes = [
        lambda t, k: [np.exp(-np.exp(k) * t)],
        lambda t, k: [t / (np.exp(-k) + t)],
        lambda t, k: [expit(6 * t - 3 * k)],
        lambda t, k: [np.exp(k) * t * np.exp(1 - np.exp(k) * t)],
    ]
    shape, groups, t = shapes[rng.integers(4)], int(rng.integers(4, 16)), families.design(rng, 1, 3, 8)
    means, sds = np.array([2.0, rng.uniform(0, 1.2)]), np.array([between(rng, 0.1, 0.8), between(rng, 0.1, 0.8)])
    truth, noise = rng.normal(means, sds, (groups, 2)), between(rng, 0.01, 0.3)
    means, sds = means + sds * rng.normal(0, 0.5, 2), sds * np.exp(rng.normal(0, 0.3, 2))
    group = Separable(shape, t, [Axis(means[1], sds[1], normal=True, cells=6)], sds[:1], means[0])

    def curves(u, x):
        return group.predict(u.reshape(-1, 2), x[: len(t)]).reshape(len(u), -1)

    def prior(amplitude_mean, rate_mean, amplitude_sd, rate_sd):
        return stats.norm(np.tile([amplitude_mean, rate_mean], groups), np.tile([amplitude_sd, rate_sd], groups))

    x, curve = np.tile(t, groups), partial(curves, truth.reshape(1, -1))
    data, precision = rng.normal(curve(x)[0], noise), between(rng, 0.6, 1.6) / noise**2
    parameters = dict.fromkeys(["amplitude_mean", "rate_mean"], (None, None))
    parameters |= dict.fromkeys(["amplitude_sd", "rate_sd", "precision"], (0, None))

    def answer():
        each = zip(data.reshape(groups, -1), truth, strict=True)
        return pooled([group.posterior(y, precision, near) for y, near in each], means, sds)

    problem = _problem(name, curves, x, discretise(rng, x, curve, noise), prior, data, parameters=parameters)
    return Generated(problem, (*means.tolist(), *sds.tolist(), precision), answer)


_FEW_PEAKS: dict[str, Callable[[str, Generator], Generated]] = {
    "decays": partial(regression, families.decays),
    "mirrored": partial(regression, families.mirrored),
    "rational": partial(regression, families.rational),
    "peaks": partial(regression, families.peaks),
    "periods": partial(regression, families.periods),
    "aliases": partial(regression, families.aliases),
    "saturation": partial(regression, families.saturation),
    "mixed-effects": mixed_effects,
    "funnel": partial(regression, families.funnel),
    "edge": partial(regression, families.edge),
    "bent": partial(regression, families.bent),
    "rotated": partial(regression, families.in_logarithms, rotated=True),
}
_MANY_PEAKS: dict[str, Callable[[str, Generator], Generated]] = {
    "sparse-waves": partial(regression, families.sparse_waves, exact=True),
    "pulses": partial(regression, families.pulses, exact=True),
    "planet": polar,
}
FAMILIES = _FEW_PEAKS | _MANY_PEAKS


def family_of(seed: int) -> str:
    """The last hundred seeds of every thousand have the families with thousands of local peaks."""
    names = list(_MANY_PEAKS if seed % 1000 >= 900 else _FEW_PEAKS)
    return names[seed % len(names)]


def draw(seed: int) -> Generated:
    return FAMILIES[family_of(seed)](f"{family_of(seed)} {seed}", np.random.default_rng(seed))


def generate(seed: int) -> Known:
    problem, theta, answer = draw(seed)
    sources = ("generated", "generated_families", "separable", "cubature")
    return Known(problem, theta, cached_answer(str(seed), sources, problem.data, answer))
