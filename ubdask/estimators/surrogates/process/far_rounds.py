"""The search of `modes/far_out.py` as a learner's rounds. Each replays it on the solves so far, until one is lacking.

A process says nothing of the model far from its solves, so it has no part in that search. It only follows its end.
"""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import Archive, Solves, inputs_at, inputs_of
from ubdask.estimators.interface import Planned
from ubdask.estimators.joint.problem import with_theta_appended
from ubdask.estimators.modes.far_out import FarModes, search_far_out
from ubdask.estimators.modes.gross_misfit import gross_misfit
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.solves import solving_by
from ubdask.estimators.surrogates.accuracy import FEWEST_SAMPLES
from ubdask.estimators.surrogates.interface import emulated
from ubdask.estimators.surrogates.process import progress
from ubdask.estimators.surrogates.process.exploration import Exploration, FarSearch, has_stalled
from ubdask.estimators.surrogates.process.search import Found, Round
from ubdask.problem.parameters import Theta

# Of a Jacobian, in prior sds: a slow solver often prints few digits, and the process can learn from such points too.
_STEP = 0.02
# Of the solves that the run would take anyway, and the most in all.
_PROBING_SHARE, _MOST_PROBES = 0.2, 200
_MOST_LEADS = 3
# A new mode's first solves lie so many times as widely as its posterior.
_WIDENING = 2.0


class _Lacking(BaseException):
    """It is no `Exception`, so that it is never blamed on the user's code."""

    def __init__(self, wanted: Solves):
        self.wanted = wanted


def is_owed(now: Round, state: Exploration, found: Found) -> bool:
    """Whether the best solve misfits grossly, and no search has ended yet."""
    if (state.far and state.far.is_done) or not now.goal.explores:
        return False
    best, stated = found.trained.coarse.predicted[0], state.theta if now.goal.fits else None
    return gross_misfit(found.model, np.median(found.population.z, axis=1), best, stated) is not None


def is_due(state: Exploration, found: Found) -> bool:
    """A young search misfits too, so this waits until the best fit has stopped improving."""
    return has_stalled(
        state.misfits, 1 if found.is_settled and not found.competing.is_likely else progress.PATIENCE + 1
    )


def begun(now: Round, state: Exploration, found: Found) -> Exploration:
    z = found.population.z
    usual = now.solved.size + (FEWEST_SAMPLES if now.goal.tolerance or not now.goal.solves else now.goal.solves)
    probes = int(min(_PROBING_SHARE * usual, _MOST_PROBES))
    asked = np.zeros((0, now.solved.inputs.shape[1]))
    return replace(state, far=FarSearch(z[:, np.argmax(found.log_density(z))], probes, asked))


def _replayed(now: Round, state: Exploration) -> FarModes | None:
    assert state.far and state.emulator
    far, emulator, target = state.far, state.emulator, now.target.at_theta(state.population.theta)
    archive, at_start = Archive(target.problem, now.solved), inputs_at(target, far.start[:, None])
    # One that was asked for and has not come is overdue, and counts as failed.
    width = now.solved.outputs.shape[1]
    archive.add(Solves.wanted(emulator.first, far.asked)._replace(outputs=np.full((len(far.asked), width), np.nan)))
    to_limit = emulator.predict(at_start) - emulator.predict(at_start, emulator.first)

    def solve(u: Floats, level: int, theta: Theta) -> Floats:
        wanted = Solves.wanted(emulator.first, inputs_of(target.problem, u, theta))
        if (lacking := archive.lacking(wanted)).size:
            raise _Lacking(lacking)
        return with_theta_appended(target.problem, u, archive.answers(wanted).outputs + to_limit)

    log_posterior = LogPosterior(solving_by(emulated(target, emulator), solve), 0, _STEP)
    start = log_posterior.model_at(far.start[None])
    misfit = gross_misfit(target, far.start, start.predicted[0], state.theta if now.goal.fits else None)
    return search_far_out(log_posterior, start, misfit, far.probes, _MOST_LEADS) if misfit else None


def _draws(now: Round, far: FarModes, count: int, widening: float = 1.0) -> Floats:
    """Columns, from Laplace's approximation at each end in turn."""
    modes = far.ends[np.arange(count) % len(far.higher)]
    normal = widening * now.random.standard_normal(modes.stiffness.shape) / np.sqrt(1 + modes.stiffness)
    return modes.z.T + np.einsum("npd,np->dn", modes.axes, normal)


def go_on(now: Round, state: Exploration) -> Planned | Exploration:
    """The search's next batch, or the state from which the learner goes on. Its rounds are not among the `steps`."""
    assert state.far and state.emulator
    if now.goal.solves == 0:
        return Planned(None, state, stopped=True)
    search, to_come = state.far, progress.BATCHES_TO_COME * now.batch + FEWEST_SAMPLES
    try:
        far = _replayed(now, state)
    except _Lacking as lacking:
        # A budget that ends within the search leaves a run that can be resumed, and not a wrong answer.
        wanted = lacking.wanted.select(slice(None if now.goal.solves is None else int(now.goal.solves)))
        search = replace(search, asked=np.vstack([search.asked, wanted.inputs]))
        asking = replace(state, far=search, filling=state.filling + wanted.size, steps=state.steps - 1)
        return asking.asking(wanted, now.goal, to_come)
    state = replace(state, far=replace(search, asked=search.asked[:0], is_done=True))
    if far is None or not len(far.higher):
        return state
    population, modes = state.population, np.column_stack([far.ends.z.T, search.start])
    state = replace(state, modes=modes, reach=float(np.abs(modes).max()), errors=(), misfits=(), competing_gaps=())
    if far.higher[0] > 0:
        z = _draws(now, far._replace(ends=far.ends[:1], higher=far.higher[:1]), population.z.shape[1])
        state = replace(state, population=replace(population, z=z, temperature=1.0), steps=min(state.steps, 1))
    inputs = inputs_at(now.target.at_theta(population.theta), _draws(now, far, now.batch, _WIDENING))
    return state.asking(Solves.wanted(state.first, inputs), now.goal, to_come)
