"""Calls as `dask.delayed` tasks on a `distributed` cluster."""

import asyncio
import contextlib
import pickle
import queue
import time
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

from dask.delayed import Delayed, delayed
from distributed import Client, Future, KilledWorker

from ubdask.arrays import Json
from ubdask.cluster import registry
from ubdask.cluster.parcel import Parcel
from ubdask.cluster.quarantine import perform_in_child
from ubdask.cluster.spread import URGENT, SpreadSolves, ship
from ubdask.cluster.work import Backend, Call, Outcome, Workplace, perform
from ubdask.errors import ClusterError, InputError, UbdaskError

_MOST_ATTEMPTS = 4
_RECOUNT_SECONDS = 1.0


def execute(parcel: Parcel, work: bytes, spreads: bool, *inputs: Outcome) -> Outcome:
    try:
        workplace = Workplace(parcel.open(), SpreadSolves(parcel) if spreads else None)
    except UbdaskError as error:
        return Outcome(error=error)
    return perform(workplace, *pickle.loads(work), *inputs)


class _Submitted(NamedTuple):
    future: Future
    call: Call
    ticket: Any
    attempt: int


class OnDask(Backend):
    """Dask itself runs a lost task again. When it gives one up for killing workers, that task runs once more in
    a child process, which either finishes it or names the sample. If `wary`, the first tasks all do.
    """

    def __init__(self, client: Client, parcel: Parcel, wary: bool = False):
        self._client, self._parcel = client, parcel
        # Dask answers a reused key with the old value.
        self._token, self._made = uuid.uuid4().hex, 0
        self._submitted: dict[Any, _Submitted] = {}
        self._ended: queue.SimpleQueue[tuple[Any, Outcome | BaseException]] = queue.SimpleQueue()
        self._slots, self._counted = 0, -_RECOUNT_SECONDS
        with self._reporting():
            self._shipped = ship(client, parcel)
        self._wary_calls = 3 * self.window() if wary else 0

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
                self._slots, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return self._slots

    def window(self) -> int:
        # The slack keeps workers fed, and is the backlog that makes an adaptive cluster grow.
        return 4 * self.slots() + 4

    def start(self, call: Call, ticket: Any) -> None:
        self._wary_calls -= 1
        self._submit(call, ticket, attempt=int(self._wary_calls >= 0))

    def _submit(self, call: Call, ticket: Any, attempt: int) -> None:
        with self._reporting():
            task = self._delayed(call, isolated=attempt > 0)
            # Earlier tasks go first: the running estimate waits for them.
            priority = URGENT if call.spreads else int(call.is_long)
            future = self._client.compute(task, optimize_graph=False, priority=priority, fifo_timeout="0ms")
            self._submitted[future.key] = _Submitted(future, call, ticket, attempt)
            assert self._client.loop
            self._client.loop.add_callback(self._collect, future)

    def _delayed(self, call: Call, isolated: bool) -> Delayed:
        self._made += 1
        key = (f"{call.name}-{self._token}", self._made)
        work = pickle.dumps((call.function, call.arguments))
        inputs = [self._delayed(given, isolated) for given in call.inputs]
        if isolated:
            return delayed(perform_in_child)(self._shipped, call.label, work, *inputs, dask_key_name=key)
        return delayed(execute)(self._shipped, work, call.spreads, *inputs, dask_key_name=key)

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
        outcomes = []
        for key, result in ended:
            submitted = self._submitted.pop(key)
            if isinstance(result, KilledWorker) and submitted.attempt + 1 < _MOST_ATTEMPTS:
                if self._shipped.status == "error":
                    self._shipped = ship(self._client, self._parcel)
                self._submit(submitted.call, submitted.ticket, submitted.attempt + 1)
            elif isinstance(result, Outcome):
                outcomes.append((submitted.ticket, result))
            else:
                outcomes.append((submitted.ticket, Outcome(error=self._explain(result, submitted.call))))
        return outcomes

    def _explain(self, error: BaseException, call: Call) -> UbdaskError:
        if isinstance(error, KilledWorker):
            return ClusterError(f"workers keep dying while they run {call.label}; see their logs")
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

    def close(self) -> None:
        for future in [self._shipped, *(submitted.future for submitted in self._submitted.values())]:
            future.release()
        self._submitted.clear()
