"""The user's functions work in the data's own shape. These wrappers give the engine its flat rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.calls.binding import BoundFunction
from ubdask.problem.observations import Observations, in_parts
from ubdask.problem.parameters import Theta


class AtLevel(BoundFunction):
    """A function of `(u, level)`. That of an exact model may leave out the level."""

    def __init__(self, function: Callable[..., Any], role: str, names: Sequence[str], exact: bool):
        self._takes_level = not exact or needs_level(function, names)
        super().__init__(function, role, ("u", "level") if self._takes_level else ("u",), names)

    def __call__(self, theta: Theta, *leading: Any) -> Any:
        return super().__call__(theta, *leading[: 1 + self._takes_level])


def needs_level(function: Callable[..., Any], names: Sequence[str]) -> bool:
    try:
        BoundFunction(function, "forward", ("u",), names)
    except InputError:
        return True
    return False


class Forward(AtLevel):
    def __init__(self, function: Callable[..., Any], names: Sequence[str], exact: bool, data: Observations):
        super().__init__(function, "forward", names, exact)
        self._data = data

    def __call__(self, theta: Theta, *leading: Any) -> Any:
        return flattened(super().__call__(theta, *leading), np.shape(leading[0])[:-1], self._data, "forward")


class Vjp(AtLevel):
    def __init__(self, function: Callable[..., Any], names: Sequence[str], exact: bool, data: Observations):
        super().__init__(function, "vjp", names, exact)
        self._data = data

    def __call__(self, theta: Theta, *leading: Any) -> Any:
        given = super().__call__(theta, *leading)
        if not isinstance(given, tuple | list) or len(given) != 2 or not callable(given[1]):
            return given  # for the solver to refuse
        predicted, pullback = given
        flat = flattened(predicted, np.shape(leading[0])[:-1], self._data, "vjp")
        if flat is predicted:
            return given
        # For complex outputs JAX's pullback takes the real part of Jᵀw, so w is the conjugate of the two slopes.
        return flat, lambda weights: pullback(self._data.as_given(weights, 0.0).conj().reshape(np.shape(predicted)))


class OfPrediction(BoundFunction):
    """A quantity of `(u, predicted)`."""

    def __init__(self, function: Callable[..., Any], role: str, names: Sequence[str], data: Observations):
        super().__init__(function, role, ("u", "predicted"), names)
        self._data = data

    def __call__(self, theta: Theta, *leading: Floats) -> Any:
        return super().__call__(theta, leading[0], self._data.as_given(leading[1]))


def flattened(output: Any, rows: tuple[int, ...], data: Observations, role: str) -> Any:
    """Predictions without the data's gaps. What is no array of numbers is left for the solver's own checks."""
    output = data.in_order(output) if hasattr(output, "iloc") or hasattr(output, "dims") else output
    if data.is_complex:
        return _flattened_parts(output, rows, data, role)
    is_plain = len(data.shape) == 1 and not data.has_gaps
    if is_plain and getattr(output, "ndim", 0) <= len(rows) + 1:
        return output
    try:
        array = np.asanyarray(output)
    except ValueError:
        return output
    if array.dtype.kind not in "biuf" or not array.ndim:
        return output
    own_shape = [length for length in array.shape[len(rows) :] if length != 1] or [1]
    if array.shape[: len(rows)] == rows and own_shape == list(data.shape):
        flat = array.reshape(*rows, -1)
        return flat[..., data.kept] if data.has_gaps else flat
    if is_plain:
        return output
    hint = ", with a prediction for each missing value too" if data.has_gaps else ""
    if array.shape == data.shape:
        hint += "; for a solver that takes one u at a time, pass vectorized=False"
    raise InputError(f"{role} returned shape {array.shape}, and the data call for {(*rows, *data.shape)}{hint}")


def _flattened_parts(output: Any, rows: tuple[int, ...], data: Observations, role: str) -> Floats:
    try:
        array: np.ndarray = np.ma.array(output, dtype=complex).filled(np.nan)
        if output is None:
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{role} must return an array of complex numbers, not {output!r:.80}") from None
    if not rows and not array.ndim and np.isnan(array):  # a bare NaN is a failed solve
        return np.full(len(data.kept), np.nan)
    own_shape = tuple(length for length in array.shape[len(rows) :] if length != 1)
    if array.shape[: len(rows)] != rows or own_shape != data.shape[:-1]:
        raise InputError(f"{role} returned shape {array.shape}, and the data call for {(*rows, *data.shape[:-1])}")
    return in_parts(array.reshape(*rows, -1)).reshape(*rows, -1)[..., data.kept]
