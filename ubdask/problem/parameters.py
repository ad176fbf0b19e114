"""The hyperparameter vector θ: its names, its bounds and its unconstrained coordinates."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError

Theta = Mapping[str, float]
Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Parameter:
    """One component of θ, which lies strictly between its bounds."""

    name: str
    lower: float = 0.0
    upper: float = math.inf

    def scale(self, value: float) -> float:
        """A change of this size is a large one, and stays within the bounds."""
        room = min(value - self.lower, self.upper - value)
        return room if math.isfinite(room) else max(abs(value), 1.0)

    def unconstrain(self, value: float) -> float:
        """Log for one bound, logit for two, and for none asinh, which is like log far from zero."""
        if math.isinf(self.lower) and math.isinf(self.upper):
            return math.asinh(value)
        above = math.log(value - self.lower) if math.isfinite(self.lower) else 0.0
        below = math.log(self.upper - value) if math.isfinite(self.upper) else 0.0
        return above - below

    def constrain(self, free: float) -> tuple[float, float, float]:
        """The value at an unconstrained coordinate, with its first and second derivatives."""
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            share, rest = 1 / (1 + math.exp(-free)), 1 / (1 + math.exp(free))
            slope = (self.upper - self.lower) * share * rest
            return self.lower + (self.upper - self.lower) * share, slope, slope * (rest - share)
        if math.isfinite(self.lower):
            return self.lower + math.exp(free), math.exp(free), math.exp(free)
        if math.isfinite(self.upper):
            return self.upper - math.exp(-free), math.exp(-free), -math.exp(-free)
        return math.sinh(free), math.cosh(free), math.sinh(free)


def is_positive(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and bool(0 < value < math.inf)


def declare(parameters: Mapping[str, Bounds] | Iterable[str]) -> tuple[Parameter, ...]:
    """Parameters from `{name: (lower, upper)}`, or from bare names, which are positive."""
    if isinstance(parameters, str):
        parameters = [parameters]
    if not isinstance(parameters, Mapping):
        ordered = isinstance(parameters, Iterable) and not isinstance(parameters, set | frozenset)
        parameters = list(parameters) if ordered else parameters
        if not ordered or not all(isinstance(name, str) for name in parameters):
            raise InputError(f"parameters must be a list of names or {{name: (lower, upper)}}, not {parameters!r:.80}")
        parameters = dict.fromkeys(parameters, (0.0, None))
    return tuple(_parameter(str(name), bounds) for name, bounds in parameters.items())


def _parameter(name: str, bounds: Bounds) -> Parameter:
    try:
        lower, upper = bounds
        parameter = Parameter(
            name, -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)
        )
    except (TypeError, ValueError):
        raise InputError(f"the bounds of {name} must be a pair (lower, upper), not {bounds!r}") from None
    if not parameter.lower < parameter.upper:
        raise InputError(f"the lower bound of {name} must be below its upper bound, not {bounds!r}")
    return parameter


def _by_labels(theta: Any) -> Any:
    """A dict, from a pandas or xarray object labelled with text, a named tuple or a NumPy record."""
    if hasattr(theta, "_asdict"):
        return theta._asdict()
    if fields := getattr(getattr(theta, "dtype", None), "names", None):
        return {name: theta[name] for name in fields}
    if hasattr(theta, "iloc"):
        axes = list(theta.axes)
    elif hasattr(theta, "coords") and not isinstance(theta, Mapping):
        axes = [np.atleast_1d(along.values).tolist() for along in theta.coords.values() if along.ndim <= 1]
    else:
        return theta
    texts = [list(labels) for labels in axes if any(isinstance(label, str) for label in labels)]
    # A row of a table has a label of its own, which names no component.
    for labels in reversed([labels for labels in texts if len(labels) == np.size(theta)]):
        if len(set(labels)) < len(labels):
            raise InputError(f"theta names a component twice: {', '.join(map(str, labels))}")
        return dict(zip(labels, np.ravel(theta), strict=True))
    return theta


def check_theta(parameters: tuple[Parameter, ...], theta: Any) -> Floats:
    """θ as a vector, from a number, a sequence, or anything with names for labels."""
    names, theta = [parameter.name for parameter in parameters], _by_labels(theta)
    if not names and (len(theta) if isinstance(theta, Mapping) else np.size(theta)):
        raise InputError("this problem has no θ, so it takes no theta")
    if isinstance(theta, Mapping):
        if set(theta) != set(names):
            raise InputError(f"theta must name exactly {', '.join(names)}; got {', '.join(map(str, theta))}")
        theta = [theta[name] for name in names]
    try:
        values = np.array(theta, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"theta must be numbers, not {theta!r}") from None
    if len(values) != len(names):
        plural = "s" if len(names) > 1 else ""
        raise InputError(f"theta needs {len(names)} value{plural} ({', '.join(names)}), not {len(values)}")
    for parameter, value in zip(parameters, values, strict=True):
        if not parameter.lower < value < parameter.upper:
            raise InputError(
                f"theta is out of bounds: {parameter.name} = {value:g} must lie strictly between "
                f"{parameter.lower:g} and {parameter.upper:g}"
            )
    return values


def middle(parameters: tuple[Parameter, ...]) -> Floats:
    return np.array([parameter.constrain(0.0)[0] for parameter in parameters])
