"""A run's draws, centred and scaled for explaining."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.draws.baseline import Baseline, on_scale
from ubdask.estimators.draws.weighted import WeightedDraws
from ubdask.estimators.explaining.algebra import power, principal_axes
from ubdask.estimators.explaining.jackknife import Replicates

_MOST_COMPONENTS = 256
# In the noise's variance: what the components may leave out, and what is too little to bend a posterior.
_MOST_LEFT_OUT, _NEGLIGIBLE_BEND = 0.05, 1e-3
# A likelihood that is flat or convex has this curvature, in its output's posterior variance, so as to keep its pull.
_LEAST_LEVERAGE = 1e-8
# The share of its variance that a regression may leave of a column that is called linear.
_LINEAR = 1e-3


class Accuracy(NamedTuple):
    """What the run itself says of its draws. It `is_plain` if θ is fixed and no solve failed.

    For an approximate run, `correlations` is the error in each quantity's, and `variances` the relative error of each
    unknown's variance. `unlearnt` is a further error in a correlation with the unknowns, for want of solves.
    """

    effective: float
    is_plain: bool = True
    correlations: Floats | float = 0.0
    variances: Floats | float = 0.0
    unlearnt: float = 0.0


@dataclass(frozen=True)
class Sample:
    """Each array of draws has a row for each, and all but the `normals` are centred.

    `unknowns` are on their own scales, and `quantities` in their posterior `sds`. The observed outputs are `data`, in
    sds of the noise, and the log-likelihood's slopes in them are `pulls`. The others are `gaps`, in their own units.
    A sample `is_matched` if its covariances have been made exact.
    """

    replicates: Replicates
    accuracy: Accuracy
    normals: Floats
    unknowns: Floats
    quantities: Floats
    sds: Floats
    is_observed: Flags
    data: Floats
    pulls: Floats
    gaps: Floats
    is_matched: bool = False

    @classmethod
    def of(cls, draws: WeightedDraws, baseline: Baseline, accuracy: Accuracy) -> "Sample":
        weights, width = draws.weight, draws.outputs.shape[1]

        def centred(values: Floats) -> Floats:
            return (values - weights @ values) * (np.ptp(values, axis=0) > 0)

        is_observed = np.broadcast_to(baseline.is_observed > 0, width)
        precision, pull = (np.broadcast_to(each, width)[is_observed] for each in (baseline.precision, baseline.pull))
        data, quantities = centred(draws.outputs[:, is_observed]), centred(draws.quantities)
        variances, sds = weights @ data**2, np.sqrt(weights @ quantities**2)
        roots = np.sqrt(np.maximum(precision, _LEAST_LEVERAGE / np.where(variances > 0, variances, 1.0)))
        unknowns = centred(on_scale(draws.u, np.broadcast_to(baseline.is_log > 0, draws.u.shape[1])))
        arrays = unknowns, quantities / sds, sds, is_observed, data * roots, pull / roots
        return cls(Replicates(weights), accuracy, draws.normals, *arrays, centred(draws.outputs[:, ~is_observed]))

    @property
    def weights(self) -> Floats:
        return self.replicates.weights[0]

    @cached_property
    def has_noise(self) -> bool:
        """Whether each observation has a likelihood of its own."""
        return bool(np.isfinite(self.pulls).all())

    @cached_property
    def leverages(self) -> Floats:
        return self.weights @ self.data**2

    @cached_property
    def axes(self) -> Floats | None:
        """Columns that span the data's posterior. None if it takes too many."""
        if not self.has_noise:
            return None
        axes = principal_axes(rows := self.data * np.sqrt(self.weights)[:, None], _MOST_COMPONENTS)
        return axes if self.leverages.sum() - ((rows @ axes) ** 2).sum() < _MOST_LEFT_OUT else None

    def matched(self) -> tuple["Sample", "Sample"]:
        """For the unknowns, and for the quantities and gaps: draws with the exact covariance, or else these.

        Where the data are linear in the prior's normals and the noise is Gaussian, the posterior's covariance follows
        from their slopes, which the draws give exactly. Moment matching then removes all sampling error.
        """
        if not self.normals.size or self.axes is None or not self.accuracy.is_plain:
            return self, self
        z = self.normals - self.weights @ self.normals
        whitener = power((z.T * self.weights) @ z, -0.5)
        white = z @ whitener
        weighted = white.T * self.weights
        on_white = weighted @ self.data
        left = self.data - white @ on_white
        if (self.weights @ left**2).sum() + self.weights @ (left @ self.pulls) ** 2 > _NEGLIGIBLE_BEND:
            return self, self
        slopes = whitener @ (on_white @ self.axes)
        exact = white @ (power(np.eye(len(slopes)) + slopes @ slopes.T, -0.5) @ whitener)

        def moved(*names: str) -> Sample:
            changes = {}
            for name in names:
                own = weighted @ (values := getattr(self, name))
                if not ((own**2).sum(axis=0) >= (1 - _LINEAR) * (self.weights @ values**2)).all():
                    return self
                changes[name] = exact @ own
            return replace(self, is_matched=True, **changes)

        return moved("unknowns"), moved("quantities", "gaps")


def members_of(numbers: Floats, names: tuple[str, ...], among: Flags) -> dict[str, Integers]:
    """Each group's places `among` the flagged entries, if it has any."""
    own = np.broadcast_to(numbers, len(among))[among].astype(np.int64)
    order = np.argsort(own, kind="stable")
    present, firsts = np.unique(own[order], return_index=True)
    return {names[number]: members for number, members in zip(present, np.split(order, firsts[1:]), strict=False)}


def of_correlation(share: Floats, error: Floats | float) -> Floats:
    """The error of a share of variance, from that of Fisher's transform of its root."""
    share = np.clip(share, 0.0, 1.0)
    return (2 * np.sqrt(share) + error) * (1 - share) * error
