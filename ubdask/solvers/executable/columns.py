"""Finds a column of a printed table, whose fields may touch, overflow or be empty.

Counting words goes wrong as soon as a Fortran field is full: `(I5,2F10.4)` prints 1, -1200 and 1.5 as two words. Such
a row is cut where the table's whole rows end their fields. With no whole row to go by, it is read only if a sign
marks the cut beyond doubt.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ubdask.solvers.executable.numerals import Unreadable, numeral

_CELL = re.compile(r'(?:^|[,;])((?:\s*"[^"]*")?[^,;]*)')
_RUN_OF_NUMBERS = re.compile(r"[-+.\d][-+.\dEeDd]*\.[-+.\dEeDd]*")
# Dates, times and section numbers. Fields that only sometimes touch have three digits or a sign between their points.
_DOTTED = r"\d+(?:\.\d\d?)+\.\d*"
# Also a span of two dates, a row of dots that leads to a value, and a rule with no digit.
_LABEL = re.compile(rf"{_DOTTED}(?:-{_DOTTED})?|.*\.\.\..*|\D*")
_BEFORE_A_SIGN = re.compile(r"(?<=[\d.])(?=[-+])")
# A number that touches its neighbour fills its field. Anything shorter may be a label, such as 0.5-1.0.
_NARROWEST_FIELD = 7
ADVICE = "Give the column's place in the line as characters = [first, last], or have the program print wider fields"


class Row(NamedTuple):
    """`ends` says where each word ends, and is empty if commas or semicolons part them."""

    number: int
    line: str
    words: list[str]
    ends: list[int]

    @classmethod
    def of(cls, number: int, line: str) -> "Row":
        if re.search(r"\d,\d", line) and re.search(r";|(?:^|[\s,])[-+]?[\d.]+\s+[-+.\d]", line):
            raise Unreadable(f"has a comma inside a number in line {number}: write decimals with a point")
        if "," in line or ";" in line:
            return cls(number, line, _cells(line), [])
        found = list(re.finditer(r'"[^"]*"|\S+', line))
        return cls(number, line, [word[0].strip('"') for word in found], [word.end() for word in found])

    @property
    def size(self) -> int:
        """How many fields it has, but for any remark after its last number."""
        if not self.ends:
            return len(self.words)
        return next((at for at in range(len(self.words), 0, -1) if _is_numeric(self.words[at - 1])), 0)

    @property
    def is_whole(self) -> bool:
        return not any("**" in word or touches(word) for word in self.words)

    def parted(self) -> list[str]:
        """Its words, with numbers that touch set apart where that is sure."""
        return [piece for word in self.words for piece in _pieces(word)]


def _cells(line: str) -> list[str]:
    cells: list[str] = []
    for cell in _CELL.findall(" " + line):
        words = cell.split()
        # Spaces may part numbers as well, and a label may stand before them, but a name or a date stays whole.
        is_several = len(words) > 1 and '"' not in cell and all(map(numeral, words[1:]))
        cells += words if is_several and (numeral(words[0]) or words[0][-1] in ":=") else [cell.strip().strip('"')]
    return cells


def touches(word: str) -> bool:
    """Whether a word is several numbers that have run together."""
    return bool(_RUN_OF_NUMBERS.fullmatch(word)) and numeral(word) is None and not _LABEL.fullmatch(word)


def _is_numeric(word: str) -> bool:
    return numeral(word) is not None or touches(word)


def _pieces(word: str) -> list[str]:
    pieces = _BEFORE_A_SIGN.split(word) if touches(word) else [word]
    is_sure = all(map(numeral, pieces)) and all(len(piece) >= _NARROWEST_FIELD for piece in pieces[1:])
    return pieces if is_sure else [word]


def fields_in(rows: Sequence[Row]) -> int | None:
    """How many fields the fullest row has; None if stars hide that."""
    sizes = [row.size + len(row.parted()) - len(row.words) for row in rows if "**" not in row.line]
    return max(sizes, default=None)


def cells_in_column(rows: Sequence[Row], column: int, least: int = 0) -> list[str]:
    """Each row's field number `column`, from 1. A header may say that a whole row has at `least` so many."""
    size = max(fields_in(rows) or 0, least)
    whole = [row for row in rows if row.is_whole and row.size == size]
    layouts = {tuple(row.ends[:size]) for row in whole}
    ends = layouts.pop() if len(layouts) == 1 else ()
    regular = {row.number for row in whole}
    return [_nth(row, row.words, column) if row.number in regular else _mended(row, column, size, ends) for row in rows]


def _nth(row: Row, words: list[str], column: int) -> str:
    if len(words) < column:
        raise Unreadable(f"has no column {column} in line {row.number}")
    return words[column - 1]


def _mended(row: Row, column: int, size: int, ends: tuple[int, ...]) -> str:
    if not row.ends:
        return _nth(row, row.words, column)
    if column <= len(ends) and set(row.ends[: row.size]) <= set(ends):
        return row.line[(0, *ends)[column - 1] : ends[column - 1]]
    words = row.parted()
    for word in words[:column]:
        if "**" in word and numeral(word):
            return word  # there is no telling how many fields the stars cover
        if touches(word):
            raise Unreadable(f"has fields that touch in line {row.number}: {word!r:.40}. {ADVICE}")
    found = row.size + len(words) - len(row.words)
    if "**" not in row.line and column <= found < size:
        raise Unreadable(
            f"has {found} fields in line {row.number} where others have {size}, so some touch or are blank. {ADVICE}"
        )
    return _nth(row, words, column)
