"""Running sums over samples, in memory that does not grow with their number."""

from dataclasses import dataclass, field

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.interface import Samples

# Hill's estimator has a relative error of one over the root of its weights: an eighth at best, and under a half at
# worst.
_TAIL, _SHORTEST_TAIL = 64, 5


@dataclass(frozen=True)
class Tally:
    """`squares` is each output's sum of squared deviations, and `extremes` the gradient's range.

    Row l of `by_level` has the count, cost and sum of `level_square` of the samples with L = l; `by_depth` is
    the same for P. `island_evidences` has the sum and the largest of the samples' `island_evidence`, and how many
    have one. `tail` has the largest of them, in rising order.
    """

    count: int
    mean: Floats
    squares: Floats
    extremes: Floats
    cost: float
    solves: float
    failures: float
    effective_shares: float
    by_level: Floats
    by_depth: Floats
    island_evidences: Floats = field(default_factory=lambda: np.array([0.0, -1e300, 0.0]))
    missing: float = 0.0
    tail: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, samples: Samples, parameters: int) -> "Tally":
        mean = samples.values.mean(axis=0)
        deviations = samples.values - mean
        gradients = samples.values[:, :parameters]
        evidences = samples.island_evidence[samples.island_evidence > -np.inf]
        return cls(
            count=samples.size,
            mean=mean,
            squares=np.einsum("nw,nw->w", deviations, deviations),
            extremes=np.array([gradients.min(axis=0), gradients.max(axis=0)]),
            cost=float(samples.cost.sum()),
            solves=float(samples.solves.sum()),
            failures=float(samples.failures.sum()),
            effective_shares=float(samples.effective_share.sum()),
            by_level=_group(samples.level, samples.cost, samples.level_square),
            by_depth=_group(samples.depth, samples.cost, samples.depth_square),
            island_evidences=np.array([evidences.sum(), evidences.max(initial=-1e300), len(evidences)]),
            missing=0.0 if samples.missing is None else float(samples.missing.sum()),
            tail=np.sort(evidences)[-_TAIL:],
        )

    def after(self, earlier: "Tally | None") -> "Tally":
        """Both together, by Chan's update."""
        if earlier is None:
            return self
        count = earlier.count + self.count
        gap, weight = self.mean - earlier.mean, earlier.count * self.count / count
        both = np.vstack([earlier.extremes, self.extremes])
        evidences = np.array([earlier.island_evidences, self.island_evidences])
        return Tally(
            count=count,
            mean=earlier.mean + gap * (self.count / count),
            squares=earlier.squares + self.squares + weight * gap**2,
            extremes=np.array([both.min(axis=0), both.max(axis=0)]),
            cost=earlier.cost + self.cost,
            solves=earlier.solves + self.solves,
            failures=earlier.failures + self.failures,
            effective_shares=earlier.effective_shares + self.effective_shares,
            by_level=_add_rows(earlier.by_level, self.by_level),
            by_depth=_add_rows(earlier.by_depth, self.by_depth),
            island_evidences=np.where([False, True, False], evidences.max(axis=0), evidences.sum(axis=0)),
            missing=earlier.missing + self.missing,
            tail=np.sort(np.append(earlier.tail, self.tail))[-_TAIL:],
        )

    @property
    def missing_share(self) -> float:
        """Of the posterior, that failed solves would have had."""
        return abs(self.missing) / self.count

    @property
    def standard_error(self) -> Floats:
        if self.count < 2:
            return np.full_like(self.mean, np.nan)
        return np.sqrt(self.squares / (self.count * (self.count - 1)))

    @property
    def largest_share(self) -> float:
        """The largest share of a gradient component's variance that one sample accounts for."""
        size = self.extremes.shape[1]
        farthest = np.abs(self.extremes - self.mean[:size]).max(axis=0)
        varies = farthest > 1e-12 * np.abs(self.mean[:size])
        return float((farthest[varies] ** 2 / self.squares[:size][varies]).max(initial=0.0))

    @property
    def pareto_k(self) -> float | None:
        """The shape of the tail of the samples' importance weights, by Hill's estimator on the largest fifth.

        It estimates the same shape as the generalised Pareto fit of Pareto smoothing, which ArviZ reports. That fit has
        no scale, so it finds heavy tails in a good emulator's weights, which hardly differ. This is near 0 for those.
        """
        size = min(self.count // 5, len(self.tail) - 1)
        return float(self.tail[-size:].mean() - self.tail[-size - 1]) if size >= _SHORTEST_TAIL else None

    @property
    def log_heaviest(self) -> float:
        """The log of how much more evidence the weightiest sample's islands found than a usual one's."""
        total, largest, count = self.island_evidences
        return float(largest - total / count) if count else 0.0


def _group(keys: Integers, cost: Floats, square: Floats) -> Floats:
    return np.column_stack([np.bincount(keys), np.bincount(keys, cost), np.bincount(keys, square)]).astype(float)


def _add_rows(first: Floats, second: Floats) -> Floats:
    total = np.zeros((max(len(first), len(second)), first.shape[1]))
    total[: len(first)] += first
    total[: len(second)] += second
    return total
