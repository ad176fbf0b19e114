"""`toy`: p'' = u on [0, 1] with zero ends, by linear elements (the paper's section 5.1)."""

import math

import numpy as np

from ubdask.arrays import Floats
from ubdask.models.datasets import read_profile
from ubdask.models.meshes import solve_tridiagonal
from ubdask.problem.observations import Observations
from ubdask.problem.priors import Uniform
from ubdask.problem.problem import Problem


def cells(level: int) -> int:
    return 2 ** (level + 2)


class ToySolver:
    """The equation is linear in u, so each mesh is solved once, for u = 1."""

    def __init__(self, x: Floats):
        self.x = x
        self._responses: dict[int, Floats] = {}

    def __call__(self, u: Floats, level: int) -> Floats:
        if level not in self._responses:
            count = cells(level)
            load = np.full(count - 1, -1 / count**2)
            inner = solve_tridiagonal(np.full(count - 1, 2.0), np.full(count - 2, -1.0), load)
            self._responses[level] = np.interp(self.x, np.linspace(0, 1, count + 1), np.pad(inner, 1))
        return u * self._responses[level]


def log_normal_density(precision: float) -> float:
    return -math.log(precision) - 0.5 * math.log(precision) ** 2 - 0.5 * math.log(2 * math.pi)


def build(data: str | None = None, missing: str = "refuse") -> Problem:
    x, y = read_profile("toy", data, missing)
    observed = Observations.of_columns("y", y, {"x": x}, missing)
    return Problem(
        ToySolver(x), {"u": Uniform(-1, 1)}, observed, hyperprior=log_normal_density, cost=cells, theta=2.0, name="toy"
    )
