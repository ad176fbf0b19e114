"""Calls in one host, with no cluster: for a solver that must be stopped at its timeout, or that may crash."""

import pickle
import queue
import threading
import time
from concurrent.futures import Future
from typing import Any

from ubdask.cluster.serialised import SerialisedProblem
from ubdask.cluster.solver_processes.messages import Task, opened
from ubdask.cluster.solver_processes.parent import Overseer
from ubdask.cluster.solver_processes.pool import pool
from ubdask.cluster.work import KEEP, Call, InProcess, Outcome
from ubdask.problem.calls.ledger import Solved

_REPORT_LASTS_SECONDS = 1.0


class InSolverProcess(InProcess, Overseer):
    def __init__(self, serialised: SerialisedProblem):
        self._serialised, self._waiting, self._closed = serialised, [], False
        self._running: tuple[Any, Future[Outcome], threading.Thread] | None = None
        self._slow = 0.0, ""
        self._sent: queue.SimpleQueue[list[Solved]] = queue.SimpleQueue()

    def finished(self, timeout: float) -> list[tuple[Any, Outcome]]:
        if self._running is None:
            if not self._waiting:
                return []
            call, ticket = self._waiting.pop(0)
            future: Future[Outcome] = Future()
            self._running = ticket, future, threading.Thread(target=self._fulfil, args=(call, future), daemon=True)
            self._running[2].start()
        ticket, future, thread = self._running
        thread.join(timeout)
        has_ended = future.done()
        for _ in range(self._sent.qsize()):
            self._keep(self._sent.get())
        if not has_ended:
            return []
        self._running = None
        return [(ticket, opened(future.result()))]

    def _fulfil(self, call: Call, future: "Future[Outcome]") -> None:
        try:
            future.set_result(self._perform(call))
        except Exception as error:
            future.set_exception(error)

    def _perform(self, call: Call) -> Outcome:
        work, inputs = pickle.dumps((call.function, call.arguments)), tuple(map(self._perform, call.inputs))
        task = Task(self._serialised.name, call.label, work, inputs, keeping=self._keeping_of(call))
        return pool.perform(self._serialised, task, self, keep=1)

    def answer(self, question: str, *arguments: Any) -> Any:
        """In the task's thread, which is not the run's."""
        return self._sent.put(*arguments) if question == KEEP else super().answer(question, *arguments)

    def has_abandoned(self) -> bool:
        return self._closed

    def report_slow(self, label: str, text: str) -> None:
        self._slow = time.monotonic(), text

    def slow_tasks(self) -> list[str]:
        when, text = self._slow
        return [text] if text and time.monotonic() - when < _REPORT_LASTS_SECONDS else []

    def close(self) -> None:
        self._closed = True
        if self._running:
            self._running[2].join()
