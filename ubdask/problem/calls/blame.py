"""Reports an exception in a user's code as theirs."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ubdask.errors import SolverError, UbdaskError

_PACKAGE = str(Path(__file__).parents[2]) + "/"


def users_traceback(error: BaseException) -> str:
    """The traceback without ubdask's own frames or the import machinery's."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((_PACKAGE, "<frozen "))
    ]
    return "".join(traceback.format_list(frames) + traceback.format_exception_only(error)).rstrip()


@contextmanager
def users_code(what: str) -> Iterator[None]:
    """Report an exception from the user's `what` as theirs."""
    try:
        yield
    except (UbdaskError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise SolverError(f"{what} raised an exception:\n{users_traceback(error)}") from None
