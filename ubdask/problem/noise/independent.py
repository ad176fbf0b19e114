"""Noise that is independent between observations, and not Gaussian of a fixed size."""

import copy
from typing import Any, Self

import numpy as np
from scipy.special import betaln, gammaln, ndtr, ndtri, ndtri_exp, pdtr, pdtrc, stdtr, stdtrit, xlogy

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.noise.base import LOG_ROOT_TWO_PI, IndependentNoise, Noise, Size, names_among, value_of
from ubdask.problem.observations import Observations
from ubdask.problem.parameters import Theta

_SMALLEST_TAIL = 1e-300


class StudentNoise(IndependentNoise):
    """Independent Student-t noise of scale `precision ** -0.5`.

    Parameters
    ----------
    degrees, precision : str or float, optional
        Each is the name of a component of θ, or a known number. Fewer degrees of freedom allow for more outliers.
    """

    def __init__(self, degrees: str | float = 4.0, precision: str | float = "precision"):
        self.degrees, self.precision = degrees, precision
        self.reads = names_among(precision, degrees)

    def _at(self, theta: Theta) -> tuple[float, float, float]:
        """The degrees, the precision and the log of the density's peak."""
        degrees, precision = value_of(self.degrees, theta), value_of(self.precision, theta)
        return degrees, precision, 0.5 * np.log(precision / degrees) - betaln(degrees / 2, 0.5)

    def statistic(self, predicted: Floats, data: Floats) -> Floats:
        return (predicted - data) ** 2

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        degrees, precision, peak = self._at(theta)
        return len(data) * peak - (degrees + 1) / 2 * np.log1p(statistic * (precision / degrees)).sum(axis=1)

    def log_densities(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        degrees, precision, peak = self._at(theta)
        return peak - (degrees + 1) / 2 * np.log1p((predicted - data) ** 2 * (precision / degrees))

    def slope(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        degrees, precision, _ = self._at(theta)
        return (degrees + 1) * (data - predicted) / (degrees / precision + (data - predicted) ** 2)

    def standardise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        degrees, precision, _ = self._at(theta)
        size = np.abs(data - predicted) * precision**0.5
        tail = stdtr(degrees, -size)
        normals = ndtri(tail)
        if (is_far := tail < _SMALLEST_TAIL).any():  # there the tail is the density times Mills' ratio
            with np.errstate(all="ignore"):
                ratio = (1 / size + size / degrees) / precision**0.5
                normals[is_far] = ndtri_exp((self.log_densities(predicted, data, theta) + np.log(ratio))[is_far])
        return np.copysign(normals, data - predicted)

    def scatter(self, predicted: Floats, normals: Floats, theta: Theta) -> Floats:
        degrees, precision, _ = self._at(theta)
        return predicted + np.copysign(stdtrit(degrees, ndtr(-np.abs(normals))), normals) * precision**-0.5

    def sds(self, theta: Theta) -> dict[str, float]:
        degrees, precision, _ = self._at(theta)
        if degrees <= 2:
            return {"noise scale (its sd is infinite)": precision**-0.5}
        return {"noise sd": (degrees / (degrees - 2) / precision) ** 0.5}


class LogNormalNoise(IndependentNoise):
    """The log of each observation is normal about the log of its prediction, which is so its median.

    Parameters
    ----------
    sd : str, float, list or dict, optional
        Of the logs: the name of a component of θ, or a known number. A list gives one for each observation, and a
        dict one for each label of the data.
    """

    def __init__(self, sd: Any = "sd"):
        self._sd = Size(sd)
        self.reads = self._sd.reads

    def of_data(self, observations: Observations) -> Self:
        for at in np.flatnonzero(observations.values <= 0)[:1]:
            raise InputError(
                f"log-normal data must be positive; {observations.describe(at)} is {observations.values[at]:g}. "
                "If it is below a detection limit, use CensoredNoise"
            )
        noise = copy.copy(self)
        noise._sd = self._sd.of_data(observations)
        return noise

    def standardise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        # A negative prediction gives NaN, and is then treated as a failed solve.
        with np.errstate(invalid="ignore", divide="ignore"):
            return (np.log(data) - np.log(predicted)) / self._sd.at(theta)

    def log_densities(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        peak = -np.log(data * self._sd.at(theta)) - LOG_ROOT_TWO_PI
        return peak - 0.5 * self.standardise(predicted, data, theta) ** 2

    def slope(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        return self.standardise(predicted, data, theta) / (self._sd.at(theta) * predicted)

    def scatter(self, predicted: Floats, normals: Floats, theta: Theta) -> Floats:
        return predicted * np.exp(self._sd.at(theta) * normals)

    def sds(self, theta: Theta) -> dict[str, float]:
        return self._sd.labelled("noise sd of the log", theta)


class ProportionalNoise(IndependentNoise):
    """Gaussian noise of variance `additive² + (proportional × prediction)²`.

    Parameters
    ----------
    additive, proportional : str, float, list or dict, optional
        In the forms of `LogNormalNoise`'s `sd`. `additive` may be 0.
    """

    def __init__(self, additive: Any = "additive", proportional: Any = "proportional"):
        self._additive, self._proportional = Size(additive, or_zero=True), Size(proportional)
        self.reads = tuple(dict.fromkeys(self._additive.reads + self._proportional.reads))

    def of_data(self, observations: Observations) -> Self:
        noise = copy.copy(self)
        noise._additive = self._additive.of_data(observations)
        noise._proportional = self._proportional.of_data(observations)
        return noise

    def _variance(self, predicted: Floats, theta: Theta) -> Floats:
        return self._additive.at(theta) ** 2 + (self._proportional.at(theta) * predicted) ** 2

    def standardise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        return (data - predicted) / np.sqrt(self._variance(predicted, theta))

    def log_densities(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        variance = self._variance(predicted, theta)
        return -0.5 * ((data - predicted) ** 2 / variance + np.log(variance)) - LOG_ROOT_TWO_PI

    def slope(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        variance, misfit = self._variance(predicted, theta), data - predicted
        return (misfit + self._proportional.at(theta) ** 2 * predicted * (misfit**2 / variance - 1)) / variance

    def scatter(self, predicted: Floats, normals: Floats, theta: Theta) -> Floats:
        return predicted + np.sqrt(self._variance(predicted, theta)) * normals

    def sds(self, theta: Theta) -> dict[str, float]:
        additive = self._additive.labelled("additive noise sd", theta)
        return additive | self._proportional.labelled("noise sd over the prediction", theta)


class PoissonNoise(Noise):
    """Counts with mean `exposure * prediction`.

    Parameters
    ----------
    exposure : str or float, optional
        The name of a component of θ, or a known number.
    """

    def __init__(self, exposure: str | float = "exposure"):
        self.exposure = exposure
        self.reads = names_among(exposure)

    def of_data(self, observations: Observations) -> Self:
        data = observations.values
        for at in np.flatnonzero((data < 0) | (data != np.round(data)))[:1]:
            raise InputError(f"Poisson data must be counts; {observations.describe(at)} is {data[at]:g}")
        return self

    def statistic(self, predicted: Floats, data: Floats) -> Floats:
        # A negative mean gives NaN here, even for a count of 0, and is then treated as a failed solve.
        means = np.where(predicted < 0, np.nan, predicted)
        return np.array([xlogy(data, means).sum(axis=1) - gammaln(data + 1).sum(), means.sum(axis=1)])

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        exposure = value_of(self.exposure, theta)
        return statistic[0] + data.sum() * np.log(exposure) - exposure * statistic[1]

    def pointwise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        means = self.gain(theta) * np.where(predicted < 0, np.nan, predicted)
        return xlogy(data, means) - means - gammaln(data + 1)

    def gain(self, theta: Theta) -> float:
        return value_of(self.exposure, theta)

    def slope(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        return data / np.where(data > 0, predicted, 1.0) - self.gain(theta)

    def scores(self, predicted: Floats, data: Floats, theta: Theta, uniforms: Floats) -> Floats:
        means = self.gain(theta) * predicted
        mass = np.exp(xlogy(data, means) - means - gammaln(data + 1))
        below = np.where(data > 0, pdtr(np.maximum(data - 1, 0), means), 0.0) + uniforms * mass
        above = pdtrc(data, means) + (1 - uniforms) * mass
        return np.copysign(ndtri(np.maximum(np.minimum(below, above), _SMALLEST_TAIL)), below - above)

    def scatter(self, predicted: Floats, normals: Floats, theta: Theta) -> Floats:
        """From the Cornish-Fisher guess, by single steps: SciPy's own quantiles are a hundred times slower."""
        shape = np.broadcast_shapes(predicted.shape, normals.shape)
        means, z = (np.broadcast_to(array, shape).ravel() for array in (self.gain(theta) * predicted, normals))
        counts = np.maximum(np.round(means + z * np.sqrt(means) + (z * z - 1) / 6), 0)
        wanted = ndtr(z)
        for step in (1, -1):
            # For a huge mean the guess is good to a count, and a step would be lost in rounding.
            at = np.flatnonzero(means < 1e9)
            while len(at):
                reached = pdtr(counts[at] - (step < 0), means[at])  # NaN below a count of 0
                at = at[reached < wanted[at] if step > 0 else reached >= wanted[at]]
                counts[at] += step
        return counts.reshape(shape)
