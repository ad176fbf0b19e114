"""What a learner is: a pure function from the solves so far to either the next batch or a surrogate."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import Solves
from ubdask.estimators.interface import Goal, PilotState, Planned
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.accuracy import Accuracy
from ubdask.estimators.surrogates.interface import Trained
from ubdask.estimators.surrogates.provisional import Provisional
from ubdask.estimators.surrogates.quantity_doubts import QuantityDoubts
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target

EXPLORING, ABANDONED = "exploring on an emulator", "going on without an emulator"
# The pilot and the samples of a run with no surrogate need about this many solves.
WITHOUT_SURROGATE = 2500
# With more solves than this, a quick solver gives a smaller error in less time than an emulator does.
SCARCE_SOLVES = 20_000
# The fewest in an island that is drawn from a learner's own proposal, so that a small budget still makes many samples.
PROPOSED_PARTICLES = 4


def may_give_up(goal: Goal) -> bool:
    return goal.solves is None or goal.solves >= WITHOUT_SURROGATE


@dataclass(frozen=True)
class Learning(PilotState):
    """All that a learner knows between two rounds, but for the solves. It is stored after each.

    `theta` is where the pilot began. Levels below `first` are too coarse, and none above `top` was asked for. The batch
    under way is in `levels` and `inputs`, and `solves_left` guesses at all to come.
    """

    kind = "learning"
    # Whether its answer can be more than rough. A run then shows it for as long as it has no reliable one.
    is_approximate: ClassVar[bool] = False

    first: int = field(default=0, kw_only=True)
    top: int = field(default=0, kw_only=True)
    levels: Floats | None = field(default=None, kw_only=True)
    inputs: Floats | None = field(default=None, kw_only=True)
    solves_left: float = field(default=0.0, kw_only=True)
    gave_up: bool = field(default=False, kw_only=True)

    @property
    def wanted(self) -> Solves | None:
        if self.levels is None or self.inputs is None:
            return None
        return Solves.wanted(self.levels.astype(np.int64), self.inputs)

    @property
    def has_answer(self) -> bool:
        return False

    def provisional(self, target: Target, solved: Solves, seed: int) -> Provisional:
        """Its answer so far, if it has one. `target` is at the pilot's first θ."""
        raise NotImplementedError

    def asking(self, wanted: Solves, goal: Goal, then: float = 0.0) -> Planned:
        """For as many of these as the budget allows. About `then` solves will be needed after them."""
        wanted = wanted.select(slice(None if goal.solves is None else int(goal.solves)))
        state = replace(self, levels=wanted.level.astype(float), inputs=wanted.inputs, solves_left=wanted.size + then)
        state = replace(state, steps=self.steps + 1, top=int(wanted.level.max(initial=self.top)), is_under_way=True)
        return Planned(None, state, stopped=not wanted.size)

    def giving_up(self) -> Planned:
        """The run goes on without a surrogate."""
        return Planned(None, replace(self, stage=ABANDONED, gave_up=True, levels=None, inputs=None))

    def finished(self) -> Self:
        return replace(self, is_under_way=False, levels=None, inputs=None)


class Review(NamedTuple):
    """What the pilot has found on a surrogate, by a harder search than a learner's. Points are columns of `z`.

    `draws` are of the posterior of `model`, over which the surrogate has this `accuracy`. The `doubtful` points are
    where it knows least, and it `guesses` there if that would be much of the error bar. The solver may fail at the
    `suspects`, which is enough to matter but not yet sure.
    """

    model: Target
    draws: Floats
    accuracy: Accuracy
    doubtful: Floats
    guesses: bool
    suspects: Floats | None
    quantities: QuantityDoubts | None


class Learnt(NamedTuple):
    """A surrogate that is ready for a plan at `theta`. The rows of `leads` are points from which to look for modes.

    `train_on` may answer the pilot's review with a further batch. `alarms` are the learner's own doubts.
    """

    state: Learning
    trained: Trained
    theta: Floats
    leads: Floats | None = None
    alarms: tuple[str, ...] = ()
    train_on: Callable[[Review], Planned | None] = lambda review: None


class Proposed(NamedTuple):
    """A proposal at `theta`, with a guess at a sample's outputs and at the `sds` of the unknowns and quantities."""

    state: Learning
    theta: Floats
    proposal: Mixture
    typical: Floats
    sds: Floats


class Learner(ABC):
    def refusal(self, problem: CheckedProblem) -> str | None:
        """Why it cannot learn the problem, if it cannot."""
        return None

    def is_worth_it(self, problem: CheckedProblem, solves: float | None) -> bool:
        """With this budget, even if solves are quick."""
        return solves is not None and solves < SCARCE_SOLVES

    @abstractmethod
    def step(
        self, target: Target, streams: Streams, goal: Goal, earlier: PilotState | None
    ) -> Planned | Learnt | Proposed:
        """One round, with the solves in `goal.solved`. `earlier` is its last state, or that of the run's last pilot."""
