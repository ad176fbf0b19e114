"""Noise of an instrument that reads only between two limits."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.noise.base import ContinuousNoise, Noise, entries
from ubdask.problem.noise.gaussian import GaussianNoise
from ubdask.problem.observations import Observations
from ubdask.problem.parameters import Theta


class CensoredNoise(Noise):
    """A value at or below `lower` says only that it is there, and likewise one at or above `upper`.

    Parameters
    ----------
    noise : Noise, optional
        `GaussianNoise` (the default), `LogNormalNoise`, `ProportionalNoise`, `StudentNoise`, or one of those in
        a `BoxCoxNoise`.
    lower, upper : float, list or dict, optional
        The limits of detection: one, one for each observation, or one for each label of the data.
    """

    def __init__(self, noise: Noise | None = None, *, lower: Any = None, upper: Any = None):
        noise = GaussianNoise() if noise is None else noise
        if not isinstance(noise, ContinuousNoise):
            raise InputError(
                "only continuous noise, such as GaussianNoise() or StudentNoise(), can be censored; "
                "the limits go by name, as in CensoredNoise(lower=0.1)"
            )
        if lower is None and upper is None:
            raise InputError("censored noise needs a limit: lower=, upper= or both")
        self.inner, self.reads = noise, noise.reads
        self._lower: Any = -np.inf if lower is None else lower
        self._upper: Any = np.inf if upper is None else upper
        for limit in entries(self._lower) + entries(self._upper):
            if not isinstance(limit, int | float | np.number) or np.isnan(limit):
                raise InputError(f"a detection limit must be a number, not {limit!r:.80}")

    def of_data(self, observations: Observations) -> Self:
        noise = copy.copy(self)
        noise._lower = observations.each(self._lower, "the lower limit").astype(float)
        noise._upper = observations.each(self._upper, "the upper limit").astype(float)
        if (noise._lower >= noise._upper).any():
            raise InputError("the lower detection limit must be below the upper one")
        noise.inner = self.inner.of_data(replace(observations, values=noise._read(observations.values)[0]))
        if noise.inner.is_correlated:
            raise InputError("noise that is correlated, or has a covariance matrix, cannot be censored")
        return noise

    def _read(self, data: Floats) -> tuple[Floats, Floats]:
        """The data held within the limits, and for each 1 at the lower limit, −1 at the upper, or else 0."""
        return np.clip(data, self._lower, self._upper), 1.0 * (data <= self._lower) - (data >= self._upper)

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        return self.pointwise(statistic, data, theta).sum(axis=1)

    def pointwise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        held, side = self._read(data)
        terms, cut = self.inner.log_densities(predicted, held, theta), side != 0
        terms[:, cut] = log_ndtr(side[cut] * self.inner.standardise(predicted, held, theta)[:, cut])
        return terms

    def scores(self, predicted: Floats, data: Floats, theta: Theta, uniforms: Floats) -> Floats:
        held, side = self._read(data)
        scores, cut = self.inner.standardise(predicted, held, theta), side != 0
        scores[:, cut] = side[cut] * ndtri_exp(log_ndtr(side[cut] * scores[:, cut]) + np.log(uniforms[:, cut]))
        return scores

    def scatter(self, predicted: Floats, normals: Floats, theta: Theta) -> Floats:
        return np.clip(np.asarray(self.inner.scatter(predicted, normals, theta)), self._lower, self._upper)

    def sds(self, theta: Theta) -> dict[str, float]:
        return self.inner.sds(theta)
