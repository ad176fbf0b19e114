"""Tells a point at which a solver fails from a solver that is out of service.

A load balancer whose back end has gone, a program that has lost its licence and a worker that lacks a file all fail
just as they would at a bad point. To reject such solves would bias the result. So a failure counts only if it comes
again, before and after a witness, a point that is known to solve, has solved.

That takes four more calls, which count as solves, and the last such tests may overrun a budget by a few. A balancer
that answers 500 at random can get a good point rejected before it is first found out. UM-Bridge's own cannot.
"""

import logging
import os
import socket
import time
from collections.abc import Callable, Iterator
from itertools import chain

from ubdask.arrays import Floats
from ubdask.errors import SolverError, UbdaskError
from ubdask.problem.calls.blame import users_traceback
from ubdask.problem.calls.crash_record import name_point
from ubdask.problem.parameters import Theta

# One point as a row, its level and θ. It raises wherever the solve fails.
SolveOne = Callable[[Floats, int, Theta], Floats]

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
# Where failures have come and gone, a few more prove nothing.
_SHAKY_SECONDS, _SHAKY_ROUNDS = 600.0, 8
# Prior draws tried as witnesses: a few if another level has one, and for NaN as many as the pilot itself would try.
_FEW_DRAWS, _PRIOR_DRAWS, _MOST_DRAWS = 8, 128, 4096
# NaN is a solver's own verdict, and may be its answer at half the points. So only some are tested: the first ones in
# a process, one call in so many after that, and all of a run of failures from this long on, at each doubling.
_FIRST_TESTED, _TESTED_ONE_IN, _LONG_RUN = 4, 32, 4


class Doubtful(Exception):
    """A failed solve that may have nothing to do with its point. An outage is waited for through `retries` pauses."""

    retries = 2


class NotFinite(Exception):
    """A solve that returned NaN or an infinity, while it is being tested."""


class NothingSolves(Exception):
    """No witness was found at this θ, or on a level that has never solved in this process."""


def pause_after(tries: int) -> float:
    return min(_FIRST_PAUSE * 2 ** min(tries - 1, 10), _LONGEST_PAUSE)


def name_worker() -> str:
    place = f"{socket.gethostname()}, process {os.getpid()}"
    return f"worker {name} ({place})" if (name := os.environ.get("UBDASK_WORKER")) else place


class Witnesses:
    """Once they are set, `draw(theta, count)` from the prior and `max_level` say where to look for a new witness."""

    def __init__(self) -> None:
        self.draw: Callable[[Theta, int], Floats] | None = None
        self.max_level: int | None = 0
        self._known: dict[int, tuple[Floats, Theta]] = {}
        self._barren: set[int] = set()
        self._shaky_until = 0.0
        self._calls_with_nan = self._run_of_nan = 0

    def knows(self, level: int) -> bool:
        return level in self._known

    def note(self, solved: Floats, level: int, theta: Theta) -> None:
        if len(solved):
            self._known[level], self._run_of_nan = (solved[:1].copy(), theta), 0

    @property
    def is_shaky(self) -> bool:
        return time.time() < self._shaky_until

    def doubts_nan(self, level: int) -> bool:
        """Whether a call's NaN is due to be tested."""
        self._calls_with_nan += 1
        self._run_of_nan += 1
        if level not in self._known:
            return level not in self._barren
        is_long_run = self._run_of_nan >= _LONG_RUN and self._run_of_nan.bit_count() == 1
        is_due = self._calls_with_nan <= _FIRST_TESTED or self._calls_with_nan % _TESTED_ONE_IN == 0
        return is_due or is_long_run or self.is_shaky

    def settle(
        self, solve: SolveOne, u: Floats, level: int, theta: Theta, failure: Exception, waits: bool, others: Floats
    ) -> Floats | None:
        """The prediction at the row `u` after all, or None if that point is to blame.

        An outage that lasts is a `UbdaskError`. It is `NothingSolves` instead on a level that has never solved here,
        unless the caller `waits`. `others` are points that are likely to solve.
        """
        rounds = outages = 0
        while True:
            # Twice, so that a balancer which alternates between two back ends tries both.
            for _ in range(2 if rounds or outages else 1):
                try:
                    predicted = solve(u, level, theta)
                except (UbdaskError, MemoryError):
                    raise
                except (Exception, SystemExit):
                    if rounds < (_SHAKY_ROUNDS if self.is_shaky else 1):
                        continue
                    if waits or self._solves_at(solve, level, theta, others):
                        return None
                    raise NothingSolves from None
                else:
                    self._shaky_until = time.time() + _SHAKY_SECONDS
                    return predicted
            is_nan = isinstance(failure, NotFinite)
            draws = _FEW_DRAWS if self._known and not waits else _PRIOR_DRAWS
            if self._one_solves(solve, level, self._candidates(level, theta, others, draws)):
                rounds += 1
                continue
            if level not in self._known:
                if not waits:
                    raise NothingSolves
                if is_nan and self._is_in_service(solve, level, theta, others):
                    return None
            rounds, outages, self._shaky_until = 0, outages + 1, time.time() + _SHAKY_SECONDS
            self._wait(u, level, failure, outages)

    def _solves_at(self, solve: SolveOne, level: int, theta: Theta, others: Floats) -> bool:
        """A witness at another θ shows that the solver is in service, but not that this θ has a solution."""
        point, its_theta = self._known[level]
        candidates = chain([(point, theta)], self._strangers(theta, others, _PRIOR_DRAWS))
        return its_theta == theta or self._one_solves(solve, level, candidates)

    def _wait(self, u: Floats, level: int, failure: Exception, outages: int) -> None:
        others = "a point that it solved before" if level in self._known else "every other point tried"
        trouble = f"the solver fails at {name_point(u[0], level):.500}, and at {others} too, on {name_worker()}"
        if outages > getattr(failure, "retries", Doubtful.retries):
            cause = failure if isinstance(failure, Doubtful | NotFinite) else f"\n{users_traceback(failure)}"
            kind = UbdaskError if self._known or isinstance(failure, Doubtful) else SolverError
            raise kind(f"{trouble}. So the solver itself is out of order, and the run has stopped: {cause}")
        logging.getLogger("ubdask").warning("Trying again in %g s, since %s", pause_after(outages), trouble)
        time.sleep(pause_after(outages))

    def _is_in_service(self, solve: SolveOne, level: int, theta: Theta, others: Floats) -> bool:
        """A mesh may be too coarse to solve anywhere, and a model may have a solution in very little of its prior."""
        finer = [at for at in range(level + 1, level + 4) if self.max_level is None or at <= self.max_level]
        for at in [*self._known, *finer]:
            if self._one_solves(solve, at, self._candidates(at, theta, others, _FEW_DRAWS)):
                self._barren.add(level)
                return True
        return self._one_solves(solve, level, self._candidates(level, theta, others, _MOST_DRAWS))

    def _one_solves(self, solve: SolveOne, level: int, candidates: Iterator[tuple[Floats, Theta]]) -> bool:
        for point, its_theta in candidates:
            try:
                solve(point, level, its_theta)
            except (UbdaskError, MemoryError):
                raise
            except (Exception, SystemExit):
                continue
            self._known[level] = point.copy(), its_theta
            return True
        return False

    def _candidates(self, level: int, theta: Theta, others: Floats, draws: int) -> Iterator[tuple[Floats, Theta]]:
        if level in self._known:
            yield self._known[level]
            self._shaky_until = time.time() + _SHAKY_SECONDS  # it has just failed
            yield self._known[level]
            return
        yield from list(self._known.values())
        yield from self._strangers(theta, others, draws)

    def _strangers(self, theta: Theta, others: Floats, draws: int) -> Iterator[tuple[Floats, Theta]]:
        if self.draw:
            yield from ((point[None], theta) for point in self.draw(theta, draws))
        yield from ((point[None], theta) for point in others[:draws])
