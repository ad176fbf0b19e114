"""The problems that ubdask and its peers are timed on."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.problems import hard
from ubdask.loading.load import load_problem
from ubdask.problem.priors import Normal
from ubdask.problem.problem import Problem

ROOT = Path(__file__).parent.parent


class Case(NamedTuple):
    """`error` is the root-mean-square error wanted of the gradient's worst component.

    runs: how often ubdask is repeated.
    tighter_run: whether its error is measured against a run four times tighter, or is the one that it reports.
    peers: those that can run the case.
    cheap_level: where a peer's variance is measured, with `particles` particles, since it hardly depends on the level.
    draws: how many posterior draws measure each level's bias, which peer makes them, and on which level.
    dear: a solve is slow enough that peers are given a Gaussian fitted to those draws, and that their time on a
        fine level is worked out from their count of solves.
    """

    make: Callable[[], Problem]
    theta: tuple[float, ...]
    error: float
    runs: int
    cheap_level: int
    particles: int
    draws: tuple[int, str, int]
    peers: tuple[str, ...] = ("particles", "BlackJAX SMC")
    tighter_run: bool = True
    dear: bool = False


def four_modes_map(u: Any, level: int, xp: Any = np) -> Any:
    first, second = u[..., 0], u[..., 1]
    exact = xp.stack([first**2, second**2, 0.1 * first], axis=-1)
    return exact + 0.1 * 4.0**-level * xp.sin(xp.stack([first, second, first], axis=-1) + 1)


def four_modes() -> Problem:
    return Problem(four_modes_map, Normal([0.3, -0.2], 1.0), [1.44, 0.81, 0.0], name="four_modes")


def _small(make: Callable[[], Problem], *theta: float, error: float, runs: int, level: int, particles: int) -> Case:
    return Case(make, theta, error, runs, level, particles, draws=(20_000, "particles", level + 1))


_DARCY = Case(
    lambda: hard.darcy(adjoint=False).problem,
    (2500.0,),
    error=4e-5,
    runs=3,
    cheap_level=1,
    particles=3000,
    draws=(2000, "BlackJAX NUTS", 2),
    peers=("particles", "tinyDA"),
    tighter_run=False,
    dear=True,
)
CASES = {
    "darcy-adjoint": _DARCY._replace(make=lambda: hard.darcy().problem, peers=("tinyDA", "BlackJAX NUTS")),
    "darcy": _DARCY,
    "elliptic-2d": _DARCY._replace(
        make=lambda: load_problem(f"{ROOT}/examples/elliptic_2d.py:problem"),
        theta=(4.0,),
        error=2e-3,
        cheap_level=0,
        particles=2000,
        draws=(3000, "particles", 2),
    ),
    "elliptic": _small(lambda: load_problem("elliptic"), 0.3, error=1e-4, runs=40, level=3, particles=20_000),
    "heat": _small(lambda: load_problem("heat"), 100.0, 1.0, error=2e-3, runs=10, level=1, particles=4000),
    "pumping": _small(lambda: load_problem("pumping"), 400.0, error=1e-7, runs=20, level=2, particles=4000),
    "elliptic-64": _small(
        lambda: load_problem("elliptic", modes=64), 0.3, error=2e-4, runs=10, level=3, particles=4000
    ),
    "four-modes": _small(four_modes, 100.0, error=1e-6, runs=20, level=4, particles=4000),
}
