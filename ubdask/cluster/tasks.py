"""Calls as `dask.delayed` tasks on a `distributed` cluster."""

import asyncio
import contextlib
import logging
import pickle
import queue
import time
import uuid
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import dask.config
from dask.delayed import Delayed, delayed
from distributed import Client, Future, KilledWorker, Queue

from ubdask.arrays import Json
from ubdask.cluster import registry
from ubdask.cluster.connect import ask_workers
from ubdask.cluster.on_worker import SLOW_REPORT_SECONDS, SLOW_TOPIC, URGENT, TaskOrder, execute, ship, solves_queue
from ubdask.cluster.pickling import PROTOCOL
from ubdask.cluster.placement import Workers, annotated_resources, freest
from ubdask.cluster.serialised import SerialisedProblem, library_versions, mismatch
from ubdask.cluster.solver_processes.messages import opened
from ubdask.cluster.work import Backend, Call, Outcome
from ubdask.errors import ClusterError, InputError, UbdaskError

_MOST_ATTEMPTS = 4
_RECOUNT_SECONDS, _FETCH_SECONDS = 1.0, 0.5
_MOST_SLOW_TASKS = 3


def wants_solver_processes() -> bool:
    return bool(dask.config.get("ubdask.solver-processes", True))


class _WorkerGone(Exception):
    """The only worker that a task may run on has left."""


class _Submitted(NamedTuple):
    future: Future
    call: Call
    ticket: Any
    attempt: int
    since: float
    worker: str | None


class OnDask(Backend):
    """Dask itself runs a lost task again. It blames a worker's death on every task there, so one that it gives up
    is submitted again a few times. Unless `hosted`, solvers run in the workers' own threads. Each task claims
    `resources`, by default those that `dask.annotate` gives as this is made.
    """

    def __init__(
        self, client: Client, serialised: SerialisedProblem, hosted: bool, resources: dict[str, float] | None = None
    ):
        self._client, self._serialised, self._hosted = client, serialised, hosted
        # Dask answers a reused key with the old value.
        self._token, self._made = uuid.uuid4().hex, 0
        self._submitted: dict[Any, _Submitted] = {}
        self._ended: queue.SimpleQueue[tuple[Any, Outcome | BaseException]] = queue.SimpleQueue()
        self._resources = annotated_resources() if resources is None else resources
        self._workers, self._counted = Workers({}, self._resources), -_RECOUNT_SECONDS
        self._slots: dict[str, int] = {}
        self._taken: Counter[str | None] = Counter()
        self._told: set[str] = set()
        self._shortage: str | None = None
        with self._reporting():
            self._shipped = ship(client, serialised)
        self._slow: dict[str, tuple[float, str]] = {}
        self._last_report, self._asked = 0.0, 0.0
        self._shipped_solves: Future | None = None
        self._sent: Queue | None = None
        self._fetched = time.monotonic()

    @contextlib.contextmanager
    def _reporting(self) -> Any:
        try:
            yield
        except Exception as error:
            if self._client.status != "running" or isinstance(error, OSError | asyncio.CancelledError):
                raise self._lost() from None
            raise

    def _lost(self) -> ClusterError:
        return ClusterError("the connection to the scheduler was lost, or the scheduler cancelled this run's tasks")

    def slots(self) -> int:
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            if self._client.status != "running":
                raise self._lost()
            with self._reporting():
                self._workers, self._counted = Workers.of(self._client, self._resources), time.monotonic()
            self._slots = self._workers.slots()
            self._shortage = self._workers.short_of_memory() or self._shortage
            for hindrance in set(self._workers.hindrances()) - self._told:
                self._told.add(hindrance)
                logging.getLogger("ubdask").warning("Warning: %s", hindrance)
        return sum(self._slots.values())

    def window(self) -> int:
        # The slack keeps workers fed, and is the backlog that makes an adaptive cluster grow.
        return 4 * self.slots() + 4

    def start(self, call: Call, ticket: Any) -> None:
        self._submit(call, ticket, attempt=0)

    def _submit(self, call: Call, ticket: Any, attempt: int) -> None:
        worker = self._place(call)
        placement: Json = {"resources": self._resources}
        if worker:
            # Dask may move it to an idle worker, unless that could be one without the resources.
            placement |= {"workers": [worker], "allow_other_workers": not self._resources}
        with self._reporting():
            task = self._delayed(call)
            # Earlier tasks go first: the running estimate waits for them.
            priority = URGENT if call.spreads else int(call.is_long)
            future = self._client.compute(
                task, optimize_graph=False, priority=priority, fifo_timeout="0ms", **placement
            )
            self._submitted[future.key] = _Submitted(future, call, ticket, attempt, time.monotonic(), worker)
            self._taken[worker] += 1
            assert self._client.loop
            self._client.loop.add_callback(self._collect, future)

    def _place(self, call: Call) -> str | None:
        """A worker with nothing to do. Dask would queue a whole round of calls on the one that holds the problem,
        and share them out only over the next seconds. It does well with a backlog, and with a tree of tasks.
        """
        chosen_by_user = "workers" in dask.get_annotations()
        if call.inputs or chosen_by_user or len(self._submitted) >= self.slots():
            return None
        if self._resources and self._taken[None]:  # nobody knows where those are, and this one could not be moved
            return None
        return freest(self._slots, self._taken)

    def _stranded(self) -> list[tuple[Any, Outcome | BaseException]]:
        """A call with resources is tied to its worker, and would wait for ever once that has gone."""
        tied = self._submitted.items() if self._resources else ()
        return [(key, _WorkerGone()) for key, task in tied if task.worker and task.worker not in self._workers.known]

    def _delayed(self, call: Call) -> Delayed:
        self._made += 1
        key = (f"{call.name}-{self._token}", self._made)
        work = pickle.dumps((call.function, call.arguments), PROTOCOL)
        keeping = self._keeping_of(call)
        if keeping and self._sent is None:
            self._sent = solves_queue(self._client, self._token)
        if keeping and keeping.replay and (self._shipped_solves is None or self._shipped_solves.status == "error"):
            self._shipped_solves = ship(self._client, self._earlier, "kept-solves")
        order = TaskOrder(self._token, call.label, work, self._hosted, call.spreads, False, self._resources, keeping)
        shipped = self._shipped, self._shipped_solves
        return delayed(execute)(*shipped, pickle.dumps(order), *map(self._delayed, call.inputs), dask_key_name=key)

    async def _collect(self, future: Future) -> None:
        """Runs on the client's event loop, so that a frozen worker's result holds up nothing else."""
        try:
            self._ended.put((future.key, await future))
        except (Exception, asyncio.CancelledError) as error:
            self._ended.put((future.key, error))

    def finished(self, timeout: float) -> list[tuple[Any, Outcome]]:
        ended = []
        with contextlib.suppress(queue.Empty):
            ended.append(self._ended.get(timeout=timeout))
            while True:
                ended.append(self._ended.get_nowait())
        self.slots()
        have_sent = any(isinstance(result, Outcome) and result.ledger and result.ledger.sent for _, result in ended)
        if have_sent or time.monotonic() > self._fetched + _FETCH_SECONDS:
            self._fetch_solves()
        outcomes = []
        for key, result in ended + self._stranded():
            if key not in self._submitted:
                continue
            submitted = self._submitted.pop(key)
            self._taken[submitted.worker] -= 1
            submitted.future.release()
            if isinstance(result, KilledWorker | _WorkerGone) and submitted.attempt + 1 < _MOST_ATTEMPTS:
                if self._shipped.status == "error":
                    self._shipped = ship(self._client, self._serialised)
                self._submit(submitted.call, submitted.ticket, submitted.attempt + 1)
            elif isinstance(result, Outcome):
                outcomes.append((submitted.ticket, self._opened(result)))
            else:
                outcomes.append((submitted.ticket, Outcome(error=self._explain(result, submitted.call))))
        return outcomes

    def _fetch_solves(self) -> None:
        if self._client.status != "running":  # or else this would wait for the scheduler to come back
            raise self._lost()
        with self._reporting():
            messages, self._fetched = self._sent.get(batch=True) if self._sent else [], time.monotonic()
        if messages:
            self._keep([solved for message in messages for solved in pickle.loads(message)])

    def _opened(self, outcome: Outcome) -> Outcome:
        try:
            return opened(outcome)
        except Exception as error:
            answers = ask_workers(self._client, library_versions).values()
            advice = max((mismatch(library_versions(), versions) for versions in answers), default="")
            return Outcome(
                error=InputError(f"a worker's result cannot be read: {type(error).__name__}: {error}{advice}")
            )

    def _explain(self, error: BaseException, call: Call) -> UbdaskError:
        if isinstance(error, KilledWorker | _WorkerGone):
            return ClusterError(f"workers keep dying while they run {call.label}; {self._shortage or 'see their logs'}")
        if "Cancelled" in type(error).__name__ or isinstance(error, OSError):
            return self._lost()
        if isinstance(error, ImportError):
            return InputError(f"a worker cannot run ubdask ({error}): install the same version on every worker")
        return UbdaskError(f"{call.label} failed on a worker: {type(error).__name__}: {error}")

    def publish(self, run_id: str, snapshot: Callable[[], Json]) -> bool:
        if self._client.status != "running":
            raise self._lost()
        with self._reporting():
            return registry.publish(self._client, run_id, snapshot())

    def slow_tasks(self) -> list[str]:
        """Workers repeat a report while it holds, so one that has not come again is dropped."""
        now = time.monotonic()
        oldest = min((submitted.since for submitted in self._submitted.values()), default=now)
        if now - max(oldest, self._asked) > SLOW_REPORT_SECONDS and self._client.status == "running":
            self._asked = now
            with contextlib.suppress(ClusterError), self._reporting():
                for when, report in self._client.get_events(SLOW_TOPIC):
                    if when > self._last_report and report["run"] == self._token:
                        self._last_report, self._slow[report["task"]] = when, (now, report["text"])
        self._slow = {task: seen for task, seen in self._slow.items() if now - seen[0] < 3 * SLOW_REPORT_SECONDS}
        return self._workers.hindrances() + [text for _, text in self._slow.values()][:_MOST_SLOW_TASKS]

    def close(self) -> None:
        for future in [self._shipped, *(submitted.future for submitted in self._submitted.values())]:
            future.release()
        self._submitted.clear()
        if self._shipped_solves:
            self._shipped_solves.release()
        if self._sent:
            self._sent.close()
            self._sent = None
