"""How fast a likelihood may be switched on, and the temperatures and moves that take islands to the posterior.

These particles adapt to themselves, which biases them. They only shape a plan, and enter no estimate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import SolverError
from ubdask.estimators.outputs import effective_share, normalise
from ubdask.estimators.smc.islands import Meter, Stage, move_in_stage, resample
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# Every island passes through them all, so with more a run would not end.
_MOST_TEMPERATURES = 400
# Rises are found to this share, which wastes few stages, unless the weights span hundreds of decades.
_RISE_ACCURACY, _MOST_TRIED = 0.03, 2048
# They bound a temperature's solves where steps are tiny. Particles that have not mixed by then are reported.
_MOST_MOVES, _MOST_LEAPFROGS = 12, 32
# For pCN moves and for Hamiltonian ones: the acceptance rate aimed at, and how fast a step's log follows its miss.
_PCN_RATE, _PCN_GAIN = 0.3, 3
_GUIDED_RATE, _GUIDED_GAIN, _FIRST_GUIDED_STEP, _LONGEST_GUIDED_STEP = 0.7, 1.2, 0.3, 0.8
# Leapfrog steps add up to about a quarter turn, which takes a normal to an independent draw.
_FIRST_LEAPFROGS, _QUARTER_TURN = 4, 1.6
# In variances travelled, where the moves aim at 1. With less, particles are still near copies of their parents.
_MIXED = 0.4


class Population(NamedTuple):
    """Equally weighted draws of the posterior, log(posterior / proposal) at each, and the way there.

    It `mixes` if the last moves took the particles well away from their parents.
    """

    z: Floats
    log_ratio: Floats
    log_evidence: float
    stages: tuple[Stage, ...]
    mixes: bool


def share_of(log_weight: Floats) -> float:
    """The effective share of these weights; 0 if all are zero."""
    weights, log_mean = normalise(log_weight)
    return float(effective_share(weights)) if log_mean > -np.inf else 0.0


def temperatures_for(tried: Floats, log_weights: Floats, kept_share: float) -> tuple[float, float]:
    """Of the rising temperatures `tried`, that which suits some draws best, and the highest that keeps this share of
    them effective. `log_weights` has a row for each.
    """
    shares = effective_share(normalise(log_weights)[0])
    suited, enough = np.argmax(shares >= 0.99 * shares.max()), shares >= min(kept_share, shares.max())
    return float(tried[suited]), float(tried[enough][-1])


def _temperature_rise(log_ratio: Floats, room: float, kept_share: float) -> float:
    alive = log_ratio[log_ratio > -np.inf]
    safe = min(room, (1 - kept_share) / (np.ptp(alive) + 1e-300))
    tried = np.geomspace(room, safe, min(int(np.log(room / safe) / _RISE_ACCURACY) + 1, _MOST_TRIED))[::-1]
    return temperatures_for(tried, tried[:, None] * alive, kept_share)[1]


def rejuvenate(
    target: Target, proposal: Mixture, stage: Stage, z: Floats, log_ratio: Floats, streams: Streams
) -> tuple[Floats, Floats, Stage, float]:
    """Move until the particles have about forgotten their parents.

    Also returns the stage with its moves tuned, and about how many variances they travelled.
    """
    travelled, moves = 0.0, 0
    while travelled < 1 and moves < _MOST_MOVES:
        move_once = move_in_stage(Meter(target, 1), stage, proposal, (stage.level,))[1]
        z, log_ratio, accepted = move_once(z, log_ratio, streams.fork(moves))
        travelled += accepted * (0.7 * stage.leapfrogs * stage.step if stage.leapfrogs else stage.step) ** 2
        gain = _GUIDED_GAIN * (accepted - _GUIDED_RATE) if stage.leapfrogs else _PCN_GAIN * (accepted - _PCN_RATE)
        step = float(np.clip(stage.step * np.exp(gain), 1e-8, _LONGEST_GUIDED_STEP if stage.leapfrogs else 1.0))
        moves += 1
        leapfrogs = stage.leapfrogs and int(min(np.ceil(_QUARTER_TURN / step), _MOST_LEAPFROGS))
        stage = replace(stage, step=step, leapfrogs=leapfrogs)
    return z, log_ratio, replace(stage, moves=moves), travelled


def anneal(
    target: Target, proposal: Mixture, level: int, count: int, streams: Streams, guided: bool = False, kept: float = 0.5
) -> Population | None:
    """Each temperature keeps the share `kept` of the particles effective. None if no draw has any weight."""
    z, proposal, log_weight, log_prior_ratio = proposal.draw(streams.fork("draw"), count)
    log_ratio = target.weigh(z, level).log_weight + log_prior_ratio
    if (log_ratio + log_weight).max() == -np.inf:
        return None
    stage = Stage(level, 0.0, _FIRST_GUIDED_STEP, 0, _FIRST_LEAPFROGS) if guided else Stage(level, 0.0, 1.0, 0, 0)
    log_evidence = 0.0
    stages: list[Stage] = []
    while stage.temperature < 1:
        if len(stages) == _MOST_TEMPERATURES:
            raise SolverError(
                f"the pilot did not reach the posterior at level {level} in {_MOST_TEMPERATURES} temperatures: "
                "the likelihood is far too sharp for this prior, or the solver's output is random"
            )
        room, mine = 1 - stage.temperature, streams.fork(len(stages))
        rise = _temperature_rise(log_ratio, room, kept)
        temperature = 1.0 if rise == room else stage.temperature + rise
        weights, log_mean = normalise(log_weight + rise * log_ratio)
        chosen = resample(weights[None], mine.fork("resample"))
        stage = replace(stage, temperature=temperature)
        z, tempered, stage, travelled = rejuvenate(
            target, proposal, stage, z[:, chosen], temperature * log_ratio[chosen], mine
        )
        log_ratio, log_weight, log_evidence = tempered / temperature, np.zeros(count), log_evidence + float(log_mean)
        stages.append(stage)
    return Population(z, log_ratio, log_evidence, tuple(stages), travelled > _MIXED)
