"""`Problem`: a forward model on a hierarchy of meshes, a prior, data and a likelihood."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.angles import angles_of
from ubdask.problem.calls.binding import BoundFunction
from ubdask.problem.calls.shapes import AtLevel, Forward, Vjp
from ubdask.problem.calls.solver import POLICIES, Solver, users_code
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.html_view import problem_card
from ubdask.problem.hyperprior import Marginal, joint_density, marginals_of
from ubdask.problem.noise import GaussianNoise, Noise, NoiseWithGaps, UserNoise
from ubdask.problem.observations import Observations
from ubdask.problem.parameters import Bounds, check_theta, declare, middle
from ubdask.problem.priors import MAX_UNKNOWNS, Prior, as_prior, check_size, names_read
from ubdask.problem.priors.conversion import is_prior
from ubdask.problem.priors.fixed import split_fixed
from ubdask.problem.quantities import bind_quantity
from ubdask.problem.unknowns import fields_given, fields_in, name_unknowns, settled, unnamed

__all__ = ["MAX_UNKNOWNS", "Problem", "checked"]

_POSITIVE: Bounds = (0.0, None)


class Problem:
    """An inverse problem whose hyperparameters θ are to be chosen.

    In the shortest form, `Problem(forward, prior, data)`, θ is the precision of Gaussian noise. Any function
    given here receives the components of θ that it names among its further arguments, or all of them as a
    dict if it has an argument `theta`.

    Parameters
    ----------
    forward
        `forward(u, level)` maps n rows of unknowns to n predictions, each of the data's shape, more exactly as
        `level` grows.
    prior
        Frozen SciPy distributions or Gaussian fields, in a list or in a dict by name, or a function of θ that
        returns them.
    data
        The observations: an array of any shape, or a pandas or xarray object, whose labels are kept.
    parameters
        `{name: (lower, upper)}`, or a list of names of positive components. None is no bound.
    likelihood
        A noise model, or `likelihood(predicted, data)` giving a log-likelihood for each row.
    hyperprior
        `{name: SciPy distribution}`, each cut to its component's bounds, or a function of θ that returns its log
        density.
    quantities
        `{name: q(u)}` or `{name: q(u, predicted)}`, whose posterior means are wanted.
    derivatives
        `derivatives(u, level)` giving the gradient (n, k) and Hessian (n, k, k) in θ of the log likelihood plus the
        log prior density, in place of finite differences.
    vjp
        `vjp(u, level)` giving `(predicted, pullback)`, where `pullback(w)` is Jᵀw for each row, as from `jax.vjp`.
    cost
        `cost(level)` of one solve, in any unit; 2**level if not given.
    max_level
        The finest level of a finite hierarchy.
    vectorized
        False if `forward` takes one `u` a call.
    on_failure
        "auto" goes on past failed solves that have next to no weight, and stops at others; "raise" stops at any;
        "reject" gives them all zero likelihood.
    theta
        The θ to use where a run names none.
    name
        A label for results and stores.
    missing
        "skip" leaves out NaN and masked data, which are otherwise refused. "predict" also keeps the model's output
        there, for the predictions and for quantities.
    exact
        True for a solver with no discretisation. It then need not take a `level`.
    units
        `{name: unit}` of unknowns and quantities, for tables and plots.
    fields
        `{name: (f(u, points), domain)}`, functions of space whose posterior mean and sd are mapped.
    solve_timeout
        Seconds for one solve, or a function of the level. A solve that outlasts it stops the run.
    periodic
        The names of unknowns that are angles, or `{name: period}`. By default a period is the width of the prior.
    """

    def __init__(
        self,
        forward: Callable[..., Any],
        prior: Any,
        data: Any,
        *,
        parameters: Mapping[str, Bounds] | Iterable[str] | None = None,
        likelihood: Noise | Callable[..., Any] | None = None,
        hyperprior: Mapping[str, Any] | Callable[..., float] | None = None,
        quantities: Mapping[str, Callable[..., Any]] | None = None,
        derivatives: Callable[..., Any] | None = None,
        cost: Callable[[int], float] | None = None,
        max_level: int | None = None,
        vectorized: bool = True,
        on_failure: str = "auto",
        theta: Any = None,
        name: str | None = None,
        vjp: Callable[..., Any] | None = None,
        missing: str = "refuse",
        exact: bool = False,
        units: Mapping[str, str] | None = None,
        fields: Mapping[str, tuple[Callable[..., Any], Any]] | None = None,
        solve_timeout: float | Callable[[int], float] | None = None,
        periodic: str | Iterable[str] | Mapping[str, float] | None = None,
    ):
        if exact and max_level not in (None, 0):
            raise InputError("an exact solver has no levels: give exact=True or max_level, not both")
        max_level = 0 if exact else getattr(forward, "max_level", None) if max_level is None else max_level
        if on_failure not in POLICIES:
            raise InputError(f'on_failure must be "auto", "raise" or "reject", not {on_failure!r}')
        if max_level is not None and (not isinstance(max_level, int | np.integer) or max_level < 0):
            raise InputError(f"max_level must be a whole number from 0 up, not {max_level!r}")
        if isinstance(likelihood, type) and issubclass(likelihood, Noise):
            raise InputError(f"likelihood must be {likelihood.__name__}(), with the brackets")
        if cost is not None and not callable(cost):
            raise InputError(f"cost must be a function of the level, not {type(cost).__name__}")
        if quantities is not None and not isinstance(quantities, Mapping):
            raise InputError("quantities must be a dict from names to functions")
        if units is not None and not isinstance(units, Mapping):
            raise InputError("units must be a dict from names to text")
        likelihood = GaussianNoise() if likelihood is None else likelihood
        prior, exact = settled(prior), bool(exact)
        distributions = hyperprior if isinstance(hyperprior, Mapping) else {}
        if parameters is None:
            parameters = dict.fromkeys(names_read(unnamed(prior)), _POSITIVE)
            if isinstance(likelihood, Noise):
                parameters = likelihood.bounds() | parameters
            parameters |= {name: (None, None) for name in distributions if name not in parameters}

        observations = Observations.of(data, missing)
        declared = declare(parameters)
        marginals = marginals_of(distributions, declared)
        self._parameters = tuple(marginals[one.name].parameter if one.name in marginals else one for one in declared)
        self.names = tuple(parameter.name for parameter in self._parameters)
        default_theta = None if theta is None else check_theta(self._parameters, theta)
        noise = self._bind_noise(likelihood, observations)
        forward_map = Forward(forward, self.names, exact, observations)
        vjp = getattr(forward, "vjp", None) if vjp is None else vjp
        bound_prior = self._bind_prior(prior)
        with users_code("the prior"):
            start = middle(self._parameters) if default_theta is None else default_theta
            at_start = dict(zip(self.names, start.tolist(), strict=True))
            example = prior if isinstance(bound_prior, Prior) else settled(bound_prior(at_start))
            read = {} if isinstance(bound_prior, Prior) else {name: at_start[name] for name in bound_prior.reads}
            whole = bound_prior if isinstance(bound_prior, Prior) else as_prior(unnamed(example), read)
        free, fixed = split_fixed(whole)
        all_names = name_unknowns(example, read, whole.size)
        held = set(fixed.places)
        unknown_names = tuple(name for place, name in enumerate(all_names) if place not in held)
        bound = {str(key): bind_quantity(key, q, self.names, observations) for key, q in (quantities or {}).items()}
        at_level = None if derivatives is None else AtLevel(derivatives, "derivatives", self.names, exact)
        self._checked = CheckedProblem(
            name=str(name or "problem"),
            data=observations.values,
            observations=observations,
            parameters=self._parameters,
            default_theta=default_theta,
            solver=Solver(forward_map, len(observations.values), bool(vectorized), on_failure, solve_timeout, fixed),
            max_level=None if max_level is None else int(max_level),
            exact=exact,
            cost=cost,
            prior=free if isinstance(bound_prior, Prior) else bound_prior,
            fixed=fixed,
            angles=angles_of(periodic, unknown_names, free),
            prior_keys=tuple(example) if isinstance(example, Mapping) else (),
            noise=noise,
            given_noise=likelihood if isinstance(likelihood, Noise) else None,
            hyperprior=self._bind_hyperprior(hyperprior, marginals),
            hyperprior_marginals=marginals,
            derivatives=at_level and at_level.filling(fixed),
            vjp=None if vjp is None else Vjp(vjp, self.names, exact, observations),
            quantities={key: (function.filling(fixed), count) for key, (function, count) in bound.items()},
            unknown_names=unknown_names,
            fields=fields_in(example, read, fixed) | fields_given({} if fields is None else fields, fixed),
            units={str(key): str(unit) for key, unit in (units or {}).items()},
        )
        _check_use(self._checked)

    def _bind_noise(self, likelihood: Noise | Callable[..., Any], data: Observations) -> Noise:
        if isinstance(likelihood, Noise):
            self._check_bounds(likelihood.bounds(), "the noise")
        else:
            function = BoundFunction(likelihood, "likelihood", ("predicted", "data"), self.names)
            likelihood = UserNoise(function, data.observed)
        return likelihood.of_data(data) if data.unobserved is None else NoiseWithGaps(likelihood, data)

    def _bind_prior(self, prior: Any) -> Prior | BoundFunction:
        if callable(prior) and not is_prior(prior):
            return BoundFunction(prior, "prior", (), self.names)
        reads = names_read(unnamed(prior))
        self._check_bounds(dict.fromkeys(reads, _POSITIVE), "the prior")
        return BoundFunction(lambda **named: prior, "prior", (), reads) if reads else as_prior(unnamed(prior))

    def _bind_hyperprior(self, hyperprior: Any, marginals: Mapping[str, Marginal]) -> BoundFunction | None:
        if hyperprior is None or isinstance(hyperprior, Mapping):
            return joint_density(marginals) if marginals else None
        return BoundFunction(hyperprior, "hyperprior", (), self.names)

    def _check_bounds(self, widest: Mapping[str, Bounds], reader: str) -> None:
        declared = {parameter.name: parameter for parameter in self._parameters}
        for needed in declare(widest):
            name = needed.name
            if name not in declared:
                raise InputError(f"{reader} needs {name!r}, which is not in parameters= ({', '.join(declared)})")
            if declared[name].lower < needed.lower == 0:
                raise InputError(f"{reader} needs {name!r} to be positive; give it a lower bound of 0")
            if declared[name].lower < needed.lower or declared[name].upper > needed.upper:
                raise InputError(f"{reader} needs the bounds of {name!r} to lie within {widest[name]}")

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
        return self._checked.observations.observed.values

    @property
    def unknowns(self) -> int:
        return self._checked.unknowns

    @property
    def unknown_names(self) -> tuple[str, ...]:
        return self._checked.unknown_names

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
    check_size(problem.unknowns + len(problem.fixed.places))
    read = {*problem.noise.reads, *problem.solver.forward.reads, *problem.prior_reads}
    if problem.hyperprior and not problem.hyperprior_marginals:  # a function may tie components together
        read |= set(problem.hyperprior.reads)
    for name in problem.names:
        if name not in read:
            raise InputError(f"no function of the problem takes {name!r}, so nothing depends on it")
    if problem.hyperprior and not problem.names:
        raise InputError("the problem has no θ for its hyperprior: name the components in parameters=")
    for name in problem.units.keys() - {*problem.unknown_names, *problem.prior_keys, *problem.quantities}:
        raise InputError(f"units names {name!r}, which is neither an unknown nor a quantity")
    for name in problem.quantities.keys() & set(problem.prior_keys):
        raise InputError(f"{name!r} names both an unknown and a quantity")
