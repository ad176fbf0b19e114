"""The vector of outputs that weighted particles estimate, and how two such vectors pool.

Every output is a smooth function of sums that SMC estimates without bias (Z, Z·score, Z·u, …). The vector
holds as much as those sums do, and pooling two vectors gives exactly the function of the pooled sums, with
no overflow and no cancellation.

With the score s = ∇ log p(y, u | θ), Fisher's and Louis's identities give ∇ log Z = E[s] and ∇² log Z = E[∇s] + Cov[s].
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Evaluation, Target


@dataclass(frozen=True)
class Layout:
    """Where each output sits on the last axis of an array of values."""

    parameters: int
    unknowns: int
    quantity_count: int

    @classmethod
    def of(cls, problem: CheckedProblem) -> "Layout":
        return cls(len(problem.names), problem.unknowns, len(problem.quantities))

    @property
    def gradient(self) -> slice:
        return slice(0, self.parameters)

    @property
    def aim(self) -> slice:
        """What a tolerance is about: the gradient, or with no θ the log evidence."""
        return slice(0, max(self.parameters, 1))

    @property
    def hessian(self) -> slice:
        return slice(self.parameters, self.log_evidence)

    @property
    def log_evidence(self) -> int:
        return self.parameters * (self.parameters + 1)

    @property
    def mean(self) -> slice:
        return slice(self.log_evidence + 1, self.log_evidence + 1 + self.unknowns)

    @property
    def variance(self) -> slice:
        return slice(self.mean.stop, self.mean.stop + self.unknowns)

    @property
    def quantities(self) -> slice:
        return slice(self.variance.stop, self.width)

    @property
    def width(self) -> int:
        return self.variance.stop + self.quantity_count


def normalise(log_weights: Floats) -> tuple[Floats, Floats]:
    """Weights that sum to 1 on the last axis, and the log of their mean. All-zero rows become uniform."""
    top = log_weights.max(axis=-1, keepdims=True)
    dead = top == -np.inf
    weights = np.exp(log_weights - np.where(dead, 0.0, top))
    if dead.any():
        weights += dead
    total = weights.sum(axis=-1, keepdims=True)
    weights /= total
    return weights, (top + np.log(total / weights.shape[-1]))[..., 0]


def effective_share(weights: Floats) -> Floats:
    """The effective sample size of normalised weights, as a share of their number."""
    return 1 / (np.einsum("...n,...n->...", weights, weights) * weights.shape[-1])


def summarise(evaluation: Evaluation, weights: Floats, log_evidence: Floats) -> Floats:
    """The outputs of each island, from weights of shape (islands, particles). The Hessian is Louis'."""
    score, u, curvature, quantities = (
        array.reshape(*array.shape[:-1], *weights.shape)
        for array in (evaluation.score, evaluation.u, evaluation.curvature, evaluation.quantities)
    )

    def average(values: Floats) -> Floats:
        return np.einsum("...in,in->...i", values, weights)

    gradient, mean = average(score), average(u)
    score, u = score - gradient[..., None], u - mean[..., None]
    hessian = average(curvature) + np.einsum("ain,bin->abi", score * weights, score)
    rows = [
        gradient,
        hessian.reshape(len(gradient) ** 2, len(weights)),
        log_evidence,
        mean,
        average(u * u),
        average(quantities),
    ]
    return np.vstack(rows).T


def pool(layout: Layout, first: Floats, second: Floats) -> Floats:
    """The outputs of two equally large groups of islands taken together."""
    shares, log_evidence = normalise(np.stack([v[..., layout.log_evidence] for v in (first, second)], axis=-1))
    with np.errstate(invalid="ignore"):  # a log evidence of −∞, which is overwritten below
        gap = second - first
        pooled = shares[..., :1] * first + shares[..., 1:] * second
    between = shares[..., :1] * shares[..., 1:]
    scores = gap[..., layout.gradient]
    outer = scores[..., :, None] * scores[..., None, :]
    pooled[..., layout.hessian] += between * outer.reshape(*between.shape[:-1], layout.parameters**2)
    pooled[..., layout.variance] += between * gap[..., layout.mean] ** 2
    pooled[..., layout.log_evidence] = log_evidence
    return pooled


def pool_all(layout: Layout, values: Floats) -> Floats:
    """Pool along the first axis, whose length is a power of two."""
    while len(values) > 1:
        values = pool(layout, values[0::2], values[1::2])
    return values[0]


class Sums(NamedTuple):
    """Between outputs and the sums behind them, which are centred on `typical`, with Z for the log evidence."""

    layout: Layout
    typical: Floats

    def _squares(self, centred: Floats) -> Floats:
        layout, squares = self.layout, np.zeros_like(centred)
        scores = centred[:, layout.gradient]
        squares[:, layout.hessian] = (scores[:, :, None] * scores[:, None]).reshape(len(centred), -1)
        squares[:, layout.variance] = centred[:, layout.mean] ** 2
        return squares

    def of(self, outputs: Floats) -> Floats:
        centred, evidence = outputs - self.typical, self.layout.log_evidence
        weights = np.exp(np.minimum(centred[:, evidence], 300))
        centred[:, evidence] = 1.0
        return weights[:, None] * np.where(weights[:, None] > 0, centred + self._squares(centred), 0.0)

    def outputs(self, sums: Floats) -> Floats:
        """Typical ones where there is no weight."""
        weights = sums[:, self.layout.log_evidence]
        weights = np.where(weights > 0, weights, 1.0)
        centred = sums / weights[:, None]
        centred[:, self.layout.log_evidence] = np.log(weights)
        return self.typical + centred - self._squares(centred)

    def damped(self, guess: Floats, change: Floats, share: Floats | float) -> Floats:
        """The outputs of guess + change as `share` tends to 1, and the delta method's line as it tends to 0."""
        outputs = self.outputs(guess)
        return outputs + (self.outputs(guess + share * change) - outputs) / share


def hyperprior_outputs(target: Target) -> Floats:
    """What the hyperprior adds to every sample."""
    layout = Layout.of(target.problem)
    gradient, hessian = target.hyperprior()
    added = np.zeros(layout.width)
    added[layout.gradient], added[layout.hessian] = gradient, hessian.ravel()
    return added
