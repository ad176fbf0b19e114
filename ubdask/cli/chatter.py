"""The standard streams: what a model prints stays out of the result, and no encoding is too narrow for ours."""

import contextlib
import io
import os
import sys
from collections.abc import Iterator


def allow_narrow_encodings() -> None:
    """Escape a letter that cannot be written, such as θ in redirected output on Windows, as standard error does."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.encoding.lower().startswith("utf"):
        sys.stdout.reconfigure(errors="backslashreplace")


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
