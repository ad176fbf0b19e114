"""Where in a program's files its numbers are, and reading them."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ubdask.errors import InputError
from ubdask.solvers.executable.columns import Row, cells_in_column, fields_in
from ubdask.solvers.executable.numerals import Numeral, Unreadable, numeral, read_numeral
from ubdask.tables.text_files import encoding_of, is_wide
from ubdask.wording import suggestion


def _is_count(value: Any, least: int = 1) -> bool:
    return type(value) is int and value >= least


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value)


def _are_columns(value: Any) -> bool:
    listed = value if isinstance(value, list | tuple) else [value]
    return bool(listed) and all(_is_count(each) or _is_text(each) for each in listed)


def _is_span(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and _is_count(value[0]) and _is_count(value[1], value[0])


_WANTED: dict[str, tuple[Callable[[Any], bool], str]] = {
    "after": (_is_text, "some text"),
    "pattern": (_is_text, "some text"),
    "skip": (lambda value: _is_count(value, 0), "a whole number from 0 up"),
    "rows": (lambda value: type(value) is int and value != 0, "a whole number from 1 up, or below 0 for the last rows"),
    "column": (_are_columns, "a whole number from 1 up, a name in the header, or a list of these"),
    "characters": (_is_span, "[first, last], counted from 1"),
    "read": (callable, "a function of the file's path"),
}


class OutputReading(NamedTuple):
    """`tables` counts the lines that hold `after`, and `fields` those of a row, where words had to be counted."""

    numerals: list[Numeral]
    tables: int | None = None
    fields: int | None = None


@dataclass(frozen=True)
class Output:
    """Numbers in a `file`, or in the standard output if there is none.

    They begin on the line below the last that holds `after`, and then `skip` lines further, and go on for `rows`
    lines. Of each line, all are taken, or those in `column`, or between two `characters`, or the groups of `pattern`
    where it matches. Or else they are what the function `read` makes of the file's path.
    """

    file: str | None = None
    after: str | None = None
    skip: int = 0
    rows: int | None = None
    column: int | str | list[int | str] | None = None
    characters: tuple[int, int] | None = None
    pattern: str | None = None
    read: Callable[[Path], Any] | None = None

    @classmethod
    def of(cls, given: Any) -> "Output":
        keys = [field.name for field in fields(cls)]
        table = dict(given) if isinstance(given, Mapping) else {"file": given}
        for key, value in table.items():
            if key not in keys:
                raise InputError(f"an output has no key {key!r}{suggestion(str(key), keys)}: give {', '.join(keys)}")
            if key in _WANTED and not _WANTED[key][0](value):
                raise InputError(f"an output's {key} must be {_WANTED[key][1]}, not {value!r:.80}")
        if "read" in table and (table.keys() != {"file", "read"} or table["file"] is None):
            raise InputError("an output's read goes with a file, and with nothing else")
        if len(table.keys() & {"column", "characters", "pattern"}) > 1:
            raise InputError("an output takes only one of column, characters and pattern")
        try:
            if "pattern" in table and not re.compile(table["pattern"]).groups:
                raise InputError("an output's pattern needs a group in brackets for each number")
        except re.error as error:
            raise InputError(f"an output's pattern is not a regular expression: {error}") from None
        return cls(**table)

    def in_file(self, path: Path) -> OutputReading:
        if self.read is None:
            return self.in_text(text_of(path.read_bytes()))
        path.stat()
        try:
            return OutputReading(
                [Numeral(value, 0.0) for value in np.array(self.read(path), dtype=float).ravel().tolist()]
            )
        except Exception as error:
            raise Unreadable(f"was given to a function that raised {error!r:.300}") from None

    def in_text(self, text: str) -> OutputReading:
        lines, tables = list(enumerate(text.splitlines(), start=1)), None
        if self.after is not None:
            marked = [number for number, line in lines if self.after in line]
            if not marked:
                raise Unreadable(f"has no line with {self.after!r}")
            lines, tables = lines[marked[-1] :], len(marked)
        lines = [(number, line) for number, line in lines[self.skip :] if line.strip()]
        columns = list(self.column) if isinstance(self.column, list | tuple) else [self.column]
        header = _header(lines) if any(isinstance(column, str) for column in columns) else None
        lines = self._wanted([(number, line) for number, line in lines[bool(header) :] if line.strip()[0] != "#"])
        if self.column is None:
            words = [(word, number) for number, line in lines for word in self._words(number, line)]
            return OutputReading([read_numeral(*each) for each in words], tables)
        rows = [Row.of(*each) for each in lines]
        least = header.size if header and not header.ends else 0
        picked = [cells_in_column(rows, _place(column, header, rows), least) for column in columns]
        numerals = [read_numeral(cells[at], row.number) for at, row in enumerate(rows) for cells in picked]
        return OutputReading(numerals, tables, fields_in(rows) if rows and rows[0].ends else None)

    def _wanted(self, lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
        if self.rows is None:
            return lines
        if len(lines) < abs(self.rows):
            raise Unreadable(f"has {len(lines)} rows where {abs(self.rows)} are wanted")
        return lines[: self.rows] if self.rows > 0 else lines[self.rows :]

    def _words(self, number: int, line: str) -> list[str]:
        if self.pattern is not None:
            return [word or "" for found in re.finditer(self.pattern, line) for word in found.groups()]
        if self.characters is not None:
            return [between(line, *self.characters, number)]
        return Row.of(number, line.rstrip().rstrip(",;")).parted()


def between(line: str, first: int, last: int, number: int) -> str:
    """The characters from `first` to `last`, counted from 1, unless they are only a part of a number."""
    field = line[first - 1 : last]
    start = first - 1
    while start > 0 and not line[start - 1].isspace() and line[start - 1] not in ",;=:(|" and field[:1].strip():
        start -= 1
    rest = re.match(r"[^\s,;)|]*", line[last:]) if field[-1:].strip() else None
    word = line[start : last + (rest.end() if rest else 0)].strip()
    # Two fields that touch make no number together, unless one is whole. Then only a lost sign or exponent is sure.
    before, after = line[start : first - 1], rest[0] if rest else ""
    loses_digits = "." in field and "." not in before + after and before.strip("0") != "" and field[0] == "."
    loses_point = "." not in field and after.startswith(".")
    if numeral(word) and "*" not in word and (before == "-" or after[:1].isalpha() or loses_digits or loses_point):
        raise Unreadable(f"has {word!r:.40} in line {number}, which does not lie within characters {first} to {last}")
    return field


def _header(lines: list[tuple[int, str]]) -> Row:
    """The first line that is no comment, or the comment above it if that line is numbers."""
    while len(lines) > 1 and lines[0][1].strip()[0] == "#" and not numeral(Row.of(*lines[1]).words[-1]):
        del lines[0]
    if not lines:
        raise Unreadable("has no header to find a column's name in")
    return Row.of(lines[0][0], lines[0][1].replace("#", " ", 1) if lines[0][1].strip()[0] == "#" else lines[0][1])


def _place(column: Any, header: Row | None, rows: list[Row]) -> int:
    if header is None or not isinstance(column, str):
        return column
    places = [at for at, name in enumerate(header.words, start=1) if name == column] or [
        at for at, name in enumerate(header.words, start=1) if name.lower() == column.lower()
    ]
    if not places and 2 * sum(bool(numeral(word)) for word in header.words) > len(header.words):
        raise Unreadable(
            f"has numbers in line {header.number}, where a header with {column!r} should be. If `after` or `skip` "
            "passes over the header, start from a line above it, or give the column's number"
        )
    if len(places) != 1:
        raise Unreadable(
            f"has {len(places) or 'no'} columns named {column!r}{suggestion(column, header.words)} in line "
            f"{header.number}, which is {header.line.strip()!r:.200}"
        )
    fullest = max((len(row.parted()) for row in rows if "**" not in row.line), default=len(header.words))
    if header.ends and fullest != len(header.words):
        raise Unreadable(
            f"has {len(header.words)} names in line {header.number} over {fullest} fields, so a name does not tell "
            "its column. Give the column by its number, or as characters = [first, last]"
        )
    return places[0]


def text_of(raw: bytes) -> str:
    """Without a byte-order mark, which few programs can read past. Bytes that are not UTF-8 are kept as they are."""
    encoding = encoding_of(raw)
    return raw.decode(encoding if is_wide(encoding) else "utf_8", errors="surrogateescape").removeprefix("\ufeff")
