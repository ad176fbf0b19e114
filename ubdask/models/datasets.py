"""Data for a built-in problem: the user's file, or the synthetic set that ships with it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.errors import InputError
from ubdask.tables.columns import read_observations


def read_dataset(name: str, path: str | None, columns: Sequence[str], missing: str = "refuse") -> list[Floats]:
    """The last of the columns is the observed one."""
    table = read_observations(
        path or Path(__file__).parent / "data" / f"{name}.csv", columns[:-1], columns[-1:], missing
    )
    return [table[column] for column in columns]


def require(valid: Flags, column: str, values: Floats, rule: str) -> None:
    for row in np.flatnonzero(~valid)[:1]:
        raise InputError(f"{column} must be {rule}, and data row {row + 1} has {values[row]:g}")


def read_profile(name: str, path: str | None, missing: str = "refuse") -> tuple[Floats, Floats]:
    """Observations `y` at points `x` of the unit interval."""
    x, y = read_dataset(name, path, ("x", "y"), missing)
    require((x >= 0) & (x <= 1), "x", x, "between 0 and 1")
    return x, y
