"""The weighted posterior draws themselves, with all their outputs: what a later question about a run starts from."""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers

MOST_KEPT_NUMBERS = 2**23
_COLUMNS = ("weight", "u", "theta", "quantities", "outputs", "normals")
# A regression on the normals needs a few draws for each, and takes some seconds for this many.
_MOST_NORMALS, _DRAWS_A_NORMAL = 1000, 3


class WeightedDraws(NamedTuple):
    """Each array has a row for each draw, and the weights add up to 1.

    `u` and `theta` are as the user's solver takes them. The `outputs` are those of `level`, and their `source` is
    the "solver", the "corrected solver", which is moved towards the limit of the levels, or a "surrogate".
    `normals` are the independent standard normals that the prior turns into `u`. Often they have no columns.
    """

    weight: Floats
    u: Floats
    theta: Floats
    quantities: Floats
    outputs: Floats
    normals: Floats
    level: int
    source: str

    @classmethod
    def of(cls, columns: dict[str, Floats], level: int, source: str) -> "WeightedDraws":
        empty = np.zeros((len(columns["weight"]), 0))
        return cls(*(columns.get(name, empty) for name in _COLUMNS), level, source)  # type: ignore[call-arg,arg-type]

    @property
    def columns(self) -> dict[str, Floats]:
        """Those that have any numbers."""
        return {name: values for name in _COLUMNS if (values := getattr(self, name)).size}

    @property
    def room(self) -> int:
        """How many such draws a run may keep."""
        return max(1, MOST_KEPT_NUMBERS // sum(values[0].size for values in self.columns.values()))

    def with_normals(self, normals: Floats) -> "WeightedDraws":
        """Unless there are too many to regress on, or they alone would make the draws too large to keep."""
        wider, count, size = self._replace(normals=normals), *normals.shape
        is_useful = size <= min(_MOST_NORMALS, min(count, wider.room) // _DRAWS_A_NORMAL)
        return wider if is_useful and not wider.room < count <= self.room else self

    def resampled(self, rows: Integers) -> "WeightedDraws":
        """`rows` were drawn by weight, so each now weighs as often as it was drawn."""
        rows, counts = np.unique(rows, return_counts=True)
        columns = {name: values[rows] for name, values in self.columns.items()}
        return self.of(columns | {"weight": counts / counts.sum()}, self.level, self.source)
