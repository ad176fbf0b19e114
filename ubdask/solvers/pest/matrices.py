"""The matrices with named rows and columns that PEST++ and pyEMU write: as CSV, and in three binary formats."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ubdask.errors import InputError
from ubdask.solvers.pest.records import Line, rows_of
from ubdask.tables.text_files import read_bytes

BINARY = (".jcb", ".jco", ".bin")


class Matrix(NamedTuple):
    """`values` is an array, or a sparse one if the file lists only what is not 0. Names are in lower case."""

    rows: list[str]
    columns: list[str]
    values: Any


def read_csv(path: Path) -> Matrix:
    rows = rows_of(path, ",")
    top, header = next(rows, (Line(path, 1, ""), []))
    columns = [name.lower() for name in header[1:]]
    while columns and not columns[-1]:
        columns.pop()
    if not columns or not all(columns):
        top.refuse("a matrix as CSV begins with a line of names, with commas between them and no title above")
    names, numbers, width = [], [], len(columns) + 1
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            line.refuse(
                f"the row has {len(cells)} cells, and line {top.number} calls for a name and {width - 1} numbers"
            )
        names.append(cells[0].lower())
        numbers.append(np.array([line.real(cell, "an entry") for cell in cells[1:width]]))
    return Matrix(names, columns, np.reshape(numbers, (len(names), len(columns))))


def read_binary(path: Path) -> Matrix:
    # Mapped, since an ensemble may well be larger than any text that is read whole.
    is_mapped = os.path.isfile(path) and os.access(path, os.R_OK) and os.path.getsize(path)
    raw = np.asarray(np.memmap(path, mode="r")).data if is_mapped else memoryview(read_bytes(path))
    try:
        first, second, third = np.frombuffer(raw, "<i4", 3).tolist()
        return _row_by_row(raw, abs(second)) if not first and second == third else _entries(raw, first, second, third)
    except ValueError:
        raise InputError(f"{path} is not a binary matrix of PEST's, or it is damaged: save it as CSV") from None


def _name(raw: memoryview, start: int, length: int) -> str:
    if length < 0 or start + length > len(raw):
        raise ValueError
    return bytes(raw[start : start + length]).decode(errors="replace").strip(" \0").lower()


def _entries(raw: memoryview, width: int, height: int, count: int) -> Matrix:
    """Negative sizes mark the older format, whose entries have one index, counted down the columns from 1."""
    is_older, width, height = width < 0, abs(width), abs(height)
    entry = np.dtype([("at", "<i4", (1 if is_older else 2,)), ("value", "<f8")])
    column_bytes, row_bytes = (12, 20) if is_older else (200, 200)
    columns_at = 12 + count * entry.itemsize
    rows_at = columns_at + width * column_bytes
    if count < 0 or not width or not height or len(raw) != rows_at + height * row_bytes:
        raise ValueError
    entries = np.frombuffer(raw, entry, count, 12)
    columns, rows = np.divmod(entries["at"][:, 0] - 1, height) if is_older else entries["at"].T[::-1]
    return Matrix(
        [_name(raw, rows_at + at * row_bytes, row_bytes) for at in range(height)],
        [_name(raw, columns_at + at * column_bytes, column_bytes) for at in range(width)],
        sparse.coo_array((entries["value"].copy(), (rows.copy(), columns.copy())), shape=(height, width)),
    )


def _row_by_row(raw: memoryview, width: int) -> Matrix:
    """The dense format: the lengths of the columns' names, those names, and then each row after its own name."""
    columns, names, rows, at = [], [], [], 12 + 4 * width
    for length in np.frombuffer(raw, "<i4", width, 12).tolist():
        columns.append(_name(raw, at, length))
        at += length
    while at < len(raw):
        length = np.frombuffer(raw, "<i4", 1, at).item()
        names.append(_name(raw, at + 4, length))
        rows.append(np.frombuffer(raw, "<f8", width, at + 4 + length))
        at += 4 + length + 8 * width
    return Matrix(names, columns, np.reshape(rows, (len(rows), width)))
