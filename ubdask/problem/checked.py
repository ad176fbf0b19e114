"""A problem as the engine sees it, once `Problem` has checked the user's input and bound their functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ubdask.arrays import Floats, Json
from ubdask.errors import InputError
from ubdask.problem.binding import BoundFunction
from ubdask.problem.noise import Noise
from ubdask.problem.parameters import Parameter, Theta, check_theta
from ubdask.problem.priors import Prior, as_prior
from ubdask.problem.solver import Solver, users_code


@dataclass(eq=False, kw_only=True)
class CheckedProblem:
    """Each quantity comes with how many of (u, predicted) it takes. `source` says how to load the problem again."""

    name: str
    data: Floats
    parameters: tuple[Parameter, ...]
    default_theta: Floats | None
    solver: Solver
    max_level: int | None
    cost: Callable[[int], float] | None
    prior: Prior | BoundFunction
    noise: Noise
    hyperprior: BoundFunction | None
    derivatives: BoundFunction | None
    vjp: BoundFunction | None
    quantities: dict[str, tuple[BoundFunction, int]]
    source: Json | None = None
    unknowns: int = field(init=False)

    def __post_init__(self) -> None:
        self.unknowns = self.prior_at(self.named(self.check_theta(None))).size

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def prior_reads(self) -> tuple[str, ...]:
        return () if isinstance(self.prior, Prior) else self.prior.reads

    def prior_at(self, theta: Theta) -> Prior:
        if isinstance(self.prior, Prior):
            return self.prior
        with users_code("the prior"):
            return as_prior(self.prior(theta), {name: theta[name] for name in self.prior.reads})

    def check_theta(self, theta: Any) -> Floats:
        """θ as a checked vector; for None, the problem's own or else the middle of each range."""
        if theta is not None:
            return check_theta(self.parameters, theta)
        if self.default_theta is not None:
            return self.default_theta
        return np.array([parameter.constrain(0.0)[0] for parameter in self.parameters])

    def named(self, theta: ArrayLike) -> dict[str, float]:
        return dict(zip(self.names, np.asarray(theta, dtype=float).tolist(), strict=True))

    def level_cost(self, level: int) -> float:
        with users_code("cost"):
            cost = 2.0**level if self.cost is None else float(self.cost(level))
        if not 0 < cost < math.inf:
            raise InputError(f"cost({level}) must be a positive number, not {cost}")
        return cost
