"""The scale on which a quantity's error is judged, and how small that error must be for a run to vouch for it.

A quantity's *resolution* is its mean absolute deviation, which is 0.8 sd for a normal. An *event* is a quantity that
has one usual value in most of the posterior, as the indicator of a chance has. Its resolution is twice its mean's
distance from that value, so a small chance is judged by its relative error.
"""

import numpy as np

from ubdask.arrays import Floats

# Of the resolution. That is a sixth of a normal's sd, and two fifths of a small chance, which takes six hits.
VOUCHED_ERROR = 0.2
# Of the posterior. Each side of an even chance has less than half by luck.
_USUAL_SHARE = 0.4


def usual_values(values: Floats, weights: Floats | None = None) -> Floats:
    """For each row of draws; NaN if it is no event."""
    usual = np.full(len(values), np.nan)
    for row, draws in enumerate(values):
        distinct, which, counts = np.unique(draws, return_inverse=True, return_counts=True)
        shares = counts / len(draws) if weights is None else np.bincount(which, weights)
        if shares.max() >= _USUAL_SHARE and counts[shares.argmax()] > 1:
            usual[row] = distinct[shares.argmax()]
    return usual


def distances_from_median(draws: Floats) -> Floats:
    return np.abs(draws - np.median(draws, axis=1, keepdims=True))


def resolutions(mean: Floats, usual: Floats, deviations: Floats) -> Floats:
    """An event's is known even if the draws that gave the mean absolute `deviations` never met it."""
    return np.where(np.isnan(usual), deviations, np.maximum(2 * np.abs(mean - usual), 0.0))
