"""`heat`: the initial state of p_t = p_xx on [0, 1], with zero ends, from its state at t = 0.01."""

import numpy as np

from ubdask.arrays import Floats
from ubdask.models.datasets import read_profile
from ubdask.models.meshes import locate, solve_tridiagonal
from ubdask.problem.observations import Observations
from ubdask.problem.priors import Normal
from ubdask.problem.problem import Problem

FINAL_TIME = 0.01
WAVE_NUMBERS = np.arange(1, 17)


def mesh(level: int) -> tuple[int, int]:
    """Cells and time steps."""
    return 32 * 2**level, 8 * 2**level


def crank_nicolson(initial: Floats, steps: int) -> Floats:
    """Advance each column of inner nodal values to the final time."""
    inner = len(initial)
    ratio = FINAL_TIME / steps * (inner + 1) ** 2 / 2
    diagonal, beside = np.full(inner, 1 + 2 * ratio), np.full(inner - 1, -ratio)
    state = np.asfortranarray(initial)
    for _ in range(steps):
        state = 2 * solve_tridiagonal(diagonal, beside, state) - state
    return state


class HeatSolver:
    """The equation is linear in u, so each mesh is stepped through once for each initial mode."""

    def __init__(self, x: Floats):
        self.x = x
        self._responses: dict[int, Floats] = {}

    def __call__(self, u: Floats, level: int) -> Floats:
        if level not in self._responses:
            cells, steps = mesh(level)
            modes = np.sqrt(2) * np.sin(np.pi * np.outer(np.arange(1, cells) / cells, WAVE_NUMBERS))
            final = np.pad(crank_nicolson(modes, steps), ((1, 1), (0, 0))).T
            cell, along = locate(self.x, cells)
            self._responses[level] = final[:, cell] * (1 - along) + final[:, cell + 1] * along
        return u @ self._responses[level]


def initial_state(u: Floats, x: Floats) -> Floats:
    return u @ (np.sqrt(2) * np.sin(np.pi * np.outer(WAVE_NUMBERS, x)))


def prior(amplitude: float) -> dict[str, Normal]:
    return {f"mode {k}": Normal(0.0, amplitude / k) for k in WAVE_NUMBERS}


def cost(level: int) -> int:
    cells, steps = mesh(level)
    return cells * steps


def build(data: str | None = None, missing: str = "refuse") -> Problem:
    x, y = read_profile("heat", data, missing)
    return Problem(
        HeatSolver(x),
        prior,
        Observations.of_columns("y", y, {"x": x}, missing),
        parameters=["precision", "amplitude"],
        fields={"initial state": (initial_state, (0, 1))},
        cost=cost,
        theta=[100.0, 1.0],
        name="heat",
    )
