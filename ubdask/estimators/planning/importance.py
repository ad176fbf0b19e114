"""The plan for a learner's own proposal, where no surrogate is good enough and solves are too few for a survey.

Its islands are tiny and heavily damped towards the learner's answer, so a run is all but plain importance sampling,
with the depth P to remove the bias of normalising the weights.
"""

import numpy as np

from ubdask.estimators.interface import LEAST_SAMPLES, Goal
from ubdask.estimators.laws import ALWAYS_ZERO, depth_law
from ubdask.estimators.outputs import Layout, hyperprior_outputs
from ubdask.estimators.pilot_moments import PilotMoments
from ubdask.estimators.sampling.allowances import Damping
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.estimators.smc.islands import Recipe
from ubdask.estimators.surrogates.learning import PROPOSED_PARTICLES, Proposed
from ubdask.problem.density.target import Target

# In particles: more than a run has in all, so that it is linear in the weights. Undoing a smaller damping would take
# deep samples that are rare and wild. `Damping` allows for what is left.
_DAMPING, _DEPTH_CHANCE = 4096.0, 1 / 16
# Islands grow to the usual size, as far as so many solves for each particle still leave enough samples.
_MOST_PARTICLES, _SPARE_SOLVES = 32, 1.6


def plan_on_proposal(target: Target, proposed: Proposed, goal: Goal) -> UnbiasedPlan:
    layout, typical = Layout.of(target.problem), proposed.typical - hyperprior_outputs(target)
    information = np.abs(np.diag(typical[layout.hessian].reshape(layout.parameters, layout.parameters)))
    scales = np.zeros(layout.width)
    scales[layout.gradient], scales[layout.log_evidence] = np.sqrt(information), 1.0
    scales[np.r_[layout.mean, layout.quantities]] = proposed.sds
    moments = PilotMoments(typical, scales, np.diag(information), 0 * information, True)
    affordable = (goal.solves or 0) / (_SPARE_SOLVES * LEAST_SAMPLES)
    particles = 2 ** int(np.log2(np.clip(affordable, PROPOSED_PARTICLES, _MOST_PARTICLES)))
    recipe = Recipe(proposed.proposal, (), goal.options.get("island_size", particles))
    return UnbiasedPlan(
        theta=proposed.theta,
        base_level=proposed.state.first,
        pilot_cost=0.0,
        score_covariance=moments.score_covariance,
        derivative_error=moments.derivative_error,
        warnings=(),
        alarms=(),
        best_theta=proposed.theta if goal.fits else None,
        has_draws=False,
        recipe=recipe,
        level_recipe=recipe,
        level_law=ALWAYS_ZERO,
        depth_law=depth_law(_DEPTH_CHANCE),
        fallback=typical,
        expected=0 * typical[None],
        expected_ratio=0.0,
        scales=moments.all_scales(layout),
        allowances=(Damping(),),
        damping=_DAMPING,
    )
