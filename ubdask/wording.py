"""Numbers, times and hints as people read them."""

import difflib
import math
from collections.abc import Iterable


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
    digits = min(15, max(1, decimals + math.floor(math.log10(abs(value) or error)) + 1))
    return f"{value:.{digits}g} ± {error:.2g}"


def duration(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.1f} s"


def suggestion(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""
