"""Numbers as Fortran writes them, and as its fixed formats must be given them."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

# Fortran writes 1.0D+00, drops the letter from 1.0-100, and fills a field that is too narrow with stars.
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ed]([-+]?\d{1,4}))?|([-+]?\d?\.\d+)([-+][1-3]\d\d)", re.A | re.I)
_NOT_FINITE = re.compile(r"[-+]?(?:nan(?:\(\w*\))?|inf(?:inity)?|1\.#(?:inf|ind|qnan)\d*)", re.IGNORECASE)
_STARS = re.compile(r"[-+.\dEeDd]*\*\*[-+.\dEeDd*]*")
_DIGITS_OF_A_DOUBLE = 17


class Unreadable(Exception):
    """An output is not as it was described."""


class Numeral(NamedTuple):
    """`step` is the worth of the last digit written."""

    value: float
    step: float


def numeral(word: str) -> Numeral | None:
    """What a program's word for a number means. Stars are NaN, even where they touch another field."""
    word = word.strip()
    if found := _NUMBER.fullmatch(word):
        mantissa, power = found[1] or found[3], int(found[2] or found[4] or 0)
        return Numeral(float(f"{mantissa}e{power}"), float(f"1e{power - len(mantissa.partition('.')[2])}"))
    if _NOT_FINITE.fullmatch(word) or _STARS.fullmatch(word):
        return Numeral(math.nan, 0.0)
    return None


def read_numeral(word: str, line: int) -> Numeral:
    if (found := numeral(word)) is None:
        shown = f"{word.strip()!r:.40}" if word.strip() else "an empty field"
        raise Unreadable(f"has {shown} in line {line}, where a number is wanted")
    return found


def with_point(text: str) -> str:
    """Without a decimal point, a reader's F10.4 takes the last four digits for decimals."""
    return text if "." in text else re.sub(r"\d+", r"\g<0>.0", text, count=1)


def squeezed(value: float, width: int, most_digits: int = _DIGITS_OF_A_DOUBLE) -> str | None:
    """`value` with a decimal point, and as many significant digits as `width` characters hold."""
    if most_digits >= _DIGITS_OF_A_DOUBLE and len(text := with_point(repr(float(value)))) <= width:
        return text
    for digits in range(min(most_digits, _DIGITS_OF_A_DOUBLE, width - 1 - (value < 0)), 0, -1):
        for text in _spellings(float(f"{value:.{digits - 1}e}")):
            if len(text) <= width:
                return text
    return None


def _spellings(value: float) -> Iterator[str]:
    """The usual one comes first, since only Fortran and C read them all."""
    usual = with_point(repr(value))
    yield usual
    sign, (mantissa, _, exponent) = "-" if value < 0 else "", usual.lstrip("-").partition("e")
    whole, _, decimals = mantissa.partition(".")
    digits = (whole + decimals).strip("0") or "0"
    power = int(exponent or 0) + len((whole + decimals).lstrip("0")) - len(decimals) - 1
    yield f"{sign}{digits[0]}.{digits[1:] or 0}e{power}"
    if power >= 0:
        yield f"{sign}{digits[: power + 1].ljust(power + 1, '0')}.{digits[power + 1 :]}"
    else:
        yield f"{sign}.{'0' * (-power - 1)}{digits}"
    yield f"{sign}{digits[0]}.{digits[1:]}e{power}"
    yield f"{sign}.{digits}e{power + 1}"


def step_in_width(value: float, width: int) -> float:
    """How far apart the numbers near `value` are that `width` characters can hold."""
    power = math.floor(math.log10(abs(value))) if value else 0
    # A number of that size with no zeros to leave out.
    text = squeezed(math.copysign(10 / 9 * 10.0**power, value), width)
    return math.inf if text is None else read_numeral(text, 0).step
