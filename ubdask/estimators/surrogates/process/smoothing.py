"""An approximate answer for a solver that is smooth but for its rounding or jitter.

With many observations these make the likelihood too jagged for any samples to correct an emulator. They are then taken
as the noise of a regression. Its design is far wider than the posterior, so that each output crosses several of its
last digits, and its errors are by half-sampling: the answer from half of the solves is about as far from the whole's
as that is from the truth.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from ubdask.arrays import Floats
from ubdask.estimators.archive import Archive, Solves, inputs_at
from ubdask.estimators.interface import Planned
from ubdask.estimators.joint.problem import original_of
from ubdask.estimators.modes.local import Local
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import climb
from ubdask.estimators.outputs import Layout, hyperprior_outputs, normalise, summarise
from ubdask.estimators.surrogates.interface import emulated
from ubdask.estimators.surrogates.learning import Learning, may_give_up
from ubdask.estimators.surrogates.process import progress
from ubdask.estimators.surrogates.process.design import space_filling
from ubdask.estimators.surrogates.process.emulator import Emulator
from ubdask.estimators.surrogates.process.exploration import Exploration
from ubdask.estimators.surrogates.process.forecasts import with_forecasts
from ubdask.estimators.surrogates.process.other_modes import DIFFERENCE_STEP, SAME_MODE
from ubdask.estimators.surrogates.process.regression import FittedProcess, first_guesses, fit
from ubdask.estimators.surrogates.process.rounding import about_smoothing, is_even, last_digits, noise_of
from ubdask.estimators.surrogates.process.search import Found, Round
from ubdask.estimators.surrogates.provisional import Provisional, interval_fields
from ubdask.problem.density.target import Target

# The design has at least so many batches, and at most so many points and this share of the solves that are left.
_FEWEST_BATCHES, _MOST_POINTS, _SHARE_OF_LEFT = 3, 400, 0.8
# Over one sd of the design, a usual output moves by so many times its rounding's sd, which is about two last digits.
_CROSSED = 7.0
# The design's least width in posterior sds, and its usual greatest in the prior's.
_NARROWEST, _WIDEST = 2.0, 0.5
_LENGTHS, _SEARCH_STEPS = (2.0, 8.0), 30
# Of importance sampling: the draws, their degrees of freedom, the share that must be effective, and those kept.
_DRAWS, _FREEDOM, _LEAST_EFFECTIVE, _KEPT = 4096, 5, 0.1, 1024
# They give an error to a fifth of itself. The factor allows for that, and for neighbours that round alike.
_HALVES, _UNDERSTATED = 12, 1.5
# In posterior sds: a mean with a larger error is only rough.
_MOST_ERROR = 0.35
# The error of a normal's 2.5% quantile over that of its mean, and what an error in its sd adds to one in its mean.
_END_ERROR, _END_SHIFT = 2.67, 1.7


@dataclass(frozen=True)
class Smoothed(Learning):
    """The last state of such a run. The columns of `z` are equally weighted draws of the `emulator`'s posterior."""

    kind = "smoothed"
    is_approximate = True

    emulator: Emulator
    z: Floats
    outputs: Floats
    errors: Floats
    warning: str

    @property
    def has_answer(self) -> bool:
        return True

    def provisional(self, target: Target, solved: Solves, seed: int) -> Provisional:
        model, layout = emulated(target, self.emulator), Layout.of(target.problem)
        found = model.evaluate(self.z, 0)
        values = np.vstack([found.u, found.quantities])
        sds, shifts = values.std(axis=1), self.errors[np.r_[layout.mean, layout.quantities]]
        errors = np.tile(np.hypot(_END_SHIFT * shifts, _END_ERROR * sds / np.sqrt(_KEPT)), (2, 1)).T
        fields = interval_fields(target, sds, np.quantile(values, [0.025, 0.975], axis=1).T, errors)
        fields |= {"theta": self.theta.tolist(), "solves_left": None, "warnings": [self.warning]}
        return Provisional(model, self.z, self.first, self.outputs, self.errors, fields)


def _mode(target: Target, emulator: Emulator, z: Floats) -> Local:
    log_posterior = LogPosterior(emulated(target, emulator), 0, DIFFERENCE_STEP)
    return climb(log_posterior, log_posterior.model_at(np.median(z, axis=1)[None]))


def asking(now: Round, state: Exploration, found: Found) -> Planned | None:
    """For the wide design, if noise has stalled the emulator and no other course would give an answer."""
    problem, count = now.target.problem, int(min(_SHARE_OF_LEFT * progress.solves_left(now), _MOST_POINTS))
    is_served = not now.goal.fits and original_of(problem) is problem and problem.max_level == state.first
    if not is_served or problem.solver.forward.reads or may_give_up(now.goal) or state.wide_design is not None:
        return None
    if count < _FEWEST_BATCHES * now.batch or not progress.is_stuck(now, state, found):
        return None
    has_one_mode = (cdist(found.modes.T, found.population.z.T).min(axis=1) < SAME_MODE).all()
    counted = problem.noise.counted(len(problem.data))
    if not has_one_mode or not (noise := noise_of(found.trained, counted)):
        return None
    mode = _mode(now.target, found.trained.surrogate, found.population.z)
    sds, widening = (1 + mode.stiffness[0]) ** -0.5, _CROSSED * noise * np.sqrt(counted.sum())
    widths = np.maximum(np.minimum(widening * sds, _WIDEST), np.minimum(_NARROWEST * sds, 1.0))
    normal = space_filling(problem.unknowns, count, now.random)
    # Directions that the data do not see have no axis, and keep the prior's width.
    z = mode.z.T + normal + mode.axes[0].T @ ((widths - 1)[:, None] * (mode.axes[0] @ normal))
    inputs = inputs_at(now.target, z)
    state = replace(state, wide_design=inputs, filling=state.filling + count)
    return state.asking(Solves.wanted(state.first, inputs), now.goal)


def _outputs(model: Target, z: Floats, log_offset: Floats) -> tuple[Floats, Floats]:
    """And the weights of the columns of `z`."""
    found = model.evaluate(z, 0)
    weights, log_evidence = normalise((found.log_weight + log_offset)[None])
    return summarise(found, weights, log_evidence)[0] + hyperprior_outputs(model), weights[0]


def _proposal(mode: Local, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Columns of a Student's t around the mode, and the log of the prior's density over its own."""
    size, axes = mode.z.shape[1], mode.axes[0]
    root = np.eye(size) + axes.T @ (((1 + mode.stiffness[0]) ** -0.5 - 1)[:, None] * axes)
    standard = stats.multivariate_t(np.zeros(size), df=_FREEDOM)
    x = standard.rvs(_DRAWS, random_state=random).reshape(_DRAWS, size)
    z = mode.z.T + root @ x.T
    return z, stats.norm.logpdf(z).sum(axis=0) - standard.logpdf(x) - np.log1p(mode.stiffness[0]).sum() / 2


def answer(now: Round, state: Exploration) -> Smoothed | None:
    """From the wide design's solves. None if they show more than noise, or leave the answer too unsure."""
    assert state.emulator and state.wide_design is not None
    target, random, before = now.target, now.random, state.emulator
    solved = Archive(target.problem, now.solved).answers(Solves.wanted(state.first, state.wide_design))
    if (solved := solved.select(solved.succeeded)).size < max(
        _FEWEST_BATCHES * now.batch, 0.8 * len(state.wide_design)
    ):
        return None
    x, y, steps = before.coordinates(solved.inputs), before.scale(solved.outputs), last_digits(solved.outputs)
    centre, (variances, axes) = x.mean(axis=0), np.linalg.eigh(np.atleast_2d(np.cov(x.T)))

    def fitted(rows: slice | list[int], offset: Floats | float, guesses: list[Floats], search: int) -> FittedProcess:
        metric = axes / np.sqrt(np.maximum(variances, 1e-12 * variances[-1]))
        return fit(x[rows], y[rows] + offset, np.zeros(len(x[rows])), centre, metric, guesses, search)

    whole = fitted(slice(None), 0.0, first_guesses(x.shape[1], _LENGTHS), _SEARCH_STEPS)
    counted = target.problem.noise.counted(y.shape[1])
    if not is_even(whole.left_out[:, counted], whole.process.scaled(x)):
        return None
    assert now.goal.solved is not None
    with_all = Archive(target.problem, now.goal.solved).answers(solved)

    def emulator_of(found: FittedProcess, rows: slice | list[int]) -> Emulator:
        return with_forecasts(replace(before, coarse=found.process), with_all.select(rows), counted, x)[0]

    emulator = emulator_of(whole, slice(None))
    z, log_offset = _proposal(_mode(target, emulator, state.population.z), random)
    outputs, weights = _outputs(emulated(target, emulator), z, log_offset)
    if weights @ weights * _LEAST_EFFECTIVE * _DRAWS > 1:
        return None

    # An output that never leaves its last digit may be anywhere within it.
    middle = np.median(solved.outputs, axis=0, keepdims=True)
    unseen = (before.scale(middle + steps) - before.scale(middle))[0] * (np.ptp(solved.outputs, axis=0) < 1.5 * steps)
    others = []
    for _ in range(_HALVES):
        rows, some = random.permutation(len(x))[: len(x) // 2].tolist(), random.permutation(_DRAWS)[: _DRAWS // 2]
        half = fitted(rows, unseen * random.uniform(-0.5, 0.5, len(unseen)), [whole.settings], 0)
        others.append(_outputs(emulated(target, emulator_of(half, rows)), z[:, some], log_offset[some])[0])
    errors, layout = _UNDERSTATED * np.sqrt(((np.array(others) - outputs) ** 2).mean(axis=0)), Layout.of(target.problem)
    if not (errors[layout.mean] <= _MOST_ERROR * np.sqrt(outputs[layout.variance])).all():
        return None
    warning = about_smoothing(target.problem, steps, before.scale, whole.left_out, solved.size)
    kept = z[:, random.choice(_DRAWS, _KEPT, p=weights)]
    known = {"first": state.first, "top": state.first, "is_under_way": True}
    return Smoothed(state.theta, state.stage, emulator, kept, outputs, errors, warning, **known)  # type: ignore[arg-type]
