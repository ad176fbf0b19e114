"""A model with one truth, the data that it gave, and their exact posterior."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ubdask import Problem
from ubdask.arrays import Floats

FORECASTS = 3
Pullback = Callable[[Floats], Floats]


class Exact(NamedTuple):
    """Posterior means and sds, of the forecasts and of the unknowns. `*_se` is the mean's own Monte Carlo error."""

    forecast_mean: Floats
    forecast_sd: Floats
    mean: Floats
    sd: Floats
    forecast_se: Floats | float = 0.0
    se: Floats | float = 0.0


def random_for(kind: str, unknowns: int, seed: int) -> np.random.Generator:
    """A stream of the case's own, so that a method with the same seed does not draw the truth."""
    return np.random.default_rng([zlib.crc32(kind.encode()), unknowns, seed])


def _read(place: int, u: Floats, predicted: Floats) -> Floats:
    return predicted[:, place]


class Case(ABC):
    """Arrays have a row for each solve. The outputs are the observations and then the forecasts.

    `truth` has the true unknowns, `true_forecasts` their forecasts, and `data` the observations alone.
    """

    forecast_names: tuple[str, ...] = ("first", "second", "third")

    def __init__(self, kind: str, unknowns: int, seed: int, noise: float, random: np.random.Generator):
        self.kind, self.size, self.seed, self.noise = kind, unknowns, seed, noise
        self.name = f"{kind}-{unknowns}-{seed}"
        self.truth = self.from_normals(random.standard_normal((1, unknowns)))[0]
        outputs = self.forward(self.truth[None])[0]
        self.data, self.true_forecasts = random.normal(outputs[:-FORECASTS], noise), outputs[-FORECASTS:]

    @abstractmethod
    def forward(self, u: Floats) -> Floats: ...

    @abstractmethod
    def exact(self) -> Exact: ...

    def prior(self) -> dict[str, Any]:
        return {"u": stats.norm(np.zeros(self.size), 1)}

    def from_normals(self, z: Floats) -> Floats:
        """Draws from the prior, if `z` is standard normal."""
        return z

    def problem_with(self, forward: Callable[[Floats], Floats], **settings: Any) -> Problem:
        return Problem(
            forward,
            self.prior(),
            np.append(self.data, [np.nan] * FORECASTS),
            quantities={name: partial(_read, place) for place, name in enumerate(self.forecast_names, len(self.data))},
            theta=self.noise**-2,
            missing="predict",
            exact=True,
            name=self.name,
            **settings,
        )

    @cached_property
    def problem(self) -> Problem:
        return self.problem_with(self.forward)
