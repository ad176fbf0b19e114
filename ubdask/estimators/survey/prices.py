"""What a particle costs at each level: as the problem states, or by the clock for a plan made for a length of time.

The stated cost serves for a dear solver. A quick or a caching one takes far less than it states, beside the
sampler's own work.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ubdask.estimators.sampling.debias import leaves
from ubdask.estimators.sampling.terms import Term
from ubdask.estimators.solves import FREE
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# A timing this long is well above the clock's jitter. The islands are bounded, in case the clock stands still.
_LONG_ENOUGH_SECONDS, _MOST_ISLANDS = 0.01, 1024
# A particle of the free level counts for one base solve over this plus the unknowns, which suits the built-in models.
_FREE_PARTICLES = 12
# Of the top level's time, the least that is taken to be the solver's, whatever a noisy clock says.
_LEAST_SOLVER_SHARE = 0.05


@dataclass(frozen=True)
class Prices:
    """The stated costs of `model`, for islands like `term`'s."""

    model: Target
    term: Term

    def __call__(self, level: int) -> float:
        if level == FREE:
            return self.model.cost(self.term.levels[0]) / (_FREE_PARTICLES + self.model.problem.unknowns)
        return self.model.cost(level)

    def up_to(self, top: int) -> "Prices":
        return self

    @property
    def target(self) -> Target:
        """The model, with these as its costs."""
        twin = copy.copy(self.model)
        twin.problem = replace(twin.problem, cost=self)
        return twin


@dataclass(frozen=True, eq=False)
class TimedPrices(Prices):
    """Seconds for each solve. Levels up to `top` are timed when first asked for."""

    top: int
    clock: Callable[[], float]
    seconds: dict[int, float] = field(default_factory=dict)

    def up_to(self, top: int) -> "Prices":
        return replace(self, top=top)

    def _timed(self, level: int) -> float:
        recipe, islands = replace(self.term.recipe, stages=(), sweeps=0), 1
        while level not in self.seconds:
            streams, began = Streams.from_seed(level + 2).fork(islands).split(np.arange(islands)), self.clock()
            leaves(replace(self.term, recipe=recipe, levels=(level,)), self.model, streams)
            if (seconds := self.clock() - began) > _LONG_ENOUGH_SECONDS or islands >= _MOST_ISLANDS:
                solves = recipe.particles if level == FREE else recipe.cost(self.model.counting_solves(), (level,))
                self.seconds[level] = max(seconds, 1e-9) / islands / solves
            islands *= 4
        return self.seconds[level]

    def __call__(self, level: int) -> float:
        if level <= self.top:
            return self._timed(level)
        # What the top level adds to the one below is about half the solver's time, which grows as stated.
        top, below = self._timed(self.top), self._timed(max(self.top - 1, self.term.levels[0]))
        growth = self.model.cost(level) / self.model.cost(self.top)
        return top + 2 * max(top - below, _LEAST_SOLVER_SHARE * top) * (growth - 1)
