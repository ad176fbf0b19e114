"""Gets dear solves done: each in a task of its own, none twice, and each stored as it ends."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ubdask.cluster.work import Outcome
from ubdask.errors import UbdaskError
from ubdask.estimators.archive import Archive, Solves
from ubdask.problem.checked import CheckedProblem
from ubdask.runs.journal import Journal
from ubdask.runs.loops.jobs import solve_call
from ubdask.runs.loops.tasks import Tasks

# Inputs and outputs together: 256 MiB.
MOST_KEPT_NUMBERS = 2**25
FULL = "the store has kept as many solves as it may (256 MiB), and later ones are not kept for resuming or reuse"
# Samples' solves that are quicker than this share a task, which costs some milliseconds itself.
_SHORTEST_TASK_SECONDS = 0.02
Key = tuple[int, bytes]


@dataclass
class AwaitedSolves:
    """Solves that someone waits for. `failed` is told the level. One that is `held` starts no solve before a worker is
    free for it, and then only while `may_start`; `arrived` hears of each, with its seconds.
    """

    wanted: Solves
    then: Callable[[Solves, float], None]
    failed: Callable[[UbdaskError, int], None]
    arrived: Callable[[Solves, float], None] | None = None
    may_start: Callable[[], bool] = lambda: True
    held: bool = False
    seconds: float = 0.0
    is_over: bool = False


class Solving:
    def __init__(self, problem: CheckedProblem, theta: list[float], journal: Journal, tasks: Tasks):
        self._problem, self._theta, self._journal, self._tasks = problem, tuple(theta), journal, tasks
        stored = journal.earlier_table("solves")
        kept = Solves(**stored) if stored else Solves.none(problem)
        # Those that failed before the run did are tried again.
        is_recent = np.arange(kept.size) >= journal.solves_before_failure
        self.archive = Archive(problem, kept.select(kept.succeeded | is_recent))
        self._room = MOST_KEPT_NUMBERS // (sum(part.shape[1] for part in Solves.none(problem)[1:]) + 1)
        self._queue: deque[tuple[Solves, AwaitedSolves]] = deque()
        self._waiting: dict[Key, list[AwaitedSolves]] = {}
        self._left: dict[int, int] = {}
        self._seconds_each: dict[int, float] = {}
        self._running = 0

    def keep(self, solved: Solves, seconds: float) -> None:
        solved = self.archive.lacking(solved)
        if (kept := solved.select(slice(max(self._room - len(self.archive), 0)))).size:
            self._journal.add_solves(kept._asdict(), seconds)
        if kept.size < solved.size and self._journal.writer:
            self._journal.note(FULL)
        self.archive.add(solved)

    def ask(self, batch: AwaitedSolves) -> None:
        """The dearest start first, since a round lasts as long as they do."""
        lacking = self.archive.lacking(batch.wanted)
        is_new = np.array([key not in self._waiting for key in lacking.keys()], dtype=bool)  # noqa: SIM118
        for key in lacking.keys():  # noqa: SIM118
            self._waiting.setdefault(key, []).append(batch)
        self._left[id(batch)], new = lacking.size, lacking.select(is_new)
        for level in np.unique(new.level)[::-1].tolist():
            alike = new.select(new.level == level)
            # The pilot's always go alone, so that their rounding cannot depend on the clock. So do all once one has
            # failed, since a batch that raises is solved again in halves.
            goes_alone = batch.arrived or self._tasks.ledger.repeats
            each = 1 if goes_alone else int(_SHORTEST_TASK_SECONDS / self._seconds_each.get(level, np.inf)) + 1
            self._queue.extend(
                (alike.select(slice(first, first + each)), batch) for first in range(0, alike.size, each)
            )
        self._start()
        self._finish(batch)

    def _start(self) -> None:
        backend = self._tasks.backend
        while self._queue:
            wanted, batch = self._queue[0]
            if batch.is_over or not batch.may_start():
                self._settle(self._queue.popleft()[0])
            elif self._running < (max(backend.slots(), 1) if batch.held else backend.window()):
                self._running += 1
                self._queue.popleft()
                self._tasks.start(
                    solve_call(wanted, self._theta),
                    lambda outcome, batch=batch: self._arrived(batch, outcome),  # type: ignore[misc]
                    lambda error, wanted=wanted: self._failed(wanted, error),  # type: ignore[misc]
                )
            else:
                return

    def _arrived(self, batch: AwaitedSolves, outcome: Outcome) -> None:
        solved, self._running = outcome.value, self._running - 1
        self._seconds_each[int(solved.level[0])] = max(outcome.seconds, 1e-9) / solved.size
        batch.seconds += outcome.seconds
        self.keep(solved, outcome.seconds)
        if batch.arrived:
            batch.arrived(solved, outcome.seconds)
        self._settle(solved)
        self._start()

    def _failed(self, wanted: Solves, error: UbdaskError) -> None:
        self._running -= 1
        batches = [batch for batch in self._waiting[wanted.keys()[0]] if not batch.is_over]
        for batch in batches:
            batch.is_over = True
        self._settle(wanted)
        self._start()
        for batch in batches:
            batch.failed(error, int(wanted.level[0]))

    def _settle(self, solves: Solves) -> None:
        """These have ended, or will never start."""
        for batch in [batch for key in solves.keys() for batch in self._waiting.pop(key)]:  # noqa: SIM118
            self._left[id(batch)] -= 1
            self._finish(batch)

    def _finish(self, batch: AwaitedSolves) -> None:
        """With those of its solves that are known."""
        if self._left.get(id(batch)) == 0:
            del self._left[id(batch)]
            if not batch.is_over:
                batch.is_over = True
                batch.then(self.archive.answers(batch.wanted), batch.seconds)
