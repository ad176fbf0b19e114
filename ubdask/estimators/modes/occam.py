"""Where θ is integrated out, how the posterior's volume changes with it.

The joint mode of (u, θ) can lie far from all the mass: with more unknowns than data, it has no noise at all. So climbs
add the slope of the Occam factor, −½ log det of the curvature in u, and end where Laplace's approximation puts θ's
marginal mode. That is the evidence framework of MacKay (*Neural Computation* 4, 1992).
"""

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.joint.problem import JointProblem, with_theta_appended
from ubdask.estimators.modes.local import Local
from ubdask.estimators.modes.log_posterior import LogPosterior

# In the prior's standard deviations: long enough to see past the rounding of a curvature.
_STEP = 0.02


def occam_slope_at(log_posterior: LogPosterior, z: Floats) -> Floats:
    """At one point, for the solves of a Jacobian."""
    if not isinstance(log_posterior.target.problem, JointProblem):
        return np.zeros_like(z)
    return occam_slope(log_posterior, log_posterior.model_at(z[None]))[0]


def occam_slope(log_posterior: LogPosterior, local: Local) -> Floats:
    """In `z`, for each point of `local`, and for no solve: the solver's Jacobian in u is taken to stay as it is."""
    target, slopes = log_posterior.target, np.zeros_like(local.z)
    if not isinstance(problem := target.problem, JointProblem):
        return slopes
    size, width = problem.original.unknowns, len(problem.original.data)
    is_unknown = np.arange(problem.unknowns) < size

    def prior_widths(z: Floats) -> Floats:
        """Exact for independent unknowns, and a fair guess for others."""
        ways = _STEP * is_unknown * np.array([[1.0], [-1.0]]) ** np.arange(problem.unknowns)
        changes = [target.unknowns((z + way).T).T - target.unknowns((z - way).T).T for way in ways]
        return np.linalg.norm(changes, axis=0) + 1e-300

    def log_volume(z: Floats) -> Floats:
        predicted = with_theta_appended(problem, target.unknowns(z.T).T, local.predicted[:, :width])
        jacobian = local.jacobian * (is_unknown * prior_widths(z) / widths)[:, :, None]
        return -0.5 * np.log1p(log_posterior.with_jacobian(z, local.log_density, predicted, jacobian).stiffness).sum(1)

    with np.errstate(all="ignore"):
        widths = prior_widths(local.z)
        here = log_volume(local.z)
        for axis in range(size, problem.unknowns):
            slopes[:, axis] = (log_volume(local.z + _STEP * (np.arange(problem.unknowns) == axis)) - here) / _STEP
    return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
