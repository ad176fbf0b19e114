"""The lines of PEST's files, and its tables: in a control file's sections, or in the files that they name."""

import csv
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from ubdask.errors import InputError
from ubdask.solvers.executable.numerals import numeral
from ubdask.solvers.executable.running import in_any_case
from ubdask.tables.text_files import read_text

_WORD = re.compile(r""""([^"]*)"|'([^']*)'|(\S+)""")
_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|(?:^|\s)#.*""")


class Line(NamedTuple):
    path: Path
    number: int
    text: str

    @property
    def words(self) -> list[str]:
        """Quotes hold a name with spaces together."""
        if '"' not in self.text and "'" not in self.text:
            return self.text.split()
        return [found[found.lastindex or 0] for found in _WORD.finditer(self.text)]

    def refuse(self, reason: str) -> NoReturn:
        raise InputError(f"{self.path}, line {self.number}: {reason}")

    def real(self, word: str, what: str) -> float:
        try:  # several times quicker, and nearly always enough
            if math.isfinite(value := float(word)) and word.isascii() and "_" not in word:
                return value
        except ValueError:
            pass
        found = numeral(word)
        if found is None or not math.isfinite(found.value):
            self.refuse(f"{what} must be a number with a point for its decimals, not {word!r:.40}")
        return found.value

    def whole(self, word: str, what: str) -> int:
        if not re.fullmatch(r"[-+]?\d{1,18}(\.0*)?", word):
            self.refuse(f"{what} must be a whole number, not {word!r:.40}")
        return int(word.partition(".")[0])


def lines_of(path: Path) -> list[Line]:
    """Without blank lines and comments, which begin with a # at the start of a word."""
    lines = [
        Line(path, number, (_COMMENT.sub(lambda found: found[1] or "", text) if "#" in text else text).strip())
        for number, text in enumerate(read_text(path).split("\n"), start=1)
    ]
    return [line for line in lines if line.text]


def named_file(folder: Path, name: str) -> Path:
    """A case from Windows has backslashes in its paths, and any letter case."""
    return Path(os.path.normpath(in_any_case(folder, name.replace("\\", "/"))))


def first_found(name: str, *folders: Path) -> Path:
    """The file in the first of the folders that has it, or else where it was first looked for."""
    paths = [named_file(folder, name) for folder in folders]
    return next(filter(os.path.exists, paths), paths[0])


def names_in(path: Path) -> list[str]:
    """A file that lists names, with line breaks, spaces or commas between them."""
    return [name for line in lines_of(path) for name in re.findall(r"""[^\s,"']+""", line.text.lower())]


class Record(NamedTuple):
    """A row of a table, without its empty cells."""

    line: Line
    cells: dict[str, str]

    def text(self, column: str, default: str | None = None) -> str:
        found = self.cells.get(column, default)
        if found is None:
            self.line.refuse(f"{column.upper()} is missing")
        return found

    def name(self, column: str, default: str | None = None) -> str:
        return (self.cells.get(column) or self.text(column, default)).lower()

    def real(self, column: str, default: str | None = None) -> float:
        return self.line.real(self.cells.get(column) or self.text(column, default), column.upper())


def inline(line: Line, columns: Sequence[str], least: int, shifted_at: int | None = None) -> Record:
    """A remark may follow, unless a number at `shifted_at` shows that a stray space has moved the fields along."""
    words = line.words
    if len(words) > len(columns) and shifted_at is not None and not numeral(words[shifted_at]):
        words = words[: len(columns)]
    if not least <= len(words) <= len(columns):
        line.refuse(f"{len(words)} entries stand where {' '.join(columns).upper()} should. A comment begins with #")
    return Record(line, dict(zip(columns, words, strict=False)))


def external(line: Line, aliases: Mapping[str, str]) -> Iterator[Record]:
    """The rows of the file that a line of an external section names. `aliases` are other names for its columns."""
    name, *rest = line.words
    rest = " ".join(rest).replace("=", " ").split()
    options = dict(zip(map(str.lower, rest[::2]), rest[1::2], strict=False))
    if len(rest) % 2 or options.keys() - {"sep", "missing_values"} or len(options.get("sep", ",")) != 1:
        line.refuse(f"after a file's name, only sep and missing_values are supported, not {' '.join(rest)!r:.80}")
    path = named_file(line.path.parent, name)
    rows = rows_of(path, options.get("sep", ",").lower())
    top, header = next(rows, (line, []))
    columns = [aliases.get(cell.lower(), cell.lower()) for cell in header]
    if not set(columns) & set(aliases.values()):
        top.refuse(
            f"the header names none of {', '.join(dict.fromkeys(aliases.values()))}. If commas do not part its "
            "columns, write sep=; or sep=w (for whitespace) after the file's name in the control file"
        )
    for column in {column for column in columns if column and columns.count(column) > 1}:
        top.refuse(f"the header names {column} twice")
    for row, cells in rows:
        if len(cells) < len(columns) or any(cells[len(columns) :]):
            row.refuse(f"the row has {len(cells)} cells, and the header has {len(columns)}")
        filled = zip(columns, cells, strict=False)
        yield Record(row, {column: cell for column, cell in filled if cell not in ("", options.get("missing_values"))})


def rows_of(path: Path, separator: str) -> Iterator[tuple[Line, list[str]]]:
    for number, text in enumerate(read_text(path).split("\n"), start=1):
        line = Line(path, number, text)
        try:
            cells = (
                line.words if separator == "w" else next(csv.reader([text], delimiter=separator, skipinitialspace=True))
            )
        except csv.Error as error:
            line.refuse(str(error))
        if any(cell.strip() for cell in cells) and not text.lstrip().startswith("#"):
            yield line, [cell.strip() for cell in cells]
