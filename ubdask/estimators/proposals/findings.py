"""All that a pilot knows between two of its steps. It can be stored, so a pilot that is killed goes on from here."""

from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import ClassVar

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.interface import Goal, PilotState
from ubdask.estimators.levels.discrepancy import Discrepancy, corrected
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import LOG_NEGLIGIBLE, Modes
from ubdask.estimators.proposals.pool import Pool
from ubdask.estimators.smc.conditional import Conditional
from ubdask.estimators.smc.islands import Stage
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.weight_diagnostics import WeightDiagnostics
from ubdask.problem.density.target import Target

# Of a stage's usual solves: in a second try, and at a θ that a fit's pilot will soon leave.
_THOROUGH_EFFORT, _ROUGH_EFFORT = 4.0, 0.25


class Ending(StrEnum):
    """How a stage ended, which decides the next."""

    DONE = auto()
    NEW_LEVEL = auto()  # a finer level must be searched
    UNSEARCHED = auto()  # the search for modes must go on
    MANY_PEAKS = auto()
    MISFIT = auto()  # so gross that a mode far out in the prior may be the higher
    SLOPPY = auto()
    TWISTED = auto()  # no mixture fits a curved ridge
    POOR_FIT = auto()  # no mixture fits along many axes
    FAILED = auto()  # the stage's own method does not apply
    MOVED = auto()  # to a better θ
    CORRECTED = auto()  # the survey's corrections have moved the posterior


UNCOVERED = (
    "the pilot could not fit a proposal to the whole posterior: some of it lies where samples almost never land, "
    "so the result may be off by more than its error bar. Narrower priors help, and so do unknowns that the data "
    "determine separately, such as a ratio or a logarithm"
)


@dataclass(frozen=True)
class Findings(PilotState):
    """`rounds` counts the steps of this stage, and `stage_solves` their solves.

    `level` is `settled` once no other is to be tried. `climbs` is how many have climbed at it. `cloud` has distinct
    points near the posterior, the first ones drawn from it. A proposal that `tiles` has many components for a mode.
    With `stages`, islands anneal. The proposal is `recorrected` if it was shaped again for the survey's corrections. A
    pilot that ends with alarms makes a second, thorough try. The proposal of one that `was_complete` serves the next
    plan at the same θ. The posterior `is_far_out` if a mode out there has explained a gross misfit.

    While a fit's pilot `seeks_theta`, it makes `moves` from `theta`, and the rest is about where it has `moved_to`.
    It has a `metric`, as a `Goal` has, if θ has settled there.
    """

    kind = "findings"
    stored_as: ClassVar = {"modes": "peaks", "proposal": "start", "diagnostics": "audit"}

    modes: Modes
    level: int = 0
    settled: bool = False
    corrections: Discrepancy | None = None
    difference_step: float | None = None
    trusts_vjp: bool = False
    rounds: int = 0
    stage_solves: float = 0.0
    climbs: int = 0
    rough: tuple[int, ...] | None = None
    ascents: tuple[float, ...] = ()
    proposal: Mixture | None = None
    diagnostics: WeightDiagnostics | None = None
    cloud: Floats | None = None
    stages: tuple[Stage, ...] = ()
    alarms: tuple[str, ...] = ()
    conditional: Conditional | None = None
    tried_integrating: bool = False
    tiles: bool = False
    recorrected: bool = False
    is_second_try: bool = False
    was_complete: bool = False
    failed_points: Floats | None = None
    is_sloppy: bool = False
    pool: Pool | None = None
    ending: Ending | None = None
    seeks_theta: bool = False
    moved_to: Floats | None = None
    moves: int = 0
    metric: Floats | None = None
    has_searched_far: bool = False
    is_far_out: bool = False

    @property
    def has_several_modes(self) -> bool:
        return len(self.modes.within(LOG_NEGLIGIBLE)) > 1

    def log_posterior(self, target: Target) -> LogPosterior:
        return LogPosterior(
            corrected(target, self.corrections), self.level, self.difference_step or LogPosterior.step, self.trusts_vjp
        )

    def ended(self, ending: Ending = Ending.DONE) -> "Findings":
        return replace(self, ending=ending)

    def alarmed(self, alarm: str) -> "Findings":
        return self if alarm in self.alarms else replace(self, alarms=(*self.alarms, alarm))


def effort(goal: Goal) -> float:
    return _THOROUGH_EFFORT if goal.thorough else _ROUGH_EFFORT if goal.rough else 1.0


def solves_allowed(goal: Goal, usual: float, share: float) -> float:
    """The solves that a stage may take: what is usual for it, within its share of a budget of solves."""
    return 0.0 if goal.hurried else min(usual * effort(goal), share * (goal.solves or np.inf))
