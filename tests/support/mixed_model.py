"""Linear mixed models with their marginal likelihood in closed form. The answers do not use ubdask."""

from inspect import Parameter, Signature

import numpy as np
from scipy import stats
from scipy.optimize import minimize

import ubdask


class MixedModel:
    """Each group has its own normal coefficient for each effect. θ is their means, their sds and the noise's
    precisions, of which each serves an equal share of a group's observations.
    """

    def __init__(self, seed, sds, groups=12, observations=8, precisions=1, noise=0.5):
        random, effects = np.random.default_rng(seed), len(sds)
        self.design = np.column_stack([np.ones(observations), random.normal(size=(observations, effects - 1))])
        coefficients = 1 + np.arange(effects) % 3 + np.array(sds) * random.normal(size=(groups, effects))
        self.data = coefficients @ self.design.T + noise * random.normal(size=(groups, observations))
        self.effects, self.sharing = effects, np.arange(observations) % precisions
        self.names = [f"{kind}{index}" for kind in ("mean", "sd") for index in range(effects)]
        self.names += [f"precision{index}" for index in range(precisions)]
        self.guess = [0.0] * effects + [1.0] * (effects + precisions)

    def problem(self, **more):
        design, groups, effects, names = self.design, len(self.data), self.effects, self.names

        def forward(u, level):
            return (u.reshape(len(u), groups, effects) @ design.T).reshape(len(u), -1)

        def prior(**theta):
            return stats.norm(*np.tile(np.reshape([theta[name] for name in names[: 2 * effects]], (2, -1)), groups))

        # A function that takes all of θ would count as reading the precisions too.
        prior.__signature__ = Signature([Parameter(name, Parameter.KEYWORD_ONLY) for name in names[: 2 * effects]])
        noise = ubdask.GaussianNoise([f"precision{index}" for index in np.tile(self.sharing, groups)])
        bounds = {name: (None if name.startswith("mean") else 0, None) for name in names}
        settings = {"parameters": bounds, "likelihood": noise, "max_level": 0} | more
        return ubdask.Problem(forward, prior, self.data.ravel(), **settings)

    def log_evidence(self, theta):
        means, sds, precisions = np.split(np.asarray(theta), [self.effects, 2 * self.effects])
        covariance = self.design * sds**2 @ self.design.T + np.diag(1 / precisions[self.sharing])
        misfit = self.data - self.design @ means
        squares = (np.linalg.solve(covariance, misfit.T).T * misfit).sum()
        return -(squares + len(misfit) * np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    def best(self):
        """The maximiser and its statistical errors, which are NaN for an sd of 0."""
        split = 2 * self.effects

        def theta(x):
            return np.append(x[:split], np.exp(x[split:]))

        found = minimize(lambda x: -self.log_evidence(theta(x)), self.guess, jac="3-point", options={"gtol": 1e-7})
        best = theta(found.x)
        best[self.effects : split] = np.abs(best[self.effects : split])
        inside = np.abs(best) > 1e-4
        steps = 1e-3 * np.diag(np.abs(best))[inside]

        def bend(a, b):
            corners = [self.log_evidence(best + i * a + j * b) * i * j for i in (1, -1) for j in (1, -1)]
            return sum(corners) / (4 * a.sum() * b.sum())

        errors = np.full(len(best), np.nan)
        errors[inside] = np.sqrt(np.diag(np.linalg.inv([[-bend(a, b) for a in steps] for b in steps])))
        return best, errors
