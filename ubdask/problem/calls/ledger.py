"""What the user's solver has done in the task that this thread is running."""

import contextlib
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

# Solves are sent on together, once they have taken so many times as long as a dear one, or this long, or this room.
_SOLVES_WORTH, _MOST_UNSENT_SECONDS, _MOST_UNSENT_BYTES = 50, 0.5, 2**23


@dataclass
class Ledger:
    """`solves` counts by level every point given to the solver, and `asked` those that were wanted of it.

    `examples` has a successful solve of each level: its inputs and its outputs, as the bytes of float64. Solves that
    were `sent` ahead to be kept are counted where they arrive, and not here. Each quantity has the rows that it was
    given, and the seconds that those took.
    """

    solves: Counter[int] = field(default_factory=Counter)
    asked: int = 0
    examples: dict[int, tuple[bytes, bytes]] = field(default_factory=dict)
    sent: int = 0
    quantity_rows: Counter[str] = field(default_factory=Counter)
    quantity_seconds: dict[str, float] = field(default_factory=dict)

    @property
    def repeats(self) -> int:
        """The solves that went into finding and testing failures."""
        return max(self.solves.total() - self.asked, 0)

    def add(self, other: "Ledger") -> None:
        self.solves.update(other.solves)
        self.asked += other.asked
        self.examples |= other.examples
        self.sent += other.sent
        for name, rows in other.quantity_rows.items():
            self.time_quantity(name, rows, other.quantity_seconds[name])

    def time_quantity(self, name: str, rows: int, seconds: float) -> None:
        self.quantity_rows[name] += rows
        self.quantity_seconds[name] = self.quantity_seconds.get(name, 0.0) + seconds


class Solved(NamedTuple):
    """One call of the solver, with its rows as the bytes of float64."""

    level: int
    rows: int
    inputs: bytes
    outputs: bytes
    seconds: float


class Outbox:
    """Sends on the solves that are worth keeping while their task goes on, which may be for hours.

    Those are the ones that took `dear_seconds` each, or all if they are `scarce`.
    """

    def __init__(self, ledger: Ledger, send: Callable[[list[Solved]], None], dear_seconds: float, scarce: bool):
        self.least_seconds = 0.0 if scarce else dear_seconds
        self._ledger, self._send = ledger, send
        self._patience = min(_SOLVES_WORTH * dear_seconds, _MOST_UNSENT_SECONDS)
        self._unsent: list[Solved] = []
        self._seconds, self._bytes = 0.0, 0

    def add(self, solved: Solved) -> None:
        self._unsent.append(solved)
        self._seconds += solved.seconds
        self._bytes += len(solved.inputs) + len(solved.outputs)
        if self._seconds >= self._patience or self._bytes > _MOST_UNSENT_BYTES:
            self.flush()

    def flush(self) -> None:
        calls, self._unsent, self._seconds, self._bytes = self._unsent, [], 0.0, 0
        for solved in calls:
            self._ledger.solves[solved.level] -= solved.rows
            self._ledger.asked -= solved.rows
            self._ledger.sent += solved.rows
        if calls:
            self._send(calls)


_current, _NO_BOOKS = threading.local(), (None, None, None)


@contextlib.contextmanager
def keeping(ledger: Ledger, owner: object, outbox: Outbox | None = None) -> Iterator[None]:
    """Only the `owner`'s solves are entered, since a user's solver may call that of another problem."""
    before, _current.books = getattr(_current, "books", _NO_BOOKS), (owner, ledger, outbox)
    try:
        yield
    finally:
        _current.books = before
        if outbox:
            outbox.flush()


def books_of(owner: object) -> tuple[Ledger | None, Outbox | None]:
    keeper, ledger, outbox = getattr(_current, "books", _NO_BOOKS)
    return (ledger, outbox) if keeper is owner else (None, None)
