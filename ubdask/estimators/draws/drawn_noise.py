"""The noise model at each draw's θ. That is one θ for them all, unless θ is integrated out."""

from collections.abc import Callable

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.joint.rows import PROBES, ByRow
from ubdask.problem.calls.solver import users_code
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.parameters import Theta


class DrawnNoise:
    """`predicted` has a row for each draw, and `thetas` a column. The methods take the draws that are wanted."""

    def __init__(self, problem: CheckedProblem, predicted: Floats, thetas: Floats):
        self._problem, self._noise, self._data = problem, problem.noise, problem.data
        self.predicted, self.thetas = predicted, thetas
        self.is_gap, self.is_correlated = ~problem.observations.is_observed, problem.noise.is_correlated
        self._varies = any(np.ptp(thetas[problem.names.index(name)]) > 0 for name in problem.noise.reads)

    def _each(self, function: Callable[..., Floats | None], rows: Integers, *arrays: Floats) -> Floats | None:
        first = self._problem.named(self.thetas[:, rows[0]])
        with users_code("the likelihood"):
            if not self._varies:
                return function(first, self.predicted[rows], *arrays)
            if function(first, self.predicted[rows[:1]], *(array[:1] for array in arrays)) is None:
                return None
            thetas = dict(zip(self._problem.names, self.thetas[:, rows], strict=True))
            arrays, few = (self.predicted[rows], *arrays), {name: row[:PROBES] for name, row in thetas.items()}
            return ByRow(function, few, *(array[:PROBES] for array in arrays))(thetas, *arrays)

    def in_data_units(self) -> Floats:
        """Every draw's prediction."""
        every = np.arange(len(self.predicted))
        return np.asarray(self._each(lambda theta, predicted: self._noise.gain(theta) * predicted, every))

    def scores(self, rows: Integers, uniforms: Floats) -> Floats | None:
        return self._each(lambda theta, p, ties: self._noise.scores(p, self._data, theta, ties), rows, uniforms)

    def scatter(self, rows: Integers, normals: Floats) -> Floats | None:
        return self._each(lambda theta, p, z: self._noise.scatter(p, z, theta), rows, normals)

    def replicate(self, rows: Integers, normals: Floats) -> Floats | None:
        """New data, from independent standard normals."""
        noise = self._noise
        return self._each(lambda theta, p, z: noise.scatter(p, noise.correlate(z, theta), theta), rows, normals)

    def forecast(self, rows: Integers, normals: Floats) -> Floats | None:
        """The same, but at the gaps the noise carries on from each draw's own residuals."""

        def made(theta: Theta, predicted: Floats, independent: Floats) -> Floats | None:
            joint = self._noise.condition(predicted, self._data, self._noise.correlate(independent, theta), theta)
            return self._noise.scatter(predicted, joint, theta)

        return self._each(made, rows, normals)

    def log_likelihood(self, rows: Integers) -> Floats:
        def whole(theta: Theta, predicted: Floats) -> Floats:
            return self._noise.log_likelihood(self._noise.statistic(predicted, self._data), self._data, theta)

        return np.asarray(self._each(whole, rows))

    def pointwise(self, rows: Integers) -> Floats | None:
        return self._each(lambda theta, predicted: self._noise.pointwise(predicted, self._data, theta), rows)

    def sds(self, rows: Integers) -> dict[str, list[float]]:
        """The mean and the sd of each size of the noise that every draw has."""
        each = [self._noise.sds(self._problem.named(theta)) for theta in self.thetas.T[rows]]
        sizes = {label: [one[label] for one in each] for label in each[0] if all(label in one for one in each)}
        return {label: [float(np.mean(values)), float(np.std(values))] for label, values in sizes.items()}
