"""Read columns of measurements from a data file."""

import csv
import os
from collections.abc import Sequence

import numpy as np

from ubdask.errors import InputError
from ubdask.problem.text_files import read_text

MAX_OBSERVATIONS = 1_000_000


def read_columns(path: str | os.PathLike[str], names: Sequence[str]) -> dict[str, np.ndarray]:
    rows = list(csv.DictReader(read_text(path).splitlines()))
    try:
        return {name: np.array([float(row[name]) for row in rows]) for name in names}
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: cannot read the columns {', '.join(names)}: {error}") from None
