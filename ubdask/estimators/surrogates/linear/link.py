"""Outputs as they are regressed: those of one sign may be straighter as a power of their size (Box and Cox, 1964)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Flags, Floats

_POWERS = (2 / 3, 1 / 3, 0.0)
# In the log-likelihood of the residuals: a power that gains less is chance.
_LEAST_GAIN = 3.0


@dataclass(frozen=True)
class Link:
    """An output whose entry in `signs` is 0 is taken as it is."""

    signs: Floats
    powers: Floats

    @classmethod
    def none(cls, size: int) -> "Link":
        return cls(np.zeros(size), np.ones(size))

    def choosing(self, outputs: Floats, among: Flags, left_out: Callable[[Floats], Floats], judged: Flags) -> "Link":
        """With new powers `among` the outputs, by the likelihood of what a regression leaves of the `judged` rows."""
        signs = np.where((np.sign(outputs) == np.sign(outputs[0])).all(axis=0), np.sign(outputs[0]), 0.0)
        own = np.flatnonzero(among & (signs != 0) & (np.ptp(outputs, axis=0) > 1e-6 * np.abs(outputs[0])))
        sizes, heights = np.abs(outputs[:, own]), []
        for power in (1.0, *_POWERS):
            variance = left_out(sizes**power / power if power else np.log(sizes)).var(axis=0)
            jacobian = (power - 1) * np.log(sizes[judged]).sum(axis=0)
            heights.append(jacobian - judged.sum() * np.log(variance + 1e-300) / 2 - _LEAST_GAIN * (power != 1))
        powers = self.powers.copy()
        powers[own] = np.array([1.0, *_POWERS])[np.argmax(heights, axis=0)]
        return Link(signs * (powers != 1), powers)

    def __call__(self, outputs: Floats) -> Floats:
        values, own = outputs.copy(), self.signs != 0
        sizes, powers = self.signs[own] * outputs[..., own], self.powers[own]
        logs = np.log(np.abs(sizes) + 1e-300)
        values[..., own] = np.where(powers > 0, np.sign(sizes) * np.exp(powers * logs), logs)
        return values

    def undo(self, values: Floats) -> Floats:
        outputs, own = values.copy(), self.signs != 0
        linked, powers = values[..., own], self.powers[own]
        powered = np.sign(linked) * np.abs(linked) ** (1 / np.where(powers > 0, powers, 1.0))
        outputs[..., own] = self.signs[own] * np.where(powers > 0, powered, np.exp(np.minimum(linked, 300)))
        return outputs

    def stretch(self, outputs: Floats) -> Floats:
        """The slope of each output in its linked value."""
        slopes, own = np.ones_like(outputs), self.signs != 0
        powers = self.powers[own]
        slopes[..., own] = self.signs[own] * np.abs(outputs[..., own]) ** (1 - powers) / np.where(powers, powers, 1.0)
        return slopes
