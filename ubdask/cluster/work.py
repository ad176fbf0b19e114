"""The narrow interface between a run and wherever its work happens."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from ubdask.arrays import Json
from ubdask.errors import UbdaskError
from ubdask.problem.calls.ledger import Ledger, keeping

if TYPE_CHECKING:  # a worker imports this module, and only its hosts need SciPy
    from ubdask.problem.checked import CheckedProblem
    from ubdask.problem.density.target import Solve


class Workplace(NamedTuple):
    """What a task's function is given. Where `note` is set, it names each sample before running it."""

    problem: "CheckedProblem"
    solve: "Solve | None" = None
    note: Callable[[str], None] | None = None


@dataclass(frozen=True)
class Call:
    """`function(workplace, *arguments, *results of inputs)`, as one task.

    `name` is what Dask's task stream shows, and `label` what an error message calls it. A call that
    `spreads` solves batch after batch in sequence, and may share each slow batch among the workers. One that
    `is_long` starts ahead of those that wait, so as not to end long after them.
    """

    name: str
    label: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    inputs: tuple["Call", ...] = ()
    spreads: bool = False
    is_long: bool = False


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
    try:
        with keeping(ledger, workplace.problem.solver.witnesses):
            value = function(workplace, *arguments, *(given.value for given in inputs))
    except UbdaskError as error:
        return Outcome(error=error, ledger=ledger)
    seconds = time.perf_counter() - started + getattr(workplace.solve, "extra_seconds", 0.0)
    return Outcome(value, seconds + sum(given.seconds for given in inputs), ledger=ledger)


class Backend(ABC):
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
        return perform(self._workplace, call.function, call.arguments, *map(self._perform, call.inputs))
