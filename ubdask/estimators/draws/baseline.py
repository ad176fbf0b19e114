"""What the draws are measured against when a run is explained: the prior's spread, the noise, and the groups.

A store is read without its problem, so these are worked out when the draws are taken.
"""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Flags, Floats, Integers, Json
from ubdask.estimators.codec import decode, encode
from ubdask.estimators.draws.prior_spread import PriorSpread
from ubdask.estimators.joint.problem import JointProblem, at_typical_theta
from ubdask.problem.density.target import Target
from ubdask.problem.groups import Groups
from ubdask.problem.observations import Observations, shown

# Of unknowns, and of outputs. This bounds the document's size.
MOST_EXPLAINED = 2**17
_MOST_COMBINED, _DRAWS_FOR_QUANTILES = 32, 128
# In the log-likelihood: a parabola that is this near is taken to be exact.
_PARABOLIC = 1e-6


@dataclass(frozen=True)
class Baseline:
    """An array with one entry has that for every unknown or output. NaN is not known.

    `prior_variance` is of log10 where `is_log`, and `prior_error` is its relative error. `prior_correlation` is among
    the `combined` unknowns, which are those that the data have narrowed most.

    Over the posterior, an observation's log-likelihood is about a parabola in its output, of curvature −`precision`
    and with the slope `pull` at the posterior mean. The worst misses by `parabola_miss`. `noise_sd` is in the
    outputs' units. A group is a number into its names.
    """

    is_log: Floats
    prior_variance: Floats
    prior_error: Floats
    combined: Floats
    prior_correlation: Floats
    unknown_group: Floats
    unknown_group_names: tuple[str, ...]
    is_observed: Floats
    precision: Floats
    pull: Floats
    parabola_miss: float
    noise_sd: Floats
    output_group: Floats
    output_group_names: tuple[str, ...]
    output_names: tuple[str, ...]

    @property
    def is_gaussian(self) -> bool:
        return self.parabola_miss < _PARABOLIC

    @classmethod
    def read(cls, stored: Json) -> "Baseline":
        return decode(cls, stored)


def describe_baseline(target: Target, z: Floats, u: Floats, outputs: Floats, weights: Floats, drawn: Integers) -> Json:
    """`z` has a column for each draw, and `u` and `outputs` a row. `drawn` are rows, as often as their weights say."""
    seen, joint = at_typical_theta(target, z[:, drawn]), target.problem
    problem, size = seen.problem, seen.problem.unknowns
    if max(size, len(problem.data)) > MOST_EXPLAINED:
        return {"baseline": {}}
    is_mixture = isinstance(joint, JointProblem) and bool(problem.prior_reads)
    spread = PriorSpread(joint.prior_at(target.theta) if is_mixture else problem.prior_at(seen.theta))
    variance = spread.variance[:size]
    if isinstance(joint, JointProblem) and is_mixture and joint.prior.hyperprior.has_weight:
        variance = np.nan * variance  # θ's normals are then not its quantiles
    scaled = on_scale(u, spread.is_log[:size])
    left = weights @ (scaled - weights @ scaled) ** 2 / variance
    combined = np.sort(np.argsort(left, kind="stable")[: min(_MOST_COMBINED, np.isfinite(left).sum())])
    mean, is_observed = weights @ outputs, problem.noise.counted(len(problem.data))
    precision, pull, miss = _parabolas(seen, outputs[drawn[:_DRAWS_FOR_QUANTILES]], mean)
    found = Baseline(
        is_log=_short(spread.is_log[:size]),
        prior_variance=_short(variance),
        prior_error=_short(spread.error[:size]),
        combined=combined.astype(float),
        prior_correlation=spread.correlation(combined),
        unknown_group=_membership(problem.unknown_groups, size),
        unknown_group_names=tuple(problem.unknown_groups),
        is_observed=_short(is_observed),
        precision=_short(np.where(is_observed, precision, 0.0)),
        pull=_short(np.where(is_observed, pull, 0.0)),
        parabola_miss=miss,
        noise_sd=_short(_noise_sds(seen, mean)),
        output_group=_membership(problem.observation_groups, len(mean)),
        output_group_names=tuple(problem.observation_groups),
        output_names=_labels(problem.observations),
    )
    return {"baseline": encode(found)}


def on_scale(u: Floats, is_log: Flags) -> Floats:
    return np.log10(np.maximum(u, 1e-300), out=u.copy(), where=is_log) if is_log.any() else u


def _short(values: Floats | Flags) -> Floats:
    numbers = np.asarray(values, dtype=float)
    return numbers[:1] if np.allclose(numbers, numbers[0], rtol=1e-9, atol=0, equal_nan=True) else numbers


def _membership(groups: Groups, size: int) -> Floats:
    numbers = np.zeros(size)
    for number, members in enumerate(groups.values()):
        numbers[members] = number
    return _short(numbers)


def _labels(data: Observations) -> tuple[str, ...]:
    """None for outputs that have no labels, no gaps and one axis: their numbers say it all."""
    if "observation" in data.coordinates:
        return tuple(map(shown, data.column("observation")))
    if not data.coordinates and not data.has_gaps and len(data.shape) == 1:
        return ()
    position, labelled = (
        np.unravel_index(data.kept, data.shape),
        {a for axes, _ in data.coordinates.values() for a in axes},
    )
    columns = {name: data.column(name) for name in data.coordinates}
    columns |= {dim: position[axis] for axis, dim in enumerate(data.dims) if axis not in labelled}
    parts = []
    for name, column in columns.items():
        distinct, codes = np.unique(column, return_inverse=True)
        words = [str(each) if isinstance(each, str) else f"{name} = {shown(each)}" for each in distinct]
        parts.append([words[code] for code in codes.tolist()])
    return tuple(map(", ".join, zip(*parts, strict=True)))


def _parabolas(seen: Target, outputs: Floats, mean: Floats) -> tuple[Floats, Floats, float]:
    """Through each pointwise log-likelihood at the posterior mean and two outer quantiles."""
    low, high = np.quantile(outputs, [0.04, 0.96], axis=0)
    middle = np.where((low < mean) & (mean < high), mean, (low + high) / 2)
    points = np.array([low, middle, high, (middle + high) / 2])
    heights = seen.problem.noise.pointwise(points, seen.problem.data, seen.theta)
    if heights is None:
        return np.nan * mean, np.nan * mean, np.nan
    below, above = np.diff(heights[:3], axis=0) / np.diff(points[:3], axis=0)
    precision = 2 * (below - above) / (high - low)
    miss = heights[3] - (heights[1] + heights[2]) / 2 - precision * (high - middle) ** 2 / 8
    varies = high - low > 1e-12 * np.abs(mean)
    pull = above - precision * (mean - (middle + high) / 2)
    return np.where(varies, precision, 0.0), np.where(varies, pull, 0.0), float(abs(miss[varies]).max(initial=0.0))


def _noise_sds(seen: Target, mean: Floats) -> Floats:
    noise = seen.problem.noise
    ends = noise.scatter(np.array([mean, mean]), np.array([[-1.0], [1.0]]), seen.theta)
    if ends is None:
        return np.nan * mean
    sds = np.abs((ends[1] - ends[0]) / 2 / noise.gain(seen.theta))
    return np.where(sds > 0, sds, np.nan)
