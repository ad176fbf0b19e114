"""A case as the peers see it: ubdask's own solver, in standard normal coordinates z, with a row for each point."""

import time
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from benchmarks.cases import Case
from ubdask.arrays import Floats
from ubdask.problem.problem import checked

_FITTED = 300


def best_seconds(run: Callable[[int], Any]) -> float:
    """The best CPU time of a few runs, after one that compiles and fills the solver's caches."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 6 and sum(times[1:]) < 1.0):
        started = time.process_time()
        run(len(times))
        times.append(time.process_time() - started)
    return min(times[1:])


class Model:
    """`solves` counts the rows solved on each level. A `correction` from `gap` makes the cheap level stand in."""

    def __init__(self, case: Case):
        problem = checked(case.make())
        self.case, self.name, self.data, self.size = case, problem.name, problem.data, problem.unknowns
        self.precision, self.prior = case.theta[0], problem.prior_at(problem.named(case.theta))
        self.solver, self.vjp = problem.solver.forward.function, problem.vjp and problem.vjp.function
        self.solves = Counter[int]()
        self.correction: Floats | None = None
        self.solve_seconds = cache(self._solve_seconds)

    def predict(self, z: Floats, level: int) -> Floats:
        self.solves[level] += len(z)
        predicted = self.solver(self.prior.transform(z.T).T, level)
        if self.correction is not None and level == self.case.cheap_level:
            return predicted + self.correction[0] + z @ self.correction[1:]
        return predicted

    def gap(self, draws: Floats, level: int) -> Floats:
        """The regression on (1, z) of the predictions on `level` less those on the cheap level."""
        z = draws[:: len(draws) // _FITTED]
        gaps = self.predict(z, level) - self.predict(z, self.case.cheap_level)
        return np.linalg.lstsq(np.insert(z, 0, 1, axis=1), gaps, rcond=None)[0]

    def with_pullback(self, z: Floats, level: int) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Every case that has an adjoint has a standard normal prior, so u is z."""
        self.solves[level] += len(z)
        return self.vjp(z, level)

    def log_likelihood(self, predicted: Floats) -> Floats:
        misfit = predicted - self.data
        return -0.5 * self.precision * np.einsum("nm,nm->n", misfit, misfit)

    def scores(self, z: Any, log_likelihood: Any) -> list[Any]:
        """For each component of θ, from the log-likelihood, so that the score costs a peer no further solve."""
        found = [(len(self.data) / 2 + log_likelihood) / self.precision]
        return found + [(z**2 - 1).sum(axis=-1) / amplitude for amplitude in self.case.theta[1:]]

    def _solve_seconds(self, level: int, rows: int, adjoint: bool = False) -> float:
        """For one row, in calls of `rows` rows."""
        z = np.random.default_rng(0).standard_normal((max(1, min(rows, 2**12 // 8**level)), self.size))
        calls = max(1, 2**10 // (len(z) * 8**level))

        def solve(_: int) -> None:
            for _ in range(calls):
                if adjoint:
                    predicted, pullback = self.with_pullback(z, level)
                    pullback(predicted)
                else:
                    self.predict(z, level)

        return best_seconds(solve) / (calls * len(z))

    def moved(self, seconds: float, solves: float, level: int, levels: list[int], **how: Any) -> dict[int, float]:
        """The time of a run that made `solves` solves on `level`, had it made them on each of `levels`."""
        each = {to: self.solve_seconds(to, **how) for to in {level, *levels}}
        return {to: seconds + solves * (each[to] - each[level]) for to in levels}
