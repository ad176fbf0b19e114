"""A mean squared error against cost, and what can be read from one."""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Floats, Integers


@dataclass(frozen=True)
class Curve:
    """Each point is a mean over realisations.

    `cost` counts the cells of every solve. `bare_cost` leaves out the pilot and the drawing of the start, as the
    paper's figures do. `diverged` realisations were stopped, and their last error stays in the means.
    """

    label: str
    method: str
    cost: Floats
    bare_cost: Floats
    mse: Floats
    mean_error: Floats
    diverged: int = 0

    @classmethod
    def of(cls, label: str, method: str, error: Floats, cost: Floats, bare_cost: Floats, diverged: int = 0) -> "Curve":
        """From arrays of shape (points, realisations)."""
        means = (array.mean(axis=1) for array in (cost, bare_cost, error**2, error))
        return cls(label, method, *means, diverged=diverged)  # type: ignore[misc]

    def costs(self, bare: bool) -> Floats:
        return self.bare_cost if bare else self.cost

    def slope(self, lowest: float = 0.0, highest: float = np.inf) -> float:
        """Of log MSE against log bare cost, between these multiples of the first point's cost."""
        within = (self.bare_cost >= lowest * self.bare_cost[0]) & (self.bare_cost <= highest * self.bare_cost[0])
        return log_slope(self.bare_cost[within], self.mse[within])

    def late_slope(self, span: float = 16) -> float:
        """Over the last factor of `span` in cost."""
        return self.slope(self.bare_cost[-1] / self.bare_cost[0] / span)

    def mse_at(self, cost: Floats | float, bare: bool = True) -> Floats:
        """NaN outside the curve."""
        return np.exp(np.interp(np.log(cost), np.log(self.costs(bare)), np.log(self.mse), np.nan, np.nan))

    def cost_at(self, mse: float, bare: bool = True) -> float:
        """From where the curve stays at or below `mse`; NaN if it ends above."""
        above, costs = np.flatnonzero(self.mse > mse), self.costs(bare)
        if not len(above):
            return float(costs[0])
        pair = [above[-1] + 1, above[-1]]
        if pair[0] == len(costs):
            return np.nan
        return float(np.exp(np.interp(np.log(mse), np.log(self.mse[pair]), np.log(costs[pair]))))


def log_slope(x: Floats, y: Floats) -> float:
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def checkpoints(last: int) -> Integers:
    """Counts from 1 to `last`, two to each doubling."""
    return np.unique(np.geomspace(1, last, 1 + round(2 * np.log2(last))).round().astype(np.int64))
