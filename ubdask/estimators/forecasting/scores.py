"""How well a forecast foretold data that the run has not seen."""

import numpy as np

from ubdask.arrays import Flags, Floats, Json
from ubdask.estimators.draws.marginals import TAILS
from ubdask.estimators.forecasting.distribution import Distribution

_SHARES = (np.arange(200)[:, None] + 0.5) / 200


def score(forecast: Distribution, data: Floats, counted: Flags) -> Json:
    """The share of the data within the 95% interval, and the mean continuous ranked probability score.

    That is twice the quantile loss, averaged over the quantiles (Gneiting and Raftery, 2007).
    """
    lower, upper = forecast.quantiles(TAILS[:, None])
    misses = data - forecast.quantiles(_SHARES)
    crps = 2 * (misses * (_SHARES - (misses < 0))).mean(axis=0)
    return {
        "observations": int(counted.sum()),
        "coverage": float(((lower <= data) & (data <= upper))[counted].mean()),
        "crps": float(crps[counted].mean()),
    }
