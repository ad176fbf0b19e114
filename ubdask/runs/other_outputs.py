"""Fits a store's solves to a problem whose observations were dropped, blanked or added since.

Outputs are matched by their values at a few points that are solved again. So data need no labels, and a solver that has
also changed is never taken for the same.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.archive import Solves
from ubdask.estimators.surrogates.process.training import batch_size
from ubdask.runs import recheck

# Each further point tells apart outputs that were alike so far, such as wells that a front has not reached.
_MOST_TIE_BREAKERS = 8
# Of an output. A solver whose steps follow the times of observation moves by its tolerance when those change.
_AKIN = 1e-3
# Rounds' worth of points that are solved again: of the first, which span the prior, and of the last, which have found
# the posterior. A model that needs more is searched as quickly afresh.
_FIRST_BATCHES, _LAST_BATCHES, _MOST_REPEATED = 1, 2, 200


class Matched(NamedTuple):
    """The `solves` that now hold, of which the `repeated` are new. They are None if the solver is another."""

    solves: Solves | None
    repeated: Solves
    is_whole: bool


def _earliest(before: Floats, now: Floats, allowed: Floats) -> Integers | None:
    """For each column of `now`, the first of `before` that equals it and comes after the last one's."""
    places: list[int] = []
    for place in range(before.shape[1]):
        if len(places) < now.shape[1] and (abs(before[:, place] - now[:, len(places)]) <= allowed[:, place]).all():
            places.append(place)
    return np.array(places) if len(places) == now.shape[1] else None


def _share_outputs(before: Floats, now: Floats) -> bool:
    """Whether at least half of the shorter row's values are in the longer."""
    fewer, more = sorted((before, now), key=len)
    more = np.sort(more)
    neighbours = np.clip(np.searchsorted(more, fewer) + np.array([[-1], [0]]), 0, len(more) - 1)
    return bool((np.abs(more[neighbours] - fewer).min(axis=0) <= _AKIN * np.abs(fewer)).mean() >= 0.5)


def match(kept: Solves, solve: Callable[[Solves], Solves], affordable: float, thoroughly: bool) -> Matched:
    """`solve` gives today's outputs, and may be asked for so many more solves if the `kept` ones lack some."""
    before = recheck.chosen(kept, thoroughly)
    now = solve(before)
    for _ in range(_MOST_TIE_BREAKERS):
        allowed = np.array(
            [recheck.allowed_change(row, np.median(kept.outputs[-9:], axis=0)) for row in before.outputs]
        )
        first, last = (
            _earliest(*(rows[:, ::way] for rows in (before.outputs, now.outputs, allowed))) for way in (1, -1)
        )
        if first is None or last is None:
            break
        gaps = np.abs(kept.outputs[:, first] - kept.outputs[:, ::-1][:, last[::-1]]).max(axis=1)
        if not gaps.any():
            return Matched(kept._replace(outputs=kept.outputs[:, first]), now, True)
        telling = kept.select([int(gaps.argmax())])
        before, now = Solves.join([before, telling]), Solves.join([now, solve(telling)])
    if not _share_outputs(before.outputs[0], now.outputs[0]):
        return Matched(None, now, False)
    rows, batch = np.flatnonzero(kept.level == np.bincount(kept.level).argmax()), batch_size(kept.inputs.shape[1])
    rows = np.union1d(rows[: _FIRST_BATCHES * batch], rows[-_LAST_BATCHES * batch :])
    if len(rows) <= min(affordable, _MOST_REPEATED):
        again = kept.select(rows)
        now = Solves.join([now, solve(again.select(~np.isin(again.digests(), now.digests())))])
    return Matched(now, now, False)
