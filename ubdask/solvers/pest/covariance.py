"""A prior covariance of the transformed parameters, from a PEST uncertainty file or matrix file."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ubdask.errors import InputError
from ubdask.solvers.pest.control import Case
from ubdask.solvers.pest.matrices import BINARY, Matrix, read_binary, read_csv
from ubdask.solvers.pest.records import Line, first_found, lines_of, names_in
from ubdask.wording import suggestion

# Matrix files hold about seven digits.
_ASYMMETRY = 1e-5
# Parameters that are correlated, even by way of others, take a dense matrix.
_MOST_CORRELATED = 10_000
_KEYWORDS = ("file", "variance_multiplier", "first_parameter", "last_parameter", "parameter_list_file")


class Block(NamedTuple):
    """Parameters that are independent of all others. `matrix` is a vector of variances if they are of each other."""

    names: list[str]
    matrix: Any


def read_covariance(path: Path, case: Case) -> list[Block]:
    blocks = _uncertainties(path, case) if path.suffix.lower() == ".unc" else [_matrix(path)]
    if not any(block.names for block in blocks):
        raise InputError(f"{path} names no parameter")
    for name, count in Counter(name for block in blocks for name in block.names).items():
        if count > 1:
            raise InputError(f"{path} names {name} twice")
    return [part for block in blocks for part in _independent_parts(block, path)]


def _independent_parts(block: Block, path: Path) -> list[Block]:
    names, matrix = block
    if matrix.ndim == 1:
        return [block]
    labels = connected_components(matrix, directed=False)[1]
    sizes = np.bincount(labels)
    if sizes.max() > _MOST_CORRELATED:
        raise InputError(
            f"{path} correlates {sizes.max():,} parameters in one block, and the limit is {_MOST_CORRELATED:,}. Draw "
            "an ensemble from it, and give that with --set ensemble=FILE"
        )
    alone = np.flatnonzero(sizes[labels] == 1)
    parts = [Block([names[at] for at in alone], matrix.diagonal()[alone])] if len(alone) else []
    order, ends = np.argsort(labels, kind="stable"), np.cumsum(sizes)
    gathered = matrix[order][:, order]
    for first, end in zip((ends - sizes)[sizes > 1].tolist(), ends[sizes > 1].tolist(), strict=True):
        parts.append(Block([names[at] for at in order[first:end]], gathered[first:end, first:end].toarray()))
    return parts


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
        names = _from_first_to_last(given, case, matrix.shape[0])
    elif "parameter_list_file" in given:
        names = names_in(first_found(given["parameter_list_file"].words[1], *folders))
    if len(names) != matrix.shape[0]:
        start.refuse(f"this block is for {len(names)} parameters, and its matrix has {matrix.shape[0]} rows")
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
    """Its matrix is sparse, unless it is a vector."""
    suffix = path.suffix.lower()
    rows, columns, matrix = (read_binary if suffix in BINARY else read_csv if suffix == ".csv" else _text)(path)
    matrix = matrix if matrix.ndim == 1 else sparse.csr_array(matrix)
    # Columns have shorter names than rows in the older binary format.
    is_square = len(rows) == len(columns) and all(map(str.startswith, rows, columns))
    if not is_square or not np.isfinite(matrix if matrix.ndim == 1 else matrix.data).all():
        raise InputError(
            f"{path} is no covariance: it needs finite numbers, and the same names in the same order for rows and "
            "columns"
        )
    variances = matrix if matrix.ndim == 1 else matrix.diagonal()
    for at in np.flatnonzero(variances <= 0)[:1]:
        raise InputError(f"{path} gives {rows[at]} a variance of {variances[at]:g}, which must be positive")
    if matrix.ndim == 2:
        gaps = (matrix - matrix.T).tocoo()
        if (np.abs(gaps.data) > _ASYMMETRY * np.sqrt(variances[gaps.row] * variances[gaps.col])).any():
            raise InputError(f"{path} is no covariance: it is not symmetric")
        matrix.eliminate_zeros()
    return Block(rows, matrix)


def _text(path: Path) -> Matrix:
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
    return Matrix(lists[0], lists[-1], np.reshape(numbers, shape))
