"""`elliptic`: −(a p')' = 100 x on [0, 1] with zero ends, by linear elements (the paper's section 2.2.1).

The coefficient is a = 0.15 + Σ u_k 0.4·4^−k φ_k, with φ_k = sin(kπx) for odd k and cos(kπx) for even k.
"""

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.models.datasets import read_profile
from ubdask.models.meshes import locate
from ubdask.models.toy import cells
from ubdask.problem.observations import Observations
from ubdask.problem.priors import Uniform
from ubdask.problem.problem import Problem

_MOST_MODES = 4096
_CACHED_NUMBERS = 2**15
_FEW_OBSERVATIONS = 16


class EllipticMesh:
    """The stiffness equations say that the flux `a p'` drops by a node's load from one cell to the next.

    So the tridiagonal system is solved by sums over cells of the resistance `h / a`, for all particles at
    once. Cell averages of `a` and the loads are exact integrals.
    """

    def __init__(self, x: Floats, modes: int, count: int):
        width = 1 / count
        k = np.arange(1, modes + 1)[:, None]
        phase = k * np.pi * (np.arange(count) + 0.5) * width
        averages = np.where(k % 2, np.sin(phase), np.cos(phase)) * np.sinc(k * width / 2)
        self.basis = np.vstack([0.4 * 0.25**k * averages, np.full(count, 0.15)]) / width
        self.load = np.cumsum(100 * np.arange(count) * width**2)
        self.cell, self.along = locate(np.append(x, 1.0), count)
        self.sums = None
        if len(x) <= _FEW_OBSERVATIONS:  # then one matrix product beats a running sum
            covered = np.clip((self.cell + self.along) - np.arange(count)[:, None], 0, 1)
            self.sums = np.hstack([covered, covered * self.load[:, None]])

    def solve(self, u: Floats) -> Floats:
        points = len(self.cell)
        sums = np.empty((len(u), 2 * points))
        padded = np.column_stack([u, np.ones(len(u))])
        rows = max(1, _CACHED_NUMBERS // len(self.load))
        for first in range(0, len(u), rows):
            resistance = padded[first : first + rows] @ self.basis
            np.reciprocal(resistance, out=resistance)
            sums[first : first + rows] = self._sums_up_to_points(resistance)
        plain, loaded = np.ascontiguousarray(sums.T).reshape(2, points, -1)
        inflow = loaded[-1] / plain[-1]  # the flux at x = 0 that makes p(1) = 0
        return (inflow * plain[:-1] - loaded[:-1]).T

    def _sums_up_to_points(self, resistance: Floats) -> Floats:
        if self.sums is not None:
            return resistance @ self.sums
        return np.hstack(
            [
                np.cumsum(terms, axis=1)[:, self.cell] - terms[:, self.cell] * (1 - self.along)
                for terms in (resistance, resistance * self.load)
            ]
        )


class EllipticSolver:
    def __init__(self, x: Floats, modes: int):
        self.x, self.modes = x, modes
        self._meshes: dict[int, EllipticMesh] = {}

    def __call__(self, u: Floats, level: int) -> Floats:
        if level not in self._meshes:
            self._meshes[level] = EllipticMesh(self.x, self.modes, cells(level))
        return self._meshes[level].solve(u)


def coefficient(u: Floats, x: Floats) -> Floats:
    k = np.arange(1, u.shape[1] + 1)[:, None]
    return 0.15 + u @ (0.4 * 0.25**k * np.where(k % 2, np.sin(k * np.pi * x), np.cos(k * np.pi * x)))


def build(data: str | None = None, modes: int = 2, missing: str = "refuse") -> Problem:
    if not isinstance(modes, int) or not 1 <= modes <= _MOST_MODES:
        raise InputError(f"modes must be a whole number from 1 to {_MOST_MODES}, not {modes!r}")
    x, y = read_profile("elliptic", data, missing)
    prior = {f"mode {k}": Uniform(-1.0, 1.0) for k in range(1, modes + 1)}
    return Problem(
        EllipticSolver(x, modes),
        prior,
        Observations.of_columns("y", y, {"x": x}, missing),
        fields={"coefficient a": (coefficient, (0, 1))},
        cost=cells,
        theta=0.3,
        name="elliptic",
    )
