"""PEtab's parameter scales, and its priors, which are cut off at a parameter's bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

from ubdask.arrays import Flags, Floats
from ubdask.errors import InputError
from ubdask.problem.priors import Prior

LOG_OF_BASE = {"log": 1.0, "log10": float(np.log(10))}
# Beyond this many sds, a share of a cut distribution is lost in rounding.
_REACH = 8.0
_FAMILIES: dict[str, Callable[..., Any]] = {
    "uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
    "normal": lambda mean, sd: stats.norm(mean, sd),
    "laplace": lambda location, scale: stats.laplace(location, scale),
    "cauchy": lambda location, scale: stats.cauchy(location, scale),
    "chisquare": lambda degrees: stats.chi2(degrees),
    "exponential": lambda scale: stats.expon(scale=scale),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "rayleigh": lambda scale: stats.rayleigh(scale=scale),
}
# The distributions of exp(x), for those of x that PEtab allows on a log scale.
_EXPONENTIATED: dict[str, Callable[..., Any]] = {
    "uniform": lambda lower, upper: stats.loguniform(np.exp(lower), np.exp(upper)),
    "normal": lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)),
    "laplace": lambda location, scale: stats.loglaplace(1 / scale, scale=np.exp(location)),
}


def to_scale(value: Any, scale: str) -> Any:
    with np.errstate(divide="ignore"):
        return value if scale == "lin" else np.log(np.maximum(value, 0.0)) / LOG_OF_BASE[scale]


def from_scale(value: Any, scale: str) -> Any:
    return value if scale == "lin" else np.exp(value * LOG_OF_BASE[scale])


def log_stretch(value: Any, scale: str) -> Any:
    """The log of the slope of `to_scale` at a linear value."""
    return np.zeros_like(value) if scale == "lin" else -np.log(value * LOG_OF_BASE[scale])


@dataclass(frozen=True)
class StatedPrior:
    """The parameter, put on `scale`, has this distribution. If `scaled_density`, PEtab takes the density there too."""

    family: str
    arguments: tuple[float, ...]
    scale: str
    scaled_density: bool = False

    def distribution(self) -> Any:
        try:
            frozen = _FAMILIES[self.family](*self.arguments)
            with np.errstate(invalid="ignore"):
                if np.isfinite(frozen.median()):
                    return frozen
        except TypeError:
            pass
        raise InputError(f"a {self.family} prior cannot have the parameters {list(self.arguments)}")

    def linear_distribution(self) -> Any:
        """That of the parameter itself."""
        frozen = self.distribution()
        if self.scale == "lin":
            return frozen
        return _EXPONENTIATED[self.family](*(LOG_OF_BASE[self.scale] * each for each in self.arguments))


class CutPrior(Prior):
    """A stated prior between linear bounds, as the prior of the parameter on its own `scale`."""

    size = 1

    def __init__(self, stated: StatedPrior, lower: float, upper: float, scale: str):
        self._frozen, self._stated, self._scale = stated.distribution(), stated, scale
        first, last = self._frozen.support()
        self._ends = np.clip(to_scale(np.array([lower, upper]), stated.scale), first, last)
        self._below, self._above = self._frozen.cdf(self._ends[0]), self._frozen.sf(self._ends[1])
        tails = self._frozen.cdf(self._ends) if self._below < self._above else self._frozen.sf(self._ends[::-1])
        self._mass = tails[1] - tails[0]
        if not self._mass > 0:
            raise InputError(f"its prior has no mass between its bounds, {lower:g} and {upper:g}")

    def _own(self, stated: Floats) -> Floats:
        same = self._stated.scale == self._scale
        return stated if same else to_scale(from_scale(stated, self._stated.scale), self._scale)

    def transform(self, z: Floats) -> Floats:
        z = np.clip(z, -_REACH, _REACH)
        below, above = self._below + self._mass * ndtr(z), self._above + self._mass * ndtr(-z)
        stated = np.where(below < above, self._frozen.ppf(below), self._frozen.isf(above))
        return self._own(np.clip(stated, *self._ends))

    def log_density(self, u: Floats) -> Floats:
        value = from_scale(u[0], self._scale)
        stretch = log_stretch(value, self._stated.scale) - log_stretch(value, self._scale)
        return self._frozen.logpdf(to_scale(value, self._stated.scale)) + stretch - np.log(self._mass)

    def support(self) -> Floats:
        return self._own(self._ends)[:, None]

    def out_of_reach(self, z: Floats) -> Flags:
        return np.abs(z[0]) > _REACH - 0.5


class ObjectivePrior:
    """The sum of the stated log densities of components of θ, as it enters PEtab's objective."""

    def __init__(self, priors: dict[str, StatedPrior]):
        self._priors = {name: (stated, stated.distribution()) for name, stated in priors.items()}

    def __call__(self, **theta: float) -> float:
        total = 0.0
        for name, (stated, frozen) in self._priors.items():
            total += frozen.logpdf(to_scale(theta[name], stated.scale))
            if not stated.scaled_density:
                total += log_stretch(theta[name], stated.scale)
        return float(total)
