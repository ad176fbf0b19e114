"""The prior's part of the score and of its curvature, at a cost that stays small with many components of θ.

That part is the derivative of `log prior(u) − log source(u)` at fixed `z`, where `u = source.transform(z)`. Each
independent block is differenced only in the components that change it. For normal blocks the ratio is a quadratic
in `z`, so its coefficients are differenced once and serve every particle.
"""

from collections.abc import Callable, Mapping

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.density import differences
from ubdask.problem.parameters import Theta
from ubdask.problem.priors import Normal, Prior, blocks_of

PriorAt = Callable[[Theta], Prior]


class PriorScore:
    def __init__(self, prior: PriorAt, source: PriorAt, theta: Theta, steps: Mapping[str, float]):
        self._prior, self._source, self._theta, self._steps = prior, source, theta, steps
        self._form = [(type(block), rows) for block, rows in blocks_of(prior(theta))]
        self._quadratics: dict[int, list[Floats]] = {}
        self._blocks: dict[tuple[float, ...], list] = {}

    def _pair(self, theta: Theta, index: int) -> list:
        """Block `index` of the prior and of the source."""
        if (key := tuple(theta.values())) not in self._blocks:
            both = [blocks_of(self._prior(theta)), blocks_of(self._source(theta))]
            if any([(type(block), rows) for block, rows in blocks] != self._form for blocks in both):
                raise InputError(
                    f"the prior changes from one family of distributions to another near θ = {dict(theta)}"
                )
            self._blocks[key] = both
        return [blocks[index][0] for blocks in self._blocks[key]]

    def _differenced(self, function: differences.Function) -> list[Floats]:
        return differences.extrapolated(function, self._theta, self._steps, function(self._theta), sparse=True)

    def _of_normals(self, index: int, z: Floats) -> list[Floats]:
        def coefficients(theta: Theta) -> Floats:
            prior, source = self._pair(theta, index)
            shift, ratio = ((source.mean - prior.mean) / prior.sd).ravel(), (source.sd / prior.sd).ravel()
            return np.concatenate([np.log(ratio) - shift**2 / 2, -shift * ratio, (1 - ratio**2) / 2])

        if index not in self._quadratics:
            self._quadratics[index] = self._differenced(coefficients)
        found = []
        for slopes in self._quadratics[index]:
            flat = slopes.reshape(-1, 3, len(z))
            used, values = flat.any(axis=(1, 2)), np.zeros((len(flat), z.shape[1]))
            constant, linear, square = flat[used].transpose(1, 0, 2)
            values[used] = constant.sum(axis=1, keepdims=True) + linear @ z + square @ (z * z)
            found.append(values.reshape(*slopes.shape[:-1], -1))
        return found

    def _of_any(self, index: int, z: Floats, u: Floats) -> list[Floats]:
        usual = self._pair(self._theta, index)[1]
        usual_density = usual.log_density(u)

        def log_ratio(theta: Theta) -> Floats:
            prior, source = self._pair(theta, index)
            if source is usual:
                return prior.log_density(u) - usual_density
            moved = source.transform(z)
            return prior.log_density(moved) - source.log_density(moved)

        return self._differenced(log_ratio)

    def __call__(self, z: Floats, u: Floats) -> list[Floats]:
        """Gradient (k, n) and Hessian (k, k, n)."""
        parts = [
            self._of_normals(index, z[rows]) if kind is Normal else self._of_any(index, z[rows], u[rows])
            for index, (kind, rows) in enumerate(self._form)
        ]
        return [sum(rest, first) for first, *rest in zip(*parts, strict=True)]
