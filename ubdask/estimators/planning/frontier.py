"""The part of the posterior at which the surrogate can only guess.

A thin ridge can run far beyond the solves, and the surrogate then ends it early or leaves it. The mass out there is too
light for a run's picks to meet, yet so far out that it moves a mean. The learner's own error shows where its
knowledge ends, and the mass at that frontier stands for what may lie beyond.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import inputs_at
from ubdask.estimators.joint.problem import at_typical_theta
from ubdask.estimators.outputs import Layout, Sums, normalise, summarise
from ubdask.estimators.planning.picks import MOST_NUMBERS
from ubdask.estimators.proposals.overdispersed import overdispersed
from ubdask.estimators.sampling.allowances import SurrogateGuesses
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.estimators.smc.lattice import resample
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.interface import Trained
from ubdask.problem.density.target import Target

# Enough to resolve the lightest band that a run's picks would not meet.
_DRAWS = 8192
# A point's mass is in doubt by the square of its error in the log-likelihood, up to this many times itself.
_MOST_DOUBT = 3.0
# The worst emulated shares of the posterior, each a band of its own. A run soon knows what is heavier.
_BANDS = 4.0 ** np.arange(-9, -1)
# Picks favour the tails, and meet such mass about this many times as often as draws of the posterior would.
_FAVOUR = 3.0
# With this much of the mass in doubt, as much again may lie where the surrogate has none.
_ALARMING_DOUBT = 0.1


class Frontier(NamedTuple):
    """`tails` has a row for each band, with the hits of one pick. The columns of `z` lie where the doubt does."""

    tails: SurrogateGuesses
    z: Floats

    def effect(self, layout: Layout, scales: Floats, picks: float) -> float:
        """The largest on the log evidence, or on a mean in its sds, that so many picks would leave."""
        columns = np.r_[layout.log_evidence, layout.mean]
        return float((self.tails.left_after(picks)[columns] / (scales[columns] + 1e-300)).max())

    def is_alarming(self, layout: Layout) -> bool:
        return bool(self.tails.shifts[:, layout.log_evidence].sum() > _ALARMING_DOUBT)


def find_frontier(model: Target, trained: Trained, free: UnbiasedPlan, streams: Streams) -> Frontier:
    """`free` is the plan for the emulated `model`."""
    proposal, layout = free.recipe.proposal, Layout.of(model.problem)
    if len(proposal.shapes) and not free.recipe.stages:
        free = replace(free, recipe=replace(free.recipe, proposal=overdispersed(proposal, evenness=0.5, tails=1.1)))
    count = min(_DRAWS, MOST_NUMBERS // len(model.problem.data))
    z, log_weight, _ = free.posterior(model, streams.bits(1, 1).item(), count)
    weights = normalise(log_weight)[0]
    z, weights = z[:, weights > 0], weights[weights > 0]
    typical = at_typical_theta(model, z[:, resample(weights[None], streams.fork("typical"), len(weights))])
    errors = trained.errors_at(typical, inputs_at(model, z), trained.surrogate.first)
    worst_first = np.argsort(-errors)
    z, weights, errors = z[:, worst_first], weights[worst_first], errors[worst_first]

    found, nothing = model.evaluate(z, 0), np.zeros(len(weights))
    sums = Sums(layout, summarise(found, weights[None], nothing[:1])[0])
    levers = np.abs(sums.of(summarise(found, np.ones((len(weights), 1)), nothing)))
    doubts = weights * np.minimum(errors**2, _MOST_DOUBT)
    in_band = np.searchsorted(_BANDS, np.cumsum(weights)) == np.arange(len(_BANDS))[:, None]
    tails = SurrogateGuesses((in_band * doubts) @ levers, _FAVOUR * _BANDS[:, None] / 2)
    pulls = doubts * (levers[:, layout.mean] / (free.scales[layout.mean] + 1e-300)).max(axis=1, initial=1.0)
    return Frontier(tails, z[:, resample(pulls[None] + 1e-300, streams.fork("pulls"), len(weights))])
