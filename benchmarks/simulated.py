"""Models of a known cost, and clusters that stand in for many workers."""

import contextlib
import logging
import os
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import dask
import numpy as np
from distributed import Client, LocalCluster

import ubdask
from ubdask.arrays import Floats
from ubdask.cluster.work import Call, InProcess, Outcome, Workplace
from ubdask.estimators.archive import Solves
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.priors import Normal
from ubdask.runs.loops import solving
from ubdask.runs.loops.jobs import solve_call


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


def _held_up(workplace: Workplace, call: Call, times: float, folder: str) -> Any:
    began = time.monotonic()
    value = call.function(workplace, *call.arguments)
    ends = began + times * (time.monotonic() - began)
    while time.monotonic() < ends and os.path.exists(folder):
        time.sleep(0.1)
    return value


@contextlib.contextmanager
def stragglers(times: float, seed: int) -> Iterator[None]:
    """One solve in each round of a pilot, drawn at random, lasts so many `times` as long, or until this block ends."""
    random, slow, ask = np.random.default_rng(seed), set(), solving.Solving.ask

    def ask_with_one_slow(self: solving.Solving, batch: solving.AwaitedSolves) -> None:
        if batch.arrived and batch.wanted.size:
            slow.add(batch.wanted.keys()[random.integers(batch.wanted.size)])
        ask(self, batch)

    def slow_call(wanted: Solves, theta: tuple[float, ...]) -> Call:
        call = solve_call(wanted, theta)
        return replace(call, function=_held_up, arguments=(call, times, folder)) if wanted.keys()[0] in slow else call

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(solving.Solving, "ask", ask_with_one_slow),
        mock.patch.object(solving, "solve_call", slow_call),
    ):
        yield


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
