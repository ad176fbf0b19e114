"""PEtab's noise: normal or Laplace, on a linear or log scale, with a formula for its size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from ubdask.arrays import Floats, Integers
from ubdask.problem.noise.base import LOG_ROOT_TWO_PI, IndependentNoise
from ubdask.problem.parameters import Bounds, Theta
from ubdask.solvers.petab.formulas import Formula, evaluate, names_in
from ubdask.solvers.petab.priors import LOG_OF_BASE

# What a size's formula calls the prediction. No name in a table has a space.
PREDICTION = "the prediction"
# Stands for a size, or a prediction on a log scale, that has rounded to 0 or below. Its inverse square is finite.
_TINY = 1e-100
_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class NoiseSize:
    """The size of the noise of some `outputs`. `inputs` are the further outputs that its formula reads, by name."""

    formula: Formula
    outputs: Integers
    inputs: dict[str, Integers]


class FormulaNoise(IndependentNoise):
    """The measurements come first among the outputs. Any others are there for the sizes to read, and have no noise."""

    def __init__(
        self,
        sizes: Sequence[NoiseSize],
        distributions: Sequence[str],
        transformations: Sequence[str],
        bounds: dict[str, Bounds],
    ):
        self._bounds, self.reads, self._count = bounds, tuple(bounds), len(distributions)
        self._known = np.zeros(self._count)
        for size in sizes:
            if not names_in(size.formula):
                self._known[size.outputs] = evaluate(size.formula, {})
        self._sizes = [size for size in sizes if names_in(size.formula)]
        self._is_level = all(names_in(size.formula) <= bounds.keys() for size in self._sizes)
        self._laplace = np.array(distributions) == "laplace"
        self._logged = np.array(transformations) != "lin"
        self._bases = np.array([LOG_OF_BASE.get(name, 1.0) for name in transformations])
        self.is_smooth = not self._laplace.any()

    def bounds(self) -> dict[str, Bounds]:
        return self._bounds

    def known_sds(self) -> Floats | None:
        """If this is plain Gaussian noise of known sizes."""
        return None if self._sizes or self._laplace.any() or self._logged.any() else np.abs(self._known)

    def _spread(self, predicted: Floats, theta: Theta) -> Floats:
        """The sizes, in natural logs on any log scale. A component of θ may be a column, with a value for each row."""
        is_shared = self._is_level and all(np.isscalar(theta[name]) for name in self.reads)
        spread = self._known.copy() if is_shared else np.tile(self._known, (*predicted.shape[:-1], 1))
        with np.errstate(all="ignore"):
            for size in self._sizes:
                values = {name: predicted[..., places] for name, places in size.inputs.items()}
                spread[..., size.outputs] = evaluate(size.formula, {**theta, **values})
        return np.maximum(np.abs(spread), _TINY) * self._bases

    def _transformed(self, values: Floats) -> Floats:
        values = values[..., : self._count]
        return np.where(self._logged, np.log(np.maximum(values, _TINY)), values) if self._logged.any() else values

    def _padded(self, values: Floats, outputs: Floats) -> Floats:
        """With the last of `outputs` in the places that are no measurements."""
        rest = outputs[..., self._count :]
        if not rest.shape[-1]:
            return values
        return np.concatenate([values, np.broadcast_to(rest, (*values.shape[:-1], rest.shape[-1]))], axis=-1)

    def _residuals(self, predicted: Floats, data: Floats, theta: Theta) -> tuple[Floats, Floats]:
        spread = self._spread(predicted, theta)
        return (self._transformed(data) - self._transformed(predicted)) / spread, spread

    def log_densities(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        residuals, spread = self._residuals(predicted, data, theta)
        with np.errstate(over="ignore"):
            fall = np.where(self._laplace, np.abs(residuals) + np.log(2), 0.5 * residuals**2 + LOG_ROOT_TWO_PI)
        stretch = np.where(self._logged, self._transformed(data), 0.0)
        return self._padded(-fall - np.log(spread) - stretch, np.zeros_like(data))

    def slope(self, predicted: Floats, data: Floats, theta: Theta) -> Floats | None:
        if len(data) > self._count:
            return None
        residuals, spread = self._residuals(predicted, data, theta)
        pull = np.where(self._laplace, np.sign(residuals), residuals)
        stretch = np.where(self._logged, (predicted > _TINY) / np.maximum(predicted, _TINY), 1.0)
        if self._is_level:
            return pull * stretch / spread
        nudge = _NUDGE * np.where(predicted == 0, spread, np.abs(predicted))
        growth = (self._spread(predicted + nudge, theta) - self._spread(predicted - nudge, theta)) / (2 * nudge)
        with np.errstate(over="ignore", invalid="ignore"):
            return (pull * stretch + (pull * residuals - 1) * growth) / spread

    def standardise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        residuals, _ = self._residuals(predicted, data, theta)
        if self._laplace.any():
            normals = np.copysign(ndtri_exp(-np.abs(residuals) - np.log(2)), residuals)
            residuals = np.where(self._laplace, normals, residuals)
        return self._padded(residuals, np.zeros_like(data))

    def scores(self, predicted: Floats, data: Floats, theta: Theta, uniforms: Floats) -> Floats:
        return self._padded(self.standardise(predicted, data, theta)[..., : self._count], ndtri(uniforms))

    def scatter(self, predicted: Floats, normals: Floats, theta: Theta) -> Floats:
        normals = np.broadcast_to(normals, predicted.shape)[..., : self._count]
        draws = np.where(self._laplace, np.copysign(log_ndtr(-np.abs(normals)) + np.log(2), normals), normals)
        moved = self._transformed(predicted) + self._spread(predicted, theta) * draws
        # A size far above the data's range must still give finite bands.
        return self._padded(np.where(self._logged, np.exp(np.minimum(moved, -np.log(_TINY))), moved), predicted)
