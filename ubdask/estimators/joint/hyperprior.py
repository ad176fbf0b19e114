"""The hyperprior as a map from standard normals to θ. Arrays have a row for each component, and a column for each draw.

Distributions are mapped by their quantiles. A hyperprior that is only a log density has none. Standard normals are
then mapped to a reference distribution that covers it, and the ratio of the two densities joins the likelihood.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ubdask.arrays import Floats, Json, plain
from ubdask.errors import InputError, SolverError
from ubdask.estimators.joint.coordinates import UnboundedCoordinate
from ubdask.estimators.joint.rows import PROBES, ByRow
from ubdask.estimators.streams import Streams
from ubdask.problem.calls.solver import users_code
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.parameters import Parameter, Theta
from ubdask.wording import command_line

# The reference is sinh(γz)/γ, whose tails outlast the exponential ones that a proper density has in these coordinates.
_TAIL_WEIGHT = 0.4
# A component with no bounds keeps its own scale within this many of its spreads, so that a normal stays normal.
_LINEAR_SPREADS = 4.0
# Each zoom narrows a grid to where the density is within this log factor of its top, so a few find a very narrow peak.
_GRID_POINTS, _ZOOMS, _LOG_NEGLIGIBLE = 129, 4, 25.0
# A density that has not fallen by this log factor at the ends of double precision is taken to be improper.
_LEAST_FALL = 9.0
# The mass is the mean of several randomly shifted Sobol sets, whose spread gives its error.
_SHIFTS, _LOG2_POINTS, _LOG2_POINTS_ONE_BY_ONE, _REFITS = 8, 12, 9, 2
# The mass's error enters the log evidence, so a larger one is refused. A mass counts as other than 1 only beyond so
# many errors and rounding, so that a normalised density is left as it is.
_WORST_MASS_ERROR, _CLEAR_ERRORS, _ROUNDING = 0.02, 5.0, 1e-6
# Of a prior's plotted density: enough to look smooth, and few enough to travel with every snapshot.
CURVE_POINTS = 48
# The normal's probabilities at −1, 0 and 1.
_ONE_SD = np.array([0.158655, 0.5, 0.841345])


class Hyperprior(ABC):
    """`mass` is what the density was divided by to normalise it, and `mass_error` the relative error of that."""

    has_weight = False
    mass, mass_error = 1.0, 0.0

    def __init__(self, parameters: tuple[Parameter, ...]):
        self.names = tuple(parameter.name for parameter in parameters)
        self.coordinates = [UnboundedCoordinate(parameter) for parameter in parameters]

    @abstractmethod
    def transform(self, z: Floats) -> Floats: ...

    @abstractmethod
    def log_densities(self, theta: Floats) -> dict[str, Floats]:
        """The log density's terms, by what to call them."""

    def log_weight(self, x: Floats) -> Floats:
        """The hyperprior's log density less that of `transform`'s draws, at these unconstrained coordinates."""
        return np.zeros(x.shape[1])

    def curves(self, theta: Floats) -> list[Json | None]:
        """Each component's density across the range of these draws, where it is known."""
        return [None] * len(theta)


class Distributions(Hyperprior):
    def __init__(self, problem: CheckedProblem):
        super().__init__(problem.parameters)
        self._marginals = [problem.hyperprior_marginals[name] for name in self.names]

    def transform(self, z: Floats) -> Floats:
        rows = zip(self._marginals, self.coordinates, z, strict=True)
        return np.array([np.clip(marginal.transform(row), *coordinate.ends) for marginal, coordinate, row in rows])

    def log_densities(self, theta: Floats) -> dict[str, Floats]:
        rows = zip(self.names, self._marginals, theta, strict=True)
        return {name: marginal.log_density(row) for name, marginal, row in rows}

    def curves(self, theta: Floats) -> list[Json | None]:
        low, high = np.quantile(theta, [0.001, 0.99], axis=1)
        grids = np.linspace(low, high, CURVE_POINTS, axis=1)
        logs = self.log_densities(grids).values()
        return [{"x": x.tolist(), "density": plain(np.exp(log))} for x, log in zip(grids, logs, strict=True)]


class LogDensity(Hyperprior):
    has_weight = True

    def __init__(self, problem: CheckedProblem):
        super().__init__(problem.parameters)
        self._given, streams = problem.hyperprior, Streams.from_seed(0).fork("hyperprior")
        self._centre, self._spread = (
            self._unconstrained(problem.check_theta(None)[:, None]),
            np.ones((len(self.names), 1)),
        )
        near = self._values(self._centre + 0.1 * streams.normal(len(self.names), PROBES)[:, 0])
        self._by_row = ByRow(self._at, dict(zip(self.names, near, strict=True)))
        for index in [*range(len(self.names))] * min(2, len(self.names)):
            self._fit_along(index)
        self._normalise(streams.fork("shifts").uniform(len(self.names), _SHIFTS)[:, 0])

    def _at(self, theta: Theta) -> Floats:
        assert self._given
        try:
            return self._given(theta)
        except (OverflowError, ZeroDivisionError):  # Python's own arithmetic, far out in a tail
            return np.array(-np.inf)

    def _log_density(self, theta: Floats) -> Floats:
        with users_code("the hyperprior"), np.errstate(all="ignore"):
            values = self._by_row(dict(zip(self.names, theta, strict=True)))
        if values.shape != theta.shape[1:]:
            raise InputError("the hyperprior must return one number, the log density of the whole of θ")
        return values - math.log(self.mass)

    def _values(self, x: Floats) -> Floats:
        return np.array([coordinate.value(row) for coordinate, row in zip(self.coordinates, x, strict=True)])

    def _unconstrained(self, theta: Floats) -> Floats:
        return np.array([coordinate.of(row) for coordinate, row in zip(self.coordinates, theta, strict=True)])

    def _in_coordinates(self, x: Floats) -> Floats:
        slopes = sum(coordinate.log_slope(row) for coordinate, row in zip(self.coordinates, x, strict=True))
        return self._log_density(self._values(x)) + slopes

    def _fit_along(self, index: int) -> None:
        """To the density along one component, on grids that close in on its mass."""
        low, high = self.coordinates[index].of(np.array(self.coordinates[index].ends))
        best = self._centre[index, 0]
        for zoom in range(_ZOOMS):
            x = np.repeat(self._centre, _GRID_POINTS + 1, axis=1)
            x[index] = grid = np.sort(np.append(np.linspace(low, high, _GRID_POINTS), best))
            heights = np.nan_to_num(self._in_coordinates(x), nan=-np.inf, neginf=-np.inf, posinf=np.inf)
            if zoom == 0:
                self._refuse_improper(index, heights)
            kept, best = np.flatnonzero(heights > heights.max() - _LOG_NEGLIGIBLE), grid[np.argmax(heights)]
            low, high = grid[max(kept[0] - 2, 0)], grid[min(kept[-1] + 2, _GRID_POINTS)]
        self._fit(index, grid, np.exp(heights - heights.max()) * np.gradient(grid))

    def _refuse_improper(self, index: int, heights: Floats) -> None:
        parameter = self.coordinates[index].parameter
        if heights.max() == -np.inf:
            raise InputError("the hyperprior is zero at the problem's θ: give Problem a theta= at which it is not")
        for height, end in ((heights[0], parameter.lower), (heights[-1], parameter.upper)):
            if not height < heights.max() - _LEAST_FALL:
                raise InputError(
                    f"the hyperprior is improper, or nearly so: its mass does not end as {parameter.name} goes to "
                    f"{end:g}, so the data have no evidence under it. {advice([parameter])}"
                )

    def _fit(self, index: int, x: Floats, weights: Floats) -> None:
        """Rounded, so that another machine finds the same reference."""
        order, coordinate = np.argsort(x), self.coordinates[index]
        marks = np.interp(_ONE_SD, (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum(), x[order])
        low, middle, high = coordinate.value(marks) if coordinate.is_unbounded else marks
        spread = float(f"{max(high - low, 1e-12 * abs(middle), 1e-300) / 2:.2g}")
        middle = round(middle / spread, 1) * spread
        if coordinate.is_unbounded:
            self.coordinates[index] = replace(coordinate, origin=middle, unit=_LINEAR_SPREADS * spread)
            middle, spread = 0.0, 1 / _LINEAR_SPREADS
        self._centre[index], self._spread[index] = middle, spread

    def _weighted(self, uniform: Floats) -> tuple[Floats, Floats]:
        x = self._unconstrained(self.transform(ndtri(uniform)))
        log_weight = self.log_weight(x)
        for at in np.flatnonzero(~(log_weight < np.inf))[:1]:
            where = dict(zip(self.names, self._values(x)[:, at].tolist(), strict=True))
            raise SolverError(f"the log hyperprior is {log_weight[at]} at θ = {where}")
        return x, log_weight

    def _normalise(self, shifts: Floats) -> None:
        from scipy.stats import qmc  # slow to import

        size = _LOG2_POINTS if self._by_row.is_vectorised else _LOG2_POINTS_ONE_BY_ONE
        points = qmc.Sobol(len(self.names), scramble=False).random_base2(size).T
        # Components that depend on each other are wider than any slice shows.
        for refit in range(_REFITS if len(self.names) > 1 else 0):
            x, log_weight = self._weighted((points + shifts[:, [refit]]) % 1)
            for index, row in enumerate(x):
                self._fit(index, row, np.exp(log_weight - log_weight.max()))
        logs = np.array([self._weighted((points + shift[:, None]) % 1)[1] for shift in shifts.T])
        masses = np.exp(logs - logs.max()).mean(axis=1)
        log_mass, error = logs.max() + np.log(masses.mean()), masses.std(ddof=1) / masses.mean() / _SHIFTS**0.5
        if not (error < _WORST_MASS_ERROR and abs(log_mass) < math.log(np.finfo(float).max)):
            parameters = [coordinate.parameter for coordinate in self.coordinates]
            raise InputError(
                f"the hyperprior's total mass cannot be found, so it may be improper. {advice(parameters)}"
            )
        if abs(log_mass) > _CLEAR_ERRORS * error + _ROUNDING:
            self.mass, self.mass_error = math.exp(log_mass), float(error)

    def transform(self, z: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self._values(self._centre + self._spread * np.sinh(_TAIL_WEIGHT * z) / _TAIL_WEIGHT)

    def log_densities(self, theta: Floats) -> dict[str, Floats]:
        return {"theta": self._log_density(theta)}

    def log_weight(self, x: Floats) -> Floats:
        scaled = _TAIL_WEIGHT * (x - self._centre) / self._spread
        z = np.arcsinh(scaled) / _TAIL_WEIGHT
        reference = -0.5 * (z**2 + np.log1p(scaled**2) + math.log(2 * math.pi)) - np.log(self._spread)
        return self._in_coordinates(x) - reference.sum(axis=0)


def _example(parameter: Parameter) -> str:
    if math.isfinite(parameter.upper - parameter.lower):
        return f"uniform({parameter.lower:g}, {parameter.upper - parameter.lower:g})"
    return "loguniform(0.001, 1e6)" if parameter.lower == 0 else "norm(0, 10)"


def advice(parameters: list[Parameter]) -> str:
    """How to give these components a hyperprior."""
    pairs = [(parameter.name, _example(parameter)) for parameter in parameters[:3]]
    in_python = ", ".join(f'"{name}": stats.{example}' for name, example in pairs)
    flags = " ".join(command_line("--hyperprior", f"{name}={example}") for name, example in pairs)
    return f"Give a SciPy distribution that covers the plausible values, as in hyperprior={{{in_python}}} or {flags}"


def hyperprior_of(problem: CheckedProblem) -> Hyperprior:
    if not problem.names:
        raise InputError("this problem has no θ, so there is nothing to integrate: estimate its evidence and posterior")
    if problem.hyperprior and not problem.hyperprior_marginals:
        return LogDensity(problem)
    if lacking := [one for one in problem.parameters if one.name not in problem.hyperprior_marginals]:
        names = ", ".join(parameter.name for parameter in lacking)
        raise InputError(f"integrating θ out needs a hyperprior, and there is none for {names}. {advice(lacking)}")
    return Distributions(problem)
