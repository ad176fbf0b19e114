"""PEST's templates: a model's input file, with each parameter's name between two markers where its value goes."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from ubdask.solvers.executable.numerals import squeezed
from ubdask.solvers.executable.outputs import text_of
from ubdask.solvers.pest.records import Line
from ubdask.tables.text_files import read_bytes

# PEST fills this much of a field at double precision.
_LONGEST_NUMBER = 23


def split_lines(text: str) -> list[str]:
    """At any system's line ending, but not at the form feeds of a Fortran listing."""
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a"))
    return lines if lines[-1] else lines[:-1]


def marked_lines(path: Path, kinds: tuple[str, str]) -> tuple[str, list[Line]]:
    """The marker that a template or an instruction file declares, and the lines below that."""
    texts = split_lines(text_of(read_bytes(path))) or [""]
    first, *rest = (Line(path, number, text) for number, text in enumerate(texts, start=1))
    words = first.text.split()
    if len(words) != 2 or words[0].lower() not in kinds or len(words[1]) != 1 or words[1].isalnum():
        first.refuse(f"the file must begin with {kinds[0]} and a marker, as in '{kinds[0]} ~', not {first.text!r:.40}")
    return words[1], rest


class PestTemplate:
    """`narrowest` has each parameter's least width, markers included, and the line where it has it."""

    def __init__(self, path: Path):
        marker, lines = marked_lines(path, ("ptf", "jtf"))
        self._pieces: list[str | tuple[str, int]] = []
        self.narrowest: dict[str, tuple[int, Line]] = {}
        for line in lines:
            parts = (line.text + os.linesep).split(marker)
            if len(parts) % 2 == 0:
                line.refuse(f"a marker {marker} has no partner")
            for at, part in enumerate(parts):
                self._pieces.append(self._field(part, line) if at % 2 else part)

    def _field(self, text: str, line: Line) -> tuple[str, int]:
        name, width = text.strip().lower(), len(text) + 2
        if not name:
            line.refuse("two markers have no parameter's name between them")
        if name not in self.narrowest or width < self.narrowest[name][0]:
            self.narrowest[name] = width, line
        return name, width

    def fill(self, numbers: Mapping[str, str]) -> str:
        return "".join(each if isinstance(each, str) else _filling(numbers[each[0]], each[1]) for each in self._pieces)


def _filling(number: str, width: int) -> str:
    """With zeros rather than spaces, as PEST does, since a field may follow something like Fortran's `20*`."""
    if "e" not in number and "." in number:
        return number.ljust(min(width, _LONGEST_NUMBER), "0").rjust(width)
    mantissa, letter, exponent = number.partition("e")
    zeros = min(width, _LONGEST_NUMBER) - len(number) if "." in mantissa else 0
    return f"{mantissa}{'0' * zeros}{letter}{exponent}".rjust(width)


def written(value: float, width: int, needs_point: bool) -> str | None:
    """None if no digit of it fits."""
    if not needs_point and value.is_integer() and len(whole := f"{value:.0f}") <= width:
        return whole
    return squeezed(value, width)
