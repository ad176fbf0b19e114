"""The standard streams: what a model prints stays out of the result, and no encoding is too narrow for ours."""

import codecs
import contextlib
import io
import os
import sys
import unicodedata
from collections.abc import Iterator

_SPELLINGS = {"±": "+/-", "−": "-", "–": "-", "×": "x", "≤": "<=", "≥": ">=", "≈": "~", "ᵀ": "^T", "²": "^2"}


def _spelt(letter: str) -> str:
    name = unicodedata.name(letter, "")
    if name.startswith("GREEK SMALL LETTER "):
        return name.split()[3].lower()
    return _SPELLINGS.get(letter) or letter.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


def allow_narrow_encodings() -> None:
    """Write "theta" where θ cannot be, as in redirected output on Windows."""
    codecs.register_error("ubdask-spell", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="ubdask-spell")


@contextlib.contextmanager
def output_to_stderr() -> Iterator[None]:
    """By descriptor too, which compiled solvers write to and local workers inherit."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
