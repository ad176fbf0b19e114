"""Slopes and curvatures for a likelihood with kinks, such as Laplace's. These take no solve.

Its second derivative is zero between kinks and infinite on them, though over many observations it is nearly a
parabola. So differences are taken across the posterior's own width, which is found by shrinking the prior's.
"""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.modes.local import Local
from ubdask.estimators.solves import log_likelihood, slopes_along
from ubdask.problem.density.target import Target

# Each pass measures across the widths that the last one found, and the first across the prior's.
_PASSES = 5
# Of a step that ends where the likelihood is zero. Prior draws cannot find walls that are closer than 2^-12.
MOST_HALVINGS = 12
# Far from a mode, differences span this share of Newton's step, so that they feel the kinks in its way.
_SHARE_OF_STEP = 0.25


def _steps(target: Target, local: Local, predicted: Floats) -> tuple[Floats, Floats, Floats]:
    """Along each axis: the length of a step in `z`, the change in the predictions, and the second difference.

    A step is halved until the likelihood is defined at both its ends.
    """
    lengths = np.minimum(np.maximum(local.blur, 1)[:, None] / np.sqrt(1 + local.stiffness), 1.0)
    changes, here = local.axes @ local.jacobian, log_likelihood(target, predicted)[:, None]
    for _ in range(MOST_HALVINGS):
        moves = lengths[:, :, None] * changes
        ends = (predicted[:, None] + np.stack([moves, -moves])).reshape(-1, predicted.shape[1])
        bends = 2 * here - log_likelihood(target, ends).reshape(2, *lengths.shape).sum(axis=0)
        if np.isfinite(bends).all():
            break
        lengths = np.where(np.isfinite(bends), lengths, lengths / 2)
    return lengths, lengths[:, :, None] * changes, bends


def blurred_slope(target: Target, local: Local, predicted: Floats) -> Floats:
    """The log-likelihood's gradient in `z`, at predictions near those of `local`."""
    with np.errstate(all="ignore"):
        lengths, moves, _ = _steps(target, local, predicted)
    return np.einsum("npd,np->nd", local.axes, slopes_along(target, predicted[:, None], moves, 0.5)[:, 0] / lengths)


def _is_misled(target: Target, local: Local) -> Flags:
    """Whether the likelihood falls far more or far less over one standard deviation than its derivatives say."""
    lengths, _, bends = _steps(target, local, local.predicted)
    foreseen, found = local.stiffness * lengths**2, np.where(np.isfinite(bends), np.abs(bends), np.nan)
    return np.count_nonzero((found > 2 * foreseen + 0.5) | (found < foreseen / 2 - 0.1), axis=1) > 0


def _measured_again(target: Target, local: Local) -> Local:
    lengths, moves, _ = _steps(target, local, local.predicted)
    shifts = np.concatenate([0 * moves[:, :1], moves, -moves], axis=1) / 2
    slopes = slopes_along(target, local.predicted[:, None] + shifts, moves, 0.5)
    up, down = np.split(slopes[:, 1:], 2, axis=1)
    bend = np.clip((down - up) / 2, -1e100, 1e100)
    strengths, turned = np.linalg.eigh(bend + bend.transpose(0, 2, 1))
    # Some of the old curvature stays, since a step that fell between two kinks has found none.
    roots = [turned * np.sqrt(0.8 * np.abs(strengths))[:, None] / lengths[:, :, None]]
    roots.append(np.sqrt(0.2 * local.stiffness)[:, :, None] * np.eye(lengths.shape[1]))
    turn, gains, _ = np.linalg.svd(np.concatenate(roots, axis=2), full_matrices=False)
    gradient = np.einsum("npd,np->nd", local.axes, slopes[:, 0] / lengths) - local.z
    local = replace(local, gradient=gradient, axes=turn.transpose(0, 2, 1) @ local.axes, stiffness=gains**2)
    return replace(local, blur=np.maximum(_SHARE_OF_STEP * local.decrement(gradient), 1.0))


def see_past_kinks(target: Target, local: Local) -> Local:
    """With new models at the points where derivatives mislead."""
    with np.errstate(all="ignore"):
        if (misled := _is_misled(target, local)).any():
            rough = local[misled]
            # Axes found with no curvature are arbitrary, and may miss what moves the predictions.
            spanning = np.linalg.svd(rough.jacobian, full_matrices=False)[0].transpose(0, 2, 1)
            rough = replace(rough, axes=spanning, stiffness=0 * rough.stiffness)
            for _ in range(_PASSES):
                rough = _measured_again(target, rough)
            local[misled] = rough
    return local
