"""`Problem`: a forward model on a hierarchy of meshes, a prior, data and a likelihood."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ubdask.arrays import Floats, Json
from ubdask.display import ProblemDisplay
from ubdask.errors import InputError
from ubdask.problem.binding import BoundFunction
from ubdask.problem.noise import GaussianNoise, Noise, UserNoise
from ubdask.problem.parameters import Bounds, Theta, check_theta, declare
from ubdask.problem.priors import MAX_UNKNOWNS, Prior, PriorFamily, as_prior, check_size, is_list, names_read
from ubdask.problem.solver import Solver, users_code
from ubdask.problem.tables import MAX_OBSERVATIONS

__all__ = ["MAX_UNKNOWNS", "Problem"]


class Problem(ProblemDisplay):
    """An inverse problem whose hyperparameters θ are to be chosen.

    In the shortest form, `Problem(forward, prior, data)`, θ is the precision of Gaussian noise. Any function
    given here receives the components of θ that it names among its further arguments, or all of them as a
    dict if it has an argument `theta`.

    forward: `forward(u, level)` maps (n, unknowns) to (n, observations), more exactly as `level` grows.
    prior: frozen SciPy distributions, one per unknown, or a `GaussianField`, or a function of θ that returns them.
    data: the observations.
    parameters: `{name: (lower, upper)}`, or a list of names of positive components. None is no bound.
    likelihood: a noise model, or `likelihood(predicted, data)` giving a log-likelihood for each row.
    hyperprior: a function of θ that returns its log density.
    quantities: `{name: q(u)}` or `{name: q(u, predicted)}`, whose posterior means are wanted.
    derivatives: `derivatives(u, level)` giving the gradient (n, k) and Hessian (n, k, k) in θ of the log
        likelihood plus the log prior density, in place of finite differences.
    cost: `cost(level)` of one solve, in any unit; 2**level if not given.
    max_level: the finest level of a finite hierarchy.
    vectorized: False if `forward` takes one `u` a call.
    on_failure: "raise" stops at a failed solve; "reject" gives it zero likelihood.
    theta: the θ to use where a run names none.
    """

    def __init__(
        self,
        forward: Callable[..., Any],
        prior: Any,
        data: ArrayLike,
        *,
        parameters: Mapping[str, Bounds] | Iterable[str] | None = None,
        likelihood: Noise | Callable[..., Any] | None = None,
        hyperprior: Callable[..., float] | None = None,
        quantities: Mapping[str, Callable[..., Any]] | None = None,
        derivatives: Callable[..., Any] | None = None,
        cost: Callable[[int], float] | None = None,
        max_level: int | None = None,
        vectorized: bool = True,
        on_failure: str = "raise",
        theta: Any = None,
        name: str | None = None,
    ):
        max_level = getattr(forward, "max_level", None) if max_level is None else max_level
        if on_failure not in ("raise", "reject"):
            raise InputError(f'on_failure must be "raise" or "reject", not {on_failure!r}')
        if max_level is not None and (not isinstance(max_level, int | np.integer) or max_level < 0):
            raise InputError(f"max_level must be a whole number from 0 up, not {max_level!r}")
        if isinstance(likelihood, type) and issubclass(likelihood, Noise):
            raise InputError(f"likelihood must be {likelihood.__name__}(), with the brackets")
        if cost is not None and not callable(cost):
            raise InputError(f"cost must be a function of the level, not {type(cost).__name__}")
        if quantities is not None and not isinstance(quantities, Mapping):
            raise InputError("quantities must be a dict from names to functions")
        likelihood = GaussianNoise() if likelihood is None else likelihood
        prior = list(prior) if is_list(prior) else prior
        if parameters is None:
            parameters = [*(likelihood.reads if isinstance(likelihood, Noise) else ()), *names_read(prior)]

        self.name = str(name or "problem")
        self.data = _observations(data)
        self.max_level = None if max_level is None else int(max_level)
        self._parameters = declare(parameters)
        self.names = tuple(parameter.name for parameter in self._parameters)
        self._default_theta = None if theta is None else check_theta(self._parameters, theta)
        self._noise = self._bind_noise(likelihood)
        forward_map = BoundFunction(forward, "forward", ("u", "level"), self.names)
        self._solver = Solver(forward_map, len(self.data), bool(vectorized), on_failure == "reject")
        self._prior = self._bind_prior(prior)
        self._hyperprior = self._bind_optional(hyperprior, "hyperprior")
        self._derivatives = self._bind_optional(derivatives, "derivatives", "u", "level")
        self._quantities = {str(key): self._bind_quantity(key, q) for key, q in (quantities or {}).items()}
        self._cost = cost
        # Set by `load_problem`: how to load this problem again.
        self._source: Json | None = None
        self.unknowns = self._prior_at(self._named(self._check_theta(None))).size
        self._check_use()

    def _bind_noise(self, likelihood: Noise | Callable[..., Any]) -> Noise:
        if not isinstance(likelihood, Noise):
            return UserNoise(BoundFunction(likelihood, "likelihood", ("predicted", "data"), self.names))
        self._check_positive(likelihood.reads, "the noise")
        likelihood.check(self.data)
        return likelihood

    def _bind_prior(self, prior: Any) -> Prior | BoundFunction:
        if callable(prior) and not hasattr(prior, "rvs") and not isinstance(prior, PriorFamily):
            return BoundFunction(prior, "prior", (), self.names)
        reads = names_read(prior)
        self._check_positive(reads, "the prior")
        return BoundFunction(lambda **named: prior, "prior", (), reads) if reads else as_prior(prior)

    def _check_positive(self, names: Iterable[str], reader: str) -> None:
        lower = {parameter.name: parameter.lower for parameter in self._parameters}
        for name in names:
            if name not in lower:
                raise InputError(f"{reader} needs {name!r}, which is not in parameters= ({', '.join(lower)})")
            if lower[name] < 0:
                raise InputError(f"{reader} needs {name!r} to be positive; give it a lower bound of 0")

    def _bind_optional(self, function: Any, role: str, *leading: str) -> BoundFunction | None:
        return None if function is None else BoundFunction(function, role, leading, self.names)

    def _bind_quantity(self, name: str, function: Callable[..., Any]) -> tuple[BoundFunction, int]:
        """The bound function, and how many of (u, predicted) it takes."""
        try:
            bound, count = BoundFunction(function, f"quantity {name}", ("u",), self.names), 1
        except InputError:
            bound, count = BoundFunction(function, f"quantity {name}", ("u", "predicted"), self.names), 2
        if bound.reads:
            raise InputError(f"quantity {name} must be a function of u and the prediction, not of θ")
        return bound, count

    def _check_use(self) -> None:
        check_size(self.unknowns)
        read = {*self._noise.reads, *self._solver.forward.reads, *self._prior_reads}
        for name in self.names:
            if name not in read and not (self._hyperprior and name in self._hyperprior.reads):
                raise InputError(f"no function of the problem takes {name!r}, so nothing depends on it")

    @property
    def _prior_reads(self) -> tuple[str, ...]:
        return () if isinstance(self._prior, Prior) else self._prior.reads

    def _prior_at(self, theta: Theta) -> Prior:
        if isinstance(self._prior, Prior):
            return self._prior
        with users_code("the prior"):
            return as_prior(self._prior(theta), {name: theta[name] for name in self._prior.reads})

    def _check_theta(self, theta: Any) -> Floats:
        """θ as a checked vector; for None, the problem's own or else the middle of each range."""
        if theta is not None:
            return check_theta(self._parameters, theta)
        if self._default_theta is not None:
            return self._default_theta
        return np.array([parameter.constrain(0.0)[0] for parameter in self._parameters])

    def _named(self, theta: ArrayLike) -> dict[str, float]:
        return dict(zip(self.names, np.asarray(theta, dtype=float).tolist(), strict=True))

    def _level_cost(self, level: int) -> float:
        with users_code("cost"):
            cost = 2.0**level if self._cost is None else float(self._cost(level))
        if not 0 < cost < math.inf:
            raise InputError(f"cost({level}) must be a positive number, not {cost}")
        return cost

    def __repr__(self) -> str:
        return (
            f"<Problem {self.name}: {self.unknowns} unknowns, {len(self.data)} observations, "
            f"θ = ({', '.join(self.names)})>"
        )


def _observations(data: ArrayLike) -> Floats:
    try:
        if np.iscomplexobj(data):
            raise TypeError
        values: Floats = np.atleast_1d(np.ma.array(data, dtype=float, copy=True).filled(np.nan).squeeze())
    except (TypeError, ValueError):
        raise InputError(f"data must be an array of real numbers, not {data!r:.80}") from None
    if values.ndim != 1 or not values.size:
        hint = "; flatten it, and the solver's output in the same order" * (values.ndim > 1)
        raise InputError(f"data must be a flat list of observations, not an array of shape {values.shape}{hint}")
    if len(values) > MAX_OBSERVATIONS:
        raise InputError(f"the data have {len(values):,} observations, and the limit is {MAX_OBSERVATIONS:,}")
    for position in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(f"observation {position + 1} of the data is {values[position]}, not a finite number")
    values.flags.writeable = False
    return values
