"""Reads TOML as people save it, and checks a table's keys and values against what it may hold."""

import re
import tomllib
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ubdask.arrays import Json
from ubdask.errors import InputError
from ubdask.problem.calls.signatures import unquoted
from ubdask.tables.text_files import CODE_PAGE, encoding_of, read_bytes, read_text
from ubdask.wording import suggestion

_MOST_CHARACTERS, _DEEPEST = 2**24, 64
# Pasting from a web page brings no-break spaces. Strings and comments are matched first, and so are kept.
_STRING_OR_ODD_SPACE = re.compile(
    r'("""(?:\\.|[^\\])*?"{3,5}|"(?:\\.|[^"\\\n])*"|'
    r"'{3}.*?'{3,5}|'[^'\n]*'|#[^\n]*)|[\xa0\u2000-\u200b\u202f\u3000]",
    re.DOTALL,
)
_HINTS = {
    r"[“”‘’„]": 'Use straight quotes (")',
    r"^\s*```": "Delete this line, which is Markdown",
    r'"[^"]*\\': "Write a path with / in place of \\",
    r"=\s*(True|False|TRUE|FALSE|yes|no)\s*(#|$)": "Write true or false",
    r"=\s*-?\d+,\d": "Write decimals with a point, and a list as [1, 2]",
    r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side",
    r"""=\s*(\d+\s*[smhd]\s*(#|$)|[^-+\s"'\[{\d])""": "Text goes in quotes",
    r"^\s*[\w-]+\s*:": "Write key = value",
}


class Kind(NamedTuple):
    """What a key may hold. `tidy` is applied to a value that passes."""

    wording: str
    accepts: Callable[[Any], bool]
    tidy: Callable[[Any], Any] = lambda value: value


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and value == value


def list_of(wording: str, accepts: Callable[[Any], bool]) -> Kind:
    return Kind(wording, lambda value: isinstance(value, list) and all(map(accepts, value)))


def table_of(wording: str, accepts: Callable[[Any], bool]) -> Kind:
    return Kind(wording, lambda value: isinstance(value, dict) and all(map(accepts, value.values())))


def either(*kinds: Kind) -> Kind:
    return Kind(
        " or ".join(kind.wording for kind in kinds),
        lambda value: any(kind.accepts(value) for kind in kinds),
        lambda value: next(kind for kind in kinds if kind.accepts(value)).tidy(value),
    )


NUMBER = Kind("a number", is_number)
WHOLE = Kind("a whole number", lambda value: is_number(value) and value % 1 == 0, int)
FLAG = Kind("true or false", lambda value: isinstance(value, bool))
TEXT = Kind("some text in quotes", lambda value: isinstance(value, str) and bool(value.strip()), str.strip)
WORD = TEXT._replace(tidy=lambda value: value.strip().lower())
TABLE = Kind("a table", lambda value: isinstance(value, dict))
NUMBERS = list_of("a list of numbers", is_number)
NAMES = list_of("a list of names", TEXT.accepts)._replace(tidy=lambda names: [name.strip() for name in names])


def read_toml(path: Path) -> Json:
    text = read_text(path)
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"{path} is too large for a run file, whose limit is {_MOST_CHARACTERS // 2**20} MiB")
    # The parser's time and memory grow with the square of a dotted key's length.
    if any(part.count(".") > _DEEPEST for part in re.split(r"[\n=,]", _STRING_OR_ODD_SPACE.sub("", text))):
        raise InputError(f"{path} is nested too deeply")
    try:
        content = tomllib.loads(_STRING_OR_ODD_SPACE.sub(lambda found: found[1] or " ", text))
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except ValueError as error:
        cause, _, place = str(error).partition(" (at ")
        lines = text.rstrip().split("\n")
        number = min(int(found[1]), len(lines)) if (found := re.match(r"line (\d+)", place)) else len(lines)
        line = lines[number - 1]
        if "overwrite" in cause or "twice" in cause:
            hint = ". It is given twice"
        else:
            hint = next((f". {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
        raise InputError(f"{path}, line {number}, is not valid TOML ({cause}): {line.strip()!r:.120}{hint}") from None
    if _is_too_deep(content):
        raise InputError(f"{path} is nested too deeply")
    if not repr(content).isascii() and encoding_of(read_bytes(path)) == CODE_PAGE:
        warnings.warn(f"{path} is not UTF-8, so it was read as Windows-1252 and its text may be garbled", stacklevel=1)
    return content


def _is_too_deep(value: Any, room: int = _DEEPEST) -> bool:
    inside = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return room < 0 or any(_is_too_deep(each, room - 1) for each in inside)


def plain_key(key: str) -> str:
    """A key may be spelt as its flag is, and in any case."""
    return key.strip().lower().replace("-", "_")


def checked_table(table: Json, kinds: Mapping[str, Kind], where: str, homes: Mapping[str, str]) -> Json:
    """`homes` says where each key of the other tables belongs."""
    checked: Json = {}
    for given, value in table.items():
        key = plain_key(given)
        if key not in kinds:
            close = suggestion(key, kinds)
            home = f"; it belongs {homes[key]}" if key in homes else ""
            hint = f"{home}{close}; the keys here are {', '.join(kinds)}" if home or not close else close
            raise InputError(f"unknown key {given!r} {where}{hint}")
        if key in checked:
            raise InputError(f"{key} is given twice {where}")
        if kinds[key].accepts(unquoted(value)):
            value = unquoted(value)
        if not kinds[key].accepts(value):
            raise InputError(f"{key} {where} must be {kinds[key].wording}, not {value!r:.80}")
        checked[key] = kinds[key].tidy(value)
    return checked
