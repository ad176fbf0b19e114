"""`pumping`: radial flow to a well in a confined aquifer, S s_t = T (r s_r)_r / r, with u = (ln T, ln S).

With x = ln r and σ = ln(t T / S), and drawdown in units of rate / (2π T), the equation is
s_σ = exp(σ − 2x) s_xx with unit inflow at the well, whatever T and S are. It is also unchanged when x grows
by c and σ by 2c. So each level solves it once, by finite volumes and BDF2, and records the drawdown at
r = 1; every particle and observation reads that record at its own σ − 2x.

A finer level halves both steps, and also moves the well inward, the far boundary outward and the last time
later, so that the errors from all five vanish together.
"""

import logging
import math
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.models.datasets import read_dataset, require
from ubdask.models.meshes import solve_tridiagonal
from ubdask.problem.observations import Observations
from ubdask.problem.priors import Normal
from ubdask.problem.problem import Problem

MINUTES_PER_DAY = 1440
SYNTHETIC_RATE = 500.0


class Grid(NamedTuple):
    """Nodes are at `step` × (−inward … outward) in x, and times at `step` × (−earlier … later) in σ."""

    step: float
    inward: int
    outward: int
    earlier: int
    later: int


def grid(level: int) -> Grid:
    step = 0.25 / 2**level
    last = 5 + 1.5 * level
    spans = (3 + 0.75 * level, last / 2 + 2 + 0.05 * level, 6 + 1.5 * level, last)
    return Grid(step, *(round(span / step) for span in spans))


def drawdown_record(mesh: Grid) -> Floats:
    """Drawdown at r = 1 at each time of the grid. The outermost node is held at zero."""
    x = mesh.step * np.arange(-mesh.inward, mesh.outward)
    storage = mesh.step * np.exp(2 * x)
    storage[0] /= 2
    conductance = np.full(len(x), 2.0)
    conductance[0] = 1.0
    beside = np.full(len(x) - 1, -1.0)
    state, previous = np.zeros(len(x)), np.zeros(len(x))
    record = np.zeros(mesh.earlier + mesh.later + 1)
    for index in range(1, len(record)):
        capacity = storage * math.exp(mesh.step * (mesh.earlier - index))
        right = capacity * (2 * state - 0.5 * previous)
        right[0] += mesh.step
        state, previous = solve_tridiagonal(conductance + 1.5 * capacity, beside, right), state
        record[index] = state[mesh.inward]
    return record


class PumpingSolver:
    def __init__(self, distance: Floats, minutes: Floats, rate: float):
        self.rate = rate
        with np.errstate(divide="ignore"):  # time 0 is before the record, where there is no drawdown
            self.log_times = np.log(minutes / MINUTES_PER_DAY / distance**2)
        self._records: dict[int, tuple[Floats, Floats]] = {}

    def __call__(self, u: Floats, level: int) -> Floats:
        mesh = grid(level)
        if level not in self._records:
            record = drawdown_record(mesh)
            self._records[level] = record, np.diff(record)
        record, slopes = self._records[level]
        position = np.add.outer((u[:, 0] - u[:, 1]) / mesh.step + mesh.earlier, self.log_times / mesh.step)
        np.maximum(position, 0, out=position)
        # Past the last time the last slope carries on.
        index = np.minimum(position, len(slopes) - 1).astype(np.intp)
        position -= index
        position *= slopes.take(index)
        position += record.take(index)
        position *= self.rate / (2 * np.pi) * np.exp(-u[:, :1])
        return position


def cost(level: int) -> int:
    mesh = grid(level)
    return (mesh.inward + mesh.outward) * (mesh.earlier + mesh.later)


def transmissivity(u: Floats) -> Floats:
    return np.exp(u[:, 0])


def storativity(u: Floats) -> Floats:
    return np.exp(u[:, 1])


def build(data: str | None = None, rate: float | None = None, missing: str = "refuse") -> Problem:
    if rate is None and data is not None:
        raise InputError("pumping needs the well's rate in m³/day with your data: add --set rate=VALUE")
    rate = SYNTHETIC_RATE if rate is None else rate
    if not isinstance(rate, int | float) or not 0 < rate < math.inf:
        raise InputError(f"rate must be a positive number of m³/day, not {rate!r}")
    distance, minutes, drawdown = read_dataset("pumping", data, ("distance_m", "time_min", "drawdown_m"), missing)
    require(distance > 0, "distance_m", distance, "positive")
    require(minutes >= 0, "time_min", minutes, "positive or zero")
    # The reading that drawdown is measured from is zero by definition. Counting it would shrink the noise.
    measured = (minutes > 0) | (drawdown != 0)
    if not (minutes > 0).any():
        raise InputError("time_min is 0 in every row, so the data say nothing of the aquifer")
    if not measured.all():
        logging.getLogger(__name__).warning("%s: left out %d row(s) of no drawdown at time 0", data, (~measured).sum())
    distance, minutes, drawdown = distance[measured], minutes[measured], drawdown[measured]
    return Problem(
        PumpingSolver(distance, minutes, rate),
        {"ln T": Normal(np.log(1e3), 1.5), "ln S": Normal(np.log(1e-3), 2.0)},
        Observations.of_columns("drawdown_m", drawdown, {"distance_m": distance, "time_min": minutes}, missing),
        quantities={"T": transmissivity, "S": storativity},
        units={"T": "m²/day"},
        cost=cost,
        theta=400.0,
        name="pumping",
    )
