"""Ctrl-C and SIGTERM, held back while a run's state is half updated."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Interrupts:
    """Within `held()`, a signal raises `KeyboardInterrupt` only inside `allowed()`."""

    def __init__(self) -> None:
        self._pending = self._allowed = False

    def _on_signal(self, *_: Any) -> None:
        self._pending = True
        if self._allowed:
            self._allowed = False
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        # A program's own handlers are left alone.
        usual = (signal.default_int_handler, signal.SIG_DFL)
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        before = {n: signal.signal(n, self._on_signal) for n in numbers if signal.getsignal(n) in usual}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    @contextlib.contextmanager
    def put_off(self) -> Iterator[None]:
        """For a while within `allowed()`."""
        was_allowed, self._allowed = self._allowed, False
        try:
            yield
        finally:
            self._allowed = was_allowed
        if was_allowed and self._pending:
            self._on_signal()

    @contextlib.contextmanager
    def allowed(self) -> Iterator[None]:
        if self._pending:
            raise KeyboardInterrupt
        self._allowed = True
        try:
            yield
        finally:
            self._allowed = False
