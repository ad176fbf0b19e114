"""A term of a sample: how its islands run, and what output a group of them gives."""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.outputs import Layout, Sums
from ubdask.estimators.smc.islands import Islands, Recipe, run_islands
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# Small enough for the processor's cache, and large enough to hide NumPy's overhead.
_NUMBERS_AT_ONCE = 2**17


@dataclass(frozen=True)
class Term:
    """The output at one level, or the fine output minus the coarse one from the same particles.

    `fallback` is the output of islands with no weight. Any constant is unbiased; a typical one adds least noise.

    With `damping`, it also stands for so many particles, which dilute a group's own to a share λ. The group's output
    is then fallback + (diluted − fallback) / λ. That has the same limit, but is nearly linear in a small group, where
    a heavy weight would otherwise count only in the rare deep samples, and so with a far larger variance.
    """

    layout: Layout
    recipe: Recipe
    levels: tuple[int, ...]
    fallback: Floats
    damping: float = 0.0

    @property
    def islands_at_once(self) -> int:
        width = self.layout.unknowns + self.layout.parameters**2 + 4
        return max(1, _NUMBERS_AT_ONCE // (width * max(self.recipe.particles, self.recipe.final_particles)))

    def streams(self, seed: Streams, position: int) -> Streams:
        """Of the term at this position in a sample."""
        return seed.fork("term", position)

    def cost(self, target: Target) -> float:
        """Of one island, if no solve fails."""
        return self.recipe.cost(target, self.levels)

    def run(self, target: Target, streams: Streams) -> Islands:
        """One island for each stream. Its rows of outputs are for the `levels`."""
        return run_islands(target, self.recipe, self.levels, streams)

    def at_levels(self, pooled: Floats, islands: int) -> Floats:
        """For groups of so many islands whose rows are `pooled`, the output at each of the levels."""
        if not self.damping:
            return np.where(pooled[..., self.layout.log_evidence, None] == -np.inf, self.fallback, pooled)
        sums, share = Sums(self.layout, self.fallback), 1 / (1 + self.damping / (islands * self.recipe.particles))
        guess, own = sums.of(self.fallback[None]), sums.of(pooled.reshape(-1, self.layout.width))
        return sums.damped(guess, own - guess, share).reshape(pooled.shape)

    def output(self, pooled: Floats, islands: int = 1) -> Floats:
        values = self.at_levels(pooled, islands)
        return values[..., 0, :] if len(self.levels) == 1 else values[..., 1, :] - values[..., 0, :]

    def log_evidence(self, pooled: Floats) -> Floats:
        """In which a heavy weight shows, as a group that is far above the others."""
        return pooled[:, -1, self.layout.log_evidence]
