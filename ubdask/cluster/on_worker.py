"""A task on a Dask worker: handed to a host, ended if it is cancelled, and served when it shares out its solves."""

import contextlib
import pickle
import random
import time
import uuid
from collections import Counter
from itertools import islice
from typing import Any, NamedTuple

import dask
from distributed import Client, Future, Queue, Reschedule, get_client, get_worker, secede
from distributed.core import Status

from ubdask.arrays import Floats, Json
from ubdask.cluster.pickling import PROTOCOL
from ubdask.cluster.placement import Workers
from ubdask.cluster.serialised import SerialisedProblem
from ubdask.cluster.solver_processes.child import carry_out
from ubdask.cluster.solver_processes.messages import THREADS, Task
from ubdask.cluster.solver_processes.parent import Abandoned, Overseer
from ubdask.cluster.solver_processes.pool import Crash, pool
from ubdask.cluster.spread import solve_piece
from ubdask.cluster.work import KEEP, RECALL, Keeping, Outcome
from ubdask.problem.calls.clock import Overdue

URGENT = 10
SLOW_TOPIC, SLOW_REPORT_SECONDS = "ubdask-slow", 2.0
# A run that ends leaves short tasks behind. To let them finish is cheaper than to start a new host.
_LINGER_SECONDS = 2.0


class TaskOrder(NamedTuple):
    """`run` tells apart the reports of runs that share a cluster. Unless `hosted`, the worker's own thread works."""

    run: str
    label: str
    work: bytes
    hosted: bool
    spreads: bool = False
    is_piece: bool = False
    resources: dict[str, float] | None = None
    keeping: Keeping | None = None


def solves_queue(client: Client, run: str) -> Queue:
    """From a run's tasks to its driver. The scheduler forgets it once all have closed it."""
    return Queue(f"ubdask-solves-{run}", client)


def unpack(raw: bytes) -> Any:
    return pickle.loads(raw)


def ship(client: Client, content: Any, name: str = "problem") -> Future:
    """As a task's result, which Dask can make again; scattered data would be lost with its workers."""
    with dask.annotate(resources={}):  # a task that waits for this may hold the last of them
        return client.submit(unpack, pickle.dumps(content), key=f"{name}-{uuid.uuid4().hex}", priority=URGENT)


def execute(serialised: SerialisedProblem, earlier: dict | None, raw: bytes, *inputs: Outcome) -> Outcome:
    """`earlier` has the solves to replay."""
    order: TaskOrder = pickle.loads(raw)
    task = Task(serialised.name, order.label, order.work, inputs, order.spreads, order.keeping)
    overseer = _OnWorker(serialised, earlier or {}, order)
    try:
        # Whoever keeps workers in their own process has chosen threads. But only a process can be stopped.
        if not serialised.has_timeout and (serialised.is_at_home or not order.hosted):
            return carry_out(serialised, task, overseer.answer, None)
        return pool.perform(serialised, task, overseer, keep=get_worker().state.nthreads + 1, borrow=order.is_piece)
    except Abandoned:
        raise Reschedule from None  # Dask forgets a cancelled task, and moves one whose worker is closing


def _threads(client: Client, resources: dict[str, float] | None) -> list[str]:
    """The address of each thread's worker, shuffled so that batches shared at once do not meet on the same few."""
    slots = Workers.of(client, resources).unlimited_slots() if resources else client.nthreads()
    threads = [worker for worker, count in slots.items() for _ in range(count)]
    return random.Random().sample(threads, len(threads))


class _OnWorker(Overseer):
    def __init__(self, serialised: SerialisedProblem, earlier: dict, order: TaskOrder):
        self._serialised, self._earlier, self._order, self._worker = serialised, earlier, order, get_worker()
        self.environment = {"UBDASK_WORKER": str(self._worker.name)}
        self._key = self._worker.get_current_task()
        self._wanted = self._next_report = time.monotonic()
        self._threads: list[str] = []
        self._shipped: Future | None = None

    def has_abandoned(self) -> bool:
        """A run's futures are released when it ends or its client dies, and the worker then marks their tasks."""
        if getattr(self._worker.state.tasks.get(self._key), "state", "cancelled") != "cancelled":
            self._wanted = time.monotonic()
        closing = self._worker.status in (Status.closing, Status.closed)
        return closing or time.monotonic() - self._wanted > _LINGER_SECONDS

    def report_slow(self, label: str, text: str) -> None:
        if time.monotonic() > self._next_report:
            self._next_report = time.monotonic() + SLOW_REPORT_SECONDS
            self._worker.log_event(SLOW_TOPIC, {"run": self._order.run, "task": str(self._key), "text": text})

    def answer(self, question: str, *arguments: Any) -> Any:
        if self.has_abandoned():
            raise Abandoned
        if question == RECALL:
            return list(map(self._earlier.get, *arguments))
        if question == KEEP:
            with contextlib.closing(solves_queue(get_client(), self._order.run)) as queue:
                return queue.put(pickle.dumps(arguments[0], PROTOCOL))
        if question == THREADS:
            self._threads = _threads(get_client(), self._order.resources)
            return len(self._threads)
        with pool.lending():
            outcomes = self._share(*arguments)
            for outcome in outcomes:
                if isinstance(outcome.error, Crash | Overdue):  # this task's host may have gone with it
                    raise outcome.error
        return outcomes

    def _share(self, pieces: list[Floats], level: int, theta: dict[str, float]) -> list[Outcome]:
        client = get_client()
        if self._shipped is None:
            secede()  # gives this task's thread to the solves that it waits for
            self._shipped = ship(client, self._serialised)
        works = (pickle.dumps((solve_piece, (piece, level, theta)), PROTOCOL) for piece in pieces)
        keeping = self._order.keeping and self._order.keeping._replace(replay=False)  # this task has looked already
        order = self._order._replace(spreads=False, is_piece=True, keeping=keeping)
        orders = enumerate(pickle.dumps(order._replace(work=work)) for work in works)
        name, futures = f"pilot-solves-{uuid.uuid4().hex}", []
        # This task keeps its resources while it waits, so its pieces claim none, and must stay where they are sent.
        is_loose = not self._order.resources
        try:
            # Left to itself, Dask would put every piece on the one worker that holds the problem.
            counts = Counter(self._threads[: len(pieces)])
            places = list(counts.elements())
            for worker, count in counts.items():
                numbers, mine = zip(*islice(orders, count), strict=True)
                placement: Json = {"workers": [worker], "allow_other_workers": is_loose, "priority": URGENT}
                futures += client.map(
                    execute,
                    [self._shipped] * count,
                    [None] * count,
                    mine,
                    key=[(name, n) for n in numbers],
                    **placement,
                )
            for future, worker in zip(futures, places, strict=True):
                self._await(future, None if is_loose else worker)
            return client.gather(futures)
        finally:
            for future in futures:
                future.release()

    def _await(self, future: Future, only_worker: str | None) -> None:
        while not future.done():
            try:
                future.exception(timeout=0.2)
            except TimeoutError:
                # Where a piece's only worker has gone, Dask starts this whole task again.
                if self.has_abandoned() or (only_worker and only_worker not in get_client().nthreads()):
                    raise Abandoned from None
