"""Read a table from an .xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from ubdask.errors import InputError
from ubdask.tables import rows as table_rows
from ubdask.tables.names import count_matches
from ubdask.tables.rows import Header, Row
from ubdask.tables.text_files import MAX_FILE_BYTES

_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >]")


@dataclass(frozen=True)
class _Sheet:
    values: Any
    formulas: Any  # the same sheet with formulas in place of their results, if it may have any
    never_calculated: bool

    def rows(self) -> Iterator[Row]:
        # Some programs record a size that leaves out rows.
        self.values.reset_dimensions()
        if self.formulas is None:
            for number, values in enumerate(self.values.iter_rows(values_only=True), 1):
                yield number, [_cell_text(value) for value in values]
            return
        self.formulas.reset_dimensions()
        for number, pair in enumerate(zip(self.values.rows, self.formulas.rows, strict=True), 1):
            yield number, [self._result(*cells) for cells in zip(*pair, strict=True)]

    def _result(self, cell: Any, formula: Any) -> str:
        # Libraries that write formulas store nothing, or a placeholder 0, as the result.
        unset = cell.value is None or (self.never_calculated and cell.value == 0)
        if formula.data_type == "f" and cell.data_type == "n" and unset:
            return _UNCALCULATED
        return _cell_text(cell.value)


_UNCALCULATED = "=(formula)"


def read_workbook(content: bytes, names: Sequence[str], file: str, gaps: bool) -> dict[str, np.ndarray]:
    try:
        with warnings.catch_warnings(), ExitStack() as open_books:
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
            return _read(content, names, file, gaps, open_books)
    except InputError:
        raise
    except Exception as error:  # openpyxl reports damage with a dozen unrelated types
        raise InputError(
            f"{file} is damaged or is not an .xlsx workbook ({error}); save it again as .xlsx or CSV"
        ) from None


def _read(content: bytes, names: Sequence[str], file: str, gaps: bool, open_books: ExitStack) -> dict[str, np.ndarray]:
    has_formulas, most_rows = _survey(content, file)

    import openpyxl

    def load(results: bool) -> Any:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
        return open_books.enter_context(closing(book))

    book = load(results=True)
    formulas = load(results=False) if has_formulas else None
    never_calculated = has_formulas and _asks_for_calculation(content)
    recorded_rows = {sheet.title: sheet.max_row or most_rows for sheet in book.worksheets}
    sheets = {
        sheet.title: _Sheet(sheet, formulas[sheet.title] if formulas else None, never_calculated)
        for sheet in book.worksheets
    }
    title, header = _choose_sheet(sheets, names, file)
    if min(most_rows, recorded_rows[title]) > table_rows.MAX_OBSERVATIONS + header.line + 100:
        raise table_rows.too_many_observations(file)
    return table_rows.collect(header, _body(sheets[title], header), file, comma_separated=False, gaps=gaps)


def _survey(content: bytes, file: str) -> tuple[bool, int]:
    """Whether there are formulas, and about how many rows of values the longest sheet has."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > MAX_FILE_BYTES:
            raise InputError(
                f"{file} unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB; save the table alone as CSV"
            )
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{file} is an archive (such as .ods, .npz or .zip) but not an .xlsx workbook; "
                "save the table as .xlsx, CSV or .npy"
            )
        has_formulas, most_rows = False, 0
        for part in parts:
            if part.filename.startswith("xl/worksheets/"):
                with archive.open(part) as stream:
                    markup = stream.read(part.file_size)  # bounded, in case the size is understated
                has_formulas = has_formulas or bool(_FORMULA_TAG.search(markup))
                most_rows = max(most_rows, markup.count(b"</v></c></row>"))
    return has_formulas, most_rows


def _asks_for_calculation(content: bytes) -> bool:
    # openpyxl's own attribute defaults to true when the file does not set it.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))


def _choose_sheet(sheets: dict[str, _Sheet], names: Sequence[str], file: str) -> tuple[str, Header]:
    def source(title: str) -> str:
        return f"{file}, sheet {title!r}, row"

    def top(title: str) -> Iterator[Row]:
        return islice(sheets[title].rows(), table_rows.HEADER_SEARCH_ROWS)

    def closeness(title: str) -> int:
        return max((count_matches(cells, names) for _, cells in top(title) if any(cells)), default=-1)

    headers = {title: row for title in sheets if (row := table_rows.find_header(top(title), names))}
    if not headers:
        closest = max(sheets, key=closeness)
        table_rows.refuse_headless(list(top(closest)), names, file, source(closest))
    titles = [title for title in headers if sheets[title].values.sheet_state == "visible"] or list(headers)
    if len(titles) > 1:
        raise InputError(
            f"{file}: sheets {', '.join(map(repr, titles))} each have the columns {', '.join(names)}; "
            "hide the others, or save the one you mean as its own file"
        )
    return titles[0], Header.from_row(source(titles[0]), headers[titles[0]], names)


def _body(sheet: _Sheet, header: Header) -> Iterator[Row]:
    for line, cells in sheet.rows():
        if line <= header.line:
            table_rows.refuse_data_above(header, [(line, cells)])
        elif _UNCALCULATED in header.pick(cells):
            header.refuse(line, "a formula has no saved result; recalculate and save the workbook")
        else:
            yield line, cells


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        # A fourth decimal keeps a stored 1.234 from looking like 1234 with a thousands mark.
        text = repr(value)
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return "" if value is None else str(value).strip()
