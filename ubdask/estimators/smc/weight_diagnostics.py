"""What points that did not come from the proposal say about it: the check that does not rest on a run's own spread.

A run sees posterior mass only where its weights, w = posterior / proposal, are not far larger than its number of
particles. The pilot looks for such mass with wider draws, with the climbs' modes and by ridge continuation.
"""

from dataclasses import dataclass, replace

import numpy as np

from ubdask.arrays import Floats

# Times the mean weight. One such particle outweighs all the rest of the smallest island.
HEAVY_WEIGHT = 8.0
# The most that a weight counts for in a moment, which one draw would otherwise decide; and one that no run draws.
_CAP, _NEVER = 1e5, 1e12
# Heavy weights go with the plan to every task, so only those that add most to the moment are kept.
_MOST_KEPT = 64


@dataclass(frozen=True)
class WeightDiagnostics:
    """`moment` is the posterior mean of w, which is 1 for a perfect proposal, and `excess` its part from heavy weights.

    `masses[i]` of the posterior has the heavy weight `weights[i]`. `effective` is the points' effective number.
    """

    log_evidence: float
    moment: float
    excess: float
    effective: float
    weights: Floats
    masses: Floats

    @classmethod
    def of(cls, log_evidence: float, log_ratio: Floats, masses: Floats, effective: float) -> "WeightDiagnostics":
        weights = np.exp(np.minimum(log_ratio - log_evidence, 200))
        parts = masses * np.minimum(weights, _CAP)
        heavy = np.flatnonzero((weights > HEAVY_WEIGHT) & (masses > 0))
        kept = heavy[np.argsort(-parts[heavy])[:_MOST_KEPT]]
        return cls(log_evidence, float(parts.sum()), float(parts[heavy].sum()), effective, weights[kept], masses[kept])

    def lacking(self, mass: float) -> "WeightDiagnostics":
        """With this much more of the posterior where no run will draw it."""
        return replace(self, weights=np.append(self.weights, _NEVER), masses=np.append(self.masses, mass))
