"""Tells failures in no pattern, as where an iteration now and then does not converge, from a failing region.

A failure is a *stray* if the solver succeeds close by on two opposite sides, which no point inside a region allows.
"""

import numpy as np
from scipy.special import bdtrc

from ubdask.arrays import Flags, Floats

# Of the way to a nearby draw of the posterior: a few hundredths of an sd for two unknowns, and a third for eight.
_FLANK = 0.15
# A flank can be a stray itself, so one that fails alone is tried again in another direction.
_DIRECTIONS = 2
# One or two failures may lie side by side by chance.
_FEWEST_IN_REGION = 3
# More solves than this share are never taken to fail in no pattern. The second is the chance of seeing a region there.
_MOST_SCATTERED, _FALSE_REGION = 0.15, 0.01

ASSUMPTION = (
    "A failure with successful solves close by on both sides was taken to be in no pattern, and one of those stood in "
    "for it. That assumes that the model is smooth there, and that such failures say nothing about the unknowns"
)


def flanks(point: Floats, draws: Floats) -> list[Floats]:
    """For each direction, two columns on either side of `point`, along the way to one of the nearest `draws`."""
    gaps = np.unique(draws, axis=1) - point[:, None]
    lengths = np.linalg.norm(gaps / (draws.std(axis=1, keepdims=True) + 1e-300), axis=0)
    nearest = [at for at in np.argsort(lengths) if lengths[at] > 0][:_DIRECTIONS]
    return [point[:, None] + _FLANK * np.outer(gaps[:, at], [1, -1]) for at in nearest]


def room_for_flanks(budget: float, failures: int, solves: int) -> float:
    """The part of a budget to keep for them, once some of so many solves have failed. It errs on the large side."""
    rate = min((failures + 2 * np.sqrt(failures) + 2) / solves, _MOST_SCATTERED)
    return float(budget * 2 * rate / (1 + 2 * rate) + 2 * _DIRECTIONS)


def failed_neighbours(points: Floats, failed: Flags, count: int) -> Flags:
    """For each row that `failed`, whether any of its `count` nearest did too."""
    squares = ((points[failed, None] - points) ** 2).sum(axis=2)
    found = np.zeros(len(points), dtype=bool)
    found[failed] = failed[np.argsort(squares, axis=1)[:, 1 : count + 1]].any(axis=1)
    return found


def form_a_region(points: Floats, failed: Flags, is_near: Flags) -> bool:
    """Whether more of the near failures have a failure for their nearest neighbour than chance would give.

    This is the join-count test of spatial statistics. Neighbours are often each other's, so a pair counts once.
    """
    failures, joined = int((failed & is_near).sum()), int((failed_neighbours(points, failed, 1) & is_near).sum())
    if joined < _FEWEST_IN_REGION:
        return False
    rate = failures / is_near.sum()
    return bool(rate > _MOST_SCATTERED or bdtrc((joined - 1) // 2, (failures + 1) // 2, rate) < _FALSE_REGION)
