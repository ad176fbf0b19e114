"""The narrow interface between a run and wherever its work happens."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ubdask.arrays import Json
from ubdask.errors import UbdaskError
from ubdask.problem.calls.ledger import Ledger, Outbox, Solved, keeping

if TYPE_CHECKING:  # a worker imports this module, and only its hosts need SciPy
    from ubdask.estimators.archive import Kept, Key
    from ubdask.problem.checked import CheckedProblem
    from ubdask.problem.density.target import Solve

# What a task asks of whoever runs it: to keep some solves, and to look some up.
KEEP, RECALL = "keep", "recall"


class Keeping(NamedTuple):
    """Tasks send on their solves as `Outbox` says, and if there are earlier ones to `replay` they look there first."""

    dear_seconds: float
    scarce: bool
    replay: bool


class Workplace(NamedTuple):
    """What a task's function is given. Where `note` is set, it names each sample before running it."""

    problem: "CheckedProblem"
    solve: "Solve | None" = None
    note: Callable[[str], None] | None = None
    keeping: Keeping | None = None
    ask: Callable[..., Any] | None = None


@dataclass(frozen=True)
class Call:
    """`function(workplace, *arguments, *results of inputs)`, as one task.

    `name` is what Dask's task stream shows, and `label` what an error message calls it. A call that
    `spreads` solves batch after batch in sequence, and may share each slow batch among the workers. One that
    `is_long` starts ahead of those that wait, so as not to end long after them. One that `returns_solves` leaves
    it to its caller to keep them.
    """

    name: str
    label: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    inputs: tuple["Call", ...] = ()
    spreads: bool = False
    is_long: bool = False
    returns_solves: bool = False


class Outcome(NamedTuple):
    """`seconds` is the workers' time, inputs included. An error travels as a value, so no worker logs it."""

    value: Any = None
    seconds: float = 0.0
    error: UbdaskError | None = None
    ledger: Ledger | None = None


def perform(workplace: Workplace, function: Callable[..., Any], arguments: tuple, *inputs: Outcome) -> Outcome:
    started, ledger = time.perf_counter(), Ledger()
    for given in inputs:
        ledger.add(given.ledger or Ledger())
    for given in inputs:
        if given.error:
            return Outcome(error=given.error, ledger=ledger)
    problem, rule, ask, outbox = workplace.problem, workplace.keeping, workplace.ask, None
    if rule and ask:
        outbox = Outbox(ledger, partial(ask, KEEP), rule.dear_seconds, rule.scarce)
        if rule.replay:
            from ubdask.estimators.archive import Replay

            replay = Replay(problem, workplace.solve or problem.solver, partial(ask, RECALL), rule.scarce)
            workplace = workplace._replace(solve=replay)
    try:
        with keeping(ledger, problem.solver.witnesses, outbox):
            value = function(workplace, *arguments, *(given.value for given in inputs))
    except UbdaskError as error:
        return Outcome(error=error, ledger=ledger)
    seconds = time.perf_counter() - started + getattr(workplace.solve, "extra_seconds", 0.0)
    return Outcome(value, seconds + sum(given.seconds for given in inputs), ledger=ledger)


class Backend(ABC):
    _keeping: Keeping | None = None

    def keep_solves(self, rule: Keeping, earlier: "Mapping[Key, Kept]", keep: Callable[[list[Solved]], None]) -> None:
        """For the calls that start from now on. `keep` is called within `finished`, before their task's end is told."""
        self._keeping, self._earlier, self._keep = rule, earlier, keep

    def _keeping_of(self, call: Call) -> Keeping | None:
        return None if call.returns_solves else self._keeping

    @abstractmethod
    def slots(self) -> int:
        """How many tasks can run at once; 0 while a cluster has no workers."""

    @abstractmethod
    def window(self) -> int:
        """How many tasks to keep submitted."""

    @abstractmethod
    def start(self, call: Call, ticket: Any) -> None: ...

    @abstractmethod
    def finished(self, timeout: float) -> list[tuple[Any, Outcome]]:
        """Tickets and outcomes of the calls that have ended, each once, in any order."""

    def clock(self) -> float:
        """In seconds, by which calls are timed while they run."""
        return time.monotonic()

    def publish(self, run_id: str, snapshot: Callable[[], Json]) -> bool:
        """Show the run to the cluster's other clients. True if one of them has asked to cancel it."""
        return False

    def slow_tasks(self) -> list[str]:
        """A sentence about each task that is in a solve far slower than its like."""
        return []

    def close(self) -> None:  # noqa: B027
        """Abandon the calls that have not ended, and stop their solves."""


class InProcess(Backend):
    def __init__(self, problem: "CheckedProblem"):
        self._workplace = Workplace(problem)
        self._waiting: list[tuple[Call, Any]] = []

    def slots(self) -> int:
        return 1

    def window(self) -> int:
        return 1

    def start(self, call: Call, ticket: Any) -> None:
        self._waiting.append((call, ticket))

    def finished(self, timeout: float) -> list[tuple[Any, Outcome]]:
        if not self._waiting:
            return []
        call, ticket = self._waiting.pop(0)
        return [(ticket, self._perform(call))]

    def _perform(self, call: Call) -> Outcome:
        workplace = self._workplace._replace(keeping=self._keeping_of(call), ask=self.answer)
        return perform(workplace, call.function, call.arguments, *map(self._perform, call.inputs))

    def answer(self, question: str, *arguments: Any) -> Any:
        return self._keep(*arguments) if question == KEEP else list(map(self._earlier.get, *arguments))
