"""What each observation, and each group of them, has done for each quantity, given all the others."""

import numpy as np

from ubdask.arrays import Integers
from ubdask.estimators.explaining.cavity import Cavities
from ubdask.estimators.explaining.jackknife import Estimate, jackknife
from ubdask.estimators.explaining.sample import Sample, of_correlation

# From a leverage of a quarter the weights have no fourth moment, and so their jackknife says little (Peruggia, 1997).
_MOST_LEVERAGE, _LEAST_EVEN = 0.25, 0.3
# In standard errors.
_EVIDENT = 3.0
# The error in a correlation for each unit by which a parabola misses a log-likelihood, as found for Student's noise.
_OF_MISS, _MOST_OF_MISS = 2.0, 0.2


def influence(sample: Sample, cavities: Cavities | None, groups: list[Integers], parabola_miss: float) -> Estimate:
    """Laid out as `Cavities.without` gives it. Reweighting assumes no shape, so it has the last word if it works."""
    reweighted = _reweighted(sample, groups)
    found = reweighted
    if cavities:
        fitted = cavities.without(groups)
        differs = np.abs(fitted.value - reweighted.value) > _EVIDENT * np.hypot(fitted.error, reweighted.error)
        is_better = differs | (reweighted.error < fitted.error)
        found = Estimate(*(np.where(is_better, *pair) for pair in zip(reweighted, fitted, strict=True)))
    of_noise = min(_OF_MISS * parabola_miss, _MOST_OF_MISS)
    share, doubt = np.clip(found.value[0], 0.0, 1.0 - 1e-12), np.hypot(sample.accuracy.correlations, of_noise)
    of_shift = doubt * np.hypot(found.value[1], np.sqrt(share / (1 - share)))
    return found.allowing(np.array([of_correlation(share, doubt), of_shift]))


def _reweighted(sample: Sample, groups: list[Integers]) -> Estimate:
    """By importance sampling (Gelfand, Dey and Chang, 1992). NaN where the weights are too uneven."""
    logs, weights = sample.data * (sample.data / 2 - sample.pulls), sample.replicates.weights
    logs = np.column_stack([logs, *(logs[:, members].sum(axis=1) for members in groups)])
    leverages = np.append(sample.leverages, [sample.leverages[members].sum() for members in groups])
    ratios = np.exp(logs - logs.max(axis=0))
    totals = weights @ ratios
    works = (leverages < _MOST_LEVERAGE) & (totals[0] ** 2 > _LEAST_EVEN * (weights[0] @ ratios**2))
    ratios, totals = ratios[:, works], totals[:, works]
    found = np.full((2, 2, len(works), sample.quantities.shape[1]), np.nan)
    for at, quantity in enumerate(sample.quantities.T):
        mean, square = ((weights * quantity**order) @ ratios / totals for order in (1, 2))
        share = 1 - sample.replicates.variances(quantity)[:, None] / (square - mean**2)
        found[..., at][:, :, works] = jackknife(np.stack([share, mean - (weights @ quantity)[:, None]], axis=1))
    return Estimate(*found)
