"""Turn cells into numbers, refusing any that can be read in two ways."""

import math
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ubdask.errors import InputError
from ubdask.tables.names import is_unit_of, shown

# Not NFKC, which would turn 10² into 102.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "−–\u00a0\u202f\u2009’", "--   '", "\u200b\u200e\u200f\ufeff"
)
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_PLAIN = re.compile(rf"[-+]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+){_EXPONENT}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<group>[., '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_WITH_UNIT = re.compile(r"(.*\d) ?([A-Za-z]+)")
_MISSING = re.compile(r"[-+]?(nan|inf|infinity|∞)|n\.?/?[ad]\.?|null|none|missing|[-–—?.]+", re.IGNORECASE)
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-ZÄÖÜ¡¿/0]+[!?])")
SKIP_HINT = ', or leave such rows out with missing="skip" (--set missing=skip)'
_OTHER_MARK = {".": ",", ",": "."}


def is_number(cell: str) -> bool:
    text = cell.translate(_TO_ASCII).strip()
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell) or SPREADSHEET_ERROR.fullmatch(cell))


def _is_gap(cell: str) -> bool:
    """An infinite value is a fault, not a gap."""
    return not cell or (is_missing(cell) and not re.search("inf|∞", cell, re.IGNORECASE))


def parse_columns(
    columns: Mapping[str, Sequence[str]], place: Callable[[int], str], comma_separated: bool, gaps: bool
) -> dict[str, np.ndarray]:
    """Parse the columns together, since one may show which decimal mark the others use.

    With `gaps`, a cell that marks a missing value is NaN.
    """
    plain = {name: values for name, cells in columns.items() if (values := _parse_plain(cells)) is not None}
    if len(plain) == len(columns):
        return plain
    texts = {name: [_bare_number(cell, name) for cell in cells] for name, cells in columns.items()}
    evidence = {name: _marks_shown(column) for name, column in texts.items()}
    table_marks = set().union(*(decimal for decimal, _ in evidence.values()))
    result = {}
    for name, column in texts.items():
        decimal_marks, group_marks = evidence[name]
        meanings = _meanings(decimal_marks or table_marks, group_marks, comma_separated)
        result[name] = np.array([_parse(text, meanings) for text in column], dtype=np.float64)
        for row in np.flatnonzero(~np.isfinite(result[name])).tolist():
            if not (gaps and _is_gap(column[row])):
                raise InputError(f"{place(row)}: column {name!r} {_complaint(columns[name][row], column[row])}")
    return result


def _parse_plain(cells: Sequence[str]) -> np.ndarray | None:
    try:
        values = np.fromiter(map(float, cells), dtype=np.float64, count=len(cells))
    except ValueError:
        return None
    # float() takes 1_2 for 12.
    return values if np.isfinite(values).all() and "_" not in "".join(cells) else None


def _bare_number(cell: str, name: str) -> str:
    text = cell if cell.isascii() else cell.translate(_TO_ASCII).strip()
    if text[-1:].isalpha() and (match := _WITH_UNIT.fullmatch(text)) and is_unit_of(name, match[2]):
        return match[1]
    return text


def _marks_shown(column: Sequence[str]) -> tuple[set[str], set[str]]:
    """The decimal marks and thousands marks of those cells that have only one reading."""
    decimal_marks: set[str] = set()
    group_marks: set[str] = set()
    for text in column:
        if _TWO_READINGS.fullmatch(text):
            continue
        if match := _GROUPED.fullmatch(text):
            group_marks.add(match["group"])
            text = text.replace(match["group"], "")
        elif not _PLAIN.fullmatch(text):
            continue
        if "." in text:
            decimal_marks.add(".")
        elif "," in text:
            decimal_marks.add(",")
    return decimal_marks, group_marks


def _meanings(decimal_marks: set[str], group_marks: set[str], comma_separated: bool) -> dict[str, str]:
    """What replaces the mark in 1,234 and in 1.234; a mark left out stays ambiguous."""
    meanings = {}
    for mark, other in _OTHER_MARK.items():
        if mark in group_marks:
            if mark not in decimal_marks:
                meanings[mark] = ""
        elif other not in decimal_marks and (mark == "." or mark in decimal_marks):
            meanings[mark] = "."
    # A comma inside a comma-separated cell was quoted by a program, so it is no typing slip.
    if comma_separated and decimal_marks == {"."}:
        meanings[","] = ""
    return meanings


def _parse(text: str, meanings: Mapping[str, str]) -> float:
    """The value, or NaN if there is not exactly one."""
    if match := _TWO_READINGS.fullmatch(text):
        mark = match[1]
        return float(text.replace(mark, meanings[mark])) if mark in meanings else math.nan
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", ".").lower().replace("d", "e"))
    if match := _GROUPED.fullmatch(text):
        return float(text.replace(match["group"], "").replace(",", "."))
    return math.nan


def _complaint(cell: str, text: str) -> str:
    if not text:
        return f"is empty; fill in the value or delete the row{SKIP_HINT}"
    if match := _TWO_READINGS.fullmatch(text):
        decimal, whole = text.replace(",", "."), text.replace(match[1], "")
        return (
            f"has {shown(cell)}, which could mean {decimal} or {whole}; "
            "use a decimal point throughout and no thousands separators"
        )
    if is_missing(text) or is_number(text):
        hint = SKIP_HINT * _is_gap(text)
        return f"has {shown(cell)}, which is not a finite number; fill in the value or delete the row{hint}"
    return f"has {shown(cell)}, which is not a number; write the number alone or delete the row"
