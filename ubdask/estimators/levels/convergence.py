"""Judges from all the levels solved whether the solver converges, how fast, and how wrong extrapolation may be.

The rates are those of multilevel Monte Carlo: the mean square of a level's change falls as 2^(−β level), and the cost
of a solve grows as 2^(γ level). A law of L that falls at a rate between them has finite variance and cost.

The rate goes a third of the way from γ to β, and never past the midpoint. That would be slightly cheaper, but a run
would see fewer fine levels. Where β ≤ γ there is no such law, and a solver with no finest level gets the paper's
heavier-tailed one. Neither law is capped.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.laws import ALWAYS_ZERO, Law
from ubdask.estimators.levels.richardson import FIRST_ORDER, SLOWEST_FALL, jump_shares
from ubdask.estimators.outputs import Layout
from ubdask.problem.density.target import Target

# In posterior standard deviations: what double precision leaves, what single precision or a solver's own tolerance may
# leave, and what an error bar may take in without an alarm.
_ROUNDING, SMALL, HARMLESS = 1e-11, 1e-3, 0.03
# β is measured to about this, so a smaller one is no convergence, and one this close to γ may be below it.
_RATE_ERROR = 0.3
# Below first order in the mean square, less a margin, the heavy-tailed law no longer keeps the variance finite.
_LEAST_FINITE_RATE = 0.9
# Of the law's rate over γ. Nearer γ a run sees more of the fine levels, which its error bar needs.
_LEAST_EXCESS, _MOST_EXCESS = 0.4, 1.5
# The last steps, which span a solver that refines on every third level; and those from which β is taken.
_RECENT, _LAST_RATED = 4, slice(-6, None)
# Steps whose sum is under this share of their lengths wander, and lead to no other limit.
_WANDERING = 0.8
# Levels converge steadily if extrapolation misses less than this share of each recent step. It then removes most of
# their error.
_STEADY_MISS = 0.25
# Two steps alone cannot test their own ratio, so this share of the second is in doubt.
_UNTESTED_SHARE = 0.1
# A solver that refines its tolerance, as an ODE's does, falls by more than this at each level. No mesh does.
_FAST_FALL = 25.0
# Uneven steps are taken to shrink no faster than this, which is between first and second order.
FASTEST_UNEVEN = 0.35
# Above the first. Even if cost only doubles at each level, the last of them costs 4,096 times as much.
MOST_LEVELS_MEASURED = 12
# Where a problem states no cost, a fine mesh may be far dearer than it seems, so only these few are checked unasked.
MOST_UNPRICED_LEVELS = 3

_NO_LIMIT = (
    ", so neither the result nor its error bar holds. Refine every error with the level, interpolate outputs between "
    "the nodes, and make the mesh follow any interface"
)


class Steps(NamedTuple):
    """For each level above the `first`, near the posterior: the usual change in the predictions, what extrapolation
    from the levels below missed of it, and its size in about posterior standard deviations.

    Later changes are taken to shrink by `ratio`. `effect` says how far a shift in the predictions moves each output.
    """

    first: int
    changes: Sequence[Floats]
    misses: Sequence[Floats]
    sizes: Floats
    ratio: float
    effect: Callable[[Floats], Floats]


class Tail(NamedTuple):
    """Prob(L) falls at `rate`, or by the paper's `heavy` law. If it is `alarming`, the error bar does not hold."""

    rate: float
    warning: str = ""
    alarming: bool = False
    heavy: bool = False

    @property
    def warnings(self) -> tuple[str, ...]:
        return (self.warning,) if self.warning and not self.alarming else ()

    @property
    def alarms(self) -> tuple[str, ...]:
        return (self.warning,) if self.alarming else ()

    @property
    def names_a_stall(self) -> bool:
        return bool(self.warning) and not self.heavy

    def law(self, base: int, finest: int | None, chance: float) -> Law:
        """Of L − base, which is above 0 with this chance."""
        if base == finest:
            return ALWAYS_ZERO
        last = None if finest is None else finest - base - 1
        return (Law.heavy if self.heavy else Law.geometric)(self.rate, last).after_zero(chance)


class Convergence(NamedTuple):
    """`error` is how far each output may be off for all the levels beyond the last, and shrinks by `decay` a level.

    The first `sound` steps are above rounding. The solver `stands_still` if its last levels are all the same.
    """

    variance_rate: float | None
    cost_rate: float | None
    tail: Tail
    error: Floats
    decay: float
    is_steady: bool
    sound: int
    stands_still: bool

    @property
    def next_error(self) -> Floats:
        """The first of those levels' share of `error`."""
        return self.error * np.sqrt(1 - self.decay**2)


def fall(sizes: Floats) -> float:
    """Of each to the one before, from the largest of the first few and of the last few, as some may stand still."""
    few = min(3, len(sizes) // 2)
    return float(((sizes[-few:].max() + 1e-300) / (sizes[:few].max() + 1e-300)) ** (1 / (len(sizes) - few)))


def stalls(sizes: Floats) -> bool:
    return fall(sizes[-_RECENT:]) > SLOWEST_FALL


def _above_rounding(sizes: Floats) -> int:
    """How many come before those that are all small, and have stopped shrinking."""
    for index, size in enumerate(sizes):
        if sizes[index:].max() < _ROUNDING:
            return index
        if index > 1 and sizes[index:].max() < SMALL and size > FIRST_ORDER**0.8 * sizes[index - 1]:
            return max(index - 1, 2)
    return len(sizes)


def _still_from(sizes: Floats) -> int | None:
    """The first of the last steps, if these are zero and those before did not fade away."""
    changing = int(np.flatnonzero(sizes >= _ROUNDING).max(initial=-1)) + 1
    return changing if changing < len(sizes) and (not changing or sizes[changing - 1] >= SMALL) else None


def _wandering_size(steps: Steps) -> float:
    """That of the last steps if they neither shrink nor add up, as an integrator's tolerance leaves them; or else 0."""
    if len(steps.sizes) < _RECENT or not stalls(steps.sizes):
        return 0.0
    recent = np.array(steps.changes[-_RECENT:])
    wanders = np.linalg.norm(recent.sum(axis=0)) < _WANDERING * np.linalg.norm(recent, axis=1).sum()
    return float(steps.sizes[-_RECENT:].max()) if wanders else 0.0


def _choose_tail(steps: Steps, beta: float | None, gamma: float, is_finite: bool, is_cautious: bool) -> Tail:
    last = steps.first + len(steps.sizes)
    if (still := _still_from(steps.sizes)) is not None:
        return Tail(
            gamma + 2,
            f"the solver ignores its level: levels {steps.first + still} to {last} give the same output. "
            "Unless it is exact there, its discretisation bias stays in this result",
        )
    if SMALL < (size := _wandering_size(steps)) < HARMLESS:
        return Tail(
            gamma + 1,
            f"the solver stops converging: levels {last - _RECENT} to {last} still differ by "
            f"about {size:.1g} posterior sd, which the error bar includes. For less, refine its own tolerance too",
        )
    if beta is None:
        return Tail(gamma + (_LEAST_EXCESS if is_cautious else 1))
    if beta < (_RATE_ERROR if steps.ratio else _LEAST_FINITE_RATE):
        warning = (
            f"the solver does not converge, or does so unevenly: up to level {last} its level differences "
            f"do not shrink steadily (β = {beta:.1f}), and are as large as {steps.sizes[-3:].max():.1g} posterior sd"
        )
        return Tail(gamma / 2, warning) if is_finite else Tail(gamma + 1, warning + _NO_LIMIT, alarming=True)
    if beta <= gamma + _RATE_ERROR and not is_finite:
        alarming = beta < _LEAST_FINITE_RATE
        variance = "; with β below 1 the variance may be infinite too, and the error bar too small" if alarming else ""
        warning = (
            f"level differences shrink no faster than cost grows (β = {beta:.1f} ≤ γ = {gamma:.1f}, within the "
            "pilot's accuracy), so L follows the paper's heavier-tailed law. The result is unbiased, but the "
            f"expected cost of a sample is infinite and a rare one will take very long{variance}. A higher-order "
            "solver or max_level= avoids this"
        )
        # Uneven steps measure β badly, and most often come from a first-order error.
        return Tail(min(max(beta, 1.0 if steps.ratio else 2.0), gamma), warning, alarming, heavy=True)
    excess = _LEAST_EXCESS if is_cautious else float(np.clip((beta - gamma) / 3, _LEAST_EXCESS, _MOST_EXCESS))
    return Tail(min(gamma + excess, (beta + gamma) / 2))


def _from_last_steps(steps: Steps, count: int) -> tuple[list[Floats], float, bool]:
    """From the first so many: shifts that the levels beyond may hold, their decay, and whether those are steady."""
    changes, misses, ratio = steps.changes[:count], steps.misses[:count], steps.ratio
    sizes, missed = np.linalg.norm(changes, axis=-1), np.linalg.norm(misses, axis=-1)
    recent = slice(max(1, count - _RECENT), None)
    if ratio and count > 1 and (missed[recent] <= _STEADY_MISS * sizes[recent]).all():
        # Misses that shrink more slowly than the steps are an error of lower order, which will take over.
        slower = min(missed[-1] / (missed[-2] + 1e-300), FIRST_ORDER) if count > 2 else 0.0
        total = max(ratio, slower / (1 - slower)) / (1 - ratio)
        shifts = [misses[-1], *([_UNTESTED_SHARE * changes[-1]] if count == 2 else [])]
        return [total * shift for shift in shifts], float(max(ratio, slower)), True
    if count > 2 and sizes[-1] and (_FAST_FALL * sizes[-2:] < sizes[-3:-1]).all():
        return [changes[-1]], 1 / _FAST_FALL, True
    envelope = np.maximum.accumulate(sizes[::-1])[::-1][-_RECENT - 1 :] + 1e-300
    observed = (envelope[-1] / envelope[0]) ** (1 / max(len(envelope) - 1, 1))
    decay = float(np.clip(np.sqrt(FIRST_ORDER * observed), FASTEST_UNEVEN, FIRST_ORDER))
    unforeseen = misses[1:] if ratio and count > 2 else changes
    return [each * decay**back for back, each in enumerate(unforeseen[::-1][:_RECENT])], decay, False


def _beyond(steps: Steps, count: int) -> tuple[list[Floats], float, bool]:
    """The same for the levels beyond all the steps, with what an earlier jump says may come again."""
    shifts, decay, is_steady = _from_last_steps(steps, count)
    again = [share * miss for share, miss in zip(jump_shares(steps.sizes[:count]), steps.misses[1:], strict=False)]
    if again and np.linalg.norm(largest := max(again, key=np.linalg.norm)) > max(map(np.linalg.norm, shifts)):
        shifts, decay, is_steady = [*shifts, largest], FIRST_ORDER, False
    return [shift * decay ** (len(steps.sizes) - count) for shift in shifts], decay, is_steady


def judge(steps: Steps, target: Target, is_cautious: bool = False, rated: slice = _LAST_RATED) -> Convergence:
    """β is taken from the `rated` steps. A law that `is_cautious` draws more fine levels."""
    finest, last = target.problem.max_level, steps.first + len(steps.sizes)
    sound, stands_still = _above_rounding(steps.sizes), _still_from(steps.sizes) is not None
    has_faded = sound < len(steps.sizes) and steps.sizes.max() < HARMLESS / 3
    judged = steps.sizes[:sound][rated]
    judged = judged if len(judged) > 2 else steps.sizes[:sound][: rated.stop][-3:]
    beta = -2 * float(np.log2(fall(judged))) if len(judged) > 1 else None
    if has_faded and beta is not None and beta < _LEAST_FINITE_RATE:
        beta = None  # such small steps show no rate, and the error bar allows for them
    gamma = float(np.log2(target.cost(last) / target.cost(last - 1))) if last > steps.first else None
    tail = _choose_tail(steps, beta, max(gamma or 1.0, 0.5), finest is not None, is_cautious)

    error, decay, is_steady = np.zeros(Layout.of(target.problem).width), FIRST_ORDER, True
    if sound and last != finest:
        shifts, decay, is_steady = _beyond(steps, len(steps.sizes) if stands_still else sound)
        error = np.max([error, *(steps.effect(shift) for shift in shifts if shift.any())], axis=0)
    return Convergence(beta, gamma, tail, error, decay, is_steady, sound, stands_still)
