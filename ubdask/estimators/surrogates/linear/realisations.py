"""Draws that fit the data when they are really solved.

A draw of the linearisation comes with outputs that fit, but the solver's own differ from those by a residual. Damped
chord steps, one solve each, move the draw until they agree, as in randomised maximum likelihood (Oliver et al., 1996).
"""

from dataclasses import dataclass, replace

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.solves import log_likelihood
from ubdask.estimators.surrogates.linear.history import Record
from ubdask.estimators.surrogates.linear.linearisation import Linearisation

# Of the residuals' covariance, what damps a first step. A step that helps eases that, and any other stiffens it.
_FIRST_DAMPING, _EASING, _STIFFENING = 0.3, 3.0, 10.0


@dataclass(frozen=True)
class Realisations:
    """One row for each. Its best point so far is `z`, solved at that entry of the history; -1 before its first solve.

    It has been `tried` elsewhere, at the entry `pending`. It aims at the counted outputs `aims`.
    """

    aims: Floats
    z: Floats
    entries: Floats
    tried: Floats
    pending: Floats
    damping: Floats

    @classmethod
    def starting(cls, linear: Linearisation, z: Floats, values: Floats, entries: Integers) -> "Realisations":
        aims, each = linear.space.link.undo(values)[:, linear.space.counted], np.ones(len(z))
        return cls(aims, z, -each, z, entries.astype(float), _EASING * _FIRST_DAMPING * each)

    def judged(self, linear: Linearisation, record: Record) -> "Realisations":
        """A step is kept if it fits the data better."""

        def heights(entries: Floats) -> Floats:
            at, found = entries.astype(np.int64), np.full(len(entries), -np.inf)
            if (solved := (at >= 0) & record.solved[at]).any():
                found[solved] = log_likelihood(linear.target, record.outputs(at[solved]))
            return found

        better = heights(self.pending) > heights(self.entries)
        return replace(
            self,
            z=np.where(better[:, None], self.tried, self.z),
            entries=np.where(better, self.pending, self.entries),
            pending=-np.ones(len(better)),
            damping=self.damping * np.where(better, 1 / _EASING, np.where(self.pending < 0, 1.0, _STIFFENING)),
        )

    def stepped(self, linear: Linearisation, record: Record, first_entry: int) -> tuple["Realisations", Floats]:
        """And the rows of `z` to solve, which become the entries from this one on."""
        space, curvature, alive = linear.space, linear.laplace.curvature, np.flatnonzero(self.entries >= 0)
        outputs = record.outputs(self.entries[alive].astype(np.int64))
        aims, tried, pending = outputs.copy(), self.z.copy(), -np.ones(len(self.z))
        aims[:, space.counted] = self.aims[alive]
        for row, gap in zip(alive, space.components(space.link(aims) - space.link(outputs)), strict=True):
            spread = linear.explained + self.damping[row] * linear.unexplained
            tried[row] += np.linalg.solve(np.eye(len(gap)) + curvature @ spread, curvature @ gap) @ linear.slopes
        pending[alive] = first_entry + np.arange(len(alive))
        return replace(self, tried=tried, pending=pending), tried[alive]

    @property
    def solved(self) -> Integers:
        return self.entries[self.entries >= 0].astype(np.int64)
