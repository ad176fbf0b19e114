"""The problems that ubdask and its peers are timed on. Needs only NumPy, SciPy and scikit-fem."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ubdask.loading.load import load_problem
from ubdask.problem.priors import Normal
from ubdask.problem.problem import Problem

ROOT = Path(__file__).parent.parent


class Case(NamedTuple):
    """`error` is the root-mean-square error wanted of the gradient's worst component.

    A peer's variance is measured with `particles` particles at `cheap_level`, since it hardly depends on the
    level; its time is measured at the level that the error calls for, or else at `timed_levels`.
    `runs` is how often ubdask is repeated.
    """

    make: Callable[[], Problem]
    theta: tuple[float, ...]
    error: float
    cheap_level: int
    particles: int
    runs: int
    timed_levels: tuple[int, ...] = ()


def four_modes_map(u: Any, level: int, xp: Any = np) -> Any:
    first, second = u[..., 0], u[..., 1]
    exact = xp.stack([first**2, second**2, 0.1 * first], axis=-1)
    return exact + 0.1 * 4.0**-level * xp.sin(xp.stack([first, second, first], axis=-1) + 1)


def four_modes() -> Problem:
    return Problem(four_modes_map, Normal([0.3, -0.2], 1.0), [1.44, 0.81, 0.0], name="four_modes")


CASES = {
    "elliptic": Case(lambda: load_problem("elliptic"), (0.3,), 1e-4, 3, 8000, 40),
    "heat": Case(lambda: load_problem("heat"), (100.0, 1.0), 2e-3, 1, 2000, 10),
    "pumping": Case(lambda: load_problem("pumping"), (400.0,), 1e-7, 2, 2000, 20),
    "elliptic-64": Case(lambda: load_problem("elliptic", modes=64), (0.3,), 2e-4, 3, 2000, 10),
    "four-modes": Case(four_modes, (100.0,), 1e-6, 4, 4000, 20),
    "elliptic-2d": Case(
        lambda: load_problem(f"{ROOT}/examples/elliptic_2d.py:problem"), (4.0,), 2e-3, 0, 600, 3, (1, 2)
    ),
}
