"""The outputs on each fixed level, from that level's emulator, for no solve."""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.levels.mesh_errors import MeshErrors, mesh_errors
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import climb
from ubdask.estimators.outputs import Layout, effective_share, normalise, summarise
from ubdask.estimators.sampling.picks import EmulatedPlan
from ubdask.estimators.surrogates.process.emulator import Emulator, emulated
from ubdask.problem.density.target import Target

_GROUPS = 8
# Of the limit's effective draws. With fewer, a level's posterior is beyond their reach.
_LEAST_OVERLAP = 0.1


def _of_level(emulator: Emulator, level: int) -> Emulator:
    kept = level - emulator.first
    return replace(emulator, steps=emulator.steps[:kept], carries=emulator.carries[:kept], ratio=0.0)


def _mode(model: Target, near: Floats) -> Floats:
    log_posterior = LogPosterior(model, 0)
    return climb(log_posterior, log_posterior.model_at(near[None])).z[0]


def _outputs(model: Target, z: Floats, log_weight: Floats) -> tuple[Floats, Floats, float]:
    """Of all the draws, and of each group of them, and their effective share."""
    found = model.evaluate(z, 0)
    whole, groups = (normalise((log_weight + found.log_weight).reshape(count, -1)) for count in (1, _GROUPS))
    return summarise(found, *whole)[0], summarise(found, *groups), float(effective_share(whole[0][0]))


def measure_meshes(target: Target, plan: EmulatedPlan, z: Floats, step_errors: Floats) -> MeshErrors | None:
    """The columns of `z` are equally weighted draws of the limit, in no order. They move as the mode does.

    `step_errors` are the emulator's, for each level above its first. A level that the draws do not reach is left out.
    """
    emulator, layout = plan.emulator, Layout.of(target.problem)
    limit = emulated(target, emulator).scored(plan.scoring)
    drawn_by = np.nan_to_num(limit.weigh(z, 0).log_weight, neginf=0.0) - 0.5 * (z * z).sum(axis=0)
    mode, outputs, errors = _mode(limit, z[:, drawn_by.argmax()]), {}, {}
    answer, answers, _ = _outputs(limit, z, -0.5 * (z * z).sum(axis=0) - drawn_by)
    scales = np.zeros(layout.width) + plan.scales
    for level in range(emulator.first, emulator.top + 1):
        model = emulated(target, _of_level(emulator, level)).scored(plan.scoring)
        moved = (z, z + (_mode(model, mode) - mode)[:, None])
        tries = [_outputs(model, each, -0.5 * (each * each).sum(axis=0) - drawn_by) for each in moved]
        whole, groups, share = max(tries, key=lambda each: each[2])
        if share > _LEAST_OVERLAP and np.isfinite(groups).all():
            of_draws = (groups - answers).std(axis=0, ddof=1) / np.sqrt(_GROUPS)
            of_steps = np.hypot(
                scales * np.linalg.norm(step_errors[level - emulator.first :]), plan.extrapolation_error
            )
            outputs[level], errors[level] = whole, np.hypot(of_draws, of_steps)
    return mesh_errors(layout, outputs, answer, errors, target.problem.max_level)
