"""Richardson extrapolation: what the steps between the levels solved say of those beyond."""

import numpy as np

from ubdask.arrays import Floats

# Of one step to the one before: a first-order solver's, and the least that is no better than that.
FIRST_ORDER, SLOW_FALL = 0.5, 0.4
# Steps that each keep more of the one before are not taken to converge: their sum would be four times the first.
SLOWEST_FALL = 0.75
# Two steps are alike if their cosine is above the first, so that one explains half of the other's square. Their ratio
# must be below the second, which is first order with a margin.
_ALIKE, _CONVERGING = 0.7, 0.6
# An order of accuracy this near to a whole number is taken to be that number, which extrapolates better than a fit.
_WHOLE_ORDER = 0.2


def step_ratio(coarse: Floats, fine: Floats) -> float:
    """Of a step in the predictions to the one before; 0 unless they are alike but for their size."""
    shared, square = float(np.vdot(coarse, fine)), float(np.vdot(coarse, coarse))
    if not _ALIKE * np.sqrt(square) * np.linalg.norm(fine) < shared < _CONVERGING * square:
        return 0.0
    order = float(np.log2(square / shared))
    return 2.0 ** -(round(order) if abs(order - round(order)) < _WHOLE_ORDER else order)


def steps_beyond(ratio: float, top: int, level: int, finest: int | None) -> float:
    """The sum of those above both `top` and `level`, as a multiple of the step to `top`."""
    never_taken = 0.0 if finest is None else ratio ** (finest - top + 1)
    return (ratio ** (max(level, top) - top + 1) - never_taken) / (1 - ratio)


def jump_shares(sizes: Floats) -> Floats:
    """For each step but the first, how much of its surprise may come again beyond the last; 0 if it was no jump.

    A solver that has jumped once may stand still for many levels, and then jump by a first-order error's share.
    """
    return (sizes[1:] > SLOW_FALL * sizes[:-1]) * FIRST_ORDER ** np.arange(len(sizes) - 1)[::-1]
