"""How good a surrogate is over the posterior, beside how good the run needs it to be.

An *error* here is a root mean square change in the log-likelihood. One of 0.01 moves the log evidence by about that
much, and a posterior mean by that share of its standard deviation. Samples average away those of the levels up to the
base, so these need only be small beside the root of their number. The levels above are seldom drawn, and count in full.
"""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import inputs_at
from ubdask.estimators.fitting.reweighting import tolerance_metric
from ubdask.estimators.interface import Goal
from ubdask.estimators.joint.problem import at_typical_theta
from ubdask.estimators.levels.convergence import Convergence, Steps, judge
from ubdask.estimators.outputs import Layout, hyperprior_outputs, normalise, summarise
from ubdask.estimators.pilot_moments import PilotMoments, pilot_moments
from ubdask.estimators.solves import solving_by
from ubdask.estimators.surrogates.interface import Trained
from ubdask.problem.density.target import Target

# With picks drawn as `sampling/picks.py` draws them, this many samples give an error bar that covers.
FEWEST_SAMPLES = 32
# Whatever its tolerance, a run aims for this error in the log evidence where that is cheap: two digits are then right.
WISHED_ERROR = 0.006
# A surrogate that is wrong by more than this leaves weights too uneven to use.
USELESS_ERROR = 1.5
# The tolerance is met with this much to spare, since leave-one-out errors are only rough.
_MARGIN = 1.2


class Accuracy(NamedTuple):
    """`errors` has an entry for each level from the surrogate's first. `needed` is what the tolerance allows."""

    errors: Floats
    convergence: Convergence
    metric: Floats
    needed: float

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
        """Of what the tolerance is about, given those of all the outputs."""
        return float((np.abs(self.metric) @ errors[: self.metric.shape[1]]).max())


def _metric(model: Target, moments: PilotMoments, goal: Goal) -> Floats:
    """From the gradient, or the log evidence if there is no θ, to what the tolerance is about."""
    layout = Layout.of(model.problem)
    if not goal.fits:
        return np.eye(layout.aim.stop) if goal.metric is None else goal.metric
    hessian = (moments.typical + hyperprior_outputs(model))[layout.hessian].reshape(layout.parameters, -1)
    return tolerance_metric(model, hessian)


def _steps(model: Target, trained: Trained, z: Floats, moments: PilotMoments) -> Steps:
    surrogate, drawn_by = trained.surrogate, np.nan_to_num(model.weigh(z, 0).log_weight, neginf=0.0)

    def outputs(of: Target) -> Floats:
        found = of.evaluate(z, 0)
        return summarise(found, *normalise((found.log_weight - drawn_by)[None]))[0]

    def effect(shift: Floats) -> Floats:
        moved = solving_by(model, lambda u, level, theta: surrogate.shifted(model.solve(u, 0, theta), shift))
        return moments.at_least_usual(Layout.of(model.problem), outputs(moved) - unmoved)

    unmoved, sizes = outputs(model), np.array([np.linalg.norm(change) for change in trained.changes])
    return Steps(surrogate.first, trained.changes, trained.misses, sizes, trained.ratio, effect)


def assess(
    target: Target, model: Target, trained: Trained, z: Floats, goal: Goal, others: Floats | None = None
) -> Accuracy:
    """The columns of `z` are equally weighted draws of `model`, which is the `target` on the surrogate.

    Errors are taken over those and the `others`.
    """
    moments, surrogate = pilot_moments(model, z, 0, 0.0), trained.surrogate
    typical, inputs = at_typical_theta(model, z), inputs_at(model, z if others is None else np.hstack([z, others]))
    errors = [trained.error_over(typical, inputs, level) for level in range(surrogate.first, surrogate.top + 1)]
    convergence = judge(_steps(model, trained, z, moments), target)
    found = Accuracy(np.array(errors), convergence, _metric(model, moments, goal), np.inf)
    of_unit_error = found.aim_error(moments.all_scales(Layout.of(model.problem))) + 1e-300
    return found._replace(needed=(goal.tolerance or np.inf) / of_unit_error / _MARGIN)
