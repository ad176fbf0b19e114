"""Gets dear solves done: none twice, and each stored as it ends.

Those that a learner or a plan names beforehand each get a task. Any other task sends its own as it goes, and if it is
cut short, a later run replays it on them.
"""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ubdask.cluster.work import Outcome
from ubdask.errors import UbdaskError
from ubdask.estimators.archive import Archive, Kept, Key, Solves
from ubdask.problem.calls.ledger import Ledger, Solved
from ubdask.problem.checked import CheckedProblem
from ubdask.runs.journal import Journal
from ubdask.runs.loops.jobs import solve_call
from ubdask.runs.loops.overdue import FAILED_LATE, Stopwatch
from ubdask.runs.loops.tasks import Tasks

# Inputs and outputs together: 256 MiB, or for a very large problem the solves that a linearisation can use.
MOST_KEPT_NUMBERS, _LEAST_KEPT_SOLVES = 2**25, 3000
FULL = "the store has kept as many solves as it may, and later ones are not kept for resuming or reuse"
# Samples' solves that are quicker than this share a task, which costs some milliseconds itself.
_SHORTEST_TASK_SECONDS = 0.02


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
        is_recent = np.arange(kept.size) >= journal.solves_before("failure")
        self.archive = Archive(problem, kept.select(kept.succeeded | is_recent))
        self._earlier, self._stored = kept, kept.size
        width = sum(part.shape[1] for part in Solves.none(problem)[1:]) + 1
        self._room = max(MOST_KEPT_NUMBERS // width, _LEAST_KEPT_SOLVES)
        self._queue: deque[tuple[Solves, AwaitedSolves]] = deque()
        self._waiting: dict[Key, list[AwaitedSolves]] = {}
        self._left: dict[int, int] = {}
        self._seconds_each: dict[int, float] = {}
        self._running = 0
        self.stopwatch = Stopwatch((journal.progress["loop"] or {}).get("overdue_after", {}))
        self._late: dict[Key, Callable[[Key], None]] = {}

    def keep(self, solved: Solves, seconds: float) -> None:
        self._store(solved, seconds)
        self.archive.add(solved)

    def adopt(self, reused: Solves) -> None:
        self.keep(reused, 0.0)
        self._earlier = reused

    def _store(self, solved: Solves, seconds: float) -> None:
        if (kept := solved.select(slice(max(self._room - self._stored, 0)))).size:
            self._journal.add_solves(kept._asdict(), seconds)
            self._stored += kept.size
        if kept.size < solved.size and self._journal.writer:
            self._journal.note(FULL)

    def keep_sent(self, calls: list[Solved]) -> None:
        """The tasks that made these leave it to this to count them."""
        parts = []
        for call in calls:
            self._tasks.ledger.add(Ledger(Counter({call.level: call.rows}), asked=call.rows))
            inputs, outputs = (np.frombuffer(raw).reshape(call.rows, -1) for raw in (call.inputs, call.outputs))
            parts.append(Solves(np.full(call.rows, call.level), inputs, outputs))
        self._journal.time_solves({str(call.level): call.seconds / call.rows for call in calls})
        self._store(Solves.join(parts), sum(call.seconds for call in calls) / max(self._tasks.backend.slots(), 1))

    def for_replay(self) -> dict[Key, Kept]:
        """A point that was solved since the pilot last stored its state has only those outputs."""
        solves, seconds = self._earlier, self._journal.progress.get("solve_seconds", {})
        failure, budget, step = map(self._journal.solves_before, ("failure", "budget", "step"))
        is_usable = solves.succeeded | ((np.arange(solves.size) >= failure) & self._problem.solver.reject)
        older: dict[Key, Kept] = {}
        newer: dict[Key, Kept] = {}
        for row, key in enumerate(solves.replay_keys()):
            if is_usable[row]:
                first: Kept = [], seconds.get(str(key[0]), 0.0), row < budget
                (older if row < step else newer).setdefault(key, first)[0].append(solves.outputs[row].tobytes())
        return older | newer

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
        self._count_unawaited()
        self._start()
        self._finish(batch)

    def overdue(self, batch: AwaitedSolves) -> list[Key]:
        """All that a pilot's batch still waits for, if each is overdue and a worker is idle."""
        backend = self._tasks.backend
        now, idle = backend.clock(), backend.slots() - self._tasks.running
        if idle >= 0:
            self.stopwatch.all_have_begun(now)
        keys = [key for key in self.stopwatch.overdue(now) if any(each is batch for each in self._waiting[key])]
        return keys if idle > 0 and not batch.is_over and len(keys) == self._left.get(id(batch)) else []

    def go_on_without(self, batch: AwaitedSolves, keys: list[Key], ended: Callable[[Key], None]) -> None:
        """These are counted now, since the run may end before they do. If it does not, they are kept."""
        for key in keys:
            self._waiting[key] = [each for each in self._waiting[key] if each is not batch]
            self._late[key] = ended
            self.stopwatch.forget(key)
            self._tasks.ledger.add(Ledger(Counter({key[0]: 1}), asked=1))
        self._count_unawaited()
        self._left[id(batch)] = 0
        self._finish(batch)

    def _count_unawaited(self) -> None:
        self._tasks.unawaited = sum(not self._waiting[key] for key in self._late)

    def _was_late(self, key: Key) -> bool:
        """For a solve that has ended, and so has been counted a second time if it was."""
        if (ended := self._late.pop(key, None)) is None:
            return False
        self._tasks.ledger.add(Ledger(Counter({key[0]: -1}), asked=-1))
        self._count_unawaited()
        ended(key)
        return True

    def _start(self) -> None:
        backend = self._tasks.backend
        while self._queue:
            wanted, batch = self._queue[0]
            if batch.is_over or not batch.may_start():
                self._settle(self._queue.popleft()[0])
            elif self._running < (max(backend.slots(), 1) if batch.held else backend.window()):
                self._running += 1
                self._queue.popleft()
                if batch.arrived:
                    self.stopwatch.submitted(wanted.keys()[0])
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
        if batch.arrived and not self._was_late(key := solved.keys()[0]):
            self.stopwatch.ended(key, outcome.seconds, self._tasks.backend.clock())
            batch.arrived(solved, outcome.seconds)
        self._settle(solved)
        self._start()

    def _failed(self, wanted: Solves, error: UbdaskError) -> None:
        self._running -= 1
        self.stopwatch.forget(key := wanted.keys()[0])
        batches = [batch for batch in self._waiting[key] if not batch.is_over]
        if self._was_late(key):
            self._journal.note(FAILED_LATE.format(error=error))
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
