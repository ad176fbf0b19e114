"""The few combinations of the outputs that the likelihood sees, and Laplace's approximation to it in those."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.solves import log_likelihood, slopes_along
from ubdask.estimators.surrogates.linear.link import Link
from ubdask.estimators.surrogates.linear.regression import spectrum
from ubdask.problem.density.target import Target

# The components' Hessian takes a few likelihoods for each, or with no known slope for each pair.
_MOST_COMPONENTS, _MOST_IF_DIFFERENCED, _MOST_SPANNING = 128, 40, 400
# Of the largest component's variance: the rest is rounding.
_NEGLIGIBLE = 1e-12
# Newton's method ends with a step that gains less than this in the log density.
_MOST_STEPS, _LEAST_GAIN, _MOST_HALVINGS = 30, 1e-6, 20


class Laplace(NamedTuple):
    """For components with a Gaussian prior of covariance P: their mode is its mean + P·`pull`, where the
    log-likelihood has the Hessian −`curvature`. `gain` is (P + noise)⁻¹.
    """

    pull: Floats
    curvature: Floats
    gain: Floats
    log_evidence: float


def root_of(covariance: Floats) -> Floats:
    values, axes = np.linalg.eigh((covariance + covariance.T) / 2)
    return axes * np.sqrt(np.maximum(values, 0.0))


@dataclass(frozen=True)
class DataSpace:
    """Principal components of the `counted` outputs, in `units` of about the noise. `axes` has a row for each."""

    link: Link
    counted: Flags
    units: Floats
    axes: Floats

    @classmethod
    def of(cls, target: Target, link: Link, values: Floats, most: int) -> "DataSpace":
        """`values` are linked outputs from across the prior and the posterior. There are at `most` so many axes."""
        noise, data = target.problem.noise, target.problem.data
        counted, values = noise.counted(len(data)), values[:: -(-len(values) // _MOST_SPANNING)]
        usual = link.undo(np.median(values, axis=0))
        with np.errstate(all="ignore"):
            ends = noise.scatter(np.array([usual, usual]), np.array([[-1.0], [1.0]]), target.theta)
            units = np.nan * usual if ends is None else np.abs(ends[1] - ends[0]) / 2 / noise.gain(target.theta)
            units = units / np.abs(link.stretch(usual))
            most = min(
                most, _MOST_IF_DIFFERENCED if noise.slope(data[None], data, target.theta) is None else _MOST_COMPONENTS
            )
        units = np.where(np.isfinite(units) & (units > 0), units, values.std(axis=0) / 10 + 1e-100)[counted]
        scaled = (values[:, counted] - values[:, counted].mean(axis=0)) / units
        axes, squares = spectrum(scaled.T)
        return cls(link, counted, units, axes[:, squares > _NEGLIGIBLE * squares[:1]][:, :most].T)

    def components(self, changes: Floats) -> Floats:
        """Of changes in all the linked outputs, along the last axis."""
        return changes[..., self.counted] / self.units @ self.axes.T

    def changes(self, components: Floats) -> Floats:
        changes = np.zeros((*components.shape[:-1], len(self.counted)))
        changes[..., self.counted] = components @ self.axes * self.units
        return changes

    def _height(self, target: Target, values: Floats) -> float:
        return float(np.nan_to_num(log_likelihood(target, self.link.undo(values[None]))[0], nan=-np.inf))

    def _slopes(self, target: Target, values: Floats, axes: Floats) -> Floats:
        """Of the log-likelihood, at each row of `values` and along each row of `axes`."""
        outputs, directions = self.link.undo(values), self.changes(axes)
        with np.errstate(all="ignore"):
            exact = target.problem.noise.slope(outputs, target.problem.data, target.theta)
        chain = self.link.stretch(outputs)
        if exact is not None:
            return np.nan_to_num(exact * chain, posinf=0.0, neginf=0.0)[:, self.counted] @ directions[:, self.counted].T
        return np.vstack(
            [
                slopes_along(target, row[None, None], (directions * each)[None])[0]
                for row, each in zip(outputs, chain, strict=True)
            ]
        )

    def laplace(self, target: Target, mean: Floats, covariance: Floats, start: Floats | None = None) -> Laplace:
        """`mean` is of all the linked outputs, and `covariance` of the components. The search begins at a pull.

        Curvature is a secant over a posterior sd, so that a kink or a bound counts for what it does there.
        """
        size = len(covariance)
        covariance = covariance + (_NEGLIGIBLE * np.trace(covariance) + 1e-200) * np.eye(size)

        def values(pull: Floats) -> Floats:
            return mean + self.changes(covariance @ pull)

        def height(pull: Floats) -> float:
            return self._height(target, values(pull)) - pull @ covariance @ pull / 2

        pull = np.zeros(size) if start is None else start
        here, steps, curvature = height(pull), np.eye(size) / 10, np.zeros((size, size))
        for number in range(_MOST_STEPS):
            shifts = self.changes(steps)
            slopes = self._slopes(target, values(pull) + np.vstack([0 * mean, shifts, -shifts]), steps)
            back, bend = np.linalg.inv(steps), (slopes[1 + size :] - slopes[1 : 1 + size]) / 2
            curvature = (root := back @ root_of(bend)) @ root.T
            damping = np.eye(size) + curvature @ covariance
            step = np.linalg.solve(damping, back @ slopes[0] - pull)
            steps = root_of(np.linalg.solve(damping.T, covariance)).T
            steps += 1e-9 * np.abs(steps).max(initial=0.0) * np.eye(size)
            trials = ((height(pull + step / 2**k), pull + step / 2**k) for k in range(_MOST_HALVINGS))
            there, moved = next((trial for trial in trials if trial[0] > here), (here, pull))
            gained, here, pull = there - here if there > here else 0.0, there, moved
            if number and gained < _LEAST_GAIN:
                break
        gain = np.linalg.solve(damping, curvature)
        return Laplace(pull, curvature, (gain + gain.T) / 2, here - np.linalg.slogdet(damping)[1] / 2)
