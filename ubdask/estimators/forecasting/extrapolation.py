"""From the levels solved to their limit, output by output: each may converge at an order of its own."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.levels.richardson import FIRST_ORDER, SLOWEST_FALL, step_ratio, steps_beyond

_RECENT = 3
# Two steps alone cannot test their own ratio, so this share of the second is in doubt.
_UNTESTED_SHARE = 0.25
# What extrapolation leaves is a third of its last change if that is of second order, and all of it if of first.
_LEFT_OF_CHANGE = 0.5


class Limit(NamedTuple):
    """`terms` add up to the limit: the first level, and then what each further one changes in the extrapolated value.

    The `remainder` is about how far off that sum may be. It says nothing of an output that `stalls`.
    """

    terms: list[Floats]
    remainder: Floats
    stalls: Flags


def _less(fine: Floats, coarse: Floats) -> Floats:
    return fine - coarse[: len(fine)]


def _size(rows: Floats) -> Floats:
    return np.nansum(np.abs(rows), axis=0) / np.maximum(np.isfinite(rows).sum(axis=0), 1)


def _ratios(steps: list[Floats]) -> Floats:
    if len(steps) < 2:
        return np.zeros(steps[0].shape[1])
    fine, coarse = steps[-1], steps[-2][: len(steps[-1])]
    solved = np.isfinite(fine + coarse).all(axis=1)
    return np.array([step_ratio(*pair) for pair in zip(coarse[solved].T, fine[solved].T, strict=True)])


def to_the_limit(solved: list[Floats], base: int, finest: int | None) -> Limit:
    """`solved` has the outputs of each level from `base` up. A level's rows are the first of those below it."""
    width, top = solved[0].shape[1], base + len(solved) - 1
    if len(solved) == 1:
        return Limit(solved, np.zeros(width), np.full(width, top != finest))
    steps = [_less(fine, coarse) for coarse, fine in pairwise(solved)]
    ratio = _ratios(steps)
    limits = [solved[0]]
    for level, (values, step) in enumerate(zip(solved[1:], steps, strict=True), base + 1):
        limits.append(values + np.vectorize(steps_beyond)(ratio, level, level, finest) * step)
    terms = [solved[0], *(_less(fine, coarse) for coarse, fine in pairwise(limits))]
    if top == finest:
        return Limit(terms, np.zeros(width), np.zeros(width, dtype=bool))

    # Each step is compared with the last on the same draws.
    recent = np.array([_size(step[: len(steps[-1])]) for step in steps[-_RECENT:]])
    with np.errstate(all="ignore"):
        fall = np.nan_to_num((recent[-1] / recent[0]) ** (1 / (len(recent) - 1))) if len(recent) > 1 else np.ones(width)
    decay = np.clip(fall, FIRST_ORDER, SLOWEST_FALL)
    uneven = np.max([_size(step) * decay**back for back, step in enumerate(steps[::-1][:_RECENT])], axis=0)
    # A ratio that was fitted hides the last change, and what it leaves may be of first order whatever the steps are.
    changes = [_size(term) * FIRST_ORDER**back for back, term in enumerate(terms[:1:-1][: _RECENT - 1])]
    steady = _LEFT_OF_CHANGE * np.max([*changes, _UNTESTED_SHARE * recent[-1] * (len(steps) < _RECENT)], axis=0)
    remainder = np.where(ratio > 0, steady, uneven * decay / (1 - decay))
    return Limit(terms, remainder, (ratio == 0) & (fall > SLOWEST_FALL))
