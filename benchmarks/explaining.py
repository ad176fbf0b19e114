"""Explains runs of the valley with 30 candidate wells, against Schur's complement of finite-difference Jacobians.

    python -m benchmarks.explaining [SOLVES ...]

The truth is averaged over Jacobians at posterior draws that Gauss-Newton finds, so it owes nothing to the runs.
"""

import sys
from functools import cached_property, partial
from itertools import combinations

import numpy as np

import ubdask
from benchmarks.problems.many_unknowns.case import FORECASTS
from benchmarks.problems.many_unknowns.valley import Valley
from ubdask.arrays import Floats

CANDIDATES, _SIDE = 30, 20
_JACOBIANS, _STEPS, _STEP, _SEEDS = 8, 5, 1e-5, (1, 2, 3)


def _output(place: int, u: Floats, predicted: Floats) -> Floats:
    return predicted[:, place]


class Surveyed(Valley):
    """The outputs are the observed wells, the candidates, and then the forecasts."""

    def __init__(self, kind: str = "valley"):
        super().__init__(kind)
        grid = [_SIDE * row + column for row in (1, 5, 10, 14, 19) for column in (0, 4, 8, 11, 15, 19)]
        self._wells = np.append(self._wells, grid)

    @cached_property
    def problem(self) -> ubdask.Problem:
        places = enumerate(self.forecast_names, len(self.data) + CANDIDATES)
        return ubdask.Problem(
            self.forward,
            self.prior(),
            np.append(self.data, [np.nan] * (CANDIDATES + FORECASTS)),
            quantities={name: partial(_output, place) for place, name in places},
            theta=self.noise**-2,
            missing="predict",
            exact=True,
        )

    def _jacobian(self, z: Floats) -> tuple[Floats, Floats]:
        outputs = self.forward(self.from_normals(np.vstack([z, z + _STEP * np.eye(len(z))])))
        return outputs[0], (outputs[1:] - outputs[0]).T / _STEP

    @cached_property
    def covariances(self) -> Floats:
        """Of all the outputs under the prior, linearised at each of some draws by randomised maximum likelihood."""
        random, count, found = np.random.default_rng(0), len(self.data), []
        for _ in range(_JACOBIANS):
            start, aim, z = random.standard_normal(self.size), random.normal(self.data, self.noise), np.zeros(self.size)
            for _ in range(_STEPS):
                outputs, slopes = self._jacobian(z)
                seen = slopes[:count]
                misfit = aim - outputs[:count] + seen @ (z - start)
                z = start + seen.T @ np.linalg.solve(seen @ seen.T + self.noise**2 * np.eye(count), misfit)
            found.append(slopes @ slopes.T)
        return np.array(found)

    def variances(self, measured: list[int]) -> Floats:
        """Of the forecasts, given these outputs."""
        among = self.covariances[:, measured][:, :, measured] + self.noise**2 * np.eye(len(measured))
        cross = self.covariances[:, measured, -FORECASTS:]
        before = np.einsum("jff->jf", self.covariances)[:, -FORECASTS:]
        return (before - (cross * np.linalg.solve(among, cross)).sum(axis=1)).mean(axis=0)

    def worth(self, wells: list[int]) -> Floats:
        observed = list(range(len(self.data)))
        return 1 - self.variances([*observed, *wells]) / self.variances(observed)

    def influence(self, well: int) -> Floats:
        observed = list(range(len(self.data)))
        return 1 - self.variances(observed) / self.variances([each for each in observed if each != well])

    @cached_property
    def best_three(self) -> Floats:
        """The most that any three candidates remove of each forecast's variance."""
        candidates = range(len(self.data), len(self.data) + CANDIDATES)
        return np.max([self.worth(list(wells)) for wells in combinations(candidates, 3)], axis=0)


def _misses(found: dict, right: Floats) -> str:
    share, error = (np.array(found[key][: len(right)], dtype=float) for key in ("share", "share_se"))
    gaps = np.abs(share - right)
    return f"{np.nanmax(gaps):.2f} ({np.nanmax(gaps / error):.1f} se, {np.isnan(share).sum()} not given)"


def main(budgets: list[int]) -> None:
    valley = Surveyed()
    count = len(valley.data)
    worth = np.array([valley.worth([count + well]) for well in range(CANDIDATES)])
    influence = np.array([valley.influence(well) for well in range(count)])
    for solves in budgets:
        for seed in _SEEDS:
            found = ubdask.explain(ubdask.estimate(valley.problem, solves=solves, seed=seed))
            for at, name in enumerate(valley.forecast_names):
                best = found.worth[name]["best"]
                removed = valley.worth(best["index"][:3])[at]
                print(
                    f"{solves} solves, seed {seed}, {name}: its three remove {removed:.2f} (it says "
                    f"{best['share'][2]:.2f} ± {best['share_se'][2]:.2f}), {removed / valley.best_three[at]:.0%} of "
                    f"the best. Largest miss in worth {_misses(found.worth[name], worth[:, at])}, in influence "
                    f"{_misses(found.influence[name], influence[:, at])}"
                )


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [500, 1000])
