"""`darcy`: steady flow through a square of log-normal permeability `a`, from pressures at points.

ln a = Σ u_ij · 0.5 / (1 + (i² + j²)/4) · c_i(x) c_j(y), with c_0 = 1, c_i = √2 cos iπx and u_ij ~ N(0, amplitude²).
"""

import math
from functools import partial

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.errors import InputError
from ubdask.models.darcy_solver import Expansion, PressureSolver, cost, read_points
from ubdask.problem.observations import Observations
from ubdask.problem.priors import Normal
from ubdask.problem.problem import Problem

_MOST_MODES = 4096


def cosines(index: Integers, x: Floats) -> Floats:
    return np.where(index, np.sqrt(2), 1.0) * np.cos(np.pi * index * x)


def expansion(modes: int) -> Expansion:
    """In shells of max(i, j), each with its larger modes first, so that the first k² modes are those with i, j < k."""
    side = math.isqrt(modes - 1) + 1
    i, j = np.divmod(np.arange(side**2), side)
    order = np.lexsort((i**2 + j**2, np.maximum(i, j)))[:modes]
    i, j = i[order], j[order]
    return Expansion(cosines, i, j, 0.5 / (1 + (i**2 + j**2) / 4))


def log_permeability(series: Expansion, u: Floats, points: Floats) -> Floats:
    x, y = points
    return (u * series.scales) @ (cosines(series.i[:, None], x) * cosines(series.j[:, None], y))


def prior(modes: int, amplitude: float) -> dict[str, Normal]:
    return {"mode": Normal(np.zeros(modes), amplitude)}


def build(data: str | None = None, modes: int = 64, adjoint: bool = True, missing: str = "refuse") -> Problem:
    if not isinstance(modes, int) or not 1 <= modes <= _MOST_MODES:
        raise InputError(f"modes must be a whole number from 1 to {_MOST_MODES}, not {modes!r}")
    if not isinstance(adjoint, bool):
        raise InputError(f"adjoint must be true or false, not {adjoint!r}")
    x, y, pressure = read_points("darcy", data, "pressure", missing)
    solver = PressureSolver(expansion(modes), x, y)
    return Problem(
        solver,
        partial(prior, modes),
        Observations.of_columns("pressure", pressure, {"x": x, "y": y}, missing),
        parameters=["precision", "amplitude"],
        vjp=solver.with_pullback if adjoint else None,
        cost=cost,
        theta=[2500.0, 1.0],
        fields={"ln a": (partial(log_permeability, solver.expansion), ((0, 1), (0, 1)))},
        name="darcy",
    )
