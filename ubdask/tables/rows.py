"""Find the header among rows of cells, and tell the observations below it from the rest."""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from ubdask.errors import InputError
from ubdask.tables.names import (
    contradicts_unit,
    count_matches,
    is_unit_of,
    locate,
    looks_like_unit,
    shown,
    wrong_unit,
)
from ubdask.tables.numbers import SPREADSHEET_ERROR, is_missing, is_number, parse_columns

MAX_OBSERVATIONS = 1_000_000
HEADER_SEARCH_ROWS = 2_000

Row = tuple[int, list[str]]  # its line number and its trimmed cells

_RULE = re.compile(r"[-=_:+| ]+")  # an underline, or "-" as the unit of a pure number
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|avg|median|std|stdev|sd):?", re.IGNORECASE)
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Header:
    source: str  # how a message starts, up to the line number: "data.csv, line"
    line: int
    cells: list[str]
    names: Sequence[str]
    positions: list[int]

    @classmethod
    def from_row(cls, source: str, row: Row, names: Sequence[str]) -> "Header":
        line, cells = row
        return cls(source, line, cells, names, locate(cells, names, f"{source} {line}"))

    def pick(self, cells: Sequence[str]) -> list[str]:
        return [cells[position] if position < len(cells) else "" for position in self.positions]

    def fits(self, cells: Sequence[str]) -> bool:
        return all(map(is_number, self.pick(cells)))

    def refuse(self, line: int, reason: str) -> NoReturn:
        raise InputError(f"{self.source} {line}: {reason}")


def too_many_observations(source: str) -> InputError:
    return InputError(
        f"{source} has more than the limit of {MAX_OBSERVATIONS:,} observations; thin or average the data"
    )


def is_comment(cell: str) -> bool:
    return cell.startswith("#") and not SPREADSHEET_ERROR.match(cell)


def is_mostly_numbers(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(is_number, filled)) > len(filled)


def find_header(rows: Iterable[Row], names: Sequence[str]) -> Row | None:
    """The last row that has every name before the numbers start; a title may mention them too."""
    found = None
    for line, cells in rows:
        if count_matches(cells, names) == len(names):
            found = line, cells
        elif found and any(map(is_number, cells)) and is_mostly_numbers(cells):
            break
    return found


def refuse_headless(rows: Sequence[Row], names: Sequence[str], file: str, source: str) -> NoReturn:
    """Explain why no row has every name, from the row most likely meant as the header."""
    filled = [row for row in rows if any(row[1])]
    if not filled:
        raise InputError(f"{file} is empty; it needs a header naming {', '.join(names)} and rows of numbers")
    titles = []
    for line, cells in filled:
        if is_mostly_numbers(cells):
            break
        titles.append((count_matches(cells, names), not any(map(is_number, cells)), line, cells))
    if not titles:
        raise InputError(
            f"{source} {filled[0][0]}: numbers with no header above them; "
            f"add a first row that names the columns {', '.join(names)}"
        )
    _, _, line, cells = max(titles)
    locate(cells, names, f"{source} {line}")
    raise InputError(f"{source} {line}: the header must name {', '.join(names)}")


def refuse_data_above(header: Header, rows: Iterable[Row]) -> None:
    for line, cells in rows:
        if line < header.line and header.fits(cells) and not is_comment(cells[0]):
            header.refuse(line, "numbers above the header; move them below it, or start the row with #")


def collect(header: Header, rows: Iterable[Row], file: str, comma_separated: bool, gaps: bool) -> dict[str, np.ndarray]:
    """The wanted columns of the rows below the header."""
    lines: list[int] = []
    flat: list[str] = []
    note: Row | None = None
    first_label = ""
    commented_out: list[int] = []
    for line, cells in rows:
        if not any(cells):
            continue
        picked, label = header.pick(cells), cells[0]
        if is_comment(label) and not _is_label(header, cells):
            uncommented = cells[1:] if label == "#" else [label.lstrip("# "), *cells[1:]]
            if header.fits(uncommented):
                commented_out.append(line)
            elif not lines and all(map(looks_like_unit, header.pick(uncommented))):
                _is_units_row(header, line, uncommented)  # refuses the wrong units
            continue
        if not picked[0][-1:].isdigit() or not picked[-1]:
            if all(_RULE.fullmatch(cell) for cell in cells if cell) and not lines:
                continue
            if not lines and _is_units_row(header, line, cells):
                continue
            if count_matches(cells, header.names) == len(header.names):
                header.refuse(line, "a second header; delete it to join the tables, or keep one table")
            if lines and is_note(header, cells):
                note = note or (line, cells)
                continue
        if note:
            text = shown(" ".join(note[1]).strip())
            header.refuse(note[0], f"text {text} among the data; delete the row or start it with #")
        if not lines:
            first_label = label
        elif 0 not in header.positions:
            _check_label(header, line, label, lines[0], first_label)
        if len(lines) == MAX_OBSERVATIONS:
            raise too_many_observations(file)
        lines.append(line)
        flat.extend(picked)
    if not lines:
        header.refuse(header.line, "no rows of data below the header")
    columns = {name: flat[index :: len(header.names)] for index, name in enumerate(header.names)}
    result = parse_columns(columns, lambda row: f"{header.source} {lines[row]}", comma_separated, gaps)
    if commented_out:
        message = "%s %d: left out because it starts with # (%d such rows of numbers in all)"
        _log.warning(message, header.source, commented_out[0], len(commented_out))
    return result


def is_note(header: Header, cells: Sequence[str]) -> bool:
    """Whether a row is prose, such as `Source: field book`, and cannot be a spoilt observation."""
    words = [word for cell in cells for word in re.split(r"[\s;,|]+", cell) if word]
    if not words or any(map(is_missing, header.pick(cells))):
        return False
    if len(header.names) > 1 and re.match(r"[^\W\d][^\d:]*: ", cells[0]) and not any(cells[1:]):
        return True
    # A lone word may be a misspelt value, or the label of a row whose values are missing.
    if len(words) <= len(header.names) and (len(words) < 2 or sum(map(bool, cells)) > 1):
        return False
    has_digits = any(re.search(r"\d", cell) for cell in header.pick(cells) if " " not in cell)
    return not has_digits and not any(map(is_number, words))


def _is_label(header: Header, cells: Sequence[str]) -> bool:
    """Whether a leading # may belong to a sample's name, as in `#3`."""
    return 0 not in header.positions and cells[0] != "#" and any(map(is_number, header.pick(cells)))


def _check_label(header: Header, line: int, label: str, first_line: int, first_label: str) -> None:
    if is_comment(label) != is_comment(first_label):
        header.refuse(
            line if is_comment(label) else first_line,
            "the # could start a comment or a label; delete the row to leave it out, or the # to keep it",
        )
    if _SUMMARY.fullmatch(label) and not _SUMMARY.fullmatch(first_label):
        header.refuse(line, f"{shown(label)} marks a summary, not an observation; delete or relabel the row")


def _is_units_row(header: Header, line: int, cells: Sequence[str]) -> bool:
    units = dict(zip(header.names, header.pick(cells), strict=True))
    if any(map(is_number, cells)):
        return False
    if not any(looks_like_unit(unit) or is_unit_of(name, unit) for name, unit in units.items()):
        return False
    for name, unit in units.items():
        if contradicts_unit(name, unit):
            header.refuse(line, wrong_unit(name, unit))
    return not any(unit[:1].isdigit() for unit in units.values())
