"""`Problem`: a forward model on a hierarchy of meshes, a prior, data and a likelihood."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.binding import BoundFunction
from ubdask.problem.card import problem_card
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.noise import GaussianNoise, Noise, UserNoise
from ubdask.problem.parameters import Bounds, check_theta, declare
from ubdask.problem.priors import MAX_UNKNOWNS, Prior, PriorFamily, as_prior, check_size, is_list, names_read
from ubdask.problem.solver import Solver
from ubdask.tables.columns import MAX_OBSERVATIONS

__all__ = ["MAX_UNKNOWNS", "Problem", "checked"]


class Problem:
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
    vjp: `vjp(u, level)` giving `(predicted, pullback)`, where `pullback(w)` is Jᵀw for each row, as from `jax.vjp`.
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
        vjp: Callable[..., Any] | None = None,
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

        observed = _observations(data)
        self._parameters = declare(parameters)
        self.names = tuple(parameter.name for parameter in self._parameters)
        default_theta = None if theta is None else check_theta(self._parameters, theta)
        noise = self._bind_noise(likelihood, observed)
        forward_map = BoundFunction(forward, "forward", ("u", "level"), self.names)
        self._checked = CheckedProblem(
            name=str(name or "problem"),
            data=observed,
            parameters=self._parameters,
            default_theta=default_theta,
            solver=Solver(forward_map, len(observed), bool(vectorized), on_failure == "reject"),
            max_level=None if max_level is None else int(max_level),
            cost=cost,
            prior=self._bind_prior(prior),
            noise=noise,
            hyperprior=self._bind_optional(hyperprior, "hyperprior"),
            derivatives=self._bind_optional(derivatives, "derivatives", "u", "level"),
            vjp=self._bind_optional(getattr(forward, "vjp", None) if vjp is None else vjp, "vjp", "u", "level"),
            quantities={str(key): self._bind_quantity(key, q) for key, q in (quantities or {}).items()},
        )
        _check_use(self._checked)

    def _bind_noise(self, likelihood: Noise | Callable[..., Any], data: Floats) -> Noise:
        if not isinstance(likelihood, Noise):
            return UserNoise(BoundFunction(likelihood, "likelihood", ("predicted", "data"), self.names))
        self._check_positive(likelihood.reads, "the noise")
        likelihood.check(data)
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

    @property
    def name(self) -> str:
        return self._checked.name

    @name.setter
    def name(self, name: str) -> None:
        self._checked.name = name

    @property
    def max_level(self) -> int | None:
        return self._checked.max_level

    @max_level.setter
    def max_level(self, level: int | None) -> None:
        self._checked.max_level = level

    @property
    def data(self) -> Floats:
        return self._checked.data

    @property
    def unknowns(self) -> int:
        return self._checked.unknowns

    def _repr_html_(self) -> str:
        return problem_card(self._checked)

    def __repr__(self) -> str:
        return (
            f"<Problem {self.name}: {self.unknowns} unknowns, {len(self.data)} observations, "
            f"θ = ({', '.join(self.names)})>"
        )


def checked(problem: Problem) -> CheckedProblem:
    """The one way from a user's `Problem` to what the engine works on."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a ubdask.Problem or the name of one, not {type(problem).__name__}")
    return problem._checked


def _check_use(problem: CheckedProblem) -> None:
    check_size(problem.unknowns)
    read = {*problem.noise.reads, *problem.solver.forward.reads, *problem.prior_reads}
    for name in problem.names:
        if name not in read and not (problem.hyperprior and name in problem.hyperprior.reads):
            raise InputError(f"no function of the problem takes {name!r}, so nothing depends on it")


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
