"""What a user asks of a run, checked before anything starts."""

import math
import os
import re
import secrets
import uuid
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime, timedelta
from importlib import metadata
from numbers import Integral, Real
from typing import Any

import numpy as np

from ubdask.arrays import Json
from ubdask.errors import InputError
from ubdask.estimators.draws.outline import outline_data
from ubdask.estimators.joint.problem import joint_problem
from ubdask.estimators.methods import check_method
from ubdask.problem.checked import CheckedProblem
from ubdask.runs.fingerprint import describe_problem
from ubdask.store.files import Place
from ubdask.version import VERSION

DEFAULT_SAMPLES, DEFAULT_FIT_TOLERANCE = 1000, 1e-3
DEFAULT_STALENESS, DEFAULT_BATCH = 64, 32
# A million samples a second would take twelve days over these.
_MOST_SAMPLES = 10**12
# The draws are one JSON document, which every report reads whole.
_MOST_DRAWS = 100_000
# The gradient's own size can be as small as 1e-60, for the largest θ that is allowed.
_LEAST_TOLERANCE = 1e-80
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
_LIBRARIES = ("numpy", "scipy", "dask", "distributed", "zarr")


def whole(name: str, value: Any, least: int, most: int = 2**63 - 1) -> int | None:
    if value is None:
        return None
    integral = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not integral or value < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
    if value > most:
        raise InputError(f"{name} can be at most {most:,}, not {value!r:.40}")
    return int(value)


def positive(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def checked_tolerance(tolerance: Any) -> float | None:
    tolerance = positive("tolerance", tolerance)
    if tolerance is not None and tolerance < _LEAST_TOLERANCE:
        raise InputError(f"a tolerance of {tolerance:g} is far below the rounding of double precision")
    return tolerance


def parse_budget(budget: str | float | timedelta | None) -> float | None:
    if isinstance(budget, timedelta):
        budget = budget.total_seconds()
    if isinstance(budget, str):
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*([smhd]?)", budget.strip().lower())
        if not match:
            raise InputError(f"budget must be a time such as 90s, 10m or 2h, not {budget!r}")
        budget = float(match[1]) * _SECONDS[match[2]]
    return positive("budget", budget)


def _written(hyperprior: Any) -> dict[str, str] | None:
    if hyperprior is None:
        return None
    from ubdask.estimators.joint.written import written  # scipy.stats is slow to import

    return written(hyperprior)


def _store_to_reuse(reuse: Any) -> str | None:
    """As an absolute path or a URL, so that a worker or a later `resume` finds it too."""
    if reuse is None:
        return None
    if not isinstance(reuse, str | os.PathLike) or not os.fspath(reuse):
        raise InputError(f"reuse must be the path or URL of an earlier run's store, not {reuse!r:.80}")
    return Place(reuse).url


@dataclass(frozen=True)
class Stop:
    """The first rule met ends the run. `budget` is in seconds of the run's own time."""

    samples: int | None = None
    tolerance: float | None = None
    budget: float | None = None
    steps: int | None = None
    solves: int | None = None

    @classmethod
    def checked(
        cls, fit: bool, samples: Any, tolerance: Any, budget: Any, steps: Any, solves: Any = None
    ) -> "Stop | None":
        """None if no rule is given."""
        if steps is not None and not fit:
            raise InputError("steps applies only to a fit (--fit)")
        stop = cls(
            whole("samples", samples, 1, _MOST_SAMPLES),
            checked_tolerance(tolerance),
            parse_budget(budget),
            whole("steps", steps, 1, _MOST_SAMPLES),
            whole("solves", solves, 1),
        )
        return None if stop == cls() else stop

    @classmethod
    def default(cls, fit: bool) -> "Stop":
        return cls(tolerance=DEFAULT_FIT_TOLERANCE) if fit else cls(samples=DEFAULT_SAMPLES)


@dataclass(frozen=True)
class FitSettings:
    """With a `step_size` the fit is the paper's Algorithm 4. Without a `batch`, steps grow with the run."""

    staleness: int = DEFAULT_STALENESS
    batch: int | None = None
    step_size: float | None = None
    constant_step: bool = False

    @classmethod
    def checked(cls, staleness: Any, batch: Any, step_size: Any, constant_step: bool) -> "FitSettings":
        step_size, staleness = positive("step_size", step_size), whole("staleness", staleness, 0)
        if constant_step and step_size is None:
            raise InputError("constant_step needs a step_size")
        if step_size is None:  # a step's own samples tell its noise
            return cls(DEFAULT_STALENESS if staleness is None else staleness, whole("batch", batch, 4))
        return cls(staleness or 0, whole("batch", batch, 1) or 1, step_size, bool(constant_step))


@dataclass(frozen=True)
class Request:
    """All that stays the same for the whole life of a run.

    `reuse` is a store whose solves it may take. A run that is to `integrate` θ out has no `theta`, and may have a
    `hyperprior` of its own, as text. `draws` is the effective number of posterior draws that was asked for.
    """

    theta: list[float]
    seed: int
    method: str = "unbiased"
    options: dict[str, Any] = field(default_factory=dict)
    fit: FitSettings | None = None
    reuse: str | None = None
    integrate: bool = False
    hyperprior: dict[str, str] | None = None
    draws: int | None = None

    @classmethod
    def checked(
        cls,
        problem: CheckedProblem,
        theta: Any,
        seed: Any,
        method: str,
        options: Mapping | None,
        fit: FitSettings | None,
        reuse: str | os.PathLike[str] | None = None,
        integrate: bool = False,
        hyperprior: Any = None,
        draws: Any = None,
    ) -> "Request":
        if integrate and fit:
            raise InputError("θ is either fitted or integrated out: give --fit or --integrate, not both")
        if integrate and theta is not None:
            raise InputError("a run that integrates θ out takes no theta: its hyperprior says where θ may be")
        if integrate and method != "unbiased":
            raise InputError(f"only the default method integrates θ out, not {method!r}")
        if hyperprior is not None and not integrate:
            raise InputError("a run's own hyperprior applies only with --integrate; for a fit, give it to the problem")
        if fit and not problem.names:
            raise InputError("this problem has no θ, so there is nothing to fit: estimate its evidence and posterior")
        if theta is None and not (fit or integrate) and problem.default_theta is None and problem.names:
            raise InputError(f"give the θ ({', '.join(problem.names)}) at which to estimate: --theta, or theta=")
        if not isinstance(options, Mapping | None):
            raise InputError(f"options must be a dict, such as {{'island_size': 64}}, not {options!r}")
        options = {
            key: value.item() if isinstance(value, np.generic) else value for key, value in (options or {}).items()
        }
        check_method(method, options)
        values = problem.check_theta(theta).tolist()
        for parameter, value in zip(problem.parameters, values, strict=True):
            # The Hessian's variance has the fourth power of θ in it.
            if not 1e-60 < parameter.scale(value) < 1e60:
                raise InputError(f"{parameter.name} = {value:g} is too extreme for double precision; change its units")
        seed = whole("seed", seed, 0)
        seed = secrets.randbits(32) if seed is None else seed
        more = (_store_to_reuse(reuse), bool(integrate), _written(hyperprior), whole("draws", draws, 1, _MOST_DRAWS))
        return cls([] if integrate else values, seed, method, options, fit, *more)

    def posed(self, problem: CheckedProblem) -> CheckedProblem:
        """The problem that the engine solves, which has θ among its unknowns if θ is to be integrated out."""
        if not self.integrate:
            return problem
        from ubdask.estimators.joint.written import with_hyperprior  # scipy.stats is slow to import

        return joint_problem(with_hyperprior(problem, self.hyperprior) if self.hyperprior else problem)

    @classmethod
    def of(cls, description: Json) -> "Request":
        given = description["request"]
        return cls(**{**given, "fit": given["fit"] and FitSettings(**given["fit"])})

    def describe(self, problem: CheckedProblem, stop: Stop, stored: bool) -> Json:
        versions = {name: metadata.version(name) for name in _LIBRARIES} if stored else {}
        return {
            "id": uuid.uuid4().hex,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "problem": describe_problem(problem),
            "data": outline_data(problem.observations, problem.noise.counted(len(problem.data))),
            "request": asdict(self),
            "first_stop": asdict(stop),
            "versions": {"ubdask": VERSION, **versions},
        }
