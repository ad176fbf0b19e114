"""Decides after each round whether to train on, to plan, or to give the emulator up."""

from enum import Enum, auto

import numpy as np

from ubdask.estimators.surrogates.accuracy import FEWEST_SAMPLES, USELESS_ERROR, Accuracy
from ubdask.estimators.surrogates.learning import WITHOUT_SURROGATE, may_give_up
from ubdask.estimators.surrogates.process.exploration import HEADWAY, Exploration, has_stalled
from ubdask.estimators.surrogates.process.search import Found, Round
from ubdask.estimators.surrogates.process.training import MOST_POINTS

# Rounds without headway, since one or two may be bad luck; and rounds in all, each of which waits for a slow solve.
PATIENCE, _MOST_ROUNDS = 3, 30
# Most runs end within so many more rounds.
BATCHES_TO_COME = 4
# Of a budget of solves, what the emulator may take once it is usable at all. The samples that correct it need the rest.
_TRAINING_SHARE = 0.65
# A budget that will all be spent ends with a tiny error bar, so this share of it, and so many solves at most, go on
# looking for what that would hide.
_EXPLORING_SHARE, _MOST_EXPLORING = 0.2, 200
# Rounds for which the search for other modes may get no nearer to the data: usually, and with such a budget.
_SEARCH_PATIENCE, _AMPLE_SEARCH_PATIENCE = 2, 5
# What two rounds are taken to leave of the error before any have shown it, and the least that is believed.
_FIRST_GAIN, _BEST_GAIN = 0.1, 0.01
# A round that fills idle workers has at most so many batches, and so many points: more teach little in one place.
_WIDEST_BATCHES, _WIDEST_POINTS = 8, MOST_POINTS // 3
# It takes at most this share of the solves that are left, so that six such rounds leave the samples theirs.
_WIDEST_SHARE = 1 / 6


class Move(Enum):
    TRAIN = auto()
    CHECK = auto()  # only other modes, the outskirts or finer levels need solves
    SKIP_LEVEL = auto()
    ABANDON = auto()
    STOP = auto()
    PLAN = auto()


def _stalls(state: Exploration) -> bool:
    """While θ travels the error can grow although the search goes well, and then the best fit still improves."""
    return has_stalled(state.errors, PATIENCE) and has_stalled(state.misfits, PATIENCE)


def _is_worth_training(state: Exploration, accuracy: Accuracy, batch: int) -> bool:
    """Whether another round is likely to save more solves of the samples than it takes."""
    gain = max(state.errors[-1] / state.errors[-3], _BEST_GAIN) if len(state.errors) > 2 else _FIRST_GAIN
    return bool(min(accuracy.samples * (1 - min(gain, HEADWAY)), accuracy.samples - FEWEST_SAMPLES) > batch / 2)


def _level_is_to_blame(accuracy: Accuracy) -> bool:
    """A coarse level's roughness shows twice: in its own error, and in that of the step which undoes it."""
    errors = accuracy.errors
    is_mirrored = len(errors) > 1 and errors[1] > errors[0] / 2 and errors[0] > accuracy.error / 2
    return bool(is_mirrored and accuracy.error > 10 * accuracy.wished)


def solves_left(now: Round) -> float:
    return np.inf if now.goal.solves is None else now.goal.solves


def width(now: Round) -> int:
    """The solves that a round may be filled up to. A run that could give the emulator up keeps enough for that."""
    spare = solves_left(now) - (WITHOUT_SURROGATE if may_give_up(now.goal) else 0)
    return int(min(now.goal.slots, _WIDEST_BATCHES * now.batch, _WIDEST_POINTS, _WIDEST_SHARE * spare))


def _spends_all(now: Round) -> bool:
    return now.goal.solves is not None and not now.goal.tolerance and now.goal.explores


def doubts_mode(state: Exploration, found: Found) -> bool:
    return found.competing.is_open(state.competing_gaps, _SEARCH_PATIENCE)


def seeks_mode(now: Round, state: Exploration, found: Found) -> bool:
    """With an ample budget the search outlasts the doubt, and starts anew whenever it has come upon a good fit."""
    gaps = (*state.competing_gaps, found.competing.gap)
    since = max((at + 1 for at, gap in enumerate(gaps) if gap < 1), default=0)
    is_worth_it = _spends_all(now) and found.competing.is_open(gaps[since:-1], _AMPLE_SEARCH_PATIENCE)
    return is_worth_it or doubts_mode(state, found)


def spare_solves(now: Round) -> int:
    """Those that are left for exploring, beyond what the emulator needs."""
    allowed = min(_EXPLORING_SHARE * (solves_left(now) + now.solved.size), _MOST_EXPLORING) if _spends_all(now) else 0
    return max(int(allowed) - now.solved.size, 0)


def _is_spent(now: Round, state: Exploration) -> bool:
    needed = (now.solved.level == state.first).sum() - state.filling
    return bool(needed + now.batch > MOST_POINTS or state.steps >= _MOST_ROUNDS)


def is_usable(found: Found) -> bool:
    return found.is_settled and found.accuracy.error < USELESS_ERROR


def is_stuck(now: Round, state: Exploration, found: Found) -> bool:
    """With an emulator of no use, and either no headway or half of the budget gone."""
    return not is_usable(found) and (_stalls(state) or solves_left(now) < now.solved.size)


def solves_to_come(now: Round, state: Exploration, found: Found) -> float:
    """A guess, from which the user is advised. An emulator that has got nowhere needs enough to be given up."""
    if not is_usable(found) and (_is_spent(now, state) or _stalls(state)):
        return WITHOUT_SURROGATE
    return FEWEST_SAMPLES + min(found.accuracy.samples, BATCHES_TO_COME * now.batch)


def may_go_on(now: Round, state: Exploration, found: Found) -> bool:
    """Once the emulator is usable, the samples keep their share of a budget."""
    kept = max(1.5 * FEWEST_SAMPLES, (1 - _TRAINING_SHARE) * (solves_left(now) + now.solved.size))
    is_short = now.goal.hurried or solves_left(now) - now.batch < kept
    return not (_is_spent(now, state) or (is_usable(found) and is_short))


def next_move(now: Round, state: Exploration, found: Found, top: int) -> Move:
    """`top` is the finest level that is worth a solve."""
    stalls, is_spent, is_open = _stalls(state), _is_spent(now, state), doubts_mode(state, found)
    if stalls and _level_is_to_blame(found.accuracy):
        return Move.SKIP_LEVEL
    # A pilot that is still lost after many rounds leaves while the budget lets it.
    is_spent |= (
        state.steps > 2 * PATIENCE and solves_left(now) < WITHOUT_SURROGATE + 2 * now.batch + now.solved.size / 4
    )
    if may_give_up(now.goal) and (((is_spent or stalls) and not is_usable(found)) or (is_spent and is_open)):
        return Move.ABANDON
    if not found.is_settled:  # however long that takes, since nothing else could use the solves
        return Move.TRAIN
    if may_go_on(now, state, found):
        if not stalls and _is_worth_training(state, found.accuracy, max(now.batch, width(now))):
            return Move.TRAIN
        if seeks_mode(now, state, found) or top > found.trained.surrogate.top or spare_solves(now) >= now.batch:
            return Move.CHECK
    # With too few solves left for an error bar, a resumed run is better served by a pilot that goes on.
    return Move.PLAN if solves_left(now) >= FEWEST_SAMPLES / 2 else Move.STOP
