"""A prior that is known by a sample from it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ubdask.arrays import Flags, Floats
from ubdask.errors import InputError
from ubdask.problem.priors.conversion import check_size
from ubdask.problem.priors.cut import CutNormal, Link, on_scale

FEWEST_MEMBERS = 3
# Beyond these a cut normal is as good as uniform or exponential, so nothing is gained.
_WIDEST, _FARTHEST_OUT = 4.0, 3.0
_MOST_STEPS, _CLOSE_ENOUGH, _NOTICEABLE = 60, 1e-3, 0.1
# Relative to the largest variance: about what members that were printed with six digits leave.
_NO_VARIANCE = 1e-11


class Fitted(NamedTuple):
    """The cut normals and the copula that stand for some members, and warnings on where they fall short."""

    centres: Floats
    sds: Floats
    factor: Floats
    cautions: list[str]


def fitted(members: Floats, is_log: Flags, bounds: Floats) -> Fitted:
    """`members` has a row for each unknown, in which they differ and lie within the `bounds`."""
    scaled, (size, count) = on_scale(members, is_log), members.shape
    means, spreads = scaled.mean(axis=1), scaled.std(axis=1, ddof=1)
    scaled -= means[:, None]
    scaled /= spreads[:, None] * np.sqrt(count - 1)
    factor = _principal_components(scaled)
    centres, sds, misses = _matched(*((on_scale(end, is_log) - means) / spreads for end in bounds))
    cautions = []
    if factor.shape[1] < size:
        cautions.append(
            f"the prior is an ensemble of {count:,} members, so its {size:,} unknowns vary in only "
            f"{factor.shape[1]:,} directions. The result is for that prior, and is narrower than for the one that they "
            "were drawn from unless they far outnumber the directions that the data inform"
        )
    if poor := np.count_nonzero(misses > _NOTICEABLE):
        cautions.append(
            f"the prior's ensemble crowds the bounds of {poor:,} of its unknowns as no cut normal does, so their "
            f"prior misses the members' mean or sd by up to {misses.max():.2g} sds"
        )
    return Fitted(means + spreads * centres, spreads * sds, factor, cautions)


def _principal_components(rows: Floats) -> Floats:
    """A factor of `rows @ rows.T`, largest direction first, from the smaller of the two Gram matrices."""
    is_tall = rows.shape[0] >= rows.shape[1]
    variances, vectors = np.linalg.eigh(rows.T @ rows if is_tall else rows @ rows.T)
    kept = np.flatnonzero(variances > _NO_VARIANCE * variances[-1])[::-1]
    factor = rows @ vectors[:, kept] if is_tall else vectors[:, kept] * np.sqrt(variances[kept])
    # Libraries differ in the signs, and a resumed run needs the same map from z.
    return factor * np.sign(np.cos(np.arange(len(factor))) @ factor)


def _matched(lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
    """The centres and sds of normals that have mean 0 and sd 1 once they are cut, and by how much they miss.

    Members have met the bounds already, so to cut a normal of their own sd would narrow it a second time.
    """
    centres, sds, misses = np.zeros(len(lower)), np.ones(len(lower)), np.zeros(len(lower))
    going = np.arange(len(lower))
    for _ in range(_MOST_STEPS):
        ends = np.clip((np.array([lower[going], upper[going]]) - centres[going]) / sds[going], -40, 40)
        heights = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi) / (ndtr(ends[1]) - ndtr(ends[0]))
        shift = heights[0] - heights[1]
        mean = centres[going] + sds[going] * shift
        sd = sds[going] * np.sqrt(1 + ends[0] * heights[0] - ends[1] * heights[1] - shift**2)
        misses[going] = np.maximum(np.abs(mean), np.abs(sd - 1))
        is_off = misses[going] > _CLOSE_ENOUGH
        going, mean, sd = going[is_off], mean[is_off], sd[is_off]
        if not len(going):
            break
        # Newton's step for the mean, in the normal's natural parameters. A wider normal keeps its slope at 0.
        slopes = centres[going] / sds[going] ** 2 - mean / sd**2
        sds[going] = np.minimum(sds[going] / sd, _WIDEST)
        reach = _FARTHEST_OUT * sds[going]
        centres[going] = np.clip(slopes * sds[going] ** 2, lower[going] - reach, upper[going] + reach)
    return centres, sds, misses


class Ensemble(CutNormal):
    """A prior given by draws from it, such as geostatistical realisations.

    Each unknown, or its logarithm, is a normal that is cut at the bounds and has the members' mean and sd. A Gaussian
    copula carries the members' correlations. N members span only N − 1 directions, and so does this prior.

    Parameters
    ----------
    members : array
        One row for each member, and one column for each unknown.
    log : bool or array, optional
        True for the unknowns whose logarithms are normal: one value, or one for each.
    lower, upper : float or array, optional
        The bounds, in the members' own units.

    Examples
    --------
    >>> conductivity = Ensemble(np.random.default_rng(0).lognormal(size=(200, 5000)), log=True)
    """

    def __init__(self, members: ArrayLike, *, log: Any = False, lower: Any = None, upper: Any = None):
        try:
            rows = np.asarray(members, dtype=float).T
        except (TypeError, ValueError):
            raise InputError("the members of an Ensemble must be a table of numbers, with a row for each") from None
        if rows.ndim != 2 or not len(rows) or rows.shape[1] < FEWEST_MEMBERS:
            raise InputError(
                f"an Ensemble takes a row for each of {FEWEST_MEMBERS} or more members and a column for each unknown, "
                f"not shape {rows.T.shape}"
            )
        check_size(len(rows))
        is_log = _for_each(log, "log", len(rows)) != 0
        lowest = _for_each(-np.inf if lower is None else lower, "lower", len(rows))
        highest = _for_each(np.inf if upper is None else upper, "upper", len(rows))
        bounds = np.array([np.where(is_log, np.maximum(lowest, 0.0), lowest), highest])
        least, most = rows.min(axis=1), rows.max(axis=1)
        for is_amiss, fault in (
            (~np.isfinite(least) | ~np.isfinite(most), "has a value that is not finite"),
            (is_log & (least <= 0), "has a value of 0 or less, which has no logarithm"),
            (~((bounds[0] <= least) & (most <= bounds[1])), "has a value outside its bounds"),
            (least == most, "is the same in every member: leave it out, and give its number as its prior"),
        ):
            if is_amiss.any():
                raise InputError(f"column {is_amiss.argmax()} of the Ensemble {fault}")
        centres, sds, factor, self._cautions = fitted(rows, is_log, bounds)
        super().__init__(centres, sds, is_log, bounds, [Link(np.arange(len(rows)), factor)])


def _for_each(given: Any, name: str, size: int) -> Floats:
    try:
        return np.broadcast_to(np.asarray(given, dtype=float), size)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one value, or one for each of the Ensemble's {size:,} unknowns") from None
