"""The share of a quantity's variance that measuring further outputs would remove.

It is that of the best linear use of the measurement (Goldstein and Wooff, Bayes Linear Statistics, 2007): exact for a
Gaussian posterior, and otherwise no more than the true expected share. An evident curve is added to it.
"""

from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.draws.baseline import Baseline
from ubdask.estimators.explaining.jackknife import Estimate, jackknife
from ubdask.estimators.explaining.sample import Sample, members_of, of_correlation

_MOST_TOGETHER = 5
# A curve is a step function with so many draws on each step. Some gap has one by mere chance this often.
_DRAWS_A_BIN, _BINS, _BY_CHANCE = 40, (3, 16), 1e-3


def assumed_noise(baseline: Baseline, is_observed: Flags) -> tuple[Floats, dict[str, Flags]]:
    """Each gap's sd, and the gaps that take it from each source."""
    given = np.broadcast_to(baseline.noise_sd, len(is_observed))
    is_known, of_group = is_observed & np.isfinite(given), np.full(len(given), np.nan)
    everywhere = np.ones(len(given), dtype=bool)
    for members in members_of(baseline.output_group, baseline.output_group_names, everywhere).values():
        if is_known[members].any():
            of_group[members] = np.median(given[members][is_known[members]])
    usual = np.median(given[is_known]) if is_known.any() else 0.0
    own, of_group = given[~is_observed], of_group[~is_observed]
    is_own, is_grouped = np.isfinite(own), np.isfinite(of_group)
    sources = {"own": is_own, "group": is_grouped & ~is_own, "all" if usual else "none": ~is_grouped & ~is_own}
    return np.where(is_own, own, np.where(is_grouped, of_group, usual)), sources


class Candidates:
    """The gaps, each in sds of a measurement of it, of which `noise` is the share that is noise."""

    def __init__(self, sample: Sample, noise_sd: Floats):
        self._sample, self._replicates = sample, sample.replicates
        total = sample.weights @ sample.gaps**2 + noise_sd**2
        self._values = sample.gaps / np.sqrt(np.where(total > 0, total, 1.0))
        self._noise = np.maximum(np.where(total > 0, noise_sd**2 / total, 1.0), 1e-12)
        self._variances = self._replicates.variances(self._values) + self._noise

    def alone(self, quantity: Floats) -> Estimate:
        replicates = self._replicates
        explained = replicates.covariances(quantity, self._values) ** 2 / self._variances
        found = jackknife(explained / replicates.variances(quantity)[:, None], not self._sample.is_matched)
        # Blocks of a lattice agree with each other better than with the truth.
        least = of_correlation(found.value, self._sample.accuracy.effective**-0.5)
        return Estimate(found.value, np.maximum(found.error, least))

    def missed_by_a_line(self, quantity: Floats) -> Floats:
        """The evident further share that a curve in each measurement would remove: Pearson's correlation ratio of what
        the line leaves.
        """
        weights, (measured, bins, count) = self._sample.weights, self._binned
        left = quantity[:, None] - measured * ((weights * quantity) @ measured / (weights @ measured**2))
        sums, masses = (np.bincount(bins.ravel(), each.ravel()) for each in (weights[:, None] * left, self._weights))
        gains = (sums**2 / np.maximum(masses, 1e-300)).reshape(-1, count).sum(axis=1)
        each = weights @ left**2 / self._sample.accuracy.effective
        return np.where(gains > each * chdtri(count, _BY_CHANCE / len(gains)), gains - each * (count - 1), 0.0)

    @property
    def _weights(self) -> Floats:
        return np.broadcast_to(self._sample.weights[:, None], self._values.shape)

    @cached_property
    def _binned(self) -> tuple[Floats, Integers, int]:
        """A simulated measurement for each draw, its bin among those of all the gaps, and how many bins a gap has."""
        weights, (rows, width) = self._sample.weights, self._values.shape
        measured = self._values + np.random.default_rng(0).standard_normal((rows, 1)) * np.sqrt(self._noise)
        count = int(np.clip(self._sample.accuracy.effective // _DRAWS_A_BIN, *_BINS))
        order, bins = np.argsort(measured, axis=0), np.empty((rows, width), dtype=np.int64)
        below = np.cumsum(weights[order], axis=0) - weights[order]
        np.put_along_axis(bins, order, np.clip(below * count, 0, count - 1).astype(np.int64), axis=0)
        bins[order[-1], np.arange(width)] = count - 1
        return measured - weights @ measured, bins + count * np.arange(width), count

    def together(self, quantity: Floats, allowed: Flags) -> tuple[Integers, Estimate]:
        """Each next one is the best given those before it, and each share is of all so far.

        The best of many is partly lucky, so the choice is made again without each block, and scored on that block.
        """
        replicates, chosen = self._replicates, self._greedy(quantity, allowed)
        fitted, losses = np.zeros(chosen.shape), np.zeros((len(chosen), 1 + chosen.shape[1]))
        for number, (own, weights) in enumerate(zip(chosen, replicates.weights, strict=True)):
            block = replicates.blocks[number - 1] if number else slice(0)
            values, noise = self._values[:, own] - weights @ self._values[:, own], self._noise[own]
            centred, held = quantity - weights @ quantity, self._sample.weights[block]
            covariance, cross = (values.T * weights) @ values + np.diag(noise), (weights * centred) @ values
            losses[number, 0] = held @ centred[block] ** 2
            for count in range(1, len(own) + 1):
                slopes = np.linalg.solve(covariance[:count, :count], cross[:count])
                fitted[number, count - 1] = slopes @ cross[:count] / (weights @ centred**2)
                misses = centred[block] - values[block, :count] @ slopes
                losses[number, count] = held @ (misses**2 + slopes**2 @ noise[:count])
        left = losses.sum(axis=0) - losses
        scored = jackknife(1 - left[:, 1:] / left[:, :1], corrects=False)
        return chosen[0], Estimate(fitted[0], scored.error) if self._sample.is_matched else scored

    def _greedy(self, quantity: Floats, allowed: Flags) -> Integers:
        """A row for each replicate, by a pivoted Cholesky factorisation of the measurements' covariance."""
        replicates, variances = self._replicates, self._variances.copy()
        cross, rows = replicates.covariances(quantity, self._values), np.arange(len(variances))
        is_open, factors, chosen = np.tile(allowed, (len(rows), 1)), list[Floats](), []
        for _ in range(min(_MOST_TOGETHER, int(allowed.sum()))):
            best = np.where(is_open, cross**2 / np.maximum(variances, self._noise), -1.0).argmax(axis=1)
            column = replicates.covariances(self._values[:, best].T, self._values)
            for factor in factors:
                column -= factor * factor[rows, best, None]
            sd = np.sqrt(np.maximum(variances[rows, best], self._noise[best]))[:, None]
            factors.append(column / sd)
            cross, variances = cross - factors[-1] * cross[rows, best, None] / sd, variances - factors[-1] ** 2
            is_open[rows, best] = False
            chosen.append(best)
        return np.array(chosen, dtype=np.int64).reshape(-1, len(rows)).T

    def that_are(self, quantities: Floats) -> Flags:
        """A row for each quantity: which gaps are that quantity itself, up to its units."""
        weights = self._sample.weights
        signal = weights @ self._values**2
        return ((quantities.T * weights) @ self._values) ** 2 > (1 - 1e-9) * np.outer(weights @ quantities**2, signal)
