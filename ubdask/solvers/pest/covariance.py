"""A prior covariance of the transformed parameters, from a PEST uncertainty file or matrix file."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.priors import check_size
from ubdask.solvers.pest.control import Case
from ubdask.solvers.pest.records import Line, first_found, lines_of, names_in, rows_of
from ubdask.tables.text_files import read_bytes
from ubdask.wording import suggestion

# Matrix files hold about seven digits.
_ASYMMETRY = 1e-5
_KEYWORDS = ("file", "variance_multiplier", "first_parameter", "last_parameter", "parameter_list_file")


class Block(NamedTuple):
    """Parameters that are independent of all others. `matrix` is a vector of variances if they are of each other."""

    names: list[str]
    matrix: Floats


def read_covariance(path: Path, case: Case) -> list[Block]:
    blocks = _uncertainties(path, case) if path.suffix.lower() == ".unc" else [_matrix(path)]
    if not any(block.names for block in blocks):
        raise InputError(f"{path} names no parameter")
    for name, count in Counter(name for block in blocks for name in block.names).items():
        if count > 1:
            raise InputError(f"{path} names {name} twice")
    return blocks


def _uncertainties(path: Path, case: Case) -> list[Block]:
    blocks, lines = [], lines_of(path)
    while lines:
        start, title = lines[0], lines[0].text.lower().split()
        if title not in (["start", "standard_deviation"], ["start", "covariance_matrix"]):
            start.refuse(f"only STANDARD_DEVIATION and COVARIANCE_MATRIX blocks are supported, not {start.text!r:.60}")
        end = next((at for at, line in enumerate(lines) if line.text.lower().split() == ["end", title[1]]), None)
        if end is None:
            start.refuse("this block has no END")
        for line in lines[1:end]:
            if len(line.words) != 2:
                line.refuse("each line of a block is a name and a value")
        inside = lines[1:end]
        blocks.append(_deviations(inside) if title[1] == "standard_deviation" else _named(start, inside, case))
        lines = lines[end + 1 :]
    return blocks


def _positive(line: Line) -> float:
    if (value := line.real(line.words[1], line.words[0])) <= 0:
        line.refuse(f"{line.words[0]} must be positive")
    return value


def _deviations(lines: list[Line]) -> Block:
    multipliers = [_positive(line) for line in lines if line.words[0].lower() == "std_multiplier"]
    listed = [line for line in lines if line.words[0].lower() != "std_multiplier"]
    sds = np.prod(multipliers) * np.array([_positive(line) for line in listed])
    return Block([line.words[0].lower() for line in listed], sds**2)


def _named(start: Line, lines: list[Line], case: Case) -> Block:
    given = {line.words[0].lower(): line for line in lines}
    for key in sorted(given.keys() - set(_KEYWORDS)):
        given[key].refuse(f"{key} is none of {', '.join(_KEYWORDS)}")
    if "file" not in given:
        start.refuse("this block names no file")
    # PEST++ looks from the case's folder, and pyEMU beside the uncertainty file.
    folders = case.path.parent, start.path.parent
    names, matrix = _matrix(first_found(given["file"].words[1], *folders))
    ends = given.keys() & {"first_parameter", "last_parameter"}
    if ends and (len(ends) == 1 or "parameter_list_file" in given):
        start.refuse("give either first_parameter and last_parameter, or parameter_list_file")
    if ends:
        names = _from_first_to_last(given, case, len(matrix))
    elif "parameter_list_file" in given:
        names = names_in(first_found(given["parameter_list_file"].words[1], *folders))
    if len(names) != len(matrix):
        start.refuse(f"this block is for {len(names)} parameters, and its matrix has {len(matrix)} rows")
    return Block(names, matrix * (_positive(given["variance_multiplier"]) if "variance_multiplier" in given else 1.0))


def _from_first_to_last(given: Mapping[str, Line], case: Case, size: int) -> list[str]:
    """PEST++ counts only the adjustable ones between them, and pyEMU all. The matrix's `size` tells which is meant."""
    order, ends = list(case.parameters), []
    for line in (given["first_parameter"], given["last_parameter"]):
        if (name := line.words[1].lower()) not in order:
            line.refuse(f"{name} is no parameter of the case{suggestion(name, order)}")
        ends.append(order.index(name))
    if ends[0] > ends[1]:
        line.refuse(f"{order[ends[1]]} stands before {order[ends[0]]} in the control file")
    names = order[ends[0] : ends[1] + 1]
    return names if len(names) == size else [name for name in names if case.parameters[name].is_adjustable]


def _matrix(path: Path) -> Block:
    rows, columns, matrix = {".jcb": _binary, ".jco": _binary, ".csv": _csv}.get(path.suffix.lower(), _text)(path)
    # Columns have shorter names than rows in the older binary format.
    is_square = len(rows) == len(columns) and all(map(str.startswith, rows, columns))
    if not is_square or not np.isfinite(matrix).all():
        raise InputError(
            f"{path} is no covariance: it needs finite numbers, and the same names in the same order for rows and "
            "columns"
        )
    variances = matrix if matrix.ndim == 1 else np.diag(matrix)
    for at in np.flatnonzero(variances <= 0)[:1]:
        raise InputError(f"{path} gives {rows[at]} a variance of {variances[at]:g}, which must be positive")
    if matrix.ndim == 2 and (np.abs(matrix - matrix.T) > _ASYMMETRY * np.sqrt(np.outer(variances, variances))).any():
        raise InputError(f"{path} is no covariance: it is not symmetric")
    return Block(rows, matrix)


def _text(path: Path) -> tuple[list[str], list[str], Floats]:
    first, *lines = lines_of(path) or [Line(path, 1, "")]
    if len(first.words) != 3:
        first.refuse("a matrix file begins with its numbers of rows and columns, and a code")
    height, width, code = (first.whole(word, "a matrix's size") for word in first.words)
    headings = [at for at, line in enumerate(lines) if line.text.startswith("*")]
    if code not in (-1, 1, 2) or len(headings) != abs(code) or min(height, width) < 1:
        first.refuse("the code must be 1 or -1 with one list of names below the numbers, or 2 with two lists")
    numbers = [line.real(word, "an entry") for line in lines[: headings[0]] for word in line.text.split()]
    lists = [
        [line.text.lower() for line in lines[at + 1 : end]]
        for at, end in zip(headings, [*headings[1:], None], strict=True)
    ]
    shape = (height,) if code == -1 else (height, width)
    if len(numbers) != np.prod(shape) or (len(lists[0]), len(lists[-1])) != (height, width):
        first.refuse(f"the matrix is {height} by {width}, and has {len(numbers)} numbers and {len(lists[0])} names")
    return lists[0], lists[-1], np.reshape(numbers, shape)


def _csv(path: Path) -> tuple[list[str], list[str], Floats]:
    rows = rows_of(path, ",")
    top, header = next(rows, (Line(path, 1, ""), []))
    columns = [name.lower() for name in header[1:] if name]
    if not columns:
        top.refuse("a covariance as CSV begins with a line of names, with commas between them and no title above")
    check_size(len(columns))
    names, numbers, width = [], [], len(columns) + 1
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            line.refuse(
                f"the row has {len(cells)} cells, and line {top.number} calls for a name and {width - 1} numbers"
            )
        names.append(cells[0].lower())
        numbers.append(np.array([line.real(cell, "an entry") for cell in cells[1:width]]))
    return names, columns, np.array(numbers)


def _binary(path: Path) -> tuple[list[str], list[str], Floats]:
    """Negative sizes mark the older format, whose entries have one index, counted down the columns from 1."""
    raw = read_bytes(path)
    width, height, count = np.frombuffer(raw[:12].ljust(12, b"\0"), "<i4").tolist()
    is_older, width, height = width < 0, abs(width), abs(height)
    entry = np.dtype([("at", "<i4", (1 if is_older else 2,)), ("value", "<f8")])
    column_bytes, row_bytes = (12, 20) if is_older else (200, 200)
    columns_at = 12 + count * entry.itemsize
    rows_at = columns_at + width * column_bytes
    damaged = InputError(f"{path} is not a binary matrix of PEST's, or it is damaged: save the covariance as text")
    if count < 0 or not width or width != height or len(raw) != rows_at + height * row_bytes:
        raise damaged
    check_size(height)
    entries = np.frombuffer(raw, entry, count, 12)
    columns, rows = np.divmod(entries["at"][:, 0] - 1, height) if is_older else entries["at"].T[::-1]
    if count and not 0 <= min(rows.min(), columns.min()) <= max(rows.max(), columns.max()) < height:
        raise damaged
    matrix = np.zeros((height, width))
    matrix[rows, columns] = entries["value"]

    def names(start: int, length: int) -> list[str]:
        cut = (raw[start + at * length : start + (at + 1) * length] for at in range(height))
        return [name.decode(errors="replace").strip(" \0").lower() for name in cut]

    return names(rows_at, row_bytes), names(columns_at, column_bytes), matrix
