"""The noise that PEST's weights stand for."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ubdask.arrays import Flags, Floats
from ubdask.problem.noise.base import LOG_ROOT_TWO_PI, Noise
from ubdask.problem.parameters import Theta


class WeightedNoise(Noise):
    """Gaussian noise of sd 1 / (weight × multiplier). An observation of weight 0 has no part in the likelihood.

    `multipliers` names each observation's component of θ, or is None where its weight is held. `limits` has, by
    position, the range that each inequality allows. Its likelihood is 1 there and falls off as a normal outside, so
    that it adds to phi what it does in PEST++. Its weight is always held, since the evidence would favour none.
    """

    def __init__(
        self,
        weights: Floats,
        multipliers: Sequence[str | None],
        limits: Mapping[int, tuple[float, float]] | None = None,
    ):
        self._counted, limits = weights > 0, limits or {}
        # Most of a large case's outputs have no weight, so the likelihood works on the others alone.
        self._places = np.flatnonzero(self._counted)
        self._weights, self._is_measured = weights[self._places], ~np.isin(self._places, list(limits))
        self._limited = self._places[~self._is_measured]
        self._limits = np.reshape([limits[at] for at in self._limited.tolist()], (-1, 2)).T
        named = [None if at in limits else multipliers[at] for at in self._places.tolist()]
        self.reads = tuple(dict.fromkeys(filter(None, named)))
        # The last group is of the weights that are held.
        numbers = {name: at for at, name in enumerate((*self.reads, None))}
        self._groups, count = np.array([numbers[name] for name in named]), len(named)
        self._members = sparse.csr_array((np.ones(count), (self._groups, np.arange(count))), (len(numbers), count))
        self._sizes = np.bincount(self._groups, self._is_measured, len(numbers))
        self._constant = float((np.log(self._weights) - LOG_ROOT_TWO_PI) @ self._is_measured)

    def counted(self, size: int) -> Flags:
        return self._counted

    def _multipliers(self, theta: Theta) -> Floats:
        """Shape (groups,), or (n, groups) if θ's values are columns with a row for each prediction."""
        values = np.broadcast_arrays(*(theta[name] for name in self.reads), 1.0)
        return np.hstack(values)

    def _at(self, theta: Theta) -> Floats:
        return self._weights * self._multipliers(theta)[..., self._groups]

    def _misfit(self, predicted: Floats, data: Floats) -> Floats:
        misfit, limited = data[self._places] - predicted[..., self._places], predicted[..., self._limited]
        misfit[..., ~self._is_measured] = np.clip(limited, *self._limits) - limited
        return misfit

    def _among_zeros(self, values: Floats) -> Floats:
        whole = np.zeros((*values.shape[:-1], len(self._counted)))
        whole[..., self._places] = values
        return whole

    def squares(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        """With the weights as given, as PEST counts it, whatever multiplies them."""
        return (self._misfit(predicted, data) * self._weights) ** 2

    def statistic(self, predicted: Floats, data: Floats) -> Floats:
        """Each group's share of PEST's objective function."""
        return self._members @ self.squares(predicted, data, {}).T

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        multipliers = self._multipliers(theta)
        squares = np.einsum("...g,g...->...", multipliers**2, statistic)
        return self._constant + np.log(multipliers) @ self._sizes - 0.5 * squares

    def pointwise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        weights = self._at(theta)
        squares = (self._misfit(predicted, data) * weights) ** 2
        return self._among_zeros((np.log(weights) - LOG_ROOT_TWO_PI) * self._is_measured - 0.5 * squares)

    def derivatives(self, statistic: Floats, data: Floats, theta: Theta) -> list[Floats]:
        gradient = np.zeros((len(theta), statistic.shape[1]))
        hessian = np.zeros((len(theta), *gradient.shape))
        for name, size, squares in zip(self.reads, self._sizes, statistic, strict=False):
            at = list(theta).index(name)
            gradient[at] = size / theta[name] - theta[name] * squares
            hessian[at, at] = -size / theta[name] ** 2 - squares
        return [gradient, hessian]

    def slope(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        return self._among_zeros(self._misfit(predicted, data) * self._at(theta) ** 2)

    def scores(self, predicted: Floats, data: Floats, theta: Theta, uniforms: Floats) -> Floats:
        """A forecast is like a value censored to the whole line, and so is an inequality that holds."""
        scores = self._misfit(predicted, data) * self._at(theta)
        is_known = self._among_zeros(1.0 * (self._is_measured | (scores != 0))) > 0
        return np.where(is_known, self._among_zeros(scores), ndtri(uniforms))

    def scatter(self, predicted: Floats, normals: Floats, theta: Theta) -> Floats:
        return predicted + normals * self._among_zeros(1 / self._at(theta))

    def sds(self, theta: Theta) -> dict[str, float]:
        found = {}
        for group, name in enumerate(self.reads):
            weights = np.unique(self._weights[self._groups == group])
            label, weight = ("noise sd", weights[0]) if len(weights) == 1 else ("noise sd over that given", 1.0)
            found[f"{label} ({name})"] = float(1 / (weight * theta[name]))
        return found
