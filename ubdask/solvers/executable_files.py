"""The files of a program: templates to fill before it runs, and outputs to read afterwards."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import PurePath
from typing import Any

import numpy as np

from ubdask.errors import InputError
from ubdask.wording import suggestion

# Two braces, since one is common in programs' input.
_FIELD = re.compile(r"\{\{ *([A-Za-z_]\w*)(?:\[(\d+)\])? *(?::([^{}\n]*?))? *\}\}", re.ASCII)
_SEPARATORS = re.compile(r"[\s,;]+")
# Fortran writes 1.0D+00, drops the letter from 1.0-100, and fills a field that is too narrow with stars.
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d+)|(?<=\d)([-+]\d{3}))?", re.ASCII)
_NOT_FINITE = re.compile(r"[-+]?(?:nan(?:\(\w*\))?|inf(?:inity)?)|\*{3,}", re.IGNORECASE)


class Unreadable(Exception):
    """An output is not as it was described."""


def inside_folder(name: Any, role: str) -> str:
    path = PurePath(name) if isinstance(name, str | PurePath) else None
    if path is None or not path.parts or path.is_absolute() or ".." in path.parts:
        raise InputError(f"{role} must be a path inside the solve's own folder, such as in.txt, not {name!r:.80}")
    return path.as_posix()


class Template:
    """Text with fields: `{{level}}`, `{{u[0]}}`, `{{u[0]:20.12e}}`, or `{{u}}` for every entry with spaces between."""

    def __init__(self, text: str, name: str):
        self._text, self._name = text, name
        self.names = list(dict.fromkeys(field[1] for field in _FIELD.finditer(text)))
        # Left as it is, a mistyped field would reach the program, which might read it as zero.
        if stray := re.search(r"\{\{ *[A-Za-z_][^{}\n]*\}\}", _FIELD.sub("", text)):
            raise InputError(f"{name} has {stray[0]:.60}, and a field is a name, as in {{{{level}}}} or {{{{u[0]}}}}")

    def fill(self, values: Mapping[str, Any]) -> str:
        return _FIELD.sub(lambda field: self._written(field, values), self._text)

    def _written(self, field: re.Match[str], values: Mapping[str, Any]) -> str:
        if field[1] not in values:
            raise InputError(f"{self._name} has {field[0]}, which has no value{suggestion(field[1], values)}")
        value = values[field[1]]
        entries = list(value) if isinstance(value, list | tuple) else np.ravel(value).tolist()
        if field[2] is not None:
            if int(field[2]) >= len(entries):
                raise InputError(
                    f"{self._name} has {field[0]}, and {field[1]} is numbered from 0 to {len(entries) - 1}"
                )
            entries = [entries[int(field[2])]]
        try:
            return " ".join(format(entry, field[3] or "") for entry in entries)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self._name} has {field[0]}, whose format does not suit its value: {error}") from None


@dataclass(frozen=True)
class Output:
    """Numbers in a `file`, or in the standard output if there is none.

    They begin on the line below the last that holds `after`, and then `skip` lines further, and go on for `rows`
    lines. Of each line, all are taken, or the one in `column` (from 1), or the groups of `pattern` where it matches.
    """

    file: str | None = None
    after: str | None = None
    skip: int = 0
    rows: int | None = None
    column: int | None = None
    pattern: str | None = None

    @classmethod
    def of(cls, given: Any) -> "Output":
        keys = [field.name for field in fields(cls)]
        table = dict(given) if isinstance(given, Mapping) else {"file": given}
        for key, value in table.items():
            if key not in keys:
                raise InputError(f"an output has no key {key!r}{suggestion(str(key), keys)}: give {', '.join(keys)}")
            if key in ("skip", "rows", "column") and (type(value) is not int or value < (key != "skip")):
                raise InputError(
                    f"an output's {key} must be a whole number from {int(key != 'skip')} up, not {value!r}"
                )
            if key in ("after", "pattern") and not (isinstance(value, str) and value):
                raise InputError(f"an output's {key} must be some text, not {value!r:.80}")
        if table.get("file") is not None:
            table["file"] = inside_folder(table["file"], "an output")
        try:
            if "pattern" in table and ("column" in table or not re.compile(table["pattern"]).groups):
                raise InputError("an output's pattern needs a group in brackets for each number, and no column")
        except re.error as error:
            raise InputError(f"an output's pattern is not a regular expression: {error}") from None
        return cls(**table)

    def read(self, text: str) -> list[float]:
        lines = list(enumerate(text.splitlines(), start=1))
        if self.after is not None:
            marked = [number for number, line in lines if self.after in line]
            if not marked:
                raise Unreadable(f"has no line with {self.after!r}")
            lines = lines[marked[-1] :]
        lines = [(number, line) for number, line in lines[self.skip :] if line.strip()[:1] not in ("", "#")]
        if self.rows is not None and len(lines) < self.rows:
            raise Unreadable(f"has {len(lines)} rows where {self.rows} are wanted")
        return [_number(word, number) for number, line in lines[: self.rows] for word in self._words(line, number)]

    def _words(self, line: str, number: int) -> list[str]:
        if self.pattern is not None:
            return [word or "" for found in re.finditer(self.pattern, line) for word in found.groups()]
        if re.search(r"\d,\d", line) and re.search(r";|\d\s+[-+.\d]", line):
            raise Unreadable(f"has a comma inside a number in line {number}: write decimals with a point")
        words = [word.strip('"') for word in _SEPARATORS.split(line) if word]
        if self.column is not None and len(words) < self.column:
            raise Unreadable(f"has no column {self.column} in line {number}")
        return words if self.column is None else [words[self.column - 1]]


def _number(word: str, line: int) -> float:
    if found := _NUMBER.fullmatch(word.strip()):
        return float(f"{found[1]}e{found[2] or found[3] or 0}")
    if _NOT_FINITE.fullmatch(word.strip()):
        return math.nan
    raise Unreadable(f"has {word!r:.40} in line {line}, where a number is wanted")
