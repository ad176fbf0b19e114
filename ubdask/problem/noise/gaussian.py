"""Gaussian noise whose covariance is known but for one or several precisions."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.noise.base import LOG_ROOT_TWO_PI, IndependentNoise, entries, is_single, names_among, value_of
from ubdask.problem.noise.correlation import Correlation, Dense
from ubdask.problem.observations import Observations
from ubdask.problem.parameters import Theta

_BAD_COVARIANCE = "the noise covariance must be positive variances or a symmetric positive definite matrix"


class GaussianNoise(IndependentNoise):
    """Gaussian noise with covariance `covariance / precision`, or `covariance * sd**2`.

    Parameters
    ----------
    precision : str, float, array or dict, optional
        The name of a component of θ, or a known number. A list gives one for each observation, and a dict one for
        each label of the data. Observations with the same name share it.
    covariance : array, optional
        A known matrix, or a variance for each observation.
    sd : str, float, array or dict, optional
        The standard deviation, in any of those forms, in place of `precision`.
    """

    def __init__(self, precision: Any = "precision", covariance: ArrayLike | None = None, *, sd: Any = None):
        if sd is not None and not (isinstance(precision, str) and precision == "precision"):
            raise InputError("give the noise a precision or an sd, not both")
        # What is given, raised to this power, is a precision.
        precision, self._power = (precision, 1) if sd is None else (sd, -2)
        self.reads = names_among(*entries(precision))
        self._precision, self._covariance = precision, covariance
        self._groups: list[str | float] = list(dict.fromkeys(entries(precision)))
        self._members: Floats | None = None
        self._whitener: Floats | None = None
        self._factor: Floats | None = None
        self._log_scale = 0.0
        if covariance is not None:
            self._check_covariance(_numbers(covariance))

    def _check_covariance(self, covariance: Floats) -> None:
        """What can be told without the data. A square array is always a matrix, and NaN may stand at a gap."""
        if _is_square(covariance):
            _cholesky(covariance)
            if len(self._groups) > 1:
                raise InputError("a covariance matrix goes with one precision, not several")
        elif not covariance.ndim or not covariance.size or (covariance <= 0).any():
            raise InputError(_BAD_COVARIANCE)
        lists = covariance.ndim == 1 == np.array(self._precision, dtype=object).ndim
        if lists and len(covariance) != len(self._precision):
            raise InputError("the noise's precision and covariance describe different numbers of observations")

    @property
    def precision_names(self) -> tuple[str, ...]:
        """The components of θ that are precisions, as opposed to sds."""
        return self.reads if self._power == 1 else ()

    @property
    def is_correlated(self) -> bool:
        return self._factor is not None

    def of_data(self, observations: Observations) -> Self:
        noise = copy.copy(self)
        if self._covariance is not None:
            noise._take_covariance(_numbers(self._covariance), observations)
        if not is_single(self._precision):
            noise._take_groups(observations.each(self._precision, "the noise").tolist())
        return noise

    def _take_covariance(self, covariance: Floats, observations: Observations) -> None:
        if _is_square(covariance):
            if len(covariance) != observations.size:
                hint = (
                    "; for a variance each, give their inverses as the precision"
                    if len(observations.shape) == 2
                    else ""
                )
                raise InputError(
                    f"the noise describes {len(covariance)} observations, and the data have {observations.size}{hint}"
                )
            self._factor = _cholesky(covariance[np.ix_(observations.kept, observations.kept)])
            self._whitener = solve_triangular(self._factor, np.eye(len(self._factor)), lower=True)
            self._log_scale = -np.log(np.diag(self._factor)).sum()
            return
        variances = observations.each(self._covariance, "the noise").astype(float)
        if not np.isfinite(variances).all():
            raise InputError(_BAD_COVARIANCE)
        self._whitener, self._log_scale = variances**-0.5, -0.5 * np.log(variances).sum()

    def _take_groups(self, given: list) -> None:
        """Known precisions become weights, so that a million different ones make one group."""
        if len(set(given)) > 1:
            known = np.array([1.0 if isinstance(label, str) else label for label in given], dtype=float) ** self._power
            self._whitener = np.sqrt(known) * (1.0 if self._whitener is None else self._whitener)
            self._log_scale += 0.5 * np.log(known).sum()
            given = [label if isinstance(label, str) else 1.0 for label in given]
        self._groups = list(dict.fromkeys(given))
        if len(self._groups) > 1:
            self._members = np.array([[label == group for label in given] for group in self._groups], float)

    def _whiten(self, misfit: Floats) -> Floats:
        if self._whitener is None:
            return misfit
        return misfit @ self._whitener.T if self.is_correlated else misfit * self._whitener

    def statistic(self, predicted: Floats, data: Floats) -> Floats:
        misfit = self._whiten(predicted - data)
        if self._members is None:
            return np.einsum("nm,nm->n", misfit, misfit)[None]
        return self._members @ (misfit * misfit).T

    def _counts(self, data: Floats) -> Floats:
        return np.array([float(len(data))]) if self._members is None else self._members.sum(axis=1)

    def _precisions(self, theta: Theta) -> Floats:
        """Shape (groups,), or (n, groups) if θ's values are columns with a row for each prediction."""
        values = [value_of(group, theta) for group in self._groups]
        given = np.hstack(np.broadcast_arrays(*values)) if any(map(np.ndim, values)) else np.array(values)
        return given.astype(float) ** self._power

    def _roots(self, theta: Theta) -> Floats:
        """The root of the one precision, or of each observation's."""
        roots = np.sqrt(self._precisions(theta))
        return roots if self._members is None else roots @ self._members

    def _sds(self, theta: Theta) -> Floats:
        if self._factor is not None:
            return np.linalg.norm(self._factor, axis=1) / self._roots(theta)
        return 1 / self._whiten(self._roots(theta))

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        precisions = self._precisions(theta)
        constant = 0.5 * np.log(precisions / (2 * np.pi)) @ self._counts(data) + self._log_scale
        return constant - np.einsum("...g,g...->...", 0.5 * precisions, statistic)

    def derivatives(self, statistic: Floats, data: Floats, theta: Theta) -> list[Floats]:
        gradient = np.zeros((len(theta), statistic.shape[1]))
        hessian = np.zeros((len(theta), *gradient.shape))
        for group, count, squares in zip(self._groups, self._counts(data), statistic, strict=True):
            if not isinstance(group, str):
                continue
            i, value = list(theta).index(group), theta[group]
            if self._power == 1:
                gradient[i], hessian[i, i] = 0.5 * (count / value - squares), -0.5 * count / value**2
            else:
                scaled = squares / value**2
                gradient[i], hessian[i, i] = (scaled - count) / value, (count - 3 * scaled) / value**2
        return [gradient, hessian]

    def slope(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        pulls = self._whitened(predicted, data, theta) * self._roots(theta)
        return pulls @ self._whitener if self._whitener is not None and self.is_correlated else self._whiten(pulls)

    def log_densities(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        return -0.5 * self.standardise(predicted, data, theta) ** 2 - np.log(self._sds(theta)) - LOG_ROOT_TWO_PI

    def _whitened(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        return self._whiten(data - predicted) * self._roots(theta)

    def standardise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        return (data - predicted) / self._sds(theta) if self.is_correlated else self._whitened(predicted, data, theta)

    def scores(self, predicted: Floats, data: Floats, theta: Theta, uniforms: Floats) -> Floats:
        return self._whitened(predicted, data, theta)

    def scatter(self, predicted: Floats, normals: Floats, theta: Theta) -> Floats:
        return predicted + self._sds(theta) * normals

    def correlation(self, theta: Theta) -> Correlation | None:
        return None if self._factor is None else Dense(self._factor)

    def sds(self, theta: Theta) -> dict[str, float]:
        label = "noise sd" if self._covariance is None else "noise sd over that given"
        if len(self._groups) == 1 and (self._whitener is None or self.reads):
            return {label: value_of(self._groups[0], theta) ** (-self._power / 2)}
        return {f"{label} ({name})": theta[name] ** (-self._power / 2) for name in self.reads}


def _numbers(given: ArrayLike) -> Floats:
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the noise covariance must be an array of numbers, not {given!r:.80}") from None


def _is_square(array: Floats) -> bool:
    return array.ndim == 2 and array.shape[0] == array.shape[1]


def _cholesky(covariance: Floats) -> Floats:
    usable = covariance.size and np.isfinite(covariance).all()
    if usable and np.abs(covariance - covariance.T).max() <= 1e-8 * np.abs(covariance).max():
        try:
            return np.linalg.cholesky(covariance).astype(float)
        except np.linalg.LinAlgError:
            pass
    raise InputError(_BAD_COVARIANCE)
