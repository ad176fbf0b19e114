"""The distribution of each output, from a surrogate's values and the solves that correct them."""

from itertools import pairwise

import numpy as np

from ubdask.arrays import Floats


class Distribution:
    """`stages` are ever better values for ever fewer rows. Each adds its own, and takes away those that it replaces.

    A distribution function of such signed weights is unbiased, but need not rise. So it is sorted, which can only bring
    it nearer the truth (Chernozhukov, Fernández-Val and Galichon, 2009), and held within 0 and 1.
    """

    def __init__(self, stages: list[Floats]):
        parts = [(stages[0], 1.0)]
        for before, after in pairwise(stages):
            parts += [(after, 1.0), (before[: len(after)], -1.0)]
        weights = np.concatenate([np.full(len(values), sign / len(values)) for values, sign in parts])
        points = np.concatenate([values for values, _ in parts]).T.copy()
        order = np.argsort(points, axis=1)
        points = np.take_along_axis(points, order, axis=1)
        heights, widths = np.cumsum(weights[order], axis=1)[:, :-1].round(12), np.diff(points, axis=1)
        order = np.argsort(heights, axis=1, kind="stable")
        moved = points[:, :1] + np.cumsum(np.take_along_axis(widths, order, axis=1), axis=1)
        # Rounding must not move a point that stays, such as the value at which an output saturates.
        stays = np.abs(moved - points[:, 1:]) <= 1e-12 * np.abs(points[:, 1:])
        points[:, 1:] = np.where(stays, points[:, 1:], np.minimum(moved, points[:, -1:]))
        self._points = points
        heights = np.take_along_axis(heights, order, axis=1).clip(0, 1)
        self._heights = np.pad(heights, ((0, 0), (1, 1)), constant_values=(0, 1))

    def below(self, limit: Floats, or_at: bool = False) -> Floats:
        count = ((np.less_equal if or_at else np.less)(self._points, limit[:, None])).sum(axis=1)
        return self._heights[np.arange(len(count)), count]

    def quantiles(self, shares: Floats) -> Floats:
        """A row for each row of `shares`, which has a column for each output or one for all."""
        shares = np.broadcast_to(shares, (len(shares), len(self._points))).clip(1e-12, 1)
        each = zip(self._points, self._heights, shares.T, strict=True)
        return np.array([points[np.searchsorted(heights, wanted) - 1] for points, heights, wanted in each]).T

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the sd."""
        masses, above = np.diff(self._heights, axis=1), self._points - self._points[:, :1]
        mean = (masses * above).sum(axis=1)
        return self._points[:, 0] + mean, np.sqrt((masses * (above - mean[:, None]) ** 2).sum(axis=1))
