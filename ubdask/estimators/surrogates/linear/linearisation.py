"""The problem with a regression for its solver: components = offset + slopes·z + a residual, which counts as noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.estimators.fitting.sums import constrain, unconstrain
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.rotation import Rotation
from ubdask.estimators.smc.shapes import Shapes
from ubdask.estimators.surrogates.linear.data_space import DataSpace, Laplace, root_of
from ubdask.estimators.surrogates.linear.regression import Regression, spectrum
from ubdask.problem.density.target import Target, log_hyperprior

# A prior that is not Gaussian is linearised too, over the posterior: so many times, on so many draws and their slopes.
_PRIOR_PASSES, _PRIOR_DRAWS, _SLOPE_DRAWS = 4, 256, 16
# In unconstrained coordinates. A round's residuals belong to the θ that it was drawn at, so θ moves no further in one.
_REACH_OF_ROUND = 4.0
# The proposal's components count the residuals' covariance so many times. Twice is best for normal residuals, and real
# ones have heavier tails. The last share is the prior's. Heavier tails would cost weight in each informed direction.
_INFLATIONS, _SHARES, _TAIL_WEIGHT = (2, 6), (0.68, 0.3, 0.02), 0.1


class Normals(NamedTuple):
    """All that is random in some draws, one in each row: the prior's `z`, which residual, and the data's noise."""

    z: Floats
    residual: Floats
    noise: Floats

    @classmethod
    def drawn(cls, count: int, fit: "Linearisation", random: np.random.Generator, paired: bool = False) -> "Normals":
        """`paired` ones are antithetic, which makes their mean all but exact."""

        def normals(size: int) -> Floats:
            own = random.standard_normal((-(-count // 2) if paired else count, size))
            return np.stack([own, -own], axis=1).reshape(2 * len(own), size)[:count] if paired else own

        rows = np.resize(random.permutation(len(fit.residuals)), count)
        return cls(normals(fit.target.problem.unknowns), fit.residuals[rows] - fit.bias, normals(len(fit.space.axes)))


@dataclass(frozen=True)
class Linearisation:
    """`residuals` are rows of what the regression leaves of the linked outputs near the posterior, and `own_slopes` its
    slopes of the components in its coordinates. `slopes` are those in `z`, and `bend` is the covariance that they leave
    of the regression. At z = 0 the linked outputs are `offset`, before any residual.
    """

    target: Target
    regression: Regression
    space: DataSpace
    residuals: Floats
    own_slopes: Floats
    slopes: Floats
    offset: Floats
    bend: Floats
    start: Floats | None = None

    @classmethod
    def of(cls, target: Target, regression: Regression, space: DataSpace, residuals: Floats) -> "Linearisation":
        slopes = regression.design.slopes(space.components(regression.dual))
        return cls(target, regression, space, residuals, slopes, slopes, regression.mean, 0 * slopes @ slopes.T)._in_z()

    def in_normals(self, slopes: Floats, z: Floats) -> Floats:
        """From rows of slopes in the regression's coordinates to their mean in `z`, over its rows."""
        prior, total = self.target.problem.prior_at(self.target.theta), np.zeros_like(slopes)
        for point in z:
            chain = self.regression.design.coordinates.slopes(self.target.unknowns(point[:, None]).T)
            total += prior.pull_back(point[:, None], (slopes * chain)[:, None])[:, 0]
        return total / len(z)

    def _in_z(self) -> "Linearisation":
        random, size = np.random.default_rng(0), self.target.problem.unknowns
        here, there = (self.in_normals(self.own_slopes, z[None]) for z in (np.zeros(size), random.normal(size=size)))
        fit = replace(self, slopes=here, offset=self.predict(np.zeros((1, size)))[0], bend=0 * self.bend)
        if np.abs(here - there).max(initial=0.0) <= 1e-6 * np.abs(here).max(initial=0.0):
            return fit
        normals = Normals.drawn(_PRIOR_DRAWS, fit, random, paired=True)
        for _ in range(_PRIOR_PASSES):
            z = normals.z + fit.pulls(normals) @ fit.slopes
            slopes, values = self.in_normals(self.own_slopes, z[:_SLOPE_DRAWS]), self.predict(z)
            left = self.space.components(values - values.mean(axis=0)) - (z - z.mean(axis=0)) @ slopes.T
            offset = values.mean(axis=0) - self.space.changes(slopes @ z.mean(axis=0))
            fit = replace(fit, slopes=slopes, offset=offset, bend=left.T @ left / len(z))
        return fit

    def at_theta(self, theta: Floats) -> "Linearisation":
        moved = replace(self, target=Target(self.target.problem, theta), start=self.laplace.pull)
        if self.target.problem.prior_reads:
            return moved._in_z()
        vars(moved).update(explained=self.explained, bias=self.bias, unexplained=self.unexplained)
        return moved

    def with_residuals(self, residuals: Floats) -> "Linearisation":
        other = replace(self, residuals=residuals, start=self.laplace.pull)
        vars(other).update(explained=self.explained)
        return other

    def predict(self, z: Floats) -> Floats:
        """The regression's linked outputs at each row."""
        return self.regression.predict(self.target.unknowns(z.T).T)

    @cached_property
    def bias(self) -> Floats:
        return self.residuals.mean(axis=0)

    @cached_property
    def explained(self) -> Floats:
        return self.slopes @ self.slopes.T

    @cached_property
    def unexplained(self) -> Floats:
        components = self.space.components(self.residuals - self.bias)
        return components.T @ components / (len(components) - 1) + self.bend

    @cached_property
    def laplace(self) -> Laplace:
        return self.space.laplace(self.target, self.offset + self.bias, self.explained + self.unexplained, self.start)

    def pulls(self, normals: Normals) -> Floats:
        """A draw is its prior's normals plus its pull times the slopes: conditioning by perturbed observations."""
        found, prior = self.laplace, normals.z @ self.slopes.T + self.space.components(normals.residual)
        covariance = found.gain - found.gain @ (self.explained + self.unexplained - self.bend) @ found.gain
        return found.pull - prior @ found.gain + normals.noise @ root_of(covariance).T

    def residuals_after(self, pulls: Floats) -> Floats:
        """What the data say of the residuals, those of forecasts too."""
        centred = self.residuals - self.bias
        return self.bias + pulls @ (self.space.components(centred).T @ centred) / (len(centred) - 1)

    def draws(self, normals: Normals) -> tuple[Floats, Floats]:
        """Rows of `z`, and of the linked outputs that go with them."""
        pulls = self.pulls(normals)
        z = normals.z + pulls @ self.slopes
        return z, self.predict(z) + normals.residual + self.residuals_after(pulls)

    @cached_property
    def precision(self) -> Floats:
        """Of the components, given `z`: the inverse of the noise's covariance plus the residuals'."""
        curvature = self.laplace.curvature
        return np.asarray(np.linalg.solve(np.eye(len(curvature)) + curvature @ self.unexplained, curvature), float)

    def log_ratio(self, z: Floats) -> Floats:
        """Of the draws' density to the prior's, at each row."""
        pull, centre = self.laplace.pull, self.explained @ self.laplace.pull
        narrowing = np.linalg.slogdet(np.eye(len(pull)) + self.precision @ self.explained)[1]
        gaps = z @ self.slopes.T - centre
        return gaps @ pull + (pull @ centre + narrowing - np.einsum("na,na->n", gaps @ self.precision, gaps)) / 2

    @property
    def height(self) -> float:
        return self.laplace.log_evidence + float(log_hyperprior(self.target.problem, self.target.theta))

    def at_best_theta(self) -> "Linearisation":
        parameters = self.target.problem.parameters
        start = unconstrain(parameters, list(self.target.theta.values()))

        def depth(free: Floats) -> float:
            try:
                return min(-self.at_theta(constrain(parameters, free)[0]).height, 1e100)
            except InputError:  # the prior or the hyperprior does not reach here
                return 1e100

        bounds = np.column_stack([start - _REACH_OF_ROUND, start + _REACH_OF_ROUND])
        options = {"eps": 1e-3, "maxfun": 40 * (len(start) + 1), "gtol": 1e-2}
        best = minimize(depth, start, method="L-BFGS-B", bounds=bounds, options=options).x
        return self.at_theta(constrain(parameters, best)[0])

    def proposal(self) -> Mixture:
        directions = spectrum(self.slopes.T)[0]
        rotation = Rotation.onto(np.linalg.qr(directions)[0])
        slopes, means, roots = rotation.undo(self.slopes.T)[: directions.shape[1]], [], []
        for times in _INFLATIONS:
            wider = self.with_residuals(self.bias + np.sqrt(times) * (self.residuals - self.bias))
            means.append(slopes @ wider.laplace.pull)
            precision = np.eye(len(slopes)) + slopes @ wider.precision @ slopes.T
            roots.append(root_of(np.asarray(np.linalg.inv(precision), float)))
        return Mixture(rotation, np.array(_SHARES), Shapes.straight(np.array(means), np.array(roots)), _TAIL_WEIGHT)
