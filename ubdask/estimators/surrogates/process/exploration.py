"""What the process's learner carries from one round to the next."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import Solves
from ubdask.estimators.interface import Goal, PilotState
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.interface import emulated
from ubdask.estimators.surrogates.learning import EXPLORING, Learning
from ubdask.estimators.surrogates.process.emulator import Emulator
from ubdask.estimators.surrogates.process.population import SETTLED_THETA, TemperedPopulation
from ubdask.estimators.surrogates.process.training import TrainedProcess
from ubdask.estimators.surrogates.provisional import Provisional
from ubdask.problem.density.target import Target

# While a fit looks for the components of θ that the solver reads, the design varies them by about a factor of two.
_FIRST_SPREAD = 0.7
# A round makes headway if it brings a figure below this share of its best before.
HEADWAY = 0.8


def has_stalled(figures: tuple[float, ...], patience: int) -> bool:
    """Whether the last so many rounds have made no headway."""
    return len(figures) > patience and min(figures[-patience:]) > HEADWAY * min(figures[:-patience])


@dataclass(frozen=True)
class FarSearch:
    """A search far out in the prior, from the point `start`, with so many `probes`. It has `asked` for these rows.

    It keeps to the `theta` that it began at, and to that guess at the way `to_limit`, so that it can be replayed.
    Until it `is_awaited`, its solves only join the learner's own rounds.
    """

    start: Floats
    probes: int
    asked: Floats
    is_done: bool = False
    is_awaited: bool = True
    theta: Floats | None = None
    to_limit: Floats | None = None


@dataclass(frozen=True)
class Exploration(Learning):
    """After each round, `errors` has the emulator's, and `misfits` the best solve's sum of squares. `spread` is how
    widely the design varies θ. `competing_gaps` has one for each round that went to other modes, and `frontier_rounds`
    counts those that followed a ridge. The columns of `modes` are where the last round's climbs ended, on a process
    over the whole prior whose kernel has the `global_settings`. So many solves were only `filling` for idle workers,
    or went to the `far` search. Its modes lie within `reach` prior sds. `suspect_rounds` solved where the solver may
    fail, and the inputs of the `wide_design` were for smoothing its noise. `quantity_doubts` has one for each round
    that went to the quantities.
    """

    kind = "exploration"
    stored_as: ClassVar = {"competing_gaps": "rival_gaps", "global_settings": "rival_settings"}

    population: TemperedPopulation
    spread: Floats
    emulator: Emulator | None = None
    errors: tuple[float, ...] = ()
    misfits: tuple[float, ...] = ()
    competing_gaps: tuple[float, ...] = ()
    global_settings: Floats | None = None
    modes: Floats | None = None
    frontier_rounds: int = 0
    filling: int = 0
    quantity_doubts: tuple[float, ...] = ()
    far: FarSearch | None = None
    reach: float = 0.0
    suspect_rounds: int = 0
    wide_design: Floats | None = None

    @classmethod
    def continued(cls, target: Target, goal: Goal, earlier: PilotState | None, streams: Streams) -> "Exploration":
        """The `earlier` state if it is under way, and otherwise a new one that keeps what it knew."""
        assert goal.solved is not None
        if isinstance(earlier, cls) and earlier.is_under_way:
            return earlier
        theta, random = np.array(list(target.theta.values())), np.random.default_rng(streams.bits(1, 1).item())
        population = TemperedPopulation.of_prior(target.problem.unknowns, theta, random)
        spread = np.full(len(theta), _FIRST_SPREAD if goal.fits else SETTLED_THETA)
        if not isinstance(earlier, cls):
            first = int(np.bincount(goal.solved.level, minlength=1).argmax())  # where a reused run solved most
            top = int(goal.solved.level.max(initial=0))
            return cls(theta, EXPLORING, population, spread, first=first, top=top, is_under_way=True)
        if not target.problem.prior_reads:
            population = replace(earlier.population, theta=theta)
        fresh = replace(earlier, steps=0, errors=(), misfits=(), frontier_rounds=0, suspect_rounds=0, is_under_way=True)
        fresh = replace(fresh, quantity_doubts=(), far=earlier.far if earlier.far and earlier.far.is_done else None)
        return replace(fresh, theta=theta, population=population, spread=spread)

    @property
    def has_answer(self) -> bool:
        return self.emulator is not None

    @property
    def has_just_solved_widely(self) -> bool:
        return (
            self.wide_design is not None and self.inputs is not None and np.array_equal(self.inputs, self.wide_design)
        )

    def provisional(self, target: Target, solved: Solves, seed: int) -> Provisional:
        """While the emulator is poor the draws are tempered, and so too wide."""
        assert self.emulator
        theta, fields = self.population.theta, {"solves_left": int(self.solves_left)}
        target = emulated(target, self.emulator).at_theta(theta)
        return Provisional.rough(target, self.population.z, self.emulator.top, fields | {"theta": theta.tolist()})

    def after(
        self, population: TemperedPopulation, trained: TrainedProcess, error: float, moved: Floats
    ) -> "Exploration":
        """With what a round has found."""
        return replace(
            self,
            population=population,
            emulator=trained.surrogate,
            errors=(*self.errors, error),
            misfits=(*self.misfits, trained.misfit),
            spread=np.clip(np.maximum(moved, self.spread / 2), SETTLED_THETA, _FIRST_SPREAD),
        )

    def without_first_level(self) -> "Exploration":
        far = self.far if self.far and self.far.is_done else None
        return replace(self, first=self.first + 1, errors=(), misfits=(), filling=0, far=far)
