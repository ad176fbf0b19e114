"""Estimates the outputs on each fixed level, by weighing the limit's draws on it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import SolverError
from ubdask.estimators.levels.mesh_errors import MeshErrors, mesh_errors
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import climb
from ubdask.estimators.outputs import Layout, effective_share, normalise, summarise
from ubdask.estimators.smc.islands import ISLANDS, Particles

# Of the limit's effective draws. Below the first they move with the mode. Below the second a level is left out, since a
# few draws would decide both its shift and that shift's error.
_GOOD_OVERLAP, _LEAST_OVERLAP = 0.3, 0.1


class _Weighed(NamedTuple):
    """The outputs of all the draws and of each island of them, and their effective share."""

    outputs: Floats
    islands: Floats
    share: float


def _weighed(on: LogPosterior, draws: Particles) -> _Weighed:
    found = on.target.evaluate(draws.z, on.level)
    whole, each = (normalise((draws.log_weight + found.log_weight).reshape(count, -1)) for count in (1, ISLANDS))
    outputs = summarise(found, *whole)[0]
    islands = np.where(each[1][:, None] > -np.inf, summarise(found, *each), outputs)
    return _Weighed(outputs, islands, float(effective_share(whole[0][0])) if whole[1][0] > -np.inf else 0.0)


def mode_near(log_posterior: LogPosterior, z: Floats) -> Floats:
    start = log_posterior.model_at(z[None])
    return climb(log_posterior, start).z[0] if start.log_density[0] > -np.inf else z


def measure_meshes(
    meshes: Mapping[int, LogPosterior],
    limit: LogPosterior,
    draws: Particles,
    mode: Floats | None,
    finest: int | None,
    beyond: Floats | float = 0.0,
    doubt: Callable[[int], Floats | float] = lambda level: 0.0,
) -> MeshErrors | None:
    """Compare each level's own posterior with the limit's.

    Parameters
    ----------
    meshes, limit : LogPosterior
        By level, and in the limit.
    draws : Particles
        Independent islands, weighted for the prior.
    mode : array or None
        The limit's, if solves may be spent to move the draws as that moves.
    finest : int or None
        The problem's `max_level`.
    beyond : array
        What the levels beyond `limit` add to its outputs.
    doubt : function
        A further error in each output of a level.
    """
    layout, answer = Layout.of(limit.target.problem), _weighed(limit, draws)
    outputs, errors = {}, {}
    for level, mesh in meshes.items():
        with suppress(SolverError):  # the run has no need of these points
            found = _weighed(mesh, draws)
            if mode is not None and found.share < _GOOD_OVERLAP * answer.share:
                z = draws.z + (mode_near(mesh, mode) - mode)[:, None]
                moved = _weighed(mesh, Particles(z, draws.log_weight + 0.5 * (draws.z**2 - z**2).sum(axis=0)))
                found = max(found, moved, key=lambda each: each.share)
            if found.share > _LEAST_OVERLAP * answer.share:
                of_draws = (found.islands - answer.islands).std(axis=0, ddof=1) / np.sqrt(ISLANDS)
                outputs[level], errors[level] = found.outputs, np.hypot(of_draws, doubt(level))
    variances = np.where(answer.outputs[layout.variance] > 0, answer.outputs[layout.variance], np.inf)
    sd_errors = answer.islands[:, layout.variance].std(axis=0, ddof=1) / np.sqrt(ISLANDS) / variances / 2
    return mesh_errors(layout, outputs, answer.outputs + beyond, errors, finest, sd_errors)
