"""What the user's solver has done in the task that this thread is running."""

import contextlib
import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field


@dataclass
class Ledger:
    """`solves` counts by level every point given to the solver, and `asked` those that were wanted of it.

    `examples` has a successful solve of each level: its inputs and its outputs, as the bytes of float64.
    """

    solves: Counter[int] = field(default_factory=Counter)
    asked: int = 0
    examples: dict[int, tuple[bytes, bytes]] = field(default_factory=dict)

    @property
    def repeats(self) -> int:
        """The solves that went into finding and testing failures."""
        return max(self.solves.total() - self.asked, 0)

    def add(self, other: "Ledger") -> None:
        self.solves.update(other.solves)
        self.asked += other.asked
        self.examples |= other.examples


_current = threading.local()


@contextlib.contextmanager
def keeping(ledger: Ledger, owner: object) -> Iterator[None]:
    """Only the `owner`'s solves are entered, since a user's solver may call that of another problem."""
    before, _current.books = getattr(_current, "books", (None, None)), (owner, ledger)
    try:
        yield
    finally:
        _current.books = before


def ledger_of(owner: object) -> Ledger | None:
    keeper, ledger = getattr(_current, "books", (None, None))
    return ledger if keeper is owner else None
