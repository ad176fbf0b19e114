"""The θ that maximises the evidence of fixed draws, reweighted (Geyer and Thompson, *JRSS B* 54, 1992).

That takes no further solve unless the solver reads θ. It only says where to sample, and enters no estimate.
"""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError, SolverError
from ubdask.estimators.fitting.sums import constrain, unconstrain
from ubdask.estimators.outputs import Layout, hyperprior_outputs, normalise, summarise
from ubdask.problem.density.target import Target, log_hyperprior

# A precision that is too high falls by a factor of e at each step, so these cover the longest reach and then converge.
_MOST_STEPS = 8
# In unconstrained coordinates. What Newton's method leaves after such a step is about its square.
_LAST_STEP = 0.02


class Objective(NamedTuple):
    """In unconstrained coordinates, but for the `theta_hessian`. `effective` is the draws' effective number."""

    height: float
    gradient: Floats
    hessian: Floats
    theta_hessian: Floats
    effective: float

    def is_near_peak(self, reach: Floats) -> bool:
        """Whether Newton's step is shorter than θ's statistical error."""
        return bool(self.gradient @ _newton_step(self, -reach, reach) < 1)


def objective(model: Target, z: Floats, drawn_by: Floats, free: Floats, level: int) -> Objective | None:
    """None where the model does not reach."""
    layout, (theta, slope, bend) = Layout.of(model.problem), constrain(model.problem.parameters, free)
    try:
        target = model.at_theta(theta)
        found = target.evaluate(z, level)
        weights, log_evidence = normalise((found.log_weight - drawn_by)[None])
        outputs = summarise(found, weights, log_evidence)[0] + hyperprior_outputs(target)
        outputs[layout.log_evidence] += log_hyperprior(model.problem, target.theta)
    except (InputError, SolverError):
        return None
    if not np.isfinite(outputs[: layout.log_evidence + 1]).all():
        return None
    gradient, hessian = outputs[layout.gradient], outputs[layout.hessian].reshape(len(free), -1)
    in_free = hessian * np.outer(slope, slope) + np.diag(gradient * bend)
    return Objective(outputs[layout.log_evidence], gradient * slope, in_free, hessian, 1 / (weights**2).sum())


def _newton_step(here: Objective, below: Floats, above: Floats) -> Floats:
    """Uphill whatever the curvature's sign, and between these bounds on each component."""
    moving, step = np.where(here.gradient > 0, above > 0, below < 0), np.zeros(len(below))
    curvatures, axes = np.linalg.eigh(-here.hessian[np.ix_(moving, moving)])
    step[moving] = axes @ (axes.T @ here.gradient[moving] / (np.abs(curvatures) + 1e-12))
    return np.clip(step, below, above)


def best_theta(model: Target, z: Floats, drawn_by: Floats, reach: Floats | float, level: int = 0) -> Floats:
    """Within `reach` of the model's own, in unconstrained coordinates.

    The columns of `z` follow the prior times exp(`drawn_by`).
    """
    free = start = unconstrain(model.problem.parameters, list(model.theta.values()))
    here, share = objective(model, z, drawn_by, free, level), 1.0
    for _ in range(_MOST_STEPS):
        if here is None:
            break
        step = share * _newton_step(here, start - reach - free, start + reach - free)
        if np.abs(step).max() < _LAST_STEP:
            free = free + step
            break
        if (there := objective(model, z, drawn_by, free + step, level)) and there.height > here.height:
            free, here, share = free + step, there, 1.0
        else:
            share /= 3
    return constrain(model.problem.parameters, free)[0]


def tolerance_metric(model: Target, hessian: Floats) -> Floats:
    """From an error in the gradient to the relative error in θ that it makes, near a maximum with this Hessian."""
    sizes = np.array([parameter.scale(model.theta[parameter.name]) for parameter in model.problem.parameters])
    curvatures, axes = np.linalg.eigh(-hessian * np.outer(sizes, sizes))
    # A direction that the data hardly determine is no reason for a dearer plan.
    return (axes / np.maximum(curvatures, 0.5)) @ axes.T * sizes
