"""The small pilot that `paper` and `mlsmc` share: it settles how Algorithm 1 starts and moves."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import SolverError
from ubdask.estimators.interface import Goal
from ubdask.estimators.outputs import Layout, normalise
from ubdask.estimators.paper.algorithm_1 import Ladder, Runs
from ubdask.estimators.pilot_moments import pilot_moments
from ubdask.estimators.smc.islands import resample
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.tempering import anneal
from ubdask.estimators.solves import CountedSolves
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# Rejection from the prior is given up below this acceptance rate, which is four of the draws that measure it.
_PRIOR_DRAWS = 1024
_LEAST_ACCEPTANCE = 1 / 256
# They only choose temperatures and steps, for which effective shares to a few percent will do.
_TEMPERED_PARTICLES = 256

TEMPERED = (
    "the particles do not start from exact draws of the level-0 posterior, as the paper's do, but are tempered "
    "from the prior. With few particles that bias can be far larger than the error bar"
)
FAILING = (
    "particles climb from one level's posterior to the next, so a region where a coarse solve is rejected and a "
    "finer one succeeds may be missed, which biases this result"
)
RANDOM = "the solver is random: its noise biases this result, and the seed does not repeat it"


@dataclass(frozen=True)
class Interval:
    """The values of an option that is a real number."""

    lowest: float
    highest: float

    def __contains__(self, value: Any) -> bool:
        return isinstance(value, int | float) and not isinstance(value, bool) and self.lowest <= value <= self.highest


OPTIONS = {"start": ("auto", "tempered"), "moves": range(101), "step": Interval(1e-6, 1)}


class Groundwork(NamedTuple):
    """`target` counts its solves on `counter`. `fields` are those that the two methods' plans have in common."""

    target: Target
    counter: CountedSolves
    ladder: Ladder
    warnings: list[str]
    fields: dict[str, Any]


def _find_peak(target: Target, z: Floats, log_likelihood: float, streams: Streams) -> tuple[Floats, float]:
    """A shrinking random search from the column `z`, which needs no derivative and survives failed solves."""
    for attempt in range(10):
        near = z + 0.6**attempt * streams.fork(attempt).normal(len(z), 16)[:, 0]
        found = target.weigh(near, 0).log_weight
        if found.max() > log_likelihood:
            z, log_likelihood = near[:, [found.argmax()]], float(found.max())
    return z, log_likelihood


def _try_rejection(target: Target, z: Floats, log_likelihood: Floats, streams: Streams) -> tuple[Floats, float] | None:
    """The peak's prediction and the chance of acceptance, unless that is too small."""
    if np.exp(log_likelihood - log_likelihood.max()).mean() < _LEAST_ACCEPTANCE:
        return None
    peak, ceiling = _find_peak(target, z[:, [log_likelihood.argmax()]], float(log_likelihood.max()), streams)
    acceptance = float(np.exp(log_likelihood - ceiling).mean())
    return (target.predict(peak, 0)[0], acceptance) if acceptance >= _LEAST_ACCEPTANCE else None


def lay_groundwork(target: Target, streams: Streams, goal: Goal) -> Groundwork:
    theta, counter = np.array(list(target.theta.values())), CountedSolves(target)
    target = Target(target.problem, theta, solve=counter)
    prior, options = Mixture.prior(target.problem.unknowns), goal.options
    z = streams.fork("prior").normal(prior.size, _PRIOR_DRAWS)[:, 0]
    log_weight = log_likelihood = target.weigh(z, 0).log_weight
    if log_likelihood.max() == -np.inf:
        raise SolverError(
            f"the likelihood is zero at every one of {_PRIOR_DRAWS} draws from the prior at level 0, where this "
            "method starts; the default method can start at a finer level"
        )
    moves, tempered = options.get("moves", 3), options.get("start") == "tempered"
    exact = None if tempered else _try_rejection(target, z, log_likelihood, streams.fork("peak"))
    if exact:
        weights = normalise(log_weight)[0]
        narrowest = np.sqrt(((z - z @ weights[:, None]) ** 2 @ weights).min())
        ladder = Ladder(*exact, (), options.get("step", float(np.clip(1.5 * narrowest, 0.02, 1.0))), moves)
    else:
        annealed = anneal(target, prior, 0, _TEMPERED_PARTICLES, streams.fork("schedule"))
        stages = annealed.stages[:-1] if annealed else ()  # the last rise needs only weights
        ladder = Ladder(None, 1.0, stages, options.get("step", stages[-1].step if stages else 1.0), moves)
        population = ladder.start(Runs.of(target, streams.fork("tempered")), _TEMPERED_PARTICLES)
        z, log_weight, log_likelihood = (array[..., 0, :] for array in population)

    weights, log_evidence = normalise(log_weight)
    seen = pilot_moments(target, z[:, resample(weights[None], streams.fork("glimpse"), 128)], 0, float(log_evidence))
    fields = {
        "theta": theta,
        "base_level": 0,
        "score_covariance": seen.score_covariance,
        "derivative_error": seen.derivative_error,
        "quantity_scales": np.nan_to_num(seen.scales[Layout.of(target.problem).quantities], posinf=0.0),
        "ladder": ladder,
    }
    troubles = {TEMPERED: not exact, FAILING: target.problem.solver.on_failure == "reject", RANDOM: not seen.repeats}
    return Groundwork(target, counter, ladder, [warning for warning, holds in troubles.items() if holds], fields)


def describe_start(ladder: Ladder) -> str:
    if ladder.peak is None:
        return f"start tempered from the prior in {len(ladder.stages) + 1} steps"
    return f"exact start by rejection, which accepts about {ladder.acceptance:.1%}"
