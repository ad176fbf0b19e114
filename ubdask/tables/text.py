"""Read a table from delimited or whitespace-separated text."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from ubdask.tables import rows as table_rows
from ubdask.tables.names import count_matches
from ubdask.tables.numbers import is_missing, is_number
from ubdask.tables.rows import Header, Row, is_comment, is_mostly_numbers, is_note

_SPACES = " "
_SEPARATORS = ("\t", ";", ",", "|", _SPACES)
_LINE = re.compile(r".*\n|.+")
_LINE_WITH_DIGITS = re.compile(r"^[^#\d\n]*\d", re.MULTILINE)
_HEADER_PREFIX = re.compile(r"^ *(?:#+|%+|//|!) *(?:(?:columns?|fields)\s*[:=]\s*)?", re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_WORD_AND_UNIT = re.compile(r'"([^"]*)"|(\S+(?: ?(?:\([^)]*\)|\[[^\]]*\]))?)')
_PROSE_WORDS = {"and", "vs", "vs.", "versus", "against", "of", "is", "are", "the", "for", "at", "in", "="}
_LONGEST_HEADER = 100_000


def read_text_table(text: str, names: Sequence[str], file: str, gaps: bool) -> dict[str, np.ndarray]:
    source = f"{file}, line"
    top = [line.rstrip("\n") for line in islice(_lines(text), table_rows.HEADER_SEARCH_ROWS)]
    found = table_rows.find_header(_header_candidates(top, names), names)
    if found is None:
        table_rows.refuse_headless(list(_header_candidates(top, names)), names, file, source)
    header_text = _joined_lines(top, found[0])
    last_header_line = found[0] + header_text.count("\n")
    _refuse_oversize(text, last_header_line, file)
    header, separator = _fit_to_data(Header.from_row(source, found, names), header_text, top[last_header_line:])
    above = enumerate(top[: header.line - 1], 1)
    table_rows.refuse_data_above(header, ((number, _split(line, separator)) for number, line in above))
    body = islice(enumerate(_lines(text), 1), last_header_line, None)
    rows = _spaced_rows(header, body) if separator == _SPACES else _delimited_rows(header, body, separator)
    return table_rows.collect(header, rows, file, comma_separated=separator == ",", gaps=gaps)


def _lines(text: str) -> Iterator[str]:
    for match in _LINE.finditer(text):
        # Code fences come along when a table is copied from a chat or a README.
        yield "\n" if match[0].startswith("```") else match[0]


def _refuse_oversize(text: str, header_lines: int, file: str) -> None:
    """Count before parsing, so that the refusal comes at once."""
    most = table_rows.MAX_OBSERVATIONS + header_lines + 100  # leaves room for notes
    if text.count("\n") > most and next(islice(_LINE_WITH_DIGITS.finditer(text), most, None), None):
        raise table_rows.too_many_observations(file)


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == _SPACES else [cell.strip() for cell in line.split(separator)]
    if separator == _SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    reader = csv.reader([line[:_LONGEST_HEADER]], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _joined_lines(top: Sequence[str], number: int) -> str:
    """A line, with its continuation if a quoted name such as "Time⏎(min)" is wrapped."""
    text = top[number - 1]
    for following in top[number : number + 8]:
        if text.count('"') % 2 == 0 or not re.search(r'(^|[\t;,])"[^"\t;,]+$', text):
            break
        text += "\n" + following
    return text if text.count('"') % 2 == 0 else top[number - 1]


def _split_header(line: str, names: Sequence[str]) -> tuple[list[str], str]:
    """The line's cells under the separator that reveals the most names."""
    line = line[:_LONGEST_HEADER]
    bare = _HEADER_PREFIX.sub("", line)
    options = [(_split(bare, separator), separator) for separator in _SEPARATORS[:-1] if separator in bare]
    if len(names) == 1 and not options and len(bare.split()) == 1:
        return _split(bare, "\t"), "\t"
    if "  " in bare.strip():
        options.append((re.split(r"\s{2,}", bare.strip()), _SPACES))
    options.append(([quoted or word for quoted, word in _WORD_AND_UNIT.findall(bare)], _SPACES))
    if not any(character.isalpha() for character in line):
        return options[0]
    return max(options, key=lambda option: count_matches(option[0], names))


def _header_candidates(top: Sequence[str], names: Sequence[str]) -> Iterator[Row]:
    seen_plain_header = False
    for number, line in enumerate(top, 1):
        cells, separator = _split_header(_joined_lines(top, number), names)
        if separator == _SPACES and _PROSE_WORDS.intersection(cells):
            cells = [line.strip()]  # "x vs y" is a title, not three columns
        if not _HEADER_PREFIX.match(line):
            seen_plain_header = seen_plain_header or count_matches(cells, names) == len(names)
        elif is_mostly_numbers(cells) or (seen_plain_header and len(cells) > len(names)):
            continue  # a remark such as "# scaled x y" must not displace the header
        yield number, cells


def _fit_to_data(header: Header, header_text: str, below: Sequence[str]) -> tuple[Header, str]:
    """The data's separator, which may not be the header's: `# x y` often tops commas or tabs."""
    separator = _split_header(header_text, header.names)[1]
    data = (line for line in below if re.search(r"\d", line) and not is_comment(line.lstrip()))
    first = next(data, "")
    cells = _split(first, separator)
    if len(cells) == len(header.cells) + 1 and header_text[0] == '"' and re.match(r'"[^",.]*"[^"]', first):
        # R's write.table gives the quoted row names no heading.
        return Header.from_row(header.source, (header.line, ["", *header.cells]), header.names), separator
    if separator != _SPACES and len(cells) == len(header.cells):
        return header, separator
    packed = Header.from_row(header.source, (header.line, list(filter(None, header.cells))), header.names)
    if separator == _SPACES or not header.fits(cells):
        for other in ("\t", ";", "|", _SPACES, ","):
            cells = _split(first, other)
            if other != separator and len(cells) == len(packed.cells) and packed.fits(cells):
                return packed, other
    return header, separator


def _spaced_rows(header: Header, body: Iterator[tuple[int, str]]) -> Iterator[Row]:
    """Spaces cannot show an empty cell, so a row's length may vary only by remarks at its end."""
    width, last_wanted = len(header.cells), max(header.positions)
    uneven: Row | None = None
    remarks = trailing_numbers = False
    for number, line in body:
        cells = _split(line, _SPACES)
        if "#" in line and not is_comment(cells[0]):
            ends = [index for index in range(last_wanted + 1, len(cells)) if is_comment(cells[index])]
            cells = cells[: min(ends, default=len(cells))]
        if len(cells) > last_wanted and not is_comment(cells[0]) and is_number(cells[last_wanted]):
            if len(cells) != width:
                uneven = uneven or (number, cells)
            if len(cells) > last_wanted + 1:
                following = cells[last_wanted + 1]
                remarks = True
                trailing_numbers = trailing_numbers or is_number(following) or is_missing(following)
            if uneven and (trailing_numbers or width == last_wanted + 1):
                _refuse_width(header, uneven, "separate the columns with commas or tabs")
        elif cells and re.fullmatch(r"[^\W\d][^\d:]*: .*", line.strip()) and not is_note(header, cells):
            cells = cells if any(map(is_number, header.pick(cells))) else [line.strip()]
        yield number, cells
    if uneven and not remarks:
        _refuse_width(header, uneven, "separate the columns with commas or tabs")


def _delimited_rows(header: Header, body: Iterator[tuple[int, str]], separator: str) -> Iterator[Row]:
    usual_length = 0
    for number, line in body:
        if '"' in line and not (is_comment(line.lstrip()) and line.count('"') % 2):
            cells = _quoted_record(header, number, line, body, separator)
        else:
            line = line if "#" not in line else _without_remark(header, line, separator)
            cells = [cell.strip() for cell in line.split(separator)]
        if any(cells) and not is_comment(cells[0]):
            usual_length = usual_length or len(cells)
            if len(cells) > len(header.cells) and not is_note(header, cells):
                _check_long_row(header, (number, cells), separator, usual_length)
        yield number, cells


def _without_remark(header: Header, line: str, separator: str) -> str:
    """Drop `# ...` after the last wanted value, but keep a label such as `Well #3`."""
    kept = line.partition(" #")[0]
    return kept if header.fits(_split(kept, separator)) else line


def _quoted_record(
    header: Header, number: int, line: str, body: Iterator[tuple[int, str]], separator: str
) -> list[str]:
    """One row, which takes further lines from `body` while a quote is open."""
    reason = 'a quote (") is opened and not closed on this line; close or remove it'

    def physical_lines() -> Iterator[str]:
        yield line
        holding_data = header.fits(line.replace('"', "").split(separator))
        for _, following in body:
            # A stray quote would otherwise swallow whole rows into one cell.
            if header.fits(following.replace('"', "").split(separator)):
                if holding_data:
                    header.refuse(number, reason)
                holding_data = True
            yield following
        header.refuse(number, reason)

    try:
        cells = next(csv.reader(physical_lines(), delimiter=separator, skipinitialspace=True))
    except csv.Error:
        header.refuse(number, reason)
    return [cell.strip() for cell in cells]


def _check_long_row(header: Header, row: Row, separator: str, usual_length: int) -> None:
    cells, last = row[1], len(header.cells) - 1
    spilled = any(cells[last + 1 :])
    if separator == ",":
        # A decimal comma can also push a value into a last column that is otherwise empty.
        unusual = len(cells) != usual_length or not header.cells[last]
        if spilled or (unusual and last not in header.positions and cells[last].isdigit()):
            _refuse_width(header, row, "name every column, use decimal points, and quote text that has commas")
    elif spilled:
        _refuse_width(header, row, "name every column in the header")


def _refuse_width(header: Header, row: Row, fix: str) -> None:
    header.refuse(
        row[0],
        f"{len(row[1])} values under a header of {len(header.cells)} columns, so it is unclear which is which; {fix}",
    )
