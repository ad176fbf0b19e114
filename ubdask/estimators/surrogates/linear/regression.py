"""Ridge regression of the solver's outputs on its inputs, with leave-one-out residuals.

The slope's prior is isotropic in the inputs, not in the prior's normals, so a correlated field's large modes count for
most. `relevance.py` gives some inputs more weight than others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.coordinates import Coordinates
from ubdask.estimators.surrogates.linear.relevance import relevance

# Beside the largest eigenvalue. Below the first is rounding; the ridges run from next to none to next to no slope.
_ROUNDING, _RIDGES = 1e-13, np.logspace(-11, 1, 25)
# Relevance is judged on so many solves, for about a second's work.
_MOST_JUDGED = 600
_NUMBERS_AT_ONCE = 2**22


def spectrum(x: Floats) -> tuple[Floats, Floats]:
    """The left singular vectors and the squared singular values, largest first, from the smaller Gram matrix."""
    is_wide = x.shape[0] <= x.shape[1]
    squares, vectors = np.linalg.eigh(x @ x.T if is_wide else x.T @ x)
    kept = np.flatnonzero(squares > _ROUNDING * max(squares[-1], 0.0))[::-1]
    return vectors[:, kept] if is_wide else x @ vectors[:, kept] / np.sqrt(squares[kept]), squares[kept]


@dataclass(frozen=True)
class Design:
    """`matrix` has a row for each solve: its coordinates less the `centre`, times `widths` and the root of its `trust`.

    `left` and `squares` are its spectrum. *Targets* are columns of outputs that are centred and scaled in the same way.
    """

    coordinates: Coordinates
    trust: Floats
    centre: Floats
    widths: Floats
    matrix: Floats
    left: Floats
    squares: Floats

    @classmethod
    def of(
        cls,
        coordinates: Coordinates,
        inputs: Sequence[Floats],
        trust: Floats,
        judged: Floats,
        groups: Sequence[Integers],
    ) -> "Design":
        """The relevances are those for `judged`, a few combinations of the outputs."""
        matrix, root, shares = np.empty((len(trust), len(inputs[0]))), np.sqrt(trust)[:, None], trust / trust.sum()
        step = max(_NUMBERS_AT_ONCE // matrix.shape[1], 1)
        for first in range(0, len(matrix), step):
            matrix[first : first + step] = coordinates(np.array(inputs[first : first + step]))
        centre, last = shares @ matrix, slice(-_MOST_JUDGED, None)
        matrix -= centre
        matrix *= root
        widths = np.sqrt(relevance(matrix[last], spectrum(((judged - shares @ judged) * root)[last])[0], groups))
        matrix *= widths
        return cls(coordinates, trust, centre, widths, matrix, *spectrum(matrix))

    def mean(self, values: Floats) -> Floats:
        return self.trust @ values / self.trust.sum()

    def targets(self, values: Floats) -> Floats:
        return (values - self.mean(values)) * np.sqrt(self.trust)[:, None]

    def _ridges(self, targets: Floats) -> tuple[Floats, Integers, Floats, Floats]:
        """The ridges, that of most evidence for each column, the slope's variance with it, and the columns' spectra."""
        along, spare = self.left.T @ targets, len(targets) - 1 - len(self.squares)
        beyond = ((targets - self.left @ along) ** 2).sum(axis=0) if spare > 0 else np.zeros(targets.shape[1])
        # With no fewer inputs than solves, a far smaller ridge changes nothing but the rounding.
        ridges = np.unique(np.maximum(_RIDGES * self.squares[0], 0.0 if spare > 0 else 1e-3 * self.squares[-1]))
        spreads = self.squares + ridges[:, None]
        variances = (1 / spreads @ along**2 + beyond / ridges[:, None]) / (len(targets) - 1)
        volumes = np.log(spreads).sum(axis=1) + max(spare, 0) * np.log(ridges)
        best = ((len(targets) - 1) * np.log(variances + 1e-300) + volumes[:, None]).argmin(axis=0)
        return ridges, best, variances[best, np.arange(len(best))], along

    def solve(self, targets: Floats) -> tuple[Floats, Floats]:
        """Each column's dual weights, and by how much each solve differs from the fit to all the others.

        Each has a ridge of its own: one that suits a linear output would let a curved one be fitted wildly.
        """
        ridges, best, _, along = self._ridges(targets)
        weights = along / (self.squares[:, None] + ridges[best])
        leverages = self.left**2 @ (self.squares[:, None] / (self.squares[:, None] + ridges))
        free = (
            np.maximum(1 - leverages - (self.trust / self.trust.sum())[:, None], 1e-12) * np.sqrt(self.trust)[:, None]
        )
        return self.left @ weights, (targets - self.left @ (self.squares[:, None] * weights)) / free[:, best]

    def left_out(self, values: Floats) -> Floats:
        return self.solve(self.targets(values))[1]

    def slopes(self, dual: Floats) -> Floats:
        """In the coordinates: a row for each column of dual weights."""
        return dual.T @ self.matrix * self.widths

    def slope_errors(self, target: Floats, count: int, random: np.random.Generator) -> Floats:
        """Rows that are draws of the error in one target's slope, by Matheron's rule."""
        ridges, best, variance, _ = self._ridges(target[:, None])
        slopes, ridge = random.standard_normal((count, self.matrix.shape[1])), ridges[best[0]]
        seen = self.matrix @ slopes.T + np.sqrt(ridge) * random.standard_normal((len(target), count))
        dual = self.left @ (self.left.T @ seen / (self.squares + ridge)[:, None])
        return np.sqrt(variance) * (slopes * self.widths - self.slopes(dual))


@dataclass(frozen=True)
class Regression:
    """Of all the outputs, on a `design`. `components` are the targets of those combinations that the data see."""

    design: Design
    mean: Floats
    dual: Floats
    left_out: Floats
    components: Floats

    @classmethod
    def of(cls, design: Design, values: Floats, components: Floats) -> "Regression":
        """The components are fitted, and then what they leave of each output, which keeps outputs in step."""
        targets, components = design.targets(values), design.targets(components)
        sizes = np.linalg.norm(components, axis=0) + 1e-300
        loadings = np.linalg.pinv(components / sizes) @ targets / sizes[:, None]
        targets -= components @ loadings
        parts = zip(design.solve(components), design.solve(targets), strict=True)
        dual, left_out = (own @ loadings + rest for own, rest in parts)
        return cls(design, design.mean(values), dual, left_out, components)

    @cached_property
    def _factors(self) -> list[Floats]:
        """Whose product is the slope of every output, which is formed only if it is smaller than they are."""
        factors = [self.design.matrix.T, self.dual]
        return [factors[0] @ factors[1]] if self.dual.shape[1] <= len(self.dual) else factors

    def predict(self, inputs: Floats) -> Floats:
        values = (self.design.coordinates(inputs) - self.design.centre) * self.design.widths
        for factor in self._factors:
            values = values @ factor
        return self.mean + values
