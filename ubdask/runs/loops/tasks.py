"""The tasks that a run has in flight, each with whoever waits for it."""

from collections import Counter
from collections.abc import Callable

from ubdask.cluster.work import Backend, Call, Outcome
from ubdask.errors import UbdaskError
from ubdask.problem.calls.ledger import Ledger


def _raise(error: UbdaskError) -> None:
    raise error


class Tasks:
    """`ledger` has the solves of every task that has come back. Some that are `running` may be `unawaited`."""

    def __init__(self, backend: Backend, solves_by_level: list[int]):
        self.backend, self.running, self.unawaited = backend, 0, 0
        self.ledger = Ledger(Counter(dict(enumerate(solves_by_level))), asked=sum(solves_by_level))

    @property
    def in_flight(self) -> int:
        return self.running - self.unawaited

    @property
    def solves_by_level(self) -> list[int]:
        return [self.ledger.solves[level] for level in range(max(self.ledger.solves, default=-1) + 1)]

    def start(
        self, call: Call, then: Callable[[Outcome], None], failed: Callable[[UbdaskError], None] = _raise
    ) -> None:
        self.running += 1
        self.backend.start(call, (then, failed))

    def hand_over(self, finished: list[tuple[tuple[Callable, Callable], Outcome]]) -> None:
        """Failures come last, so that the work which ended beside them is kept."""
        for (then, failed), outcome in sorted(finished, key=lambda pair: pair[1].error is not None):
            self.running -= 1
            self.ledger.add(outcome.ledger or Ledger())
            if outcome.error:
                failed(outcome.error)
            else:
                then(outcome)
