"""An upland aquifer whose heads are measured closely, above a datum that has nothing to do with its river."""

from typing import Any

import numpy as np
from scipy import linalg, stats

from benchmarks.problems.many_unknowns.case import Pullback, random_for
from benchmarks.problems.many_unknowns.sampler import WithAdjoint
from ubdask.arrays import Floats

_ZONES, _WELLS, _RECHARGE_SD = 3, 20, 0.35
# In m: about how far the farthest head stands above the river.
_MOUND = 12.0


class Upland(WithAdjoint):
    """Steady flow to a river along the first row, with ln T in each cell and the log of recharge in three zones.

    The seed also draws the river's level, the noise and the prior. The forecasts are the head in a far corner, the flow
    to half of the river, and a head near it.
    """

    forecast_names = ("far_head", "river", "near_head")

    def __init__(self, unknowns: int, seed: int):
        random, side = random_for("upland", unknowns, seed), int(np.sqrt(unknowns - _ZONES))
        rows, columns = np.divmod(np.arange(side**2), side)
        lags = np.hypot(rows - rows[:, None], columns - columns[:, None]) / side / random.uniform(0.15, 0.35)
        field = random.uniform(0.6, 1.1) ** 2 * np.exp(-lags)
        self._covariance = linalg.block_diag(field, _RECHARGE_SD**2 * np.eye(_ZONES))
        self._factor, self._side = np.linalg.cholesky(self._covariance), side
        self._zones = (rows * _ZONES // side == np.arange(_ZONES)[:, None]) * 2 * _MOUND / side**2
        wells = random.choice(np.flatnonzero(rows < 0.75 * side), _WELLS + 1, replace=False)
        self._read = np.array([*wells[:-1], side**2 - 2 - side, wells[-1]])
        self._stage = random.uniform(-100, 500)
        super().__init__("upland", side**2 + _ZONES, seed, float(10 ** random.uniform(-1.2, -0.6)), random)

    def prior(self) -> dict[str, Any]:
        field = stats.multivariate_normal(np.zeros(self.size - _ZONES), self._covariance[:-_ZONES, :-_ZONES])
        return {"ln_T": field, "ln_recharge": stats.norm(np.zeros(_ZONES), _RECHARGE_SD)}

    def from_normals(self, z: Floats) -> Floats:
        return z @ self._factor.T

    def to_normals(self, u: Floats, slope: Floats) -> Floats:
        return slope @ self._factor

    def _solved(self, u: Floats) -> tuple[Floats, Pullback]:
        side, resistance, recharge = self._side, np.exp(-u[:-_ZONES]), np.exp(u[-_ZONES:])
        bands, to_river = np.zeros((side + 1, side**2)), 2 / resistance[:side]
        bands[0, :side], gauged = to_river, to_river * (np.arange(side) < side // 2)
        for step in (1, side):
            bands[step, :-step] = -2 / (resistance[:-step] + resistance[step:])
            bands[1, side - 1 :: side] = 0.0
            bands[0, :-step] -= bands[step, :-step]
            bands[0, step:] -= bands[step, :-step]
        factor = linalg.cholesky_banded(bands, lower=True, check_finite=False), True
        head = linalg.cho_solve_banded(factor, recharge @ self._zones, check_finite=False)

        def pullback(w: Floats) -> Floats:
            on_head, slope = np.zeros((2, side**2))
            np.add.at(on_head, self._read, np.delete(w, -2))
            on_head[:side] += w[-2] * gauged
            adjoint = linalg.cho_solve_banded(factor, on_head, check_finite=False)
            slope[:side] = (w[-2] * gauged - to_river * adjoint[:side]) * head[:side]
            for step in (1, side):
                gaps = (head[:-step] - head[step:]) * (adjoint[:-step] - adjoint[step:]) * bands[step, :-step] ** 2 / 2
                slope[:-step] -= gaps * resistance[:-step]
                slope[step:] -= gaps * resistance[step:]
            return np.append(slope, recharge * (self._zones @ adjoint))

        return np.insert(self._stage + head[self._read], -1, gauged @ head[:side]), pullback

    def vjp(self, u: Floats) -> tuple[Floats, Pullback]:
        outputs, pullbacks = zip(*map(self._solved, np.clip(np.nan_to_num(u), -12, 12)), strict=True)
        return np.array(outputs), lambda w: np.array([back(row) for back, row in zip(pullbacks, w, strict=True)])
