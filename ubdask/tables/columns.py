"""Read columns of measurements from a data file, whose format is told by its content."""

import logging
import os
from collections.abc import Sequence

import numpy as np

from ubdask.errors import InputError
from ubdask.tables.arrays import read_array
from ubdask.tables.rows import MAX_OBSERVATIONS
from ubdask.tables.sheets import read_workbook
from ubdask.tables.text import read_text_table
from ubdask.tables.text_files import decode_text, read_bytes

__all__ = ["MAX_OBSERVATIONS", "allows_gaps", "read_columns", "read_observations"]

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"%PDF-": "a PDF file",
    b"{\\rtf": "a rich-text file",
}


def allows_gaps(missing: str) -> bool:
    if not isinstance(missing, str) or missing not in ("refuse", "skip", "predict"):
        raise InputError(f'missing must be "refuse", "skip" or "predict", not {missing!r:.80}')
    return missing != "refuse"


def read_columns(path: str | os.PathLike[str], names: Sequence[str], missing: str = "refuse") -> dict[str, np.ndarray]:
    """The named columns as finite float64 arrays of one length; any fault is an `InputError`.

    With `missing="skip"` a row that lacks a value in one of them is left out, and a warning counts such rows.
    With "predict" the row stays, with NaN for what it lacks.
    """
    file = os.fspath(path)
    columns = _read(file, list(dict.fromkeys(names)), allows_gaps(missing))
    whole = ~np.isnan(list(columns.values())).any(axis=0)
    if not whole.any():
        raise InputError(f"{file}: every row has a missing value")
    if missing == "predict":
        return columns
    if not whole.all():
        logging.getLogger(__name__).warning("%s: left out %d row(s) with a missing value", file, (~whole).sum())
    return {name: column[whole] for name, column in columns.items()}


def read_observations(
    path: str | os.PathLike[str], inputs: Sequence[str], measured: Sequence[str], missing: str
) -> dict[str, np.ndarray]:
    """`measured` names the observations, and then what goes with each. Only a row to be predicted may lack those."""
    columns = read_columns(path, [*inputs, *measured], missing)
    is_observed = ~np.isnan(columns[measured[0]])
    for name in [*inputs, *measured[1:]]:
        for row in np.flatnonzero(np.isnan(columns[name]) & (is_observed | (name in inputs)))[:1]:
            raise InputError(
                f'{os.fspath(path)}: data row {row + 1} has no {name}, and missing="predict" is only for a row that '
                f"lacks its {measured[0]}; fill in the value or delete the row"
            )
    return columns


def _read(file: str, names: list[str], gaps: bool) -> dict[str, np.ndarray]:
    """With `gaps`, a missing value is NaN."""
    if not names:
        raise InputError(f"{file}: no columns were asked for")
    content = read_bytes(file)
    if content.startswith(b"\x93NUMPY"):
        return read_array(content, names, file, gaps)
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, names, file, gaps)
    for signature, description in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"{file} is {description}; save the table as plain CSV, .xlsx or .npy")
    return read_text_table(decode_text(content, file), names, file, gaps)
