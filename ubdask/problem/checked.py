"""A problem as the engine sees it, once `Problem` has checked the user's input and bound their functions."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ubdask.arrays import Floats, Json
from ubdask.errors import InputError
from ubdask.problem.angles import Angle
from ubdask.problem.calls.binding import BoundFunction
from ubdask.problem.calls.fixed import Fixed
from ubdask.problem.calls.solver import Solver, users_code
from ubdask.problem.groups import Groups, group_observations, group_unknowns
from ubdask.problem.hyperprior import Marginal
from ubdask.problem.noise import Noise
from ubdask.problem.observations import Observations
from ubdask.problem.parameters import Parameter, Theta, check_theta, middle
from ubdask.problem.priors import Prior, as_prior
from ubdask.problem.priors.fixed import split_fixed
from ubdask.problem.unknowns import FieldMap, unnamed


@dataclass(eq=False, kw_only=True)
class CheckedProblem:
    """Each quantity comes with how many of (u, predicted) it takes. `source` says how to load the problem again.

    `data` are the flat values of `observations`, one for each output. Where the noise does not count an output, its
    entry may be a stand-in. An `exact` problem has one level, and no discretisation error.
    `hyperprior_marginals` has the components of θ whose hyperprior was given as a distribution.
    The unknowns are the free ones: those that are `fixed` are put back only for the user's functions.
    `given_noise` is the noise before it was laid out for these data, so that a forecast can lay it out for others.
    Each unknown is in one of `unknown_groups`, and each output in one of `observation_groups`.
    """

    name: str
    data: Floats
    observations: Observations
    parameters: tuple[Parameter, ...]
    default_theta: Floats | None
    solver: Solver
    max_level: int | None
    exact: bool
    cost: Callable[[int], float] | None
    prior: Prior | BoundFunction
    prior_keys: tuple[str, ...]
    noise: Noise
    hyperprior: BoundFunction | None
    derivatives: BoundFunction | None
    vjp: BoundFunction | None
    quantities: dict[str, tuple[BoundFunction, int]]
    unknown_names: tuple[str, ...]
    fields: dict[str, FieldMap]
    units: dict[str, str]
    source: Json | None = None
    given_noise: Noise | None = None
    hyperprior_marginals: dict[str, Marginal] = field(default_factory=dict)
    fixed: Fixed = field(default_factory=Fixed)
    angles: tuple[Angle, ...] = ()
    unknown_groups: Groups = field(default_factory=dict)
    observation_groups: Groups = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.unknown_groups = self.unknown_groups or group_unknowns(self.unknown_names, self.prior_keys)
        self.observation_groups = self.observation_groups or group_observations(self.observations)
        self.solver.witnesses.draw = self._draw_witnesses
        self.solver.witnesses.max_level = self.max_level

    def _draw_witnesses(self, theta: Theta, count: int) -> Floats:
        """The prior's centre, and then draws from it, as the user's solver takes them."""
        z = np.random.default_rng(0).standard_normal((self.unknowns, count))
        z[:, 0] = 0.0
        return self.fixed.fill(self.prior_at(theta).transform(z).T)

    @property
    def unknowns(self) -> int:
        return len(self.unknown_names)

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
            given = self.prior(theta)
        if isinstance(given, Mapping):
            # The solver takes the unknowns by position, whatever order the dict has at this θ.
            if set(given) != set(self.prior_keys):
                raise InputError(f"the names of the unknowns must not depend on θ, but they differ at {dict(theta)}")
            given = {key: given[key] for key in self.prior_keys}
        with users_code("the prior"):
            prior, fixed = split_fixed(as_prior(unnamed(given), {name: theta[name] for name in self.prior.reads}))
        if fixed != self.fixed:
            raise InputError(
                f"a fixed unknown must not depend on θ, but one differs at {dict(theta)}: let forward take that "
                "component of θ instead"
            )
        return prior

    def with_quantities(self, names: Sequence[str]) -> "CheckedProblem":
        """Without the quantities added since a run began with `names`: its running sums have no room for them."""
        if list(names) == list(self.quantities) or not set(names) < set(self.quantities):
            return self
        fewer = copy.copy(self)
        fewer.quantities = {name: self.quantities[name] for name in names}
        return fewer

    def check_theta(self, theta: Any) -> Floats:
        """θ as a checked vector; for None, the problem's own or else the middle of each range."""
        if theta is not None:
            return check_theta(self.parameters, theta)
        return middle(self.parameters) if self.default_theta is None else self.default_theta

    def named(self, theta: ArrayLike) -> dict[str, float]:
        return dict(zip(self.names, np.asarray(theta, dtype=float).tolist(), strict=True))

    def level_cost(self, level: int) -> float:
        with users_code("cost"):
            cost = 2.0**level if self.cost is None else float(self.cost(level))
        if not 0 < cost < math.inf:
            raise InputError(f"cost({level}) must be a positive number, not {cost}")
        return cost
