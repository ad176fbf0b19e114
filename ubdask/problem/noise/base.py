"""What the engine asks of a noise model. `data` is flat, and `predicted` has one such row for each particle."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.errors import InputError
from ubdask.problem.calls.binding import BoundFunction
from ubdask.problem.noise.correlation import Correlation
from ubdask.problem.observations import Observations
from ubdask.problem.parameters import Bounds, Theta, is_positive

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Noise(ABC):
    """A new kind needs `reads` and `log_likelihood`. The rest make runs faster, and their results say more."""

    reads: tuple[str, ...]
    # In the predictions. If not, the pilot looks for kinks before it trusts a derivative.
    is_smooth = True

    @property
    def underlying(self) -> "Noise":
        """The noise to ask what kind this is: itself, or the one that it applies to some of the outputs."""
        return self

    @property
    def is_correlated(self) -> bool:
        return False

    def bounds(self) -> dict[str, Bounds]:
        """The widest range of each component of θ that it reads."""
        return dict.fromkeys(self.reads, (0.0, None))

    def of_data(self, observations: Observations) -> Self:
        """This noise laid out for these data, which it refuses if it cannot have made them."""
        return self

    def counted(self, size: int) -> Flags:
        """Which of the `size` outputs have any weight in the likelihood. At the others the data mean nothing."""
        return np.ones(size, dtype=bool)

    def statistic(self, predicted: Floats, data: Floats) -> Floats:
        """All that the likelihood needs of the predictions, so that a change of θ is cheap."""
        return predicted

    @abstractmethod
    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats: ...

    def derivatives(self, statistic: Floats, data: Floats, theta: Theta) -> list[Floats] | None:
        """Gradient (k, n) and Hessian (k, k, n) in θ, where they are known exactly."""
        return None

    def slope(self, predicted: Floats, data: Floats, theta: Theta) -> Floats | None:
        """The log-likelihood's gradient in the predictions, where it is known exactly."""
        return None

    def pointwise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats | None:
        """Each observation's log-likelihood, where they are independent."""
        return None

    def gain(self, theta: Theta) -> float:
        """What turns a prediction into the data's units."""
        return 1.0

    def scores(self, predicted: Floats, data: Floats, theta: Theta, uniforms: Floats) -> Floats | None:
        """Residuals that are independent standard normals if the model is right.

        A count or a censored value stands for a range of them, in which `uniforms` choose.
        """
        return None

    def squares(self, predicted: Floats, data: Floats, theta: Theta) -> Floats | None:
        """Each counted output's part of PEST's phi: its squared score, which for Gaussian noise is (residual / sd)²."""
        scores = self.scores(predicted, data, theta, np.broadcast_to(0.5, predicted.shape))
        return None if scores is None else scores[:, self.counted(len(data))] ** 2

    def scatter(self, predicted: Floats, normals: Floats, theta: Theta) -> Floats | None:
        """Each observation's quantile at the standard normals' probabilities. These broadcast to `predicted`."""
        return None

    def correlation(self, theta: Theta) -> Correlation | None:
        """That of the normals which `scatter` takes, if they have any."""
        return None

    def correlate(self, normals: Floats, theta: Theta) -> Floats:
        """Rows of independent standard normals, correlated as the noise is, for `scatter` to make new data of."""
        correlation = self.correlation(theta)
        return normals if correlation is None else correlation.colour(normals)

    def condition(self, predicted: Floats, data: Floats, normals: Floats, theta: Theta) -> Floats:
        """Rows from `correlate`, with those at the gaps made conditional on the residuals at the observations."""
        return normals

    def sds(self, theta: Theta) -> dict[str, float]:
        """The noise's sizes as standard deviations, by what to call them."""
        return {}


class ContinuousNoise(Noise):
    """Noise with a density at each observation, which is what can be censored or put on another scale."""

    @abstractmethod
    def log_densities(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        """Of each observation by itself."""

    @abstractmethod
    def standardise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        """The standard normals that `scatter` would turn into these data."""

    def pointwise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats | None:
        return None if self.is_correlated else self.log_densities(predicted, data, theta)


class IndependentNoise(ContinuousNoise):
    """Continuous noise that is independent between observations."""

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        return self.log_densities(statistic, data, theta).sum(axis=1)

    def scores(self, predicted: Floats, data: Floats, theta: Theta, uniforms: Floats) -> Floats:
        return self.standardise(predicted, data, theta)


def value_of(given: str | float, theta: Theta) -> float:
    return theta[given] if isinstance(given, str) else given


def names_among(*given: str | float, or_zero: bool = False) -> tuple[str, ...]:
    """The components of θ among values that are each a name or a known positive number."""
    zero = " or 0" if or_zero else ""
    for value in given:
        if not isinstance(value, str) and not is_positive(value) and not (or_zero and np.isscalar(value) and not value):
            raise InputError(f"a noise parameter must be a name or a positive number{zero}, not {value!r:.80}")
    return tuple(dict.fromkeys(value for value in given if isinstance(value, str)))


def entries(given: Any) -> list[Any]:
    return list(given.values()) if isinstance(given, Mapping) else np.array(given, dtype=object).ravel().tolist()


def is_single(given: Any) -> bool:
    return not isinstance(given, Mapping) and not np.array(given, dtype=object).ndim


class Size:
    """A size of the noise: a name or a number, for all observations, for each, or in a dict for each label."""

    def __init__(self, given: Any, or_zero: bool = False):
        self._given, self.reads = given, names_among(*entries(given), or_zero=or_zero)
        self._lay_out(entries(given))

    def _lay_out(self, each: list[Any]) -> None:
        self._known = np.array([0.0 if isinstance(entry, str) else entry for entry in each], dtype=float)
        self._named = {name: np.array([entry == name for entry in each]) for name in self.reads}

    def of_data(self, observations: Observations) -> "Size":
        laid_out = copy.copy(self)
        if not is_single(self._given):
            laid_out._lay_out(observations.each(self._given, "the noise").tolist())
        return laid_out

    def at(self, theta: Theta) -> Floats:
        """One value, or one for each observation."""
        return sum((theta[name] * members for name, members in self._named.items()), self._known)

    def labelled(self, label: str, theta: Theta) -> dict[str, float]:
        """Its values for `Noise.sds`. Known values that differ are the user's own, and are left out."""
        if is_single(self._given):
            return {label: value} if (value := float(self.at(theta)[0])) else {}
        return {f"{label} ({name})": theta[name] for name in self.reads}


class UserNoise(Noise):
    """`likelihood(predicted, data, ...)`, which returns one log-likelihood for each row of `predicted`."""

    is_smooth = False

    def __init__(self, function: BoundFunction, observations: Observations):
        self.function, self.reads, self._observations = function, function.reads, observations

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        shaped = map(self._observations.as_given, (statistic, data))
        values = np.asarray(self.function(theta, *shaped), dtype=float)
        if values.shape != statistic.shape[:1]:
            raise InputError(
                f"likelihood returned shape {values.shape} for {len(statistic)} rows of predictions; "
                "it must return one log-likelihood for each row"
            )
        if self._observations.has_gaps and np.isnan(values).all() and self._trips_on_gaps(data, theta):
            raise InputError("likelihood returned NaN: it gets NaN where a value is missing, so sum with np.nansum")
        return values

    def _trips_on_gaps(self, data: Floats, theta: Theta) -> bool:
        perfect = map(self._observations.as_given, (data[None], data))
        return bool(np.isnan(self.function(theta, *perfect)).all())
