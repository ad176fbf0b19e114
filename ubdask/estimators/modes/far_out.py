"""Looks far out in the prior for a mode that would explain a gross misfit, with the solver itself.

Each unknown that does not enter linearly is moved outwards from the best fit, as far as the misfit could pay for, and
then pairs of them are. A probe is a lead if its change in the predictions points along the residuals, whatever its
size, as in matching pursuit (Mallat and Zhang, *IEEE Trans. Signal Processing* 41, 1993). Climbs start from the leads.

It is a pure function of the solves that it asks for, so a learner can replay it round by round. Points are rows.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.joint.problem import original_of
from ubdask.estimators.modes.gross_misfit import GrossMisfit
from ubdask.estimators.modes.local import Local
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import climb
from ubdask.problem.density.target import Target

# In prior sds. The usual search covers what lies within the first. Beyond the second the prior has 1e-33 of its mass,
# and solvers overflow or hang, so only climbs go further.
_NEAREST, FARTHEST_PROBE = 3.0, 12.0
# In prior sds: the spacing of the fewest probes, and of the most; and the points that show an unknown to be linear.
_WIDEST_SPACING, _NARROWEST_SPACING, _LINEAR_AT = 1.8, 0.25, np.array([-_NEAREST, _NEAREST])
# An unknown is linear if a straight line misses less than this share of the change in the predictions.
_LINEAR_MISS = 0.02
# A prior has ended on a side where it goes on beyond the nearest probe by less than this share of its way there.
_ENDED = 0.02
# With more unknowns, those that the data determine best are moved.
_MOST_AXES = 32
# Probes are put between neighbours whose changes have a smaller cosine, so many times over. A change under the last
# number, in units of the noise, has no direction.
_ALIKE, _HALVINGS, _LEAST_CHANGE = 0.5, 3, 0.5
# In the sum of squares: noise alone seldom lets a probe explain more.
_LEAST_EXPLAINED = 12.0
# In prior sds: leads are one within the first distance, and within the second if their changes have that cosine.
_SAME_LEAD, _SAME_SLOPE, _SAME_CHANGE = 1.0, 4.0, 0.8
# In posterior sds: a fit this far from its mode is climbed first.
_FAR_FROM_MODE = 5.0
# Steps of a climb. Before each stage, a lead must show that it may yet pay.
_STAGES = (1, 2, 3, 8)
# In so many it is forgiven for having lost what the base fits, since a flank shows little of what it will gain.
_LENIENT_STAGES = 2
# In the log density: a lower mode has under 1e-5 of the best one's.
_SLACK = 12.0
# Of the misfit. A mode that leaves no more than this is the one that the data come from.
_LEFT_BY_TRUE_MODE = 0.2

UNSEARCHED = (
    "the model misses the data by so much that a better mode may lie far out in the prior, and the budget did not "
    "allow the search for it. Run again with a larger budget, or widen the priors"
)


class FarModes(NamedTuple):
    """Where climbs ended that may matter, the best first, and how much `higher` each is than the fit at the start.

    The best one `is_decisive` if it removes most of the misfit.
    """

    ends: Local
    higher: Floats
    is_decisive: bool


def least_solves(size: int) -> int:
    """About the most that a search with the fewest probes takes, before it climbs."""
    return min(size, _MOST_AXES) * (3 + 2 * round((FARTHEST_PROBE - _NEAREST) / _WIDEST_SPACING + 1))


def _moved(base: Floats, axes: Integers, values: Floats) -> Floats:
    points = np.tile(base, (len(values), 1))
    points[np.arange(len(values)), axes] = values
    return points


def _prior_goes_on(target: Target) -> Flags:
    """For each unknown, downwards and upwards."""
    z = np.tile([0.0, -_NEAREST, _NEAREST, -FARTHEST_PROBE, FARTHEST_PROBE], (target.problem.unknowns, 1))
    u = target.unknowns(z)
    with np.errstate(all="ignore"):  # a positive unknown goes on towards 0, in its logarithm
        goes_on = [np.abs(v[:, 3:] - v[:, 1:3]) > _ENDED * np.abs(v[:, 1:3] - v[:, :1]) for v in (u, np.log(u))]
    return np.asarray(goes_on[0] | (goes_on[1] & (u[:, 1:2] > u[:, :1] * 0.01)))


def _tests_of_linearity(z: Floats, axes: Integers) -> Floats:
    return _moved(z, np.repeat(axes, len(_LINEAR_AT)), np.tile(_LINEAR_AT, len(axes)))


def opening_points(target: Target, z: Floats, step: float) -> Floats:
    """What a search from `z` looks at first, whatever the solver returns. So they can be solved side by side."""
    axes = np.flatnonzero(_prior_goes_on(target)[: original_of(target.problem).unknowns].any(axis=1))
    return np.vstack([z, z + step * np.eye(len(z)), _tests_of_linearity(z, axes)])


def _open_sides(log_posterior: LogPosterior, base: Local) -> list[tuple[int, float]]:
    """Each unknown and sign along which the prior goes on and the model is not linear."""
    target, z = log_posterior.target, base.z[0]
    stiffness = (base.stiffness[0] @ base.axes[0] ** 2)[: original_of(target.problem).unknowns]
    axes, is_open = np.sort(np.argsort(-stiffness, kind="stable")[:_MOST_AXES]), _prior_goes_on(target)
    if not len(axes := axes[is_open[axes].any(axis=1)]):
        return []
    each, points = np.repeat(axes, len(_LINEAR_AT)), _tests_of_linearity(z, axes)
    changes = log_posterior.look(points)[1] - base.predicted
    here, nudged, there = (
        target.unknowns(rows.T)[each, np.arange(len(each))]
        for rows in (_moved(z, each, z[each]), _moved(z, each, z[each] + log_posterior.step), points)
    )
    with np.errstate(all="ignore"):
        line = base.jacobian[0, each] * (log_posterior.step * (there - here) / (nudged - here))[:, None]
        fits = np.linalg.norm(changes - line, axis=1) < _LINEAR_MISS * np.linalg.norm(changes, axis=1)
    curved = axes[~fits.reshape(len(axes), -1).all(axis=1)]
    return [(int(axis), sign) for axis in curved for side, sign in enumerate((-1.0, 1.0)) if is_open[axis, side]]


def _in_pairs(base: Floats, axes: list[int], radius: float, count: int) -> Floats:
    """Evenly over a ring in the plane of each pair of axes."""
    pairs = np.array(list(combinations(axes, 2)), dtype=int).reshape(-1, 2)
    if not len(pairs) or count < 1:
        return np.zeros((0, len(base)))
    rows = np.arange(count)
    out, around = qmc.Halton(2, scramble=False).random(count // len(pairs) + 6)[5 + rows // len(pairs)].T
    lengths, angles = _NEAREST + (radius - _NEAREST) * out, 2 * np.pi * around
    first, second = pairs[rows % len(pairs)].T
    points = _moved(base, first, lengths * np.cos(angles))
    points[rows, second] = lengths * np.sin(angles)
    return points


def _probe(log_posterior: LogPosterior, base: Local, misfit: GrossMisfit, count: int) -> tuple[Floats, ...]:
    """About `count` points, or all that it takes: their `z`, log densities, predictions and changes' directions."""
    centre, sides = base.z[0], _open_sides(log_posterior, base)
    radius = float(np.clip(np.sqrt(2 * misfit.gain + centre @ centre), _NEAREST + _WIDEST_SPACING, FARTHEST_PROBE))
    if not sides:
        return base.z[:0], base.log_density[:0], base.predicted[:0], misfit.whitened(base.predicted[:0])
    axes = sorted({axis for axis, _ in sides})
    spacing = (radius - _NEAREST) * len(sides) / max(count / min(len(axes), 2), 1)
    steps = int(np.ceil((radius - _NEAREST) / np.clip(spacing, _NARROWEST_SPACING, _WIDEST_SPACING)))
    ladder = np.linspace(_NEAREST, radius, steps + 1)
    z = np.vstack([_moved(centre, np.full(len(ladder), axis), sign * ladder) for axis, sign in sides])
    # Neighbours on a ray are the rows of `cells`.
    cells = np.array([(at, at + 1) for at in range(len(z)) if (at + 1) % len(ladder)])
    z = np.vstack([z, _in_pairs(centre, axes, radius, count - len(z))])
    log_density, predicted = log_posterior.look(z)

    _, sizes, basis = np.linalg.svd(misfit.whitened(base.jacobian[0]), full_matrices=False)
    # What a small move from the base explains is no lead. With too few data for that, all changes count.
    basis = basis[sizes > 1] if (sizes > 1).sum() < basis.shape[1] else basis[:0]

    def directions() -> tuple[Floats, Floats]:
        changes = np.nan_to_num(misfit.whitened(predicted - base.predicted))
        lengths = np.linalg.norm(rest := changes - changes @ basis.T @ basis, axis=1)
        return rest / (lengths[:, None] + 1e-6 * np.linalg.norm(changes, axis=1, keepdims=True) + 1e-300), lengths

    for halving in range(_HALVINGS):
        units, lengths = directions()
        # Where the change dies out, no halving makes the neighbours alike, so the last is spared.
        is_seen = (lengths[cells] > _LEAST_CHANGE).sum(axis=1) > (halving == _HALVINGS - 1)
        is_seen &= (log_density[cells] > -np.inf).all(axis=1)
        cosines = np.abs((units[cells[:, 0]] * units[cells[:, 1]]).sum(axis=1))
        if not len(cells := cells[is_seen & (cosines < _ALIKE)]):
            break
        new = len(z) + np.arange(len(cells))
        z = np.vstack([z, z[cells].mean(axis=1)])
        log_density, predicted = map(
            np.concatenate, zip((log_density, predicted), log_posterior.look(z[new]), strict=True)
        )
        cells = np.vstack([np.column_stack([ends, new]) for ends in cells.T])
    return z, log_density, predicted, directions()[0]


def _leads(z: Floats, units: Floats, explained: Floats, most: int) -> list[int]:
    kept: list[int] = []
    for row in np.argsort((z * z).sum(axis=1) - explained, kind="stable"):
        least = np.where(np.abs(units[kept] @ units[row]) > _SAME_CHANGE, _SAME_SLOPE, _SAME_LEAD)
        is_new = (np.linalg.norm(z[kept] - z[row], axis=1) > least).all()
        if is_new and explained[row] > _LEAST_EXPLAINED and len(kept) < most:
            kept.append(int(row))
    return kept


def _foreseen(local: Local, misfit: GrossMisfit) -> tuple[Floats, Floats]:
    """The sum of squares and the point that a full Gauss-Newton step leads to, were the noise normal."""
    slopes, residuals = misfit.whitened(local.jacobian), misfit.residuals(local.predicted)
    prior_weight = 1 / misfit.ratio if misfit.is_free else 1.0
    axes, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    pull = np.einsum("ndp,nd->np", axes, np.einsum("ndm,nm->nd", slopes, residuals) - prior_weight * local.z)
    step = np.einsum("ndp,np->nd", axes, pull / (sizes**2 + prior_weight))
    return ((residuals - np.einsum("ndm,nd->nm", slopes, step)) ** 2).sum(axis=1), local.z + step


def search_far_out(
    log_posterior: LogPosterior, start: Local, misfit: GrossMisfit, probes: int, most_leads: int
) -> FarModes:
    """From the one point of `start`, which has this `misfit`."""
    base, squares = start[np.arange(1)], (misfit.residuals(start.predicted[0]) ** 2).sum()
    floor = squares / misfit.ratio

    def squares_at(local: Local) -> Floats:
        return np.asarray((misfit.residuals(local.predicted) ** 2).sum(axis=1))

    def is_explained(local: Local) -> bool:
        return bool(len(local.z) and squares_at(local)[0] - floor < _LEFT_BY_TRUE_MODE * (squares - floor))

    ends = base[:0]
    if base.decrement(base.gradient)[0] > _FAR_FROM_MODE:
        ends = base = climb(log_posterior, base, steps=sum(_STAGES))
    z, log_density, predicted, units = _probe(log_posterior, base, misfit, probes)
    explained = (units @ misfit.residuals(base.predicted[0])) ** 2  # nothing, where a solve failed
    if rows := _leads(z, units, explained, min(most_leads, log_posterior.points_at_once)):
        leads = log_posterior.linearise(z[rows], log_density[rows], predicted[rows])
        # A lead on the flank of its mode has more to gain than its slopes show.
        to_beat, hope = squares_at(base)[0], explained[rows] / 2
        for stage, steps in enumerate(_STAGES):
            foreseen, there = _foreseen(leads, misfit)
            if stage < _LENIENT_STAGES:
                foreseen -= np.maximum(squares_at(leads) - to_beat, 0) * (foreseen > to_beat)
            foreseen = np.maximum(foreseen - hope, floor / 2)
            may_pay = misfit.depth(foreseen, there) < misfit.depth(to_beat, base.z[0]) + _SLACK
            is_apart = np.linalg.norm(there - base.z, axis=1) > np.linalg.norm(leads.z - base.z, axis=1) / 2
            if not len((leads := leads[may_pay & is_apart & (foreseen < to_beat - _LEAST_EXPLAINED)]).z):
                break
            leads, hope = climb(log_posterior, leads, steps=steps), np.zeros(len(leads.z))
        ends = Local(*(np.concatenate(pair) for pair in zip(vars(ends).values(), vars(leads).values(), strict=True)))
    higher = ends.log_density - start.log_density[0]
    if misfit.is_free:
        higher = misfit.depth(squares, start.z[0]) - misfit.depth(squares_at(ends), ends.z)
    order = np.argsort(-higher, kind="stable")
    order = order[higher[order] > higher.max(initial=0.0) - _SLACK]
    return FarModes(ends[order], higher[order], is_explained(ends[order]))
