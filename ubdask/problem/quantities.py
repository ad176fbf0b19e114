"""The user's quantities of interest, bound to a problem's data."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.calls.binding import BoundFunction
from ubdask.problem.calls.shapes import OfPrediction
from ubdask.problem.calls.solver import users_code
from ubdask.problem.observations import Observations
from ubdask.problem.parameters import Theta


def bind_quantity(
    name: str, function: Callable[..., Any], names: Sequence[str], data: Observations
) -> tuple[BoundFunction, int]:
    """The bound function, and how many of (u, predicted) it takes."""
    try:
        bound, count = BoundFunction(function, f"quantity {name}", ("u",), names), 1
    except InputError:
        bound, count = (_BesideGaps if data.has_gaps else OfPrediction)(function, f"quantity {name}", names, data), 2
    if bound.reads:
        raise InputError(f"quantity {name} must be a function of u and the prediction, not of θ")
    return bound, count


class _BesideGaps(OfPrediction):
    """It gets NaN at each skipped gap, and must not pass that on."""

    def __init__(self, function: Callable[..., Any], role: str, names: Sequence[str], data: Observations):
        super().__init__(function, role, names, data)
        self._role = role

    def __call__(self, theta: Theta, *leading: Floats) -> Any:
        values = super().__call__(theta, *leading)
        if np.isnan(np.asarray(values, dtype=float)).all() and self._needs_a_gap(theta, *leading):
            raise InputError(
                f'{self._role} reads the prediction at a gap in the data, which missing="skip" leaves out: give '
                'missing="predict" to keep it'
            )
        return values

    def _needs_a_gap(self, theta: Theta, u: Floats, predicted: Floats) -> bool:
        """Whether some number in the gaps mends it: one in the predictions' range, or beyond either end of that."""
        size = np.abs(predicted).max(initial=0.0) + 1
        with np.errstate(all="ignore"):
            filled = (self._data.as_given(predicted, fill) for fill in (predicted.mean(), size, -size))
            return any(not np.isnan(BoundFunction.__call__(self, theta, u, each)).all() for each in filled)


def quantity_values(
    quantities: Mapping[str, tuple[BoundFunction, int]], theta: Theta, u: Floats, predicted: Floats
) -> Floats:
    """A row for each quantity, and a column for each row of `u` and of the outputs. They need not be finite."""
    values = np.zeros((len(quantities), len(u)))
    for row, (name, (function, count)) in enumerate(quantities.items()):
        with users_code(f"quantity {name}"), np.errstate(all="ignore"):
            values[row] = function(theta, *(u.copy(), predicted)[:count])
    return values
