"""Likelihoods: how the data scatter about a model's prediction. Each is fully normalised."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaln, gammaln, xlogy

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.binding import BoundFunction
from ubdask.problem.parameters import Theta, is_positive


class Noise(ABC):
    reads: tuple[str, ...]

    def check(self, data: Floats) -> None:  # noqa: B027
        """Refuse data that this noise cannot have made."""

    def statistic(self, predicted: Floats, data: Floats) -> Floats:
        """All that the likelihood needs of the predictions, so that a change of θ is cheap."""
        return predicted

    @abstractmethod
    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats: ...

    def derivatives(self, statistic: Floats, data: Floats, theta: Theta) -> list[Floats] | None:
        """Gradient (k, n) and Hessian (k, k, n) in θ, where they are known exactly."""
        return None


def _value(given: str | float, theta: Theta) -> float:
    return theta[given] if isinstance(given, str) else given


def _names(*given: str | float) -> tuple[str, ...]:
    """The components of θ among values that are each a name or a known positive number."""
    for value in given:
        if not isinstance(value, str) and not is_positive(value):
            raise InputError(f"a noise parameter must be a name or a positive number, not {value!r:.80}")
    return tuple(dict.fromkeys(value for value in given if isinstance(value, str)))


class GaussianNoise(Noise):
    """Gaussian noise with covariance `covariance / precision`.

    `precision` is the name of a component of θ or a known number; a list gives one for each observation, and
    observations with the same name share it. `covariance` is a known matrix, or a vector of variances.
    """

    def __init__(
        self,
        precision: str | float | Sequence[str | float] = "precision",
        covariance: ArrayLike | None = None,
    ):
        given: list = np.array(precision, dtype=object, ndmin=1).tolist()
        self.reads = _names(*given)
        self._lengths = {len(given)} if np.ndim(np.array(precision, dtype=object)) else set()
        self._members = None
        self._whitener: Floats | None = None
        self._log_scale = 0.0
        if covariance is not None:
            self._whitener, self._log_scale = _whiten(covariance)
            self._lengths.add(len(self._whitener))
        if len(set(given)) > 1:
            given = self._fold_known(given)
        self._groups: list[str | float] = list(dict.fromkeys(given))
        if len(self._groups) > 1:
            self._members = np.array([[label == group for label in given] for group in self._groups], float)

    def _fold_known(self, given: list) -> list:
        """Known precisions become weights, so that a million different ones make one group."""
        if self._whitener is not None and self._whitener.ndim == 2:
            raise InputError("a covariance matrix goes with one precision, not several")
        if len(self._lengths) > 1:
            raise InputError("the noise's precision and covariance describe different numbers of observations")
        known = np.array([1.0 if isinstance(label, str) else label for label in given])
        self._whitener = np.sqrt(known) * (1.0 if self._whitener is None else self._whitener)
        self._log_scale += 0.5 * np.log(known).sum()
        return [label if isinstance(label, str) else 1.0 for label in given]

    def check(self, data: Floats) -> None:
        for length in self._lengths - {len(data)}:
            raise InputError(f"the noise describes {length} observations, and the data have {len(data)}")

    def statistic(self, predicted: Floats, data: Floats) -> Floats:
        misfit = predicted - data
        if self._whitener is not None:
            misfit = misfit * self._whitener if self._whitener.ndim == 1 else misfit @ self._whitener.T
        if self._members is None:
            return np.einsum("nm,nm->n", misfit, misfit)[None]
        return self._members @ (misfit * misfit).T

    def _counts(self, data: Floats) -> Floats:
        return np.array([float(len(data))]) if self._members is None else self._members.sum(axis=1)

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        precisions = np.array([_value(group, theta) for group in self._groups])
        constant = 0.5 * self._counts(data) @ np.log(precisions / (2 * np.pi)) + self._log_scale
        return constant - np.einsum("g,gn->n", 0.5 * precisions, statistic)

    def derivatives(self, statistic: Floats, data: Floats, theta: Theta) -> list[Floats]:
        gradient = np.zeros((len(theta), statistic.shape[1]))
        hessian = np.zeros((len(theta), *gradient.shape))
        for group, count, squares in zip(self._groups, self._counts(data), statistic, strict=True):
            if isinstance(group, str):
                i = list(theta).index(group)
                gradient[i] = 0.5 * (count / theta[group] - squares)
                hessian[i, i] = -0.5 * count / theta[group] ** 2
        return [gradient, hessian]


def _whiten(given: ArrayLike) -> tuple[Floats, float]:
    """What makes the noise standard normal, and the log of its determinant."""
    try:
        covariance = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the noise covariance must be an array of numbers, not {given!r:.80}") from None
    if covariance.ndim == 1 and np.isfinite(covariance).all() and (covariance > 0).all():
        return covariance**-0.5, -0.5 * np.log(covariance).sum()
    square = covariance.ndim == 2 and covariance.shape[0] == covariance.shape[1]
    usable = square and covariance.size and np.isfinite(covariance).all()
    if usable and np.abs(covariance - covariance.T).max() <= 1e-8 * np.abs(covariance).max():
        try:
            factor = np.linalg.cholesky(covariance)
            return np.linalg.inv(factor).astype(float), -np.log(np.diag(factor)).sum()
        except np.linalg.LinAlgError:
            pass
    raise InputError("the noise covariance must be positive variances or a symmetric positive definite matrix")


class StudentNoise(Noise):
    """Independent Student-t noise of scale `precision ** -0.5`. Either argument is a name or a number."""

    def __init__(self, degrees: str | float = 4.0, precision: str | float = "precision"):
        self.degrees, self.precision = degrees, precision
        self.reads = _names(precision, degrees)

    def statistic(self, predicted: Floats, data: Floats) -> Floats:
        return (predicted - data) ** 2

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        degrees, precision = _value(self.degrees, theta), _value(self.precision, theta)
        peak = 0.5 * np.log(precision / degrees) - betaln(degrees / 2, 0.5)
        return len(data) * peak - (degrees + 1) / 2 * np.log1p(statistic * (precision / degrees)).sum(axis=1)


class PoissonNoise(Noise):
    """Counts with mean `exposure * prediction`. `exposure` is a name or a number."""

    def __init__(self, exposure: str | float = "exposure"):
        self.exposure = exposure
        self.reads = _names(exposure)

    def check(self, data: Floats) -> None:
        for position in np.flatnonzero((data < 0) | (data != np.round(data)))[:1]:
            raise InputError(f"Poisson data must be counts; observation {position + 1} is {data[position]:g}")

    def statistic(self, predicted: Floats, data: Floats) -> Floats:
        # A negative mean gives NaN here, even for a count of 0, and is then treated as a failed solve.
        means = np.where(predicted < 0, np.nan, predicted)
        return np.array([xlogy(data, means).sum(axis=1) - gammaln(data + 1).sum(), means.sum(axis=1)])

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        exposure = _value(self.exposure, theta)
        return statistic[0] + data.sum() * np.log(exposure) - exposure * statistic[1]


class UserNoise(Noise):
    """`likelihood(predicted, data, ...)`, which returns one log-likelihood for each row of `predicted`."""

    def __init__(self, function: BoundFunction):
        self.function, self.reads = function, function.reads

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        values = np.asarray(self.function(theta, statistic.copy(), data.copy()), dtype=float)
        if values.shape != statistic.shape[:1]:
            raise InputError(
                f"likelihood returned shape {values.shape} for {len(statistic)} rows of predictions; "
                "it must return one log-likelihood for each row"
            )
        return values
