"""The search of `modes/far_out.py` as a learner's rounds. Each replays it on the solves so far, until one is lacking.

A process says nothing of the model far from its solves, so it has no part in that search. It only follows its end.
The search begins beside the learner's own rounds, and has rounds to itself only once the learner is waiting for it.
"""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import Archive, Solves, inputs_at, inputs_of
from ubdask.estimators.interface import Planned
from ubdask.estimators.joint.problem import with_theta_appended
from ubdask.estimators.modes.far_out import FarModes, opening_points, search_far_out
from ubdask.estimators.modes.gross_misfit import GrossMisfit, gross_misfit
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
# In sds of the noise, and how many such residuals may be taken for outliers.
_WILD, _MOST_OUTLIERS = 5.0, 3
# A smaller round could not go on without a straggler, so draws of the posterior fill it.
_FEWEST_IN_ROUND = 4
# A new mode's first solves lie so many times as widely as its posterior.
_WIDENING = 2.0


class _Lacking(BaseException):
    """It is no `Exception`, so that it is never blamed on the user's code."""

    def __init__(self, wanted: Solves):
        self.wanted = wanted


def _misfit(now: Round, state: Exploration, found: Found) -> GrossMisfit | None:
    best, stated = found.trained.coarse.predicted[0], state.theta if now.goal.fits else None
    return gross_misfit(found.model, np.median(found.population.z, axis=1), best, stated)


def _probes(now: Round, misfit: GrossMisfit | None, predicted: Floats) -> int:
    """The most where many values are wild, which looks more like a missed signal than like outliers."""
    is_signal = misfit and (np.abs(misfit.residuals(predicted)) > _WILD).sum() > _MOST_OUTLIERS
    to_come = progress.solves_left(now) if is_signal or (now.goal.solves and not now.goal.tolerance) else FEWEST_SAMPLES
    return int(min(_PROBING_SHARE * (now.solved.size + to_come), _MOST_PROBES))


def is_owed(now: Round, state: Exploration, found: Found) -> bool:
    """Whether the best solve misfits grossly, and no search has ended yet."""
    if (state.far and state.far.is_done) or not now.goal.explores:
        return False
    return _misfit(now, state, found) is not None


def is_due(state: Exploration, found: Found) -> bool:
    """A young search misfits too, so this waits until the best fit has stopped improving."""
    return has_stalled(
        state.misfits, 1 if found.is_settled and not found.competing.is_likely else progress.PATIENCE + 1
    )


def begun(now: Round, state: Exploration, found: Found, is_awaited: bool) -> Exploration:
    """With a search under way, which is the one so far if there is any."""
    if state.far:
        return replace(state, far=replace(state.far, is_awaited=is_awaited))
    z, emulator = found.population.z, found.trained.surrogate
    start = z[:, np.argmax(found.log_density(z))]
    at_start = inputs_at(found.model, start[:, None])
    predicted = emulator.predict(at_start)
    probes = _probes(now, _misfit(now, state, found), predicted[0])
    to_limit = predicted - emulator.predict(at_start, emulator.first)
    return replace(
        state, far=FarSearch(start, probes, at_start[:0], False, is_awaited, found.population.theta, to_limit)
    )


def _replayed(now: Round, state: Exploration) -> Solves | FarModes | None:
    """The solves that the search lacks, or else its end."""
    assert state.far and state.emulator
    far, emulator = state.far, state.emulator
    target = now.target.at_theta(state.population.theta if far.theta is None else far.theta)
    archive, opening = Archive(target.problem, now.solved), opening_points(target, far.start, _STEP)
    # One that was asked for and has not come is overdue, and counts as failed.
    width = now.solved.outputs.shape[1]
    archive.add(Solves.wanted(emulator.first, far.asked)._replace(outputs=np.full((len(far.asked), width), np.nan)))
    if (lacking := archive.lacking(Solves.wanted(emulator.first, inputs_at(target, opening.T)))).size:
        return lacking
    if (to_limit := far.to_limit) is None:  # an earlier release stored the search without it
        at_start = inputs_at(target, far.start[:, None])
        to_limit = emulator.predict(at_start) - emulator.predict(at_start, emulator.first)

    def solve(u: Floats, level: int, theta: Theta) -> Floats:
        wanted = Solves.wanted(emulator.first, inputs_of(target.problem, u, theta))
        if (lacking := archive.lacking(wanted)).size:
            raise _Lacking(lacking)
        return with_theta_appended(target.problem, u, archive.answers(wanted).outputs + to_limit)

    log_posterior = LogPosterior(solving_by(emulated(target, emulator), solve), 0, _STEP)
    try:
        # If the start itself has failed, one of its neighbours serves.
        near = opening[: len(far.start) + 1]
        start = log_posterior.model_at(near[[np.argmax(log_posterior.look(near)[0] > -np.inf)]])
        misfit = gross_misfit(target, start.z[0], start.predicted[0], state.theta if now.goal.fits else None)
        return search_far_out(log_posterior, start, misfit, far.probes, _MOST_LEADS) if misfit else None
    except _Lacking as error:
        return error.wanted


def _noted(state: Exploration, wanted: Solves) -> Exploration:
    assert state.far
    far = replace(state.far, asked=np.vstack([state.far.asked, wanted.inputs]))
    return replace(state, far=far, filling=state.filling + wanted.size)


def joined(now: Round, asking: Planned) -> Planned:
    """The learner's own batch, and with it the search's next if the budget has room."""
    state = asking.state
    assert isinstance(state, Exploration)
    if not state.far or state.far.is_done or state.wanted is None:
        return asking
    lacking = _replayed(now, state)
    if not isinstance(lacking, Solves) or state.wanted.size + lacking.size > progress.solves_left(now):
        return asking
    then, both = state.solves_left - state.wanted.size, Solves.join([state.wanted, lacking])
    return replace(_noted(state, lacking), steps=state.steps - 1).asking(both, now.goal, then)


def _draws(now: Round, far: FarModes, count: int, widening: float = 1.0) -> Floats:
    """Columns, from Laplace's approximation at each end in turn."""
    modes = far.ends[np.arange(count) % len(far.higher)]
    normal = widening * now.random.standard_normal(modes.stiffness.shape) / np.sqrt(1 + modes.stiffness)
    return modes.z.T + np.einsum("npd,np->dn", modes.axes, normal)


def go_on(now: Round, state: Exploration) -> Planned | Exploration:
    """The search's own round if it is awaited, which is not among the `steps`; or the state to go on from."""
    assert state.far and state.emulator
    search, to_come = state.far, progress.BATCHES_TO_COME * now.batch + FEWEST_SAMPLES
    if isinstance(far := _replayed(now, state), Solves):
        if not search.is_awaited:
            return state
        if now.goal.solves == 0:
            return Planned(None, state, stopped=True)
        # A budget that ends within the search leaves a run that can be resumed, and not a wrong answer.
        wanted = far.select(slice(None if now.goal.solves is None else int(now.goal.solves)))
        z = now.random.permutation(state.population.z, axis=1)[:, : max(_FEWEST_IN_ROUND - far.size, 0)]
        near = Solves.wanted(state.first, inputs_at(now.target.at_theta(state.population.theta), z))
        return replace(_noted(state, wanted), steps=state.steps - 1).asking(
            Solves.join([wanted, near]), now.goal, to_come
        )
    state = replace(state, far=replace(search, asked=search.asked[:0], is_done=True))
    if far is None or not len(far.higher):
        return state
    population = state.population
    modes = np.column_stack([far.ends.z.T, search.start, population.z[:, -1]])
    state = replace(state, modes=modes, reach=float(np.abs(modes).max()), errors=(), misfits=(), competing_gaps=())
    if far.higher[0] > 0:
        z = _draws(now, far._replace(ends=far.ends[:1], higher=far.higher[:1]), population.z.shape[1])
        state = replace(state, population=replace(population, z=z, temperature=1.0), steps=min(state.steps, 1))
    inputs = inputs_at(now.target.at_theta(population.theta), _draws(now, far, now.batch, _WIDENING))
    return state.asking(Solves.wanted(state.first, inputs), now.goal, to_come)
