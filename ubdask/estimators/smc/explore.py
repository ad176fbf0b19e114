"""The adaptive half of the pilot: find the posterior, and a way for islands to reach it.

These particles adapt to themselves, which biases them. They only shape the plan, and enter no estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import SolverError
from ubdask.estimators.outputs import effective_share, normalise
from ubdask.estimators.smc.islands import Stage, metropolis, resample, reweight
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.mixture_fit import favour_light_modes, fit_mixture
from ubdask.estimators.streams import Streams
from ubdask.problem.target import Target

_MOST_TEMPERATURES = 300
_LEVELS_AGREE = 0.75
_MOST_COST_RATIO = 2**20
_MOST_LEVELS_CLIMBED = 20


class Cloud(NamedTuple):
    """A mixture fitted to the posterior at `level`, and the weighted particles it was fitted to.

    It is `settled` if the next level's posterior is known to be close.
    """

    level: int
    start: Mixture
    z: Floats
    log_weight: Floats
    log_likelihood: Floats
    settled: bool = False


def _share(log_weight: Floats) -> float:
    weights, log_mean = normalise(log_weight)
    return float(effective_share(weights)) if log_mean > -np.inf else 0.0


def _temperature_rise(log_ratio: Floats, room: float) -> float:
    """The largest rise, up to `room`, that keeps half of the effective particles."""
    alive = log_ratio[log_ratio > -np.inf]
    if _share(room * alive) >= 0.5:
        return room
    low, high = np.log(min(room, 0.5 / np.ptp(alive))), np.log(room)
    while high - low > 0.03:
        middle = (low + high) / 2
        low, high = (middle, high) if _share(np.exp(middle) * alive) >= 0.5 else (low, middle)
    return float(np.exp(low))


def _rejuvenate(
    z: Floats,
    log_ratio: Floats,
    log_ratio_at: Callable[[Floats], Floats],
    kernel: Mixture,
    step: float,
    streams: Streams,
) -> tuple[Floats, Floats, float, int]:
    """Move until the particles have about forgotten their parents; also returns the tuned step and the moves."""
    travelled, moves = 0.0, 0
    while travelled < 1.0 and moves < 12:
        z, log_ratio, accepted = metropolis(z, log_ratio, log_ratio_at, kernel, step, streams.fork(moves))
        travelled, moves = travelled + accepted * step**2, moves + 1
        step = float(np.clip(step * np.exp(3 * (accepted - 0.3)), 1e-8, 1.0))
    return z, log_ratio, step, moves


def explore(target: Target, level: int, count: int, streams: Streams) -> Cloud | None:
    """Temper from the prior to the posterior at `level`; None if no draw has any likelihood there."""
    for attempt in range(4):
        z = Mixture.prior(target.problem.unknowns).draw(streams.fork("prior", attempt), count).z
        log_likelihood = target.weigh(z, level).log_weight
        if log_likelihood.max() > -np.inf:
            break
    else:
        return None
    temperature, step, log_weight = 0.0, 1.0, np.zeros(count)
    for index in range(_MOST_TEMPERATURES):
        rise = _temperature_rise(log_likelihood, 1 - temperature)
        arrived, temperature = rise == 1 - temperature, temperature + rise
        log_weight = log_weight + rise * log_likelihood
        weights = normalise(log_weight)[0]
        kernel = fit_mixture(z, normalise(rise * log_likelihood)[0], streams.fork("fit", index))
        kernel, favour = favour_light_modes(kernel, z, weights)
        if arrived and np.isfinite(log_likelihood).mean() > 0.25:
            return Cloud(level, kernel, z, log_weight, log_likelihood)
        chosen = resample((weights * favour)[None], streams.fork("resample", index))
        z, log_weight = z[:, chosen], -np.log(favour[chosen])

        def log_ratio_at(z: Floats, kernel: Mixture = kernel, temperature: float = temperature) -> Floats:
            return temperature * target.weigh(z, level).log_weight + kernel.log_prior_ratio(z)

        log_ratio = temperature * log_likelihood[chosen] + kernel.log_prior_ratio(z)
        z, log_ratio, step, _ = _rejuvenate(z, log_ratio, log_ratio_at, kernel, step, streams.fork("move", index))
        log_likelihood = (log_ratio - kernel.log_prior_ratio(z)) / temperature
    raise SolverError(
        f"the pilot did not reach the posterior at level {level} in {_MOST_TEMPERATURES} temperatures: "
        "the likelihood is far too sharp for this prior, or the solver's output is random"
    )


def find_posterior(target: Target, count: int, streams: Streams, level: int | None = None, least: int = 0) -> Cloud:
    """Explore at `level`, or else at the coarsest from `least` whose posterior is close to the next one's."""
    finest = _finest_affordable(target) if level is None else level
    at = first = level or min(least, finest)
    while True:
        cloud = explore(target, at, count, streams.fork(at))
        if cloud is None and at >= min(finest, 3):
            raise SolverError(
                f"the likelihood is zero at every one of {4 * count} draws from the prior at level {at}"
                + '; run with on_failure="raise" to see why solves fail' * target.problem.solver.reject
            )
        # A level that was picked as close enough is not given up for the noise of a second look.
        agreement = _LEVELS_AGREE if at == first else _LEVELS_AGREE / 2
        better = at + 1 if cloud is None else _first_settled_level(target, cloud, finest, agreement, streams)
        if cloud is not None and (better is None or better == at):
            return cloud._replace(settled=better is not None and (at < finest or at == target.problem.max_level))
        assert better is not None
        at = better


def _finest_affordable(target: Target) -> int:
    last = target.problem.max_level
    last = _MOST_LEVELS_CLIMBED if last is None else min(last, _MOST_LEVELS_CLIMBED)
    dearest = _MOST_COST_RATIO * target.cost(0)
    return next((level for level in range(last) if target.cost(level + 1) > dearest), last)


def _first_settled_level(target: Target, cloud: Cloud, finest: int, agreement: float, streams: Streams) -> int | None:
    """None where levels draw no closer, since a finer one is then no better."""
    chosen = resample(normalise(cloud.log_weight)[0][None], streams.fork("settle"))
    chosen = chosen[:: max(1, len(chosen) // 64)]
    z, previous, gaps = cloud.z[:, chosen], cloud.log_likelihood[chosen], []
    for level in range(cloud.level, finest):
        following = target.weigh(z, level + 1).log_weight
        change = reweight(following, previous)
        if _share(change) >= agreement:
            return level
        gaps.append(float(np.std(change[change > -np.inf])) if change.max() > -np.inf else np.inf)
        if len(gaps) >= 4 and gaps[-1] > 0.5 * max(gaps[:-1]):
            return None
        if finest != target.problem.max_level and _out_of_reach(gaps, finest - level - 1):
            raise SolverError(
                f"the posterior is far narrower than the solver's error at θ = {list(target.theta.values())}: it "
                f"would still move from level to level at level {finest}, where a solve costs "
                f"{target.cost(finest) / target.cost(0):.0e} times level 0's. Check θ and the data's units, or start "
                "the hierarchy at a finer mesh"
            )
        previous = following
    return finest


def _out_of_reach(gaps: list[float], levels_left: int) -> bool:
    """Whether gaps that shrink at their present rate are still many standard deviations at the last level."""
    if len(gaps) < 4 or not np.isfinite(gaps[-4:]).all() or not min(gaps[-4:]):
        return False
    return bool(gaps[-1] * (gaps[-1] / gaps[-3]) ** (levels_left / 2) > 10)


def refine(target: Target, cloud: Cloud, count: int, streams: Streams) -> tuple[Mixture, float]:
    """Try the mixture on fresh points, and refit it if they know more. Also returns their effective share."""
    z, _, log_weight, log_prior_ratio = cloud.start.draw(streams.fork("draw"), count)
    log_weight = log_weight + log_prior_ratio + target.weigh(z, cloud.level).log_weight
    share, weights = _share(log_weight), normalise(log_weight)[0]
    if share * count < _share(cloud.log_weight) * len(cloud.log_weight):
        return cloud.start, share
    lifted = weights * favour_light_modes(cloud.start, z, weights)[1]
    refitted = fit_mixture(z, lifted / lifted.sum(), streams.fork("fit"))
    return favour_light_modes(refitted, z, weights)[0], share


def schedule(
    target: Target, start: Mixture, level: int, count: int, streams: Streams, tempered: bool
) -> tuple[Stage, ...]:
    """Temperatures from `start` to `level` if `tempered`, then a bridge to each finer level that differs much."""
    drawn = start.draw(streams.fork("draw"), count)
    z, start = drawn.z[:, resample(normalise(drawn.log_weight)[0][None], streams.fork("even"))], drawn.start
    stages: list[Stage] = []

    def log_ratio_at(z: Floats, at: int = level) -> Floats:
        return target.weigh(z, at).log_weight + start.log_prior_ratio(z)

    def advance(increment: Floats, log_ratio: Floats, at: int, temperature: float) -> tuple[Floats, Floats]:
        mine = streams.fork(len(stages))
        chosen = resample(normalise(increment)[0][None], mine.fork("resample"))
        moved, tempered_ratio, step, moves = _rejuvenate(
            z[:, chosen],
            temperature * log_ratio[chosen],
            lambda z: temperature * log_ratio_at(z, at),
            start,
            stages[-1].step if stages else 1.0,
            mine,
        )
        stages.append(Stage(at, temperature, step, min(moves, 6)))
        return moved, tempered_ratio / temperature

    log_ratio, temperature = log_ratio_at(z), 0.0
    if log_ratio.max() == -np.inf:
        return ()
    while tempered and len(stages) < _MOST_TEMPERATURES:
        rise = _temperature_rise(log_ratio, 1 - temperature)
        if rise == 1 - temperature:  # the last rise needs only weights
            break
        temperature += rise
        z, log_ratio = advance(rise * log_ratio, log_ratio, level, temperature)
    share = _share((1 - temperature) * log_ratio)
    for finer in range(level + 1, min(_finest_affordable(target), level + 3) + 1):
        following = log_ratio_at(z, finer)
        increment = following - temperature * log_ratio if stages else following
        if not 0 < _share(increment) < 0.5 * share:
            break
        z, log_ratio = advance(increment, following, finer, 1.0)
        temperature, share = 1.0, 1.0
    return tuple(stages)
