"""Estimates the outputs on each fixed level, as the solver gives it, from the particles that measured the rates."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ubdask.errors import SolverError
from ubdask.estimators.interface import Goal
from ubdask.estimators.levels.mesh_errors import MeshErrors, mesh_errors
from ubdask.estimators.modes.multistart import climb_again
from ubdask.estimators.proposals.findings import Findings
from ubdask.estimators.smc.islands import Particles
from ubdask.estimators.survey.rates import ISLANDS, Rates, View

# Of the limit's effective particles. With less, a level's posterior is beyond their reach.
_LEAST_OVERLAP = 0.3
# Coarser than the proposal's level. Two are enough to extrapolate from, even if that level is the finest.
_LEVELS_BELOW = 2


def _reaches(rates: Rates, view: View) -> bool:
    return view.effective > _LEAST_OVERLAP * rates.views[-1].effective


def _recentred(rates: Rates, found: Findings, level: int) -> View | None:
    """With the particles moved as the mode moves, and weighted for that."""
    raw = replace(found, level=level, corrections=None).log_posterior(rates.design.target)
    if not len(modes := climb_again(raw, found.modes[:1])):
        return None
    z, moved = rates.particles.z, rates.particles.z + (modes.z[0] - found.modes.z[0])[:, None]
    log_weight = rates.particles.log_weight + 0.5 * (z**2 - moved**2).sum(axis=0)
    return rates.design.view(Particles(moved, log_weight), level, None)


def measure_meshes(rates: Rates, found: Findings, goal: Goal, may_solve: bool) -> MeshErrors | None:
    """A level whose posterior the particles do not reach is left out."""
    design, finest = rates.design, rates.design.target.problem.max_level
    may_descend = may_solve and "base_level" not in goal.options
    outputs, errors = {}, {}
    for level in range(max(0, design.level - _LEVELS_BELOW) if may_descend else design.level, rates.top + 1):
        with suppress(SolverError):  # the run has no need of these points
            view: View | None = rates.view(level, None)
            if view and not _reaches(rates, view):
                view = _recentred(rates, found, level) if may_solve and len(found.modes) else None
            if view and view.effective > _LEAST_OVERLAP**2 * rates.views[-1].effective:
                outputs[level] = design.outputs(view)[1]
                errors[level] = design.difference(rates.views[-1], view)[0].std(axis=0, ddof=1) / ISLANDS**0.5
    ratio = 0.0 if rates.top == finest else rates.corrections.ratio
    beyond = rates.levels[-1].mean * ratio / (1 - ratio) if rates.levels else 0.0
    layout, (islands, answer) = design.term.layout, design.outputs(rates.views[-1])
    variances = np.where(answer[layout.variance] > 0, answer[layout.variance], np.inf)
    sd_errors = islands[:, layout.variance].std(axis=0, ddof=1) / ISLANDS**0.5 / variances / 2
    return mesh_errors(layout, outputs, answer + beyond, errors, finest, sd_errors)
