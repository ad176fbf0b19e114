"""How a linearisation spends a budget of solves, and when the budget is better spent with no surrogate."""

from typing import NamedTuple

import numpy as np

from ubdask.estimators.interface import LEAST_SAMPLES, Goal
from ubdask.estimators.surrogates.learning import PROPOSED_PARTICLES, WITHOUT_SURROGATE
from ubdask.problem.checked import CheckedProblem

# Rounds for a small budget, for one of at least so many solves, and for a further one.
_FEW_ROUNDS, _ROUNDS, _FOR_MORE_ROUNDS, _FURTHER_ROUNDS = 6, 8, 800, 4
# Draws in a round: enough for a covariance, and no more than the regression can use.
FEWEST_DRAWS, _MOST_DRAWS = 32, 1000
# In the first rounds fresh solves might yet remove the bias, so there are only about as many draws as unknowns.
HOPEFUL_ROUNDS, _HOPEFUL_DRAWS = 5, (64, 300)
# For mirrors and for realisations: the share of a budget, and how many there are at least and at most.
_MIRRORS, _REALISATIONS = (1 / 40, 16, 48), (1 / 20, 0, 50)
# With no surrogate, the pilot's Jacobians take about so many solves for each unknown, and it serves so many unknowns.
_SOLVES_PER_UNKNOWN, MOST_WITHOUT = 50, 4096
# The solves that a sample takes for each particle, with its depth and with room to spare.
_SOLVES_PER_PARTICLE = 1.4
# An effective sample size that gives errors of a tenth of an sd; and the solves beyond which nobody would try.
_LEAST_EFFECTIVE, _OUT_OF_REACH = 100, 10**6


def rounds_for(solves: float | None, is_further: bool = False) -> int:
    usual = _FURTHER_ROUNDS if is_further else _ROUNDS if solves is None or solves >= _FOR_MORE_ROUNDS else _FEW_ROUNDS
    return usual if solves is None else int(np.clip(solves // FEWEST_DRAWS + is_further, 1, usual))


class Extras(NamedTuple):
    """How many solves test for folds, and how many draws are moved until they fit."""

    mirrors: int
    realisations: int

    @classmethod
    def of(cls, whole_budget: float) -> "Extras":
        return cls(*(int(np.clip(share * whole_budget, low, high)) for share, low, high in (_MIRRORS, _REALISATIONS)))


def draws_in_round(unknowns: int, goal: Goal, number: int, rounds_left: int, reserved: float) -> int:
    """An even share of the solves that are not `reserved`."""
    hopeful = max(min(unknowns, _HOPEFUL_DRAWS[1]), _HOPEFUL_DRAWS[0], goal.slots)
    left, most = np.inf if goal.solves is None else goal.solves, _MOST_DRAWS
    most = min(hopeful, most) if number < HOPEFUL_ROUNDS else most
    return int(np.ceil(min(max((left - reserved) / rounds_left, min(left, FEWEST_DRAWS)), most)))


def solves_to_correct(useful_share: float) -> float:
    """For a reliable result, from draws whose effective number is this share of them; infinite if out of reach."""
    particles = max(PROPOSED_PARTICLES * LEAST_SAMPLES, _LEAST_EFFECTIVE / (useful_share + 1e-300))
    return needed if (needed := _SOLVES_PER_PARTICLE * particles) < _OUT_OF_REACH else np.inf


def solves_without_surrogate(problem: CheckedProblem) -> float:
    """For a reliable result; infinite if that is out of reach."""
    if problem.unknowns > MOST_WITHOUT:
        return np.inf
    return max(WITHOUT_SURROGATE, 0 if problem.vjp else _SOLVES_PER_UNKNOWN * problem.unknowns)


def can_do_without(problem: CheckedProblem, solves: float | None) -> bool:
    needed = solves_without_surrogate(problem)
    return needed < np.inf and (solves is None or solves >= needed)
