"""Models of a known cost, and clusters that stand in for many workers."""

import contextlib
import logging
import time
from collections.abc import Iterator
from typing import Any

import dask
from distributed import Client, LocalCluster

import ubdask
from ubdask.arrays import Floats
from ubdask.cluster.work import InProcess, Outcome
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.priors import Normal


class TimedSolver:
    """One solve takes `seconds` × 2^level, asleep or computing. Each call appends its time to the file `log`."""

    def __init__(self, seconds: float, asleep: bool, log: str | None):
        self.seconds, self.asleep, self.log = seconds, asleep, log

    def __call__(self, u: Floats, level: int) -> Floats:
        started, needed = time.perf_counter(), len(u) * self.seconds * 2**level
        if self.asleep:
            time.sleep(needed)
        else:
            until = time.thread_time() + needed
            while time.thread_time() < until:
                pass
        spent = time.perf_counter() - started
        if self.log:
            with open(self.log, "a") as file:
                file.write(f"{spent}\n")
        return u * [1.0, 2.0, -1.0] + 0.05 * 4.0**-level


def timed_problem(seconds: float, asleep: bool, log: str | None = None) -> ubdask.Problem:
    return ubdask.Problem(TimedSolver(seconds, asleep, log), Normal(0.0, 1.0), [0.3, 1.4, -1.2], name="timed")


@contextlib.contextmanager
def thread_cluster(threads: int) -> Iterator[Client]:
    """One worker process of many threads, which is enough for a model that sleeps. They start no processes."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with (
        dask.config.set({"ubdask.solver-processes": False}),
        LocalCluster(n_workers=1, threads_per_worker=threads, **loopback) as cluster,
        Client(cluster) as client,
    ):
        ubdask.estimate("toy", samples=10)  # imports are start-up
        yield client


class VirtualCluster(InProcess):
    """So many workers on a virtual clock, where a solve lasts as long as its level costs and all else takes no time.

    That is the limit of a dear solver. `now` is the critical path so far, in units of cost.
    """

    _SECONDS_PER_COST, _LEAST_WAIT = 60.0, 0.125

    def __init__(self, problem: CheckedProblem, workers: int):
        super().__init__(problem)
        self._cost, self._workers, self.now = problem.level_cost, workers, 0.0
        self._running: list[tuple[float, Any, Outcome]] = []

    def slots(self) -> int:
        return self._workers

    def window(self) -> int:
        return 2 * self._workers

    def clock(self) -> float:
        return self.now * self._SECONDS_PER_COST

    def _duration(self, outcome: Outcome) -> float:
        solves = outcome.ledger.solves if outcome.ledger else {}
        return sum(count * self._cost(level) for level, count in solves.items())

    def finished(self, timeout: float) -> list[tuple[Any, Outcome]]:
        while self._waiting and len(self._running) < self._workers:
            ((ticket, outcome),) = super().finished(timeout)
            cost = self._duration(outcome)
            timed = outcome._replace(seconds=outcome.seconds + cost * self._SECONDS_PER_COST)
            self._running.append((self.now + cost, ticket, timed))
        soonest = min((end for end, *_ in self._running), default=self.now)
        # It comes back now and then, as a real one does, so that the run can see that a solve is overdue.
        self.now = min(soonest, self.now + max(self._LEAST_WAIT, (soonest - self.now) / 256))
        ended = [(ticket, outcome) for end, ticket, outcome in self._running if end <= self.now]
        self._running = [task for task in self._running if task[0] > self.now]
        return ended
