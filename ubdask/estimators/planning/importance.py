"""The plan for a learner's own proposal, where no surrogate is good enough and solves are too few for a survey.

Its islands are tiny and heavily damped towards the learner's answer, so a run is all but plain importance sampling,
with the depth P to remove the bias of normalising the weights.
"""

import numpy as np

from ubdask.estimators.interface import Goal
from ubdask.estimators.laws import ALWAYS_ZERO, depth_law
from ubdask.estimators.outputs import Layout, effective_share, hyperprior_outputs, normalise
from ubdask.estimators.pilot_moments import PilotMoments
from ubdask.estimators.sampling.allowances import Damping, HeavyWeights
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.estimators.smc.islands import Recipe
from ubdask.estimators.smc.weight_diagnostics import WeightDiagnostics
from ubdask.estimators.surrogates.learning import PROPOSED_PARTICLES, Proposed
from ubdask.problem.density.target import Target

# The learner's answer is about as good as this many particles with even weights. P has little left to add.
_DAMPING, _DEPTH_CHANCE = 256.0, 1 / 16


def plan_on_proposal(target: Target, proposed: Proposed, goal: Goal) -> UnbiasedPlan:
    layout, typical = Layout.of(target.problem), proposed.typical - hyperprior_outputs(target)
    information = np.abs(np.diag(typical[layout.hessian].reshape(layout.parameters, layout.parameters)))
    scales = np.zeros(layout.width)
    scales[layout.gradient], scales[layout.log_evidence] = np.sqrt(information), 1.0
    scales[np.r_[layout.mean, layout.quantities]] = proposed.sds
    moments = PilotMoments(typical, scales, np.diag(information), 0 * information, True)
    masses, log_mean = normalise(proposed.log_weights)
    seen = WeightDiagnostics.of(float(log_mean), proposed.log_weights, masses, float(effective_share(masses)))
    recipe = Recipe(proposed.proposal, (), goal.options.get("island_size", PROPOSED_PARTICLES))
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
        allowances=(HeavyWeights(seen.weights, seen.masses), Damping()),
        damping=_DAMPING,
    )
