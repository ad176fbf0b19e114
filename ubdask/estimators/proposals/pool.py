"""The state of adaptive multiple importance sampling: its proposal, and the draws of its latest rounds."""

from dataclasses import dataclass, replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.outputs import normalise
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.shapes import Shapes

# Of the earlier rounds' draws and proposals: enough to fit a few dozen components, and few enough to store.
_MOST_DRAWS, _MOST_PROPOSALS = 6000, 5
# So many of the largest weights are made equal, or one draw would pull a whole component onto itself.
_TRUNCATED = 8
# Of the proposal: each patch's share while they are few, and that of them all.
_PATCH_SHARE, _PATCHES_SHARE = 0.02, 0.4


@dataclass(frozen=True)
class Pool:
    """The proposal is `fitted` to the draws `z`, and has `patches` besides, which are never refitted.

    The draws count as those of one mixture of `proposals`: `log_cover` is the log of Σ count · proposal / prior at
    each. Of the recent climbs that `arrived` at the posterior, so many were `missed` by the proposal.
    """

    fitted: Mixture
    patches: Shapes
    temperature: float
    z: Floats
    log_likelihood: Floats
    log_cover: Floats
    proposals: tuple[Mixture, ...] = ()
    log_counts: tuple[float, ...] = ()
    arrived: float = 0.0
    missed: float = 0.0

    @classmethod
    def empty(cls, fitted: Mixture, temperature: float) -> "Pool":
        return cls(fitted, fitted.shapes[:0], temperature, np.zeros((fitted.size, 0)), np.zeros(0), np.zeros(0))

    def handed_on(self, temperature: float) -> "Pool":
        """The proposal alone, for a pilot at another θ or level to go on from."""
        return replace(Pool.empty(self.fitted, temperature), patches=self.patches)

    @property
    def proposal(self) -> Mixture:
        patches = np.full(len(self.patches), min(_PATCH_SHARE, _PATCHES_SHARE / max(len(self.patches), 1)))
        shares = np.insert(self.fitted.shares * (1 - patches.sum()), -1, patches)
        return replace(self.fitted, shares=shares, shapes=Shapes.join([self.fitted.shapes, self.patches]))

    def plus(self, proposal: Mixture, log_count: float, z: Floats, log_likelihood: Floats) -> "Pool":
        proposals = (*self.proposals[-_MOST_PROPOSALS:], proposal)
        log_counts = (*self.log_counts[-_MOST_PROPOSALS:], log_count)
        kept = np.argsort(self.log_cover - self.temperature * self.log_likelihood)[:_MOST_DRAWS]
        old = np.logaddexp(self.log_cover[kept], log_count - proposal.log_prior_ratio(self.z[:, kept]))
        new = np.logaddexp.reduce([n - each.log_prior_ratio(z) for each, n in zip(proposals, log_counts, strict=True)])
        pool = replace(self, proposals=proposals, log_counts=log_counts, log_cover=np.append(old, new))
        z, log_likelihood = np.hstack([self.z[:, kept], z]), np.append(self.log_likelihood[kept], log_likelihood)
        return replace(pool, z=z, log_likelihood=log_likelihood)

    def truncated_log_weights(self, temperature: float) -> Floats:
        logs = temperature * self.log_likelihood - self.log_cover
        return np.minimum(logs, np.sort(logs[logs > -np.inf])[-_TRUNCATED:][0])

    def weights(self, temperature: float | None = None) -> tuple[Floats, float]:
        """For the posterior whose likelihood has this power, by default the pool's; and the log of its evidence."""
        weights, log_mean = normalise(self.truncated_log_weights(temperature or self.temperature))
        return weights, float(log_mean + np.log(len(weights)))

    def log_weights(self, proposal: Mixture, z: Floats, log_likelihood: Floats) -> Floats:
        """The tempered posterior's log density over a proposal's."""
        return self.temperature * log_likelihood + proposal.log_prior_ratio(z) - self.weights()[1]
