"""Any continuous noise, on a log or Box-Cox scale."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.noise.base import ContinuousNoise, Noise, names_among, value_of
from ubdask.problem.noise.correlation import Correlation
from ubdask.problem.noise.gaussian import GaussianNoise
from ubdask.problem.observations import Observations
from ubdask.problem.parameters import Bounds, Theta


class BoxCoxNoise(ContinuousNoise):
    """Noise that acts on `((y + offset) ** power − 1) / power`, or for a power of 0 on `ln(y + offset)`.

    Data and predictions are both transformed. The likelihood has the Jacobian, so it is a density of the data as they
    were given, and evidences can be compared across scales. What the noise would put below the scale's lower end is
    the chance of exactly `−offset`.

    Parameters
    ----------
    noise : Noise, optional
        `GaussianNoise` (the default), `StudentNoise`, `CorrelatedNoise` or another continuous noise. Its sizes are on
        the new scale.
    power, offset : str or float, optional
        Each is the name of a component of θ, or a known number that is not negative. Both are 0 by default.
    """

    def __init__(self, noise: Noise | None = None, *, power: str | float = 0.0, offset: str | float = 0.0):
        noise = GaussianNoise() if noise is None else noise
        if not isinstance(noise, ContinuousNoise):
            raise InputError(
                "only continuous noise can have a Box-Cox scale, as in BoxCoxNoise(StudentNoise(), power=0.5); "
                "censoring goes outside, as in CensoredNoise(BoxCoxNoise(), lower=0.1)"
            )
        self.inner: ContinuousNoise = noise
        self.power, self.offset = power, offset
        self._fitted = names_among(power, offset, or_zero=True)
        self.reads, self.is_smooth = tuple(dict.fromkeys(noise.reads + self._fitted)), noise.is_smooth

    @property
    def is_correlated(self) -> bool:
        return self.inner.is_correlated

    def bounds(self) -> dict[str, Bounds]:
        return super().bounds() | self.inner.bounds()

    def of_data(self, observations: Observations) -> Self:
        data = observations.values
        is_fitted = isinstance(self.offset, str)
        for at in np.flatnonzero(data < 0 if isinstance(self.offset, str) else data + self.offset <= 0)[:1]:
            need = (
                "with a fitted offset, the data cannot be negative" if is_fitted else "data + offset must be positive"
            )
            raise InputError(
                f"on a log or Box-Cox scale {need}; {observations.describe(at)} is {data[at]:g}. Give an offset above "
                f"{abs(data.min()):g}, or use CensoredNoise if it is below a detection limit"
            )
        noise = copy.copy(self)
        noise.inner = self.inner.of_data(
            observations if self._fitted else replace(observations, values=self._scaled(data, {}))
        )
        return noise

    def _logs(self, values: Floats, theta: Theta) -> Floats:
        # A prediction below the scale gives NaN, and is then treated as a failed solve.
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.log(values + value_of(self.offset, theta))

    def _scaled(self, values: Floats, theta: Theta) -> Floats:
        logs, power = self._logs(values, theta), value_of(self.power, theta)
        return np.expm1(power * logs) / power if np.any(power) else logs

    def _both(self, predicted: Floats, data: Floats, theta: Theta) -> tuple[Floats, Floats]:
        return self._scaled(predicted, theta), self._scaled(data, theta)

    def _log_slopes(self, values: Floats, theta: Theta) -> Floats:
        return (value_of(self.power, theta) - 1) * self._logs(values, theta)

    def statistic(self, predicted: Floats, data: Floats) -> Floats:
        return predicted if self._fitted else self.inner.statistic(*self._both(predicted, data, {}))

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        scaled = self._scaled(data, theta)
        if self._fitted:
            statistic = self.inner.statistic(self._scaled(statistic, theta), scaled)
        return self.inner.log_likelihood(statistic, scaled, theta) + self._log_slopes(data, theta).sum(axis=-1)

    def derivatives(self, statistic: Floats, data: Floats, theta: Theta) -> list[Floats] | None:
        return None if self._fitted else self.inner.derivatives(statistic, self._scaled(data, theta), theta)

    def slope(self, predicted: Floats, data: Floats, theta: Theta) -> Floats | None:
        slope = self.inner.slope(*self._both(predicted, data, theta), theta)
        return None if slope is None else slope * np.exp(self._log_slopes(predicted, theta))

    def log_densities(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        return self.inner.log_densities(*self._both(predicted, data, theta), theta) + self._log_slopes(data, theta)

    def standardise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        return self.inner.standardise(*self._both(predicted, data, theta), theta)

    def scores(self, predicted: Floats, data: Floats, theta: Theta, uniforms: Floats) -> Floats | None:
        return self.inner.scores(*self._both(predicted, data, theta), theta, uniforms)

    def scatter(self, predicted: Floats, normals: Floats, theta: Theta) -> Floats:
        """A forecast that is below the scale gets no noise, so that it shows as it is."""
        power, offset = value_of(self.power, theta), value_of(self.offset, theta)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            moved = np.asarray(self.inner.scatter(self._scaled(predicted, theta), normals, theta))
            logs = np.log1p(np.maximum(power * moved, -1)) / power if np.any(power) else moved
            return np.where(predicted + offset < 0, predicted, np.exp(logs) - offset)

    def correlation(self, theta: Theta) -> Correlation | None:
        return self.inner.correlation(theta)

    def sds(self, theta: Theta) -> dict[str, float]:
        scale = "Box-Cox" if self.power else "log"
        return {f"{label} on the {scale} scale": sd for label, sd in self.inner.sds(theta).items()}
