"""Trains the emulator on the solves so far, and says by leave-one-out how wrong it is in the log-likelihood."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.archive import Solves
from ubdask.estimators.coordinates import Coordinates
from ubdask.estimators.levels.richardson import FIRST_ORDER, step_ratio
from ubdask.estimators.solves import log_likelihood
from ubdask.estimators.surrogates.interface import Trained
from ubdask.estimators.surrogates.process.emulator import Emulator, OutputScale
from ubdask.estimators.surrogates.process.regression import FittedProcess, first_guesses, fit
from ubdask.problem.density.target import Target
from ubdask.problem.noise import GaussianNoise, StudentNoise

# A fit takes the cube of its points in operations: about a second for these.
MOST_POINTS = 800
# Each takes a factorisation, and the next round's search goes on from this one's lengths.
_SEARCH_STEPS = 12
# A prediction this many times farther from the best one than those nearby has nothing to teach.
_OUTLYING = 100.0
# The process is fitted again, so many times at most, if it shows a peak at a solve that is this remote.
_MOST_REFITS, _REMOTE = 2, 4.0
# With fewer points a process's own variance says nothing, nor do they if they span under this share of the posterior.
_CALIBRATED_FROM, _CLUSTERED = 4, 0.25
# Leave-one-out errors this many times their median, in the process's own sds, mark a jump or a kink.
_OUTLIER = 12.0
# The error at a point is like that at one of so many solves nearest to it.
_NEIGHBOURS = 3
# The searches' first lengths: in widths of the near solves, anew and beside the last fit's; and in the coarse lengths.
_FIRST_LENGTHS, _NEXT_LENGTH, _STEP_LENGTHS = (1.5, 6), 4, (0.7, 2.0, 8.0)


def batch_size(size: int) -> int:
    """Of a round, for so many inputs: a few times what an affine fit needs."""
    return 4 * size + 4


def _log_miss(found: FittedProcess, near: Integers) -> float:
    """By which two fits are compared: the mean log of the squared leave-one-out errors at the `near` rows."""
    return float(np.log((found.left_out[near] ** 2).sum(axis=1) + 1e-300).mean())


class Training(NamedTuple):
    """A process with its data: inputs `x`, the limit's `predicted` there, and which rows are `near` the posterior."""

    fit: FittedProcess
    x: Floats
    predicted: Floats
    remoteness: Floats
    near: Integers

    @property
    def log_miss(self) -> float:
        return _log_miss(self.fit, self.near)

    @property
    def rough_mass(self) -> float:
        """That of one near point, if any is missed by far more than the process expects."""
        standardised = (np.linalg.norm(self.fit.left_out, axis=1) / self.fit.left_out_sd)[self.remoteness < 3]
        return 1 / len(self.near) if standardised.max() > _OUTLIER * np.median(standardised) else 0.0

    def errors(self, target: Target, scale: OutputScale) -> Floats:
        """At each near point, by leave-one-out."""
        return effects(target, scale, self.predicted[self.near], self.fit.left_out[self.near])

    def errors_at(self, target: Target, scale: OutputScale, x: Floats) -> Floats:
        """The process's own variance carries them to other points."""
        standardised = self.errors(target, scale) / self.fit.left_out_sd[self.near]
        return np.sqrt(np.mean(standardised**2)) * self.fit.sd(x)

    def shifts_at(self, x: Floats) -> Floats:
        """A plausible error at each row: that of a solve nearby, so that a jump casts doubt on its own surroundings."""
        scaled, points = self.fit.process.scaled(x), self.fit.process.points[self.near]
        nearest = np.argsort((points * points).sum(axis=1) - 2 * scaled @ points.T, axis=1)[:, :_NEIGHBOURS]
        rows = self.near[nearest[np.arange(len(x)), np.arange(len(x)) % nearest.shape[1]]]
        if len(self.x) < _CALIBRATED_FROM:
            return self.fit.left_out[rows]
        return self.fit.left_out[rows] * (self.fit.sd(x) / self.fit.left_out_sd[rows])[:, None]


@dataclass(frozen=True)
class TrainedProcess(Trained):
    """The trainings of the first level and of each step. `misfit` is the sum of squared residuals of the best few."""

    surrogate: Emulator
    coarse: Training
    steps: list[Training]
    misfit: float
    forecasts: "TrainedProcess | None" = None

    def _training(self, level: int) -> Training:
        return [self.coarse, *self.steps][level - self.surrogate.first]

    def errors_at(self, target: Target, inputs: Floats, level: int) -> Floats:
        return self._training(level).errors_at(target, self.surrogate.scale, self.coordinates(inputs))

    def error_over(self, target: Target, inputs: Floats, level: int) -> float:
        if len((training := self._training(level)).x) < _CALIBRATED_FROM:
            return float(np.sqrt(np.mean(training.errors(target, self.surrogate.scale) ** 2)))
        return super().error_over(target, inputs, level)

    def _shifts_at(self, x: Floats, level: int) -> Floats:
        if level > self.surrogate.top:
            return np.zeros((len(x), len(self.surrogate.scale.unit)))
        return self._training(level).shifts_at(x)

    def _unseen_step(self, x: Floats, level: int) -> Floats:
        """A few solves that lie where the steps below were small, as beside a front, say nothing of the rest."""
        emulator, above = self.surrogate, level - self.surrogate.first
        if not 0 < above <= len(self.steps):
            return np.zeros((len(x), len(emulator.scale.unit)))

        def likely(points: Floats) -> Floats:
            steps = np.abs(emulator.steps_at(points)[:above][::-1])
            return (steps * FIRST_ORDER ** np.arange(above)[:, None, None]).max(axis=0)

        everywhere = (likely(self.coarse.x[self.coarse.near]) ** 2).mean(axis=0) + 1e-300
        seen = np.minimum(likely(self.steps[above - 1].x) ** 2 / everywhere, 1.0).sum(axis=0)
        return likely(x) / (1 + (2 * seen / (x.shape[1] + 1)) ** 3)  # it fades once they could fix an affine fit

    def varied(self, inputs: Floats, predicted: Floats, level: int, times: float) -> list[Floats]:
        x, emulator = self.coordinates(inputs), self.surrogate
        own, forecasts = self._shifts_at(x, level), self.forecasts
        of_forecasts = np.hypot(forecasts._shifts_at(x, level), forecasts._unseen_step(x, level)) if forecasts else x

        def moved(sign: float) -> Floats:
            shifted = emulator.shifted(predicted, sign * own)
            return emulator.with_forecasts(shifted, lambda each, values: each.shifted(values, sign * of_forecasts))

        return [moved(times), moved(-times)]


def effects(target: Target, scale: OutputScale, predicted: Floats, shifts: Floats) -> Floats:
    """How much each shift of the predictions changes the log-likelihood, over both its signs."""
    here = log_likelihood(target, predicted)
    changes = np.array([log_likelihood(target, scale.shifted(predicted, s)) - here for s in (shifts, -shifts)])
    return np.sqrt((np.clip(np.nan_to_num(changes, nan=1e6), -1e100, 1e100) ** 2).mean(axis=0))


def _output_scale(target: Target, predicted: Floats) -> OutputScale:
    """The noise's sd at the first prediction, which is the best, or failing that the spread of the best few."""
    noise, best = target.problem.noise, predicted[:1]
    counted = noise.counted(predicted.shape[1])
    logs = (predicted > 0).all(axis=0) & (type(noise.underlying) not in (GaussianNoise, StudentNoise))
    with np.errstate(all="ignore"):
        up, down = (noise.scatter(best, np.full(best.shape, sign), target.theta) for sign in (1.0, -1.0))
    spread = predicted[: max(len(predicted) // 4, 4)].std(axis=0)
    unit = spread if up is None or down is None else np.abs(up - down)[0] / 2 / noise.gain(target.theta)
    # An output with no noise of its own counts as much as a usual one.
    usable = np.isfinite(unit) & (unit > 0) & counted
    shares = unit[usable & (spread > 0)] / spread[usable & (spread > 0)]
    unit = np.where(usable, unit, np.where(spread > 0, spread * (np.median(shares) if len(shares) else 1.0), 1.0))
    return OutputScale(
        np.where(logs, 1.0, 0.0), np.where(logs, np.minimum(unit / np.maximum(best[0], 1e-300), 1.0), unit)
    )


def _principal_axes(particles: Floats) -> Floats:
    return np.linalg.eigh(np.atleast_2d(np.cov(particles.T)))[1]


def _fit_coarse(
    x: Floats, y: Floats, remoteness: Floats, near: Integers, particles: Floats, last: Emulator | None
) -> FittedProcess:
    """With a length along each input, or along each axis of the posterior: whichever predicts better near it."""
    size, centre = x.shape[1], particles.mean(axis=0)
    width = np.sqrt(((x[near] - centre) ** 2).sum(axis=1).mean()) + 1e-12
    fits = []
    for axes in [np.eye(size), _principal_axes(particles)][:size]:
        lengths = _FIRST_LENGTHS if last is None else (_NEXT_LENGTH,)
        guesses = first_guesses(size, tuple(length * width for length in lengths))
        if last is not None:
            inverse_lengths = np.log(np.linalg.norm(axes.T @ last.coarse.metric, axis=1))
            guesses += [np.append(inverse_lengths, guess[-2:]) for guess in guesses]
        fits.append(fit(x, y, remoteness, centre, axes, guesses, _SEARCH_STEPS))
    return min(fits, key=lambda each: _log_miss(each, near))


def _variation(trained: TrainedProcess, x: Floats) -> float:
    """Twice the share by which the last step differs between the one row of `x` and the posterior, or else 1."""
    if not trained.steps or len(trained.steps[0].x) == 1:
        return 1.0
    steps = trained.surrogate.steps_at(np.vstack([x, trained.coarse.x[trained.coarse.near]]))
    shares = [np.linalg.norm(each[1:] - each[0], axis=1).mean() / (np.linalg.norm(each[0]) + 1e-300) for each in steps]
    return float(min(2 * max(shares), 1.0))


def _is_one_place(x: Floats, near: Floats) -> bool:
    """Whether the rows of `x` are too few and too close together to show how a step varies over those of `near`."""
    return len(x) < _CALIBRATED_FROM and np.linalg.norm(x.std(axis=0)) <= _CLUSTERED * np.linalg.norm(near.std(axis=0))


def _with_step(
    trained: TrainedProcess, rows: Integers, step: Floats, before: Floats | None, most_carried: float
) -> TrainedProcess:
    """One more level, whose `step` is known at these rows of the coarse training, as is the one `before`."""
    emulator, coarse = trained.surrogate, trained.coarse
    x, remoteness = coarse.x[rows], coarse.remoteness[rows]
    trust = ((1 + remoteness.min()) / (1 + remoteness))[:, None] ** 2
    carry, ratio, foreseen = 0.0, 0.0, 0 * step
    if before is not None:
        ratio = step_ratio(trust * before, trust * step)
        carry = float((trust**2 * before * step).sum() / (((trust * before) ** 2).sum() + 1e-300))
        carry = float(np.clip(carry, -most_carried, most_carried))
        foreseen = (emulator.ratio if len(emulator.steps) > 1 else ratio) * before
    rest = step - carry * emulator.steps_at(x)[-1] if carry else step
    process, guesses = coarse.fit.process, first_guesses(x.shape[1], _STEP_LENGTHS)
    found = fit(x, rest, remoteness, process.centre, process.metric, guesses, 0)
    if _is_one_place(process.scaled(x), process.scaled(coarse.x[coarse.near])):  # only the step before shows more
        found = found._replace(left_out=rest * _variation(trained, x[:1]), left_out_sd=np.full(len(x), np.inf))
    near = np.flatnonzero(remoteness <= np.sort(remoteness)[:3][-1] + 1)
    return replace(
        trained,
        surrogate=replace(
            emulator, steps=(*emulator.steps, found.process), carries=(*emulator.carries, carry), ratio=ratio
        ),
        steps=[*trained.steps, Training(found, x, coarse.predicted[rows], remoteness, near)],
        changes=[*trained.changes, (trust * step).sum(axis=0) / trust.sum()],
        misses=[*trained.misses, (trust * (step - foreseen)).sum(axis=0) / trust.sum()],
        ratio=ratio,
    )


def _heights(target: Target, predicted: Floats) -> Floats:
    return np.nan_to_num(log_likelihood(target, predicted), nan=-np.inf, neginf=-np.inf)


def _train_coarse(
    target: Target, x: Floats, solved: Floats, predicted: Floats, particles: Floats, last: Emulator | None
) -> tuple[Training, OutputScale, Integers]:
    """The rows come best first. Also returns those that were used.

    A solve is remote if it fits the data badly, unless the process has a false peak there for want of heeding it.
    """
    batch, scale, heights = batch_size(x.shape[1]), _output_scale(target, solved), _heights(target, predicted)
    distances = np.linalg.norm(np.clip(scale(predicted) - scale(predicted[:1]), -1e100, 1e100), axis=1)
    is_inlier = distances <= _OUTLYING * max(np.median(distances[: 2 * batch]), 1.0)
    unit = max(heights[0] - heights[:batch][-1], batch / 2)
    remoteness = np.maximum((heights[0] - heights) / unit - 1, 0)
    is_near = is_inlier & ((remoteness == 0) | (np.arange(len(x)) < batch))
    for _ in range(_MOST_REFITS + 1):
        rows = np.flatnonzero(is_inlier)
        near = np.flatnonzero(is_near[rows])
        found = _fit_coarse(x[rows], scale(solved[rows]), remoteness[rows], near, particles, last)
        training = Training(found, x[rows], predicted[rows], remoteness[rows], near)
        believed = _heights(target, scale.shifted(predicted, found.process(x) - scale(solved)))
        seeming = np.maximum((heights[0] - believed) / unit - 1, 0)
        if not (is_false_peak := (seeming < 1) & (remoteness > _REMOTE)).any():
            break
        remoteness, is_inlier = np.where(is_false_peak, seeming, remoteness), is_inlier | is_false_peak
    return training, scale, rows


def train(
    target: Target, coordinates: Coordinates, solved: Solves, first: int, particles: Floats, last: Emulator | None
) -> TrainedProcess | None:
    """On the solves from level `first` up, for the posterior near the rows of `particles`. None if too few serve."""
    solved = solved.select(solved.succeeded)
    base, last = solved.select(solved.level == first), last if last and last.first == first else None
    if not base.size:
        return None
    predicted = last.corrected(base.inputs, base.outputs, first) if last else base.outputs
    heights = _heights(target, predicted)
    order = np.argsort(-heights, kind="stable")[: min(int(np.isfinite(heights).sum()), MOST_POINTS)]
    if len(order) < batch_size(base.inputs.shape[1]) // 2:
        return None
    base = base.select(order)
    coarse, scale, used = _train_coarse(
        target, coordinates(base.inputs), base.outputs, predicted[order], particles, last
    )
    base, emulator = (
        base.select(used),
        Emulator(coordinates, scale, target.problem.max_level, coarse.fit.process, first=first),
    )
    residuals = np.clip(coarse.predicted[coarse.near] - target.problem.data, -1e100, 1e100)
    misfit = float(np.median((residuals**2 * target.problem.noise.counted(residuals.shape[1])).sum(axis=1)))

    trained = TrainedProcess(emulator, coordinates, coarse, [], misfit, rough_mass=coarse.rough_mass)
    return with_steps(trained, base, solved)


def with_steps(trained: TrainedProcess, base: Solves, solved: Solves, most_carried: float = 1.0) -> TrainedProcess:
    """The rows of `base` are those of its coarse training. Adds each level on which some of them were `solved`."""
    scale = trained.surrogate.scale
    rows, below, step = np.arange(base.size), scale(base.outputs), None
    keys, outputs = [key for _, key in base.keys()], dict(zip(solved.keys(), solved.outputs, strict=True))  # noqa: SIM118
    while (has := np.array([(trained.surrogate.top + 1, keys[row]) in outputs for row in rows])).any():
        rows, before = rows[has], None if step is None else step[has]
        above = scale(np.array([outputs[trained.surrogate.top + 1, keys[row]] for row in rows]))
        below, step = above, above - below[has]
        trained = _with_step(trained, rows, step, before, most_carried)
    return trained
