"""Shares the pilot's slow batches of solves among the workers. The clock decides where, never what."""

import pickle
import random
import time
import uuid
from collections import Counter
from itertools import islice

import numpy as np
from distributed import Client, Future, get_client, secede

from ubdask.arrays import Floats, Json
from ubdask.cluster.parcel import Parcel
from ubdask.cluster.work import Outcome, Workplace, perform
from ubdask.errors import UbdaskError
from ubdask.problem.parameters import Theta

URGENT = 10
_WORTH_SHARING_SECONDS = 0.1
_SHORTEST_TASK_SECONDS = 0.02


def unpack(raw: bytes) -> Parcel:
    return pickle.loads(raw)


def ship(client: Client, parcel: Parcel) -> Future:
    """As a task's result, which Dask can make again; scattered data would be lost with its workers."""
    return client.submit(unpack, pickle.dumps(parcel), key=f"problem-{uuid.uuid4().hex}", priority=URGENT)


def _solve(parcel: Parcel, u: Floats, level: int, theta: Theta) -> Outcome:
    try:
        return perform(Workplace(parcel.open()), lambda place: place.problem.solver(u, level, theta), ())
    except UbdaskError as error:
        return Outcome(error=error)


def _threads(client: Client) -> list[str]:
    """The address of each thread's worker, shuffled so that batches shared at once do not meet on the same few."""
    threads = [worker for worker, count in client.nthreads().items() for _ in range(count)]
    return random.Random().sample(threads, len(threads))


class SpreadSolves:
    """A solver for use inside a task. `extra_seconds` is the workers' time beyond this task's own."""

    def __init__(self, parcel: Parcel):
        self._parcel, self._solver = parcel, parcel.open().solver
        self._seconds_per_row: dict[int, float] = {}
        self._shipped: Future | None = None
        self.extra_seconds = 0.0

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        parts: list[Floats] = []
        done, rows = 0, 1
        # A new level starts with small pieces: its first call may be slow for once, or every solve may be.
        while level not in self._seconds_per_row and done < len(u):
            seconds = self._solve_here(u[done : done + rows], level, theta, parts)
            if seconds > (_SHORTEST_TASK_SECONDS if done else 1.0) or done + rows >= len(u):
                self._seconds_per_row[level] = seconds / len(parts[-1])
            done, rows = done + rows, rows * 8
        rest = u[done:]
        seconds = self._seconds_per_row[level] * len(rest)
        threads = _threads(get_client()) if seconds > _WORTH_SHARING_SECONDS else []
        if len(threads) > 1 and len(rest) > 1:
            count = int(min(len(threads), len(rest), seconds / _SHORTEST_TASK_SECONDS))
            self._seconds_per_row[level] = self._share(rest, threads[:count], level, theta, parts) / len(rest)
        elif len(rest):
            self._seconds_per_row[level] = self._solve_here(rest, level, theta, parts) / len(rest)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _solve_here(self, u: Floats, level: int, theta: Theta, parts: list[Floats]) -> float:
        started = time.perf_counter()
        parts.append(self._solver(u, level, theta))
        return time.perf_counter() - started

    def _share(self, u: Floats, threads: list[str], level: int, theta: Theta, parts: list[Floats]) -> float:
        client, started = get_client(), time.perf_counter()
        if self._shipped is None:
            secede()  # gives this task's thread to the solves that it waits for
            self._shipped = ship(client, self._parcel)
        name, pieces = f"pilot-solves-{uuid.uuid4().hex}", iter(enumerate(np.array_split(u, len(threads))))
        futures = []
        # Left to itself, Dask would put every piece on the one worker that holds the problem.
        for worker, count in Counter(threads).items():
            numbers, mine = zip(*islice(pieces, count), strict=True)
            columns = [self._shipped] * count, mine, [level] * count, [dict(theta)] * count
            placement: Json = {"workers": [worker], "allow_other_workers": True, "priority": URGENT}
            futures += client.map(_solve, *columns, key=[(name, number) for number in numbers], **placement)
        outcomes = client.gather(futures)
        for outcome in outcomes:
            if outcome.error:
                raise outcome.error
            parts.append(outcome.value)
        seconds = sum(outcome.seconds for outcome in outcomes)
        self.extra_seconds += seconds - (time.perf_counter() - started)
        return seconds
