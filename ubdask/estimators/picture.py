"""Posterior draws, and the model's fit to the data, for plots and exports.

They come from one large island at one level: consistent as both grow, and not unbiased.
"""

import numpy as np

from ubdask.arrays import Json
from ubdask.estimators.interface import Plan
from ubdask.estimators.outputs import effective_share, normalise
from ubdask.estimators.smc.islands import resample
from ubdask.estimators.streams import Streams
from ubdask.problem.target import Target

_MOST_DRAWS, _MOST_NUMBERS = 2000, 400_000
_PREDICTIONS, _MOST_OBSERVATIONS_SHOWN = 64, 2000


def take_picture(target: Target, plan: Plan, seed: int, particles: int) -> Json | None:
    found = plan.posterior(target, seed, particles)
    if found is None or found[1].max() == -np.inf:
        return None
    z, log_weight, level = found
    weights = normalise(log_weight)[0]
    streams = Streams.from_seed(seed).fork("picture")
    shuffled = resample(weights[None], streams)[np.argsort(streams.fork("order").bits(1, len(weights)).ravel())]
    z = z[:, shuffled[: min(_MOST_DRAWS, _MOST_NUMBERS // len(z))]]
    data = target.problem.data
    shown = np.arange(0, len(data), -(-len(data) // _MOST_OBSERVATIONS_SHOWN))
    band = np.quantile(target.predict(z[:, :_PREDICTIONS], level)[:, shown], [0.025, 0.5, 0.975], axis=0)
    return {
        "theta": list(target.theta.values()),
        "level": level,
        "particles": len(weights),
        "effective_particles": float(effective_share(weights) * len(weights)),
        "draws": target.unknowns(z).T.tolist(),
        "observation": shown.tolist(),
        "data": data[shown].tolist(),
        "predicted_lower": band[0].tolist(),
        "predicted_median": band[1].tolist(),
        "predicted_upper": band[2].tolist(),
    }
