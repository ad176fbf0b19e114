"""The components of a proposal: maps from standard normals to points near the posterior, with exact densities.

A component takes normals n through four steps:

    e = offsets + spreads @ sinh(w · n) / w             tails that are heavier than a normal's, by `tail_weight` w
    x_i = e_i · exp(−stretch_i(x)) − curve_i(x)         a bend, and a change of width along it
    y = means + scales @ x                              the axes of a Gauss-Newton fit, the stiffest first

`curve_i` is quadratic and `stretch_i` linear, and both read only the axes after i. So the map is triangular:
it follows a thin, curved ridge or a funnel, and yet its density is known without a solve.

Such a map is a triangular transport map (Parno and Marzouk, *SIAM/ASA Journal on Uncertainty Quantification* 6, 2018).
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache

import numpy as np

from ubdask.arrays import Flags, Floats, Integers

# Bends level off this far out, or one axis's square would feed the next one's without bound.
_FARTHEST_BEND, _MOST_STRETCH = 8.0, 2.0


@lru_cache(maxsize=8)
def curve_terms(size: int) -> tuple[Integers, Integers, Flags]:
    """The axes (j, k) of each product x_j x_k, and for each axis which products its curve reads."""
    first, second = np.triu_indices(size)
    return first, second, first > np.arange(size)[:, None]


@dataclass(frozen=True)
class Shapes:
    """One row for each component. `curves` has the terms that `curve_terms` marks, or no column if none bends."""

    means: Floats
    scales: Floats
    offsets: Floats
    spreads: Floats
    curves: Floats
    stretches: Floats

    @classmethod
    def straight(cls, means: Floats, scales: Floats) -> "Shapes":
        spreads = np.tile(np.eye(means.shape[1]), (len(means), 1, 1))
        return cls(means, scales, 0 * means, spreads, np.zeros((len(means), 0)), 0 * spreads)

    @classmethod
    def join(cls, parts: Sequence["Shapes"]) -> "Shapes":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, rows: slice | Flags | Integers) -> "Shapes":
        return Shapes(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def is_bent(self) -> bool:
        return bool(self.curves.size)

    @cached_property
    def _inverses(self) -> tuple[Floats, Floats, Floats]:
        log_volume = np.linalg.slogdet(self.scales)[1] + np.linalg.slogdet(self.spreads)[1]
        return np.linalg.inv(self.scales).astype(float), np.linalg.inv(self.spreads).astype(float), log_volume

    @cached_property
    def _curves(self) -> Floats:
        read = curve_terms(self.means.shape[1])[2]
        dense = np.zeros((len(self), *read.shape))
        dense[:, read] = self.curves
        return dense

    def standardise(self, y: Floats) -> tuple[Floats, Floats]:
        """For the columns of `y` and every component: sinh(w · n) / w, and the log of its Jacobian."""
        from_scales, from_spreads, log_volume = self._inverses
        x = from_scales @ (y - self.means[:, :, None])
        log_jacobian = np.repeat(-log_volume[:, None], x.shape[2], axis=1)
        if self.is_bent:
            near = np.clip(x, -_FARTHEST_BEND, _FARTHEST_BEND)
            products = np.concatenate([near[:, j : j + 1] * near[:, j:] for j in range(x.shape[1])], axis=1)
            stretch = np.clip(self.stretches @ near, -_MOST_STRETCH, _MOST_STRETCH)
            x = (x + self._curves @ products) * np.exp(stretch)
            log_jacobian += stretch.sum(axis=1)
        return from_spreads @ (x - self.offsets[:, :, None]), log_jacobian

    def place(self, standard: Floats) -> Floats:
        """The inverse of `standardise`, for an array (components, axes, points)."""
        x = self.spreads @ standard + self.offsets[:, :, None]
        if self.is_bent:
            size = x.shape[1]
            near, products = np.zeros_like(x), np.empty((len(x), size * (size + 1) // 2, x.shape[2]))
            known = products.shape[1]
            for i in reversed(range(size)):
                stretch = np.clip(self.stretches[:, i : i + 1] @ near, -_MOST_STRETCH, _MOST_STRETCH)
                curve = self._curves[:, i : i + 1, known:] @ products[:, known:]
                x[:, i : i + 1] = x[:, i : i + 1] * np.exp(-stretch) - curve
                near[:, i] = np.clip(x[:, i], -_FARTHEST_BEND, _FARTHEST_BEND)
                products[:, known - size + i : known] = near[:, i : i + 1] * near[:, i:]
                known -= size - i
        return self.means[:, :, None] + self.scales @ x

    def place_each(self, component: Integers, standard: Floats) -> Floats:
        """Each column of `standard` by its own component. Components of like counts are padded to one array."""
        counts = np.bincount(component, minlength=len(self))
        order, y = np.argsort(component, kind="stable"), np.empty_like(standard)
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
        classes = np.ceil(np.log(np.maximum(counts, 16)) / np.log(4))
        for kind in np.unique(classes[counts > 0]):
            members = (classes == kind) & (counts > 0)
            points = np.flatnonzero(members[component])
            rows = (np.cumsum(members) - 1)[component[points]]
            padded = np.zeros((members.sum(), len(standard), counts[members].max()))
            padded[rows, :, rank[points]] = standard[:, points].T
            y[:, points] = (self if members.all() else self[members]).place(padded)[rows, :, rank[points]].T
        return y


def to_tails(normal: Floats, tail_weight: float) -> Floats:
    return np.sinh(tail_weight * normal) / tail_weight


def to_normal(standard: Floats, tail_weight: float) -> Floats:
    return np.arcsinh(tail_weight * standard) / tail_weight


def log_tail_density(standard: Floats, tail_weight: float) -> Floats:
    """Of `to_tails` of standard normals, summed over the last axis but one, without the factors of √2π."""
    scaled = np.abs(tail_weight * standard)
    cosh = np.sqrt(1 + scaled * scaled)
    angle = np.log(scaled + cosh)
    return -0.5 / tail_weight**2 * np.einsum("...rn,...rn->...n", angle, angle) - np.log(cosh).sum(axis=-2)
