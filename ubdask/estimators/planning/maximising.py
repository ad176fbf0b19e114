"""The stage by which a fit's pilot finds the best θ itself, so that its plan is made at the maximum.

This is Monte Carlo maximum likelihood: draw at one θ, maximise the reweighted evidence of those draws, and draw again
there. Far from the maximum, where few draws keep any weight, a move is about a step of Monte Carlo EM.
"""

from dataclasses import replace

import numpy as np

from ubdask.estimators.fitting.newton import LEVEL
from ubdask.estimators.fitting.reweighting import best_theta, objective, tolerance_metric
from ubdask.estimators.fitting.sums import unconstrain
from ubdask.estimators.interface import Goal
from ubdask.estimators.proposals.findings import Ending, Findings
from ubdask.estimators.smc.islands import Meter, Recipe, temper
from ubdask.estimators.solves import RememberedSolves, solving_by
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target
from ubdask.problem.density.tuning import tune_scoring

# A move's solves for each component, which put θ well within a plan's reach; and the most of a budget that they take.
_SOLVES_EACH, _SHARE_OF_BUDGET = 128, 0.05
# Fewer give no Hessian, and half as many show whether `u` should follow θ.
_FEWEST_DRAWS = 32
# In unconstrained coordinates, so a factor of 20. Noise can then take a prior's sd only so far towards 0 in one move.
_REACH = 3.0
# Enough for a precision that is off by 1e15. Where EM crawls, the fit's Newton steps then take over.
_MOST_MOVES = 12
# The draws describe the new θ too if this share of their effective number is left: a shift of one posterior sd.
_KEPT_SHARE = np.exp(-1)


def maximise(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    """One move of θ. Once θ has settled, the findings have the `metric` that its tolerance is in."""
    assert found.proposal and found.cloud is not None
    level, parameters = found.level, target.problem.parameters
    model = found.log_posterior(solving_by(target, RememberedSolves(target))).target
    model = tune_scoring(model, found.cloud[:, : _FEWEST_DRAWS // 2], level)
    solves = min(_SOLVES_EACH * len(parameters), _SHARE_OF_BUDGET * (goal.solves or np.inf))
    count = 2 ** int(np.log2(max(solves / model.solves_per_evaluation, _FEWEST_DRAWS)))
    recipe = Recipe(found.proposal, found.stages, count, conditional=found.conditional)
    z, log_weight = temper(Meter(model, 1), recipe, (level,), streams)

    start = unconstrain(parameters, list(model.theta.values()))
    if (here := objective(model, z, -log_weight, start, level)) is None:
        return replace(found, seeks_theta=False).ended(Ending.MOVED)
    # Along a level component the draws show only noise. The fit's samples decide whether it belongs at its bound.
    reach = np.where(np.maximum(np.abs(here.gradient), np.abs(np.diag(here.hessian))) > LEVEL, _REACH, 0.0)
    theta = best_theta(model, z, -log_weight, reach, level)
    end = unconstrain(parameters, theta)
    if (there := objective(model, z, -log_weight, end, level)) is None:
        return replace(found, seeks_theta=False).ended(Ending.MOVED)

    found = replace(found, moved_to=theta, moves=found.moves + 1).ended(Ending.MOVED)
    is_inside = not np.isclose(np.abs(end - start).max(), _REACH)
    if is_inside and there.is_near_peak(reach) and there.effective > _KEPT_SHARE * here.effective:
        # Where noise has swamped the Hessian, only the fit's samples can tell what the tolerance asks for.
        is_concave = (np.linalg.eigvalsh(there.hessian) < LEVEL).all()
        metric = tolerance_metric(model.at_theta(theta), there.theta_hessian) if is_concave else None
        return replace(found, seeks_theta=False, metric=metric)
    is_spent = found.moves >= _MOST_MOVES or goal.hurried or found.solves > (goal.solves or np.inf)
    return replace(found, seeks_theta=not is_spent)
