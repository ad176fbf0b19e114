"""How the posterior moves with θ, and so how much wider it is for not knowing θ.

A posterior mean's derivative in θ is its covariance with the score at fixed `u`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats, Integers, Json
from ubdask.estimators.draws.evidence_curve import trace_curves
from ubdask.estimators.draws.marginals import effective_count, standardised
from ubdask.problem.calls.solver import users_code
from ubdask.problem.density.target import Target, log_hyperprior
from ubdask.problem.hyperprior import joint_density
from ubdask.problem.parameters import Theta

# Of a component's own scale: far above rounding, and far below any change that its posterior would notice.
_STEP = 1e-3
# A squared slope with more Monte Carlo noise in it than this says too little.
_TOO_NOISY = 0.1


def against_theta(
    model: Target,
    level: int,
    values: Floats,
    predicted: Floats,
    weights: Floats,
    drawn: Integers,
    solves_are_free: bool,
) -> Json:
    """`values` has a row for each unknown and quantity. This takes no more solves than there are draws."""
    problem, found = model.problem, {}
    if problem.hyperprior:
        own = model
        if len(problem.hyperprior_marginals) == len(problem.names):  # PEtab's objective may be no density of θ itself
            with_density = replace(problem, hyperprior=joint_density(problem.hyperprior_marginals))
            own = Target(with_density, np.array([model.theta[name] for name in problem.names]))
        value = log_hyperprior(own.problem, own.theta).item()
        found["hyperprior"] = {"value": value, "slope": own.hyperprior()[0].tolist()}
    log_joint = _log_joint(model, level, values[: problem.unknowns], predicted)
    traced = [one for one in problem.parameters if solves_are_free or one.name not in problem.solver.forward.reads]
    found["curves"] = trace_curves(lambda at: log_joint(at) + log_hyperprior(problem, at), traced, model.theta, weights)
    if moving := len(problem.solver.forward.reads):
        few, counts = np.unique(drawn[: max(16, len(drawn) // moving)], return_counts=True)
        values, predicted, weights = values[:, few], predicted[few], counts / counts.sum()
    score = _score(model, level, values[: problem.unknowns], predicted)
    if score is None:
        return found
    scaled, centred = standardised(values, weights)[2], score - (score @ weights)[:, None]
    weighted = (centred * weights).T
    slopes = {"mean": scaled @ weighted, "log_variance": scaled**2 @ weighted}
    slopes["noise"] = centred @ weighted / effective_count(values, weights)
    return found | {"sensitivity": {name: array.tolist() for name, array in slopes.items()}}


def _log_joint(model: Target, level: int, u: Floats, predicted: Floats) -> Callable[[Theta], Floats]:
    """What depends on θ of each draw's log p(u, y | θ). It is NaN where θ has moved the prior's support."""
    problem, theta = model.problem, model.theta
    prior, statistic = problem.prior_at(theta), problem.noise.statistic(predicted, problem.data)

    def log_joint(at: Theta) -> Floats:
        changed = {name for name in theta if at[name] != theta[name]}
        moved, seen = problem.prior_at(at) if changed & set(problem.prior_reads) else prior, statistic
        if not np.array_equal(moved.support(), prior.support()):
            return np.full(u.shape[1], np.nan)
        if changed & set(problem.solver.forward.reads):
            seen = problem.noise.statistic(model.solve(u.T, level, at), problem.data)
        with users_code("the likelihood"):
            total = problem.noise.log_likelihood(seen, problem.data, at)
        return total + moved.log_density(u) if problem.prior_reads else total

    return log_joint


def _score(model: Target, level: int, u: Floats, predicted: Floats) -> Floats | None:
    """By one-sided differences. None where θ moves the prior's support, or the model fails at a θ close by."""
    problem, theta, log_joint = model.problem, model.theta, _log_joint(model, level, u, predicted)
    steps = {p.name: _STEP * p.scale(theta[p.name]) for p in problem.parameters}
    with np.errstate(all="ignore"):
        centre = log_joint(theta)
        score = [(log_joint({**theta, name: theta[name] + step}) - centre) / step for name, step in steps.items()]
    return np.array(score) if np.isfinite(score).all() else None


def widening(sensitivity: Json, covariance: Floats) -> Floats:
    """Each sd with θ normal about its best value, over that with θ fixed, if means and log variances are linear in θ.

    A slope's own Monte Carlo noise adds to its square, and is taken off.

    Where θ's error is a large part of θ, the true widening is usually greater.
    """
    noise = np.trace(covariance @ np.array(sensitivity["noise"]))

    def spread(slopes: list, noise: float) -> Floats:
        return np.maximum(np.einsum("ia,ab,ib->i", np.array(slopes), covariance, np.array(slopes)) - noise, 0)

    with np.errstate(over="ignore"):
        ratio = np.exp(spread(sensitivity["log_variance"], 2 * noise) / 2) + spread(sensitivity["mean"], noise)
    return np.sqrt(ratio) if noise < _TOO_NOISY else np.full(len(ratio), np.nan)
