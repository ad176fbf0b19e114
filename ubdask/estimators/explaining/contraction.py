"""How far the data have narrowed each unknown, in how many directions, and which changes they cannot see."""

import numpy as np
from scipy import linalg
from scipy.special import chdtri

from ubdask.arrays import Json, plain
from ubdask.estimators.draws.baseline import Baseline
from ubdask.estimators.explaining.algebra import power
from ubdask.estimators.explaining.cavity import Cavities
from ubdask.estimators.explaining.jackknife import Estimate, jackknife
from ubdask.estimators.explaining.sample import Sample

# A direction is informed if the data say more of it than the prior does (Cui et al., Inverse Problems 30, 2014).
_INFORMED = 0.5
# With fewer draws for each direction, sampling alone spreads a covariance's eigenvalues across that line.
_DRAWS_A_DIRECTION = 16
# Beside a combination's largest weight: what is listed, and what a second unknown needs for it to be a combination.
_LEAST_WEIGHT, _LEAST_PARTNER, _MOST_COMBINATIONS = 0.05, 0.2, 8
# How often any one of the unknowns may look narrowed by chance.
_BY_CHANCE = 0.05


def by_chance(sample: Sample) -> float:
    """A contraction that hardly any unknown would show if the data said nothing."""
    count = sample.accuracy.effective
    return float(1 - chdtri(count, 1 - _BY_CHANCE / sample.unknowns.shape[1]) / count)


def contraction(sample: Sample, baseline: Baseline) -> Estimate:
    left = jackknife(sample.replicates.variances(sample.unknowns) / baseline.prior_variance, not sample.is_matched)
    # A variance's error shrinks with it, which would make one that is small by chance look sure.
    is_sure = sample.is_matched | (1 - left.value > by_chance(sample))
    scale = np.where(is_sure, left.value, np.maximum(left.value, 1.0))
    relative = np.maximum(sample.accuracy.variances, np.sqrt(2 / sample.accuracy.effective))
    error = np.maximum(left.error, scale * relative)
    return Estimate(1 - left.value, error).allowing(left.value * baseline.prior_error)


def count_directions(sample: Sample, cavities: Cavities | None) -> Json:
    """The sum of the contractions along all directions is the degrees of freedom for signal (Rodgers, 2000).

    It is also the sum of the leverages, which needs no matrix.
    """
    size, effective = sample.unknowns.shape[1], sample.accuracy.effective
    total, shares = jackknife(sample.replicates.variances(sample.data).sum(axis=1)), None
    if cavities and sample.normals.size:
        total = cavities.degrees_of_freedom
    if cavities and (sample.is_matched or total.value * _DRAWS_A_DIRECTION < effective):
        shares = cavities.contractions
    elif not sample.has_noise and 0 < sample.normals.shape[1] * _DRAWS_A_DIRECTION < effective:
        covariances = [covariance for _, covariance in sample.replicates.moments(sample.normals)]
        shares = 1 - np.linalg.eigvalsh(covariances[0])
        total = jackknife(size - np.trace(covariance) for covariance in covariances)
    return {
        "informed_directions": None if shares is None else min(int((shares > _INFORMED).sum()), size),
        "degrees_of_freedom": plain(np.clip(total.value, 0, size)),
        "degrees_of_freedom_se": plain(total.allowing(total.value * sample.accuracy.unlearnt / 4).error),
    }


def confounded(sample: Sample, baseline: Baseline, found: Estimate, names: list[str]) -> list[Json]:
    """Joint changes of the most narrowed unknowns that the data hardly see, each with as few unknowns as may be.

    Any basis of the uninformed subspace would do, so this takes its echelon form, with pivots by QR.
    """
    chosen, own = baseline.combined.astype(np.int64), np.arange(len(baseline.combined))
    if len(chosen) < len(names):
        own = own[found.value[chosen] > by_chance(sample)]
    most = len(own) if sample.is_matched else int(sample.accuracy.effective // _DRAWS_A_DIRECTION)
    own = np.sort(own[np.argsort(-found.value[chosen[own]], kind="stable")[:most]])
    if len(own) < 2:
        return []
    chosen, prior = chosen[own], baseline.prior_correlation[np.ix_(own, own)]
    sds = np.sqrt(np.broadcast_to(baseline.prior_variance, len(names))[chosen])
    covariances = [covariance for _, covariance in sample.replicates.moments(sample.unknowns[:, chosen] / sds)]
    whitener = power(prior, -0.5)
    left, axes = np.linalg.eigh(whitener @ covariances[0] @ whitener)
    unseen = power(prior, 0.5) @ axes[:, left > 1 - _INFORMED]
    if not 0 < unseen.shape[1] < len(own):
        return []
    pivots = linalg.qr(unseen.T, mode="r", pivoting=True)[1][: unseen.shape[1]]
    changes = unseen @ np.linalg.inv(unseen[pivots])
    changes /= np.abs(changes).max(axis=0)
    before = ((whitener @ changes) ** 2).sum(axis=0)
    seen = jackknife(
        (1 - before / ((power(covariance, -0.5) @ changes) ** 2).sum(axis=0) for covariance in covariances),
        not sample.is_matched,
    )
    shared = np.flatnonzero((np.abs(changes) > _LEAST_PARTNER).sum(axis=0) > 1)
    return [
        {
            "change": {
                names[chosen[at]]: float(changes[at, column] * sds[at])
                for at in np.argsort(-np.abs(changes[:, column]), kind="stable")
                if abs(changes[at, column]) > _LEAST_WEIGHT
            },
            "share": plain(max(seen.value[column], 0.0)),
            "share_se": plain(seen.error[column]),
        }
        for column in shared[np.argsort(seen.value[shared])][:_MOST_COMBINATIONS]
    ]
