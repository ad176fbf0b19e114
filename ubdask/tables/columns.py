"""Read columns of measurements from a data file, whose format is told by its content."""

import os
from collections.abc import Sequence

import numpy as np

from ubdask.errors import InputError
from ubdask.tables.arrays import read_array
from ubdask.tables.rows import MAX_OBSERVATIONS
from ubdask.tables.sheets import read_workbook
from ubdask.tables.text import read_text_table
from ubdask.tables.text_files import decode_text, read_bytes

__all__ = ["MAX_OBSERVATIONS", "read_columns"]

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"%PDF-": "a PDF file",
    b"{\\rtf": "a rich-text file",
}


def read_columns(path: str | os.PathLike[str], names: Sequence[str]) -> dict[str, np.ndarray]:
    """The named columns as finite float64 arrays of one length; any fault is an `InputError`."""
    file = os.fspath(path)
    names = list(dict.fromkeys(names))
    if not names:
        raise InputError(f"{file}: no columns were asked for")
    content = read_bytes(file)
    if content.startswith(b"\x93NUMPY"):
        return read_array(content, names, file)
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, names, file)
    for signature, description in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"{file} is {description}; save the table as plain CSV, .xlsx or .npy")
    return read_text_table(decode_text(content, file), names, file)
