"""A regression that is right to well within the noise, as a surrogate for the pilot to plan on."""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.coordinates import Coordinates
from ubdask.estimators.surrogates.interface import Surrogate, Trained
from ubdask.estimators.surrogates.linear.linearisation import Linearisation
from ubdask.estimators.surrogates.linear.link import Link
from ubdask.problem.density.target import Target


@dataclass(frozen=True)
class Linear(Surrogate):
    kind = "linear"

    coordinates: Coordinates
    link: Link
    offset: Floats
    slopes: Floats

    def predict(self, inputs: Floats, level: int | None = None) -> Floats:
        return self.link.undo(self.offset + self.coordinates(inputs) @ self.slopes)

    def describe(self) -> str:
        return "a linear emulator"


@dataclass(frozen=True)
class TrainedLinear(Trained):
    """`error` is what fresh solves showed, in the log-likelihood."""

    error: float

    @classmethod
    def of(cls, linear: Linearisation, error: float) -> "TrainedLinear":
        fitted, design = linear.regression, linear.regression.design
        slopes = design.slopes(fitted.dual).T
        offset = fitted.mean + linear.bias - design.centre @ slopes
        return cls(Linear(design.coordinates, linear.space.link, offset, slopes), design.coordinates, error)

    def errors_at(self, target: Target, inputs: Floats, level: int) -> Floats:
        return np.full(len(inputs), self.error)
