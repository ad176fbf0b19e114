"""How good the emulator is over the posterior, beside how good the run needs it to be.

Errors are in the log-likelihood, as in `training.py`. Samples average away those of the levels up to the base, so
these need only be small beside the root of their number. The levels above are seldom drawn, and count in full.
"""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.interface import Goal
from ubdask.estimators.joint.problem import at_typical_theta
from ubdask.estimators.levels.convergence import Extrapolation, extrapolate
from ubdask.estimators.outputs import Layout, hyperprior_outputs
from ubdask.estimators.pilot_moments import PilotMoments, pilot_moments
from ubdask.estimators.surrogates.process.training import CALIBRATED_FROM, Trained, Training
from ubdask.problem.density.target import Target

# With picks drawn as `plan.py` draws them, this many samples give an error bar that covers.
FEWEST_SAMPLES = 32
# Whatever its tolerance, a run aims for this error in the log evidence, where that is cheap.
WISHED_ERROR = 0.006
# Leave-one-out errors this many times their median, in the process's own sds, mark a jump or a kink.
_OUTLIER = 12.0


class Accuracy(NamedTuple):
    """`errors` has one entry for each level from the emulator's first. `needed` is what the tolerance allows in all."""

    errors: Floats
    extrapolation: Extrapolation
    moments: PilotMoments
    metric: Floats
    needed: float
    is_rough: bool

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.errors))

    @property
    def wished(self) -> float:
        return min(self.needed, WISHED_ERROR)

    @property
    def samples(self) -> float:
        """Single solves that would bring the error down to what is wished."""
        return (self.error / self.wished) ** 2

    def aim_error(self, errors: Floats) -> float:
        """Of what the tolerance is about."""
        return float((np.abs(self.metric) @ errors[: self.metric.shape[1]]).max())


def _metric(model: Target, moments: PilotMoments, goal: Goal) -> Floats:
    """From the gradient, or the log evidence if there is no θ, to what the tolerance is about."""
    layout = Layout.of(model.problem)
    if not goal.fits:
        return np.eye(layout.aim.stop) if goal.metric is None else goal.metric
    hessian = (moments.typical + hyperprior_outputs(model))[layout.hessian].reshape(layout.parameters, -1)
    sizes = np.array([parameter.scale(model.theta[parameter.name]) for parameter in model.problem.parameters])
    curvatures, axes = np.linalg.eigh(-hessian * np.outer(sizes, sizes))
    # A direction that the data hardly determine is no reason for a better emulator.
    return (axes / np.maximum(curvatures, 0.5)) @ axes.T * sizes


def _error_over(training: Training, model: Target, trained: Trained, x: Floats) -> float:
    scale = trained.emulator.scale
    if len(training.x) < CALIBRATED_FROM:
        return float(np.sqrt(np.mean(training.errors(model, scale) ** 2)))
    return float(np.sqrt(np.mean(training.errors_at(model, scale, x) ** 2)))


def errors_over(model: Target, trained: Trained, x: Floats) -> Floats:
    return np.array([_error_over(each, model, trained, x) for each in (trained.coarse, *trained.steps)])


def _is_rough(training: Training) -> bool:
    close = training.remoteness < 3
    standardised = (np.linalg.norm(training.fit.left_out, axis=1) / training.fit.left_out_sd)[close]
    return bool(standardised.max() > _OUTLIER * np.median(standardised))


def assess(model: Target, trained: Trained, z: Floats, x: Floats, goal: Goal) -> Accuracy:
    """The columns of `z` are equally weighted draws of `model`, and the rows of `x` their coordinates."""
    moments = pilot_moments(model, z, 0, 0.0)
    metric, scales = _metric(model, moments, goal), moments.all_scales(Layout.of(model.problem))
    extrapolation = extrapolate(model, trained, z, moments)
    found = Accuracy(
        errors_over(at_typical_theta(model, z), trained, x),
        extrapolation,
        moments,
        metric,
        np.inf,
        _is_rough(trained.coarse),
    )
    return found._replace(needed=(goal.tolerance or np.inf) / (found.aim_error(scales) + 1e-300) / 1.2)
