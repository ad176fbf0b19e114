"""Any noise, for data whose gaps are predicted."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ubdask.arrays import Flags, Floats
from ubdask.errors import InputError
from ubdask.problem.noise.base import ContinuousNoise, Noise
from ubdask.problem.observations import Observations
from ubdask.problem.parameters import Bounds, Theta


class NoiseWithGaps(Noise):
    """The likelihood is that of the observed outputs alone, exactly as if the gaps were skipped.

    A new measurement at a gap scatters as the noise says, if that has a size at every gap. Otherwise it has no noise.
    """

    def __init__(self, noise: Noise, outputs: Observations):
        self._noise = noise.of_data(outputs.observed)
        self.reads, self.is_smooth = self._noise.reads, self._noise.is_smooth
        self._is_observed, self._at = outputs.is_observed, np.flatnonzero(outputs.is_observed)
        self._everywhere: Noise | None
        try:  # 1 is a value that any noise can have made
            self._everywhere = noise.of_data(replace(outputs, values=np.where(self._is_observed, outputs.values, 1.0)))
        except InputError:
            self._everywhere = None

    @property
    def underlying(self) -> Noise:
        return self._noise

    @property
    def is_correlated(self) -> bool:
        return self._noise.is_correlated

    def _among(self, others: Floats | float, observed: Floats | None) -> Floats | None:
        """`others` at the gaps."""
        if observed is None:
            return None
        whole = np.empty((*observed.shape[:-1], len(self._is_observed)))
        whole[...], whole[..., self._at] = others, observed
        return whole

    def bounds(self) -> dict[str, Bounds]:
        return self._noise.bounds()

    def counted(self, size: int) -> Flags:
        return self._is_observed

    def statistic(self, predicted: Floats, data: Floats) -> Floats:
        return self._noise.statistic(predicted[:, self._at], data[self._at])

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        return self._noise.log_likelihood(statistic, data[self._at], theta)

    def derivatives(self, statistic: Floats, data: Floats, theta: Theta) -> list[Floats] | None:
        return self._noise.derivatives(statistic, data[self._at], theta)

    def slope(self, predicted: Floats, data: Floats, theta: Theta) -> Floats | None:
        return self._among(0.0, self._noise.slope(predicted[:, self._at], data[self._at], theta))

    def pointwise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats | None:
        return self._among(0.0, self._noise.pointwise(predicted[:, self._at], data[self._at], theta))

    def gain(self, theta: Theta) -> float:
        return self._noise.gain(theta)

    def scores(self, predicted: Floats, data: Floats, theta: Theta, uniforms: Floats) -> Floats | None:
        """A gap is like a value censored to the whole line."""
        at = self._at
        return self._among(ndtri(uniforms), self._noise.scores(predicted[:, at], data[at], theta, uniforms[:, at]))

    def squares(self, predicted: Floats, data: Floats, theta: Theta) -> Floats | None:
        return self._noise.squares(predicted[:, self._at], data[self._at], theta)

    def scatter(self, predicted: Floats, normals: Floats, theta: Theta) -> Floats | None:
        if self._everywhere:
            return self._everywhere.scatter(predicted, normals, theta)
        predicted, normals = np.broadcast_arrays(predicted, normals)
        scattered = self._noise.scatter(predicted[:, self._at], normals[:, self._at], theta)
        return self._among(self.gain(theta) * predicted, scattered)

    def correlate(self, normals: Floats, theta: Theta) -> Floats:
        if self._everywhere:
            return self._everywhere.correlate(normals, theta)
        return np.asarray(self._among(normals, self._noise.correlate(normals[:, self._at], theta)))

    def condition(self, predicted: Floats, data: Floats, normals: Floats, theta: Theta) -> Floats:
        """By Matheron's rule: add the kriged difference between the real residuals and the drawn ones."""
        seen = self._noise.correlation(theta)
        whole = self._everywhere.correlation(theta) if self._everywhere else None
        if seen is None or whole is None or not isinstance(self._noise, ContinuousNoise):
            return normals
        missed = self._noise.standardise(predicted[:, self._at], data[self._at], theta) - normals[:, self._at]
        kriged = whole.times(np.asarray(self._among(0.0, seen.solve(missed))))
        return np.where(self._is_observed, normals, normals + kriged)

    def sds(self, theta: Theta) -> dict[str, float]:
        return self._noise.sds(theta)
