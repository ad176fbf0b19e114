"""A pumped valley of 1 km², drained by a river along its first row, with an unknown transmissivity in each cell."""

import json
from typing import Any

import numpy as np
from scipy import linalg, stats

from benchmarks.problems.known import REFERENCE
from benchmarks.problems.many_unknowns.case import Case, Exact
from ubdask.arrays import Floats

# The prior sd of ln T, and the seed of the wells, the truth and the noise.
VALLEYS = {"valley": (0.7, 0), "rough valley": (1.5, 1)}
ANSWERS = REFERENCE / "valley.json"
_SIDE, _RANGE, _NOISE = 20, 0.2, 0.05
# Flows in m³ a day, and the usual transmissivity in m² a day.
_RECHARGE, _PUMPED, _NEW_PUMPED, _USUAL = 1000.0, 400.0, 300.0, 100.0


def _cell(x: Any, y: Any) -> Any:
    return np.int64(y * _SIDE) * _SIDE + np.int64(x * _SIDE)


class Valley(Case):
    """Steady flow by finite volumes, with a Matérn 3/2 prior on ln T. The heads in 24 wells are observed.

    The forecasts are for a new well: its own drawdown, that at a wetland, and the flow to a quarter of the river.
    The exact answers are from long Hamiltonian chains, and are good to about 0.01 and 0.03 sd.
    """

    forecast_names = ("new_well", "wetland", "river")

    def __init__(self, kind: str):
        sd, seed = VALLEYS[kind]
        random, (rows, columns) = np.random.default_rng(seed), np.divmod(np.arange(_SIDE**2), _SIDE)
        lags = np.sqrt(3) * np.hypot(rows - rows[:, None], columns - columns[:, None]) / _SIDE / _RANGE
        self._covariance = sd**2 * (1 + lags) * np.exp(-lags) + 1e-10 * np.eye(len(lags))
        self._factor = np.linalg.cholesky(self._covariance)
        grid = np.array([(x, y) for y in np.linspace(0.15, 0.9, 4) for x in np.linspace(0.1, 0.9, 6)])
        self._wells = _cell(*(grid + random.uniform(-0.04, 0.04, grid.shape)).T)
        self._watched = [_cell(0.27, 0.53), _cell(0.52, 0.27)]
        cells = np.eye(len(lags))
        today = _RECHARGE / len(lags) - _PUMPED * cells[_cell(0.67, 0.77)]
        self._sources = np.column_stack([today, _NEW_PUMPED * cells[self._watched[0]]])
        super().__init__(kind, len(lags), seed, _NOISE, random)

    def prior(self) -> dict[str, Any]:
        return {"ln_T": stats.multivariate_normal(np.zeros(self.size), self._covariance)}

    def from_normals(self, z: Floats) -> Floats:
        return z @ self._factor.T

    def _solve(self, ln_t: Floats) -> Floats:
        resistance, bands = np.exp(-ln_t) / _USUAL, np.zeros((_SIDE + 1, self.size))
        # The river lies half a cell beyond the first row.
        bands[0, :_SIDE] = to_river = 2 / resistance[:_SIDE]
        for step in (1, _SIDE):
            conductance = 2 / (resistance[:-step] + resistance[step:])
            if step == 1:
                conductance[_SIDE - 1 :: _SIDE] = 0.0
            bands[step, :-step] = -conductance
            bands[0, :-step] += conductance
            bands[0, step:] += conductance
        head, drawdown = linalg.solveh_banded(bands, self._sources, lower=True, check_finite=False).T
        gain = (to_river * (head - drawdown)[:_SIDE])[: _SIDE // 4].sum()
        return np.concatenate([head[self._wells], drawdown[self._watched], [gain]])

    def forward(self, u: Floats) -> Floats:
        return np.array([self._solve(row) for row in u])

    def exact(self) -> Exact:
        right = json.loads(ANSWERS.read_text())[self.kind]
        ahead = (
            np.array([right[key][name] for name in self.forecast_names]) for key in ("quantities", "quantities_sd")
        )
        mean, sd = np.array(right["posterior_mean"]), np.array(right["posterior_sd"])
        forecast_mean, forecast_sd = ahead
        doubt = 0.01 if self.kind == "valley" else 0.03
        return Exact(forecast_mean, forecast_sd, mean, sd, doubt * forecast_sd, doubt * sd)
