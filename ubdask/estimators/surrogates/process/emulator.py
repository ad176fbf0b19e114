"""The emulator: the solver's predictions on every level and in the limit, for no solve.

It emulates predictions and not the likelihood, so it serves any noise, prior and data. One process fits the coarsest
useful level. Each finer level adds a multiple of the step before and a small process of its own (Kennedy and O'Hagan,
*Biometrika* 87, 2000), and the levels beyond follow by Richardson extrapolation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.codec import Kinded
from ubdask.estimators.coordinates import Coordinates
from ubdask.estimators.levels.richardson import steps_beyond
from ubdask.estimators.surrogates.interface import Surrogate
from ubdask.estimators.surrogates.process.regression import Process

# Predictions are emulated in rows of this many, which stay in the processor's cache.
_ROWS_AT_ONCE = 256
# The square of its exponential is still finite.
_LARGEST_LOG = 300.0


@dataclass(frozen=True)
class OutputScale(Kinded):
    """Predictions in units of the noise, and as logs where `logs` is 1, which keeps them positive."""

    kind = "noise_scale"

    logs: Floats
    unit: Floats

    def __call__(self, predicted: Floats) -> Floats:
        return np.where(self.logs > 0, np.log(np.maximum(predicted, 1e-300)), predicted) / self.unit

    def undo(self, scaled: Floats) -> Floats:
        values, logs = scaled * self.unit, self.logs > 0
        if logs.any():
            values[:, logs] = np.exp(np.minimum(values[:, logs], _LARGEST_LOG))
        return values

    def shifted(self, predicted: Floats, shift: Floats) -> Floats:
        """With `shift` added on this scale. The columns that an integrated θ appends are left as they are."""
        if predicted.shape[1] > (width := len(self.unit)):
            return np.hstack([self.shifted(predicted[:, :width], shift), predicted[:, width:]])
        change = shift * self.unit
        return np.where(self.logs > 0, predicted * np.exp(np.clip(change, -30, 30)), predicted + change)


@dataclass(frozen=True)
class ForecastScale(OutputScale):
    """Linear up to the `knees` and logarithmic beyond, on both sides of 0. The emulator keeps within two `limits`."""

    kind = "forecast_scale"

    knees: Floats
    limits: Floats

    def __call__(self, predicted: Floats) -> Floats:
        return np.arcsinh(predicted / self.knees) / self.unit

    def _unlimited(self, scaled: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.knees * np.sinh(scaled * self.unit)

    def undo(self, scaled: Floats) -> Floats:
        return np.clip(self._unlimited(scaled), *self.limits)

    def shifted(self, predicted: Floats, shift: Floats) -> Floats:
        """A true prediction beyond the limits is not drawn back, or levels would not converge to it."""
        lowest, highest = np.minimum(self.limits[0], predicted), np.maximum(self.limits[1], predicted)
        with np.errstate(over="ignore"):
            return np.where(shift == 0, predicted, np.clip(self._unlimited(self(predicted) + shift), lowest, highest))


@dataclass(frozen=True)
class Emulator(Surrogate):
    """`coarse` fits level `first`. The step to level first + k + 1 is `carries[k]` times the one before, plus
    `steps[k]`. Each step beyond those is `ratio` times the last, up to the `finest` level if there is one.
    The outputs in `forecast_columns` come from an emulator of their own.
    """

    kind = "process"

    coordinates: Coordinates
    scale: OutputScale
    finest: int | None
    coarse: Process
    steps: tuple[Process, ...] = ()
    carries: tuple[float, ...] = ()
    ratio: float = 0.0
    forecasts: "Emulator | None" = None
    forecast_columns: Floats | None = None

    def with_forecasts(self, predicted: Floats, change: Callable[["Emulator", Floats], Floats]) -> Floats:
        """Their columns of `predicted` are changed in place."""
        if self.forecasts and self.forecast_columns is not None:
            columns = self.forecast_columns.astype(int)
            predicted[:, columns] = change(self.forecasts, predicted[:, columns])
        return predicted

    @property
    def top(self) -> int:
        return self.first + len(self.steps)

    def steps_at(self, x: Floats) -> list[Floats]:
        found: list[Floats] = []
        for process, carry in zip(self.steps, self.carries, strict=True):
            found.append(process(x) + carry * (found[-1] if found else 0.0))
        return found

    def to_limit(self, x: Floats, level: int) -> Floats:
        """The sum of the steps above `level`."""
        total, steps = np.zeros((len(x), len(self.scale.unit))), self.steps_at(x)
        if steps and self.ratio:
            total = steps[-1] * steps_beyond(self.ratio, self.top, level, self.finest)
        return sum(steps[level - self.first :], total)

    def predict(self, inputs: Floats, level: int | None = None) -> Floats:
        kept = len(self.steps) if level is None else level - self.first
        own = self if level is None else replace(self, steps=self.steps[:kept], carries=self.carries[:kept], ratio=0.0)
        return self.with_forecasts(own._limit(inputs), lambda emulator, _: emulator.predict(inputs, level))

    def _limit(self, inputs: Floats) -> Floats:
        x = self.coordinates(inputs)
        pieces = (x[first : first + _ROWS_AT_ONCE] for first in range(0, max(len(x), 1), _ROWS_AT_ONCE))
        return self.scale.undo(np.vstack([self.coarse(piece) + self.to_limit(piece, self.first) for piece in pieces]))

    def corrected(self, inputs: Floats, solved: Floats, level: int) -> Floats:
        moved = self.shifted(solved, self.to_limit(self.coordinates(inputs), level))
        return self.with_forecasts(moved, lambda emulator, values: emulator.corrected(inputs, values, level))

    def shifted(self, predicted: Floats, shift: Floats) -> Floats:
        return self.scale.shifted(predicted, shift)

    def describe(self) -> str:
        return f"an emulator of levels {self.first} to {self.top} from {len(self.coarse.points)} points"
