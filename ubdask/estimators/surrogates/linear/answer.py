"""A linearisation's posterior and evidence, each with an error that includes an estimate of the approximation's.

Three errors add in quadrature. The first is how far the answer moves when the residuals are resampled, the slope is
drawn from its own posterior, and the guess at finer levels is varied. The second is the bias of taking curvature for
noise and the likelihood for Gaussian, which grows with the curvature and with how much the data move each number, and
is at least what `misses.py` finds. The third is the draws' own.
"""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.outputs import Layout, normalise
from ubdask.estimators.surrogates.linear import checks
from ubdask.estimators.surrogates.linear.history import Fit, Record
from ubdask.estimators.surrogates.linear.linearisation import Linearisation, Normals
from ubdask.estimators.surrogates.linear.misses import evident_misses, unknowns_and_quantities
from ubdask.estimators.surrogates.linear.skew import skew_of, skewed
from ubdask.problem.density import differences

# Enough draws for an interval's ends to a twentieth of an sd, if a quarter of a gigabyte holds them.
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_NUMBERS = 4000, 256, 2**25
# Replicates give an error to a sixth of itself, and each moves so many draws.
_REPLICATES, _MOVED = 20, 32
# The bias of a mean, in its sds, for the root of `checks.nonlinearity`. For a unit of it, that of the gradient in its
# own scale, and of the log evidence for each root of a component. `benchmarks/many_unknowns.py` shows how they cover.
_BIAS, _BIAS_OF_GRADIENT, _BIAS_OF_EVIDENCE = 0.21, 0.32, 0.3
# An error in the log-likelihood moves a mean by at most its sd, and usually by half. The draws' steps leave the second
# share of that. Differences in θ leave the third error in any case.
_BIAS_OF_SKEW, _LEFT_OF_SKEW, _LEAST_ERROR = 0.5, 0.3, 2e-3
# Few heavy weights understate their mean's error by about this factor.
_UNDERSTATED = 1.5
# Relative, in θ. Laplace's approximation is itself found only to a few digits.
_THETA_STEP = 0.02
_LEVELS = (0.025, 0.975)
# The error of a normal's 2.5% quantile over that of its mean, and what an error in its sd adds to one in its mean.
_END_ERROR, _END_SHIFT = 2.67, 1.7


class Answer(NamedTuple):
    """`outputs` and `errors` are laid out as a sample's. The rest has a column for each unknown and then quantity.

    The rows of `z` are draws, with the `predicted` outputs. `errors_in_sds` leave out the draws' own.
    """

    outputs: Floats
    errors: Floats
    sds: Floats
    intervals: Floats
    interval_errors: Floats
    errors_in_sds: Floats
    z: Floats
    predicted: Floats


def _reported(linear: Linearisation, z: Floats, values: Floats) -> Floats:
    """For rows of `z` and of linked outputs."""
    return unknowns_and_quantities(linear.target, linear.target.unknowns(z.T).T, linear.space.link.undo(values))


def _of_theta(linear: Linearisation) -> Floats:
    """The gradient, the Hessian and the log evidence."""
    theta, steps = linear.target.theta, {}
    for parameter in linear.target.problem.parameters:
        steps[parameter.name] = _THETA_STEP * parameter.scale(theta[parameter.name])
    gradient, hessian = differences.central(
        lambda at: np.array([linear.at_theta(np.array(list(at.values()))).height]),
        theta,
        steps,
        np.array([linear.height]),
    )
    return np.concatenate([gradient.ravel(), hessian.ravel(), [linear.laplace.log_evidence]])


def _replicates(fit: Fit, z: Floats, values: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Rows of the change in what `_of_theta` gives, and in the means over these draws."""
    linear, meshes, pull = fit.linear, fit.meshes, fit.linear.laplace.pull
    own = linear.regression.design.slope_errors(linear.regression.components @ pull, _REPLICATES, random)
    shifts = linear.in_normals(own, z[:2])
    shifts -= shifts @ linear.slopes.T @ linear.laplace.gain @ linear.slopes
    drift = linear.residuals[fit.rounds == fit.rounds.max()].mean(axis=0) - linear.bias
    residuals, of_theta, means = values - linear.predict(z) - linear.residuals_after(pull), [], []
    for shift in shifts:
        changes = random.choice(meshes.changes, len(meshes.changes)).mean(axis=0) - meshes.changes.mean(axis=0)
        doubt = changes + random.normal() * meshes.beyond + random.normal() * drift / 2
        other = linear.with_residuals(random.choice(linear.residuals, len(linear.residuals)) + doubt)
        moved = z + shift + (other.laplace.pull - pull) @ linear.slopes
        moved_values = linear.predict(moved) + residuals + other.residuals_after(other.laplace.pull)
        means.append(_reported(linear, moved, moved_values).mean(axis=0))
        of_theta.append(_of_theta(other))
    return np.array(of_theta), np.array(means) - _reported(linear, z, values).mean(axis=0)


def _root_mean_square(rows: Floats) -> Floats:
    return np.sqrt((rows**2).mean(axis=0))


def answer(record: Record, fit: Fit, random: np.random.Generator) -> Answer:
    linear, problem = fit.linear, fit.linear.target.problem
    count = 2 * int(np.clip(_MOST_NUMBERS // (problem.unknowns + len(problem.data)), _FEWEST_DRAWS, _MOST_DRAWS) // 2)
    normals = Normals.drawn(count, linear, random, paired=True)
    (z, values), few = linear.draws(normals), slice(2 * _MOVED)
    before = _reported(linear, normals.z[few], linear.predict(normals.z[few]) + normals.residual[few] + linear.bias)
    del normals
    z, values = skewed(linear, z, values, skew := skew_of(linear, values), random)
    reported = _reported(linear, z, values)
    mean, sd = reported.mean(axis=0), reported.std(axis=0)
    curved, failed = checks.nonlinearity(record, fit), checks.failed_share(record)
    informed = np.minimum(_root_mean_square(reported[few] - before) / (before.std(axis=0) + 1e-300), 1.0)
    skew += _LEAST_ERROR
    of_laplace = _BIAS_OF_SKEW * skew / np.sqrt(max(np.trace(linear.laplace.gain @ linear.explained), 1.0))
    bias = (np.hypot(_BIAS * np.sqrt(curved), _LEFT_OF_SKEW * of_laplace) * informed + failed) * sd
    of_theta, (replicas, moves) = _of_theta(linear), _replicates(fit, z[:_MOVED], values[:_MOVED], random)
    fresh = checks.fresh_draws(record, fit)
    mean_miss, sd_miss = evident_misses(record, fit, fresh, mean, sd)
    error = np.hypot(np.maximum(bias, mean_miss), _root_mean_square(moves))
    mean_error = np.hypot(error, (reported[::2] + reported[1::2]).std(axis=0) / np.sqrt(2 * count))
    sd_error = np.hypot(np.maximum(error / np.sqrt(2), sd_miss), sd / np.sqrt(count))
    error = np.maximum(error, np.sqrt(2) * sd_miss)

    layout, size = Layout.of(problem), problem.unknowns
    curvature = np.sqrt(np.abs(np.diag(of_theta[layout.hessian].reshape(layout.parameters, layout.parameters))))
    biases = (_BIAS_OF_GRADIENT * curved + 2 * of_laplace + failed) * np.append(
        curvature, np.outer(curvature, curvature)
    )
    biases = np.append(biases, _BIAS_OF_EVIDENCE * curved * np.sqrt(len(linear.slopes)) + _BIAS_OF_SKEW * skew + failed)
    theta_errors = np.hypot(_root_mean_square(replicas - of_theta), biases)
    log_weights = fresh.log_weights
    if (worth := checks.effective(log_weights)) and not (problem.prior_reads or fit.meshes.changes.any()):
        weighed = _UNDERSTATED * np.sqrt(1 / worth - 1 / (len(log_weights) + 1)) + failed
        if weighed < theta_errors[-1]:
            of_theta[-1], theta_errors[-1] = normalise(log_weights)[1] + np.log1p(-failed), weighed
    return Answer(
        np.concatenate([of_theta, mean[:size], sd[:size] ** 2, mean[size:]]),
        np.concatenate([theta_errors, mean_error[:size], (2 * sd * sd_error)[:size], mean_error[size:]]),
        sd,
        np.quantile(reported, _LEVELS, axis=0).T,
        np.tile(np.hypot(_END_SHIFT * error, _END_ERROR * sd / np.sqrt(count)), (2, 1)).T,
        np.divide(error, sd, out=np.zeros_like(sd), where=sd > 0),
        z,
        linear.space.link.undo(values),
    )
