"""Numbers, times and hints as people read them."""

import difflib
import math
import re
import shlex
import sys
from collections.abc import Iterable, Sequence

# Below this a number is written without an exponent.
_WRITTEN_OUT = 1e7


def to_digits(value: float, digits: int = 2, sign: str = "") -> str:
    """Such as 120, where Python would write 1.2e+02. A `sign` of "+" is shown."""
    short = f"{value:{sign}.{digits}g}"
    return f"{float(short):{sign}.0f}" if "e+" in short and abs(float(short)) < _WRITTEN_OUT else short


def with_error(value: float | None, error: float | None) -> str:
    """The value to the second digit of its error."""
    if value is None:
        return "unknown"
    if error is None:
        return f"{value:.6g} ± unknown"
    if error <= 0:
        return f"{value:.10g} ± 0"
    decimals = 1 - math.floor(math.log10(error))
    if 0 <= decimals <= 9:
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    if decimals < 0 and max(abs(value), error) < _WRITTEN_OUT:
        return with_spread(value, error)
    digits = min(15, max(1, decimals + math.floor(math.log10(abs(value) or error)) + 1))
    return f"{value:.{digits}g} ± {error:.2g}"


def duration(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.1f} s"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def some_of(names: Sequence[str], most: int = 8, separator: str = ", ") -> str:
    return separator.join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def suggestion(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def command_line(*words: str) -> str:
    """The words, quoted so that they can be pasted into this system's shell."""
    if sys.platform != "win32":
        return shlex.join(words)
    # To cmd a single quote is a letter. Backslashes are doubled before a quote, which they would otherwise escape.
    escaped = (re.sub(r'(\\*)("|\Z)', lambda found: 2 * found[1] + 2 * found[2], word) for word in words)
    return " ".join(
        word if re.fullmatch(r"[\w.:\\/=+-]+", word) else f'"{inside}"'
        for word, inside in zip(words, escaped, strict=True)
    )


def to_spread(value: float | None, spread: float | None) -> str:
    """The value alone, to the second digit of its spread."""
    if value is None:
        return "unknown"
    if not spread or spread < 0:
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(float(f"{spread:.2g}")))
    rounded = round(value, decimals) + 0.0  # no negative zero
    if decimals <= 7 and max(abs(value), spread) < _WRITTEN_OUT:
        return f"{rounded:.{max(decimals, 0)}f}"
    return f"{rounded:.{min(15, max(0, decimals + math.floor(math.log10(abs(rounded)))))}e}" if rounded else "0"


def with_spread(value: float | None, spread: float | None) -> str:
    shown = to_spread(value, spread)
    return shown if value is None or spread is None else f"{shown} ± {to_spread(spread, spread)}"


def sentence(text: str) -> str:
    """A message, which starts in lower case and has no full stop, as a sentence of its own."""
    return (
        (text[0].upper() if text[:1].isascii() and text else text[:1])
        + text[1:]
        + ("." if not text.endswith(".") else "")
    )


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of text in which the cells stand under each other."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]


def printable(text: str) -> str:
    """Names come from stores, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text)
