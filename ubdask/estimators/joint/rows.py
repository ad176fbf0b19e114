"""Calls a function that was written for one θ with a θ for each row."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ubdask.arrays import Floats

# Each component's value in each row.
Thetas = Mapping[str, Floats]
# Arrays and single values may be summed in another order, and differ by no more.
_ROUNDING = 1e-10
# Rows enough to show whether a function takes arrays of θ.
PROBES = 11


def one_by_one(function: Callable[..., Any], thetas: Thetas, *arrays: Floats) -> Floats:
    """`function(theta, *arrays)` for each row in turn. Each call gets its row as an array of one row."""
    each = zip(*(values.tolist() for values in thetas.values()), strict=True)
    found = [
        function(dict(zip(thetas, values, strict=True)), *(array[at : at + 1] for array in arrays))
        for at, values in enumerate(each)
    ]
    return np.concatenate([np.atleast_1d(np.asarray(one, dtype=float)) for one in found] or [np.zeros(0)])


class ByRow:
    """The same as `one_by_one`, but in one call if on the rows given here that gives the same numbers.

    Most NumPy code takes a flat array or a column in place of a number, and is then a hundred times faster.
    """

    def __init__(self, function: Callable[..., Any], thetas: Thetas, *arrays: Floats):
        self._function = function
        self._shape = next((shape for shape in ((-1,), (-1, 1)) if self._serves(shape, thetas, arrays)), None)

    @property
    def is_vectorised(self) -> bool:
        return self._shape is not None

    def _at_once(self, shape: tuple[int, ...], thetas: Thetas, arrays: tuple[Floats, ...]) -> Floats:
        shaped = {name: values.reshape(shape) for name, values in thetas.items()}
        return np.asarray(self._function(shaped, *arrays), dtype=float)

    def _serves(self, shape: tuple[int, ...], thetas: Thetas, arrays: tuple[Floats, ...]) -> bool:
        try:
            with np.errstate(all="ignore"):
                found, right = self._at_once(shape, thetas, arrays), one_by_one(self._function, thetas, *arrays)
        except Exception:  # such as an `if` on θ; a true fault comes again in the run
            return False
        is_telling = found.shape == right.shape and np.isfinite(right).mean() > 0.5
        return bool(is_telling and np.allclose(found, right, rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True))

    def __call__(self, thetas: Thetas, *arrays: Floats) -> Floats:
        if self._shape is None:
            return one_by_one(self._function, thetas, *arrays)
        return self._at_once(self._shape, thetas, arrays)
