"""The likelihood of the joint problem.

The engine gives a noise model only predictions. So the joint solver appends to each row the unconstrained coordinates
of the components of θ that the likelihood needs, and the joint problem's data have as many zeros, which nothing reads.
"""

from functools import partial

import numpy as np

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.joint.hyperprior import Hyperprior
from ubdask.estimators.joint.rows import PROBES, ByRow, Thetas
from ubdask.estimators.streams import Streams
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.noise import Noise
from ubdask.problem.noise.base import ContinuousNoise
from ubdask.problem.parameters import Theta

# In unconstrained coordinates: well above rounding, and with a truncation error of about its square.
_STEP = 1e-4
# Probes miss the data by this share, since with no residual a wrong treatment of the noise would not show.
_PROBE_MISFIT = 0.05


def _whole(noise: Noise, data: Floats, theta: Theta, predicted: Floats) -> Floats:
    return noise.log_likelihood(noise.statistic(predicted, data), data, theta)


def _summed(noise: ContinuousNoise, at: Integers, data: Floats, theta: Theta, predicted: Floats) -> Floats:
    return noise.log_densities(predicted[:, at], data[at], theta).sum(axis=1)


def _slope(noise: Noise, data: Floats, theta: Theta, predicted: Floats) -> Floats | None:
    return noise.slope(predicted, data, theta)


def appended_components(problem: CheckedProblem, hyperprior: Hyperprior) -> list[int]:
    return [at for at, name in enumerate(problem.names) if hyperprior.has_weight or name in problem.noise.reads]


class JointNoise(Noise):
    """`original` is the user's noise model."""

    reads = ()

    def __init__(self, problem: CheckedProblem, hyperprior: Hyperprior):
        self.original, self._data, self._hyperprior = problem.noise, problem.data, hyperprior
        self.is_smooth = problem.noise.is_smooth
        self._appended = appended_components(problem, hyperprior)
        kind, observed = self.original.underlying, np.flatnonzero(problem.observations.is_observed)
        # With as many rows as columns, a flat array of θ would broadcast along the wrong axis.
        count = min({PROBES, PROBES + 1, PROBES + 2} - {len(problem.data), len(observed)})
        streams = Streams.from_seed(0).fork("noise")
        theta = hyperprior.transform(streams.normal(len(problem.names), count)[:, 0])
        thetas = dict(zip(problem.names, theta, strict=True))
        self._typical = problem.named(theta[:, 0])
        near = problem.data * np.exp(_PROBE_MISFIT * streams.fork("misfit").normal(count, len(problem.data))[:, 0])
        self._log_likelihood = ByRow(partial(_whole, self.original, self._data), thetas, near)
        if not self._log_likelihood.is_vectorised and isinstance(kind, ContinuousNoise) and not kind.is_correlated:
            summed = ByRow(partial(_summed, kind, observed, self._data), thetas, near)
            self._log_likelihood = summed if summed.is_vectorised else self._log_likelihood
        with np.errstate(all="ignore"):
            has_slope = self.original.slope(near, self._data, self._typical) is not None
        self._slope = ByRow(partial(_slope, self.original, self._data), thetas, near) if has_slope else None

    def counted(self, size: int) -> Flags:
        """The appended coordinates count, though they are no observations."""
        return np.append(self.original.counted(len(self._data)), np.ones(size - len(self._data), dtype=bool))

    def _thetas(self, x: Floats) -> Thetas:
        """Those that the noise does not read may have any value."""
        thetas = {name: np.full(x.shape[1], value) for name, value in self._typical.items()}
        for at, row in zip(self._appended, x, strict=True):
            thetas[self._hyperprior.names[at]] = self._hyperprior.coordinates[at].value(row)
        return thetas

    def _at(self, predicted: Floats, x: Floats) -> Floats:
        if self.original.reads:
            own = self._log_likelihood(self._thetas(x), predicted)
        else:
            own = _whole(self.original, self._data, self._typical, predicted)
        return own + self._hyperprior.log_weight(x)

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        return self._at(statistic[:, : len(self._data)], statistic[:, len(self._data) :].T)

    def slope(self, predicted: Floats, data: Floats, theta: Theta) -> Floats | None:
        if self._slope is None:
            return None
        predicted, x = predicted[:, : len(self._data)], predicted[:, len(self._data) :].T
        steps = _STEP * np.eye(len(x))[:, :, None]
        along = [(self._at(predicted, x + step) - self._at(predicted, x - step)) / (2 * _STEP) for step in steps]
        if self.original.reads:
            return np.column_stack([self._slope(self._thetas(x), predicted), *along])
        return np.column_stack([np.asarray(_slope(self.original, self._data, self._typical, predicted)), *along])
