"""What one round learns on the emulator: where its posterior lies, whether another mode may hide, and its own error."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ubdask.arrays import Flags, Floats
from ubdask.estimators.archive import Solves, inputs_at
from ubdask.estimators.coordinates import Coordinates, nearest_is
from ubdask.estimators.fitting.sums import unconstrain
from ubdask.estimators.interface import Goal
from ubdask.estimators.joint.problem import at_typical_theta
from ubdask.estimators.solves import log_likelihood
from ubdask.estimators.surrogates.accuracy import Accuracy, assess
from ubdask.estimators.surrogates.interface import emulated
from ubdask.estimators.surrogates.process.design import space_filling
from ubdask.estimators.surrogates.process.emulator import Emulator
from ubdask.estimators.surrogates.process.exploration import Exploration
from ubdask.estimators.surrogates.process.forecasts import counted_outputs, with_forecasts
from ubdask.estimators.surrogates.process.lacking_modes import lacking_modes, with_lacking_modes
from ubdask.estimators.surrogates.process.other_modes import CompetingModes, find_competing_modes
from ubdask.estimators.surrogates.process.population import (
    LogDensity,
    TemperedPopulation,
    advance,
    tempered,
)
from ubdask.estimators.surrogates.process.symmetry import orders_that_hold
from ubdask.estimators.surrogates.process.training import TrainedProcess, batch_size, train
from ubdask.problem.density.target import Target

# In the log density: a failing region is as unwelcome as a point seven sds out.
_FAILING = 25.0
# How far a component of θ may move at one step of tempering, in unconstrained coordinates. The noise's must keep up
# with the misfit, which falls fast. The prior's reweight the draws, which bear only a small change.
_NOISE_REACH, _PRIOR_REACH = 2.5, 0.7
# From all over the prior. A basin with a twentieth of it is then found in nine rounds of ten.
_CLIMBS = 48
# An emulator with a smaller error keeps its coordinates, which saves training a second.
_WARPED_FROM = 0.05


class Round(NamedTuple):
    """What a round has to work with. Only the goal's solves have the forecasts."""

    target: Target
    goal: Goal
    solved: Solves
    coordinates: Coordinates
    random: Generator

    @property
    def batch(self) -> int:
        return batch_size(len(self.coordinates.centre))

    def x(self, z: Floats, theta: Floats) -> Floats:
        return self.coordinates(inputs_at(self.target.at_theta(theta), z))

    def with_forecasts(self) -> tuple[Solves, Flags]:
        """The solves with all their outputs, and which of those are observed."""
        assert self.goal.solved is not None
        return self.goal.solved.in_order(), counted_outputs(self.target.problem)

    def read_by_solver(self) -> Flags:
        return np.isin(self.target.problem.names, self.target.problem.solver.forward.reads)


class Found(NamedTuple):
    """`model` is the emulated problem at the population's θ, and `log_density` what the population follows.

    The columns of `z` are its draws and those of the modes that it lacks, and the next round climbs on from `modes`.
    It `is_settled` once it is untempered, and at a θ that the design has covered.
    `moved` is how far θ went, in unconstrained coordinates.
    """

    trained: TrainedProcess
    model: Target
    population: TemperedPopulation
    z: Floats
    modes: Floats
    log_density: LogDensity
    competing: CompetingModes
    accuracy: Accuracy
    moved: Floats
    is_settled: bool


def _off_failures(now: Round, level: int, population: TemperedPopulation) -> LogDensity:
    """A penalty for points whose nearest solve failed, in units of the population's spread."""
    known = now.solved.select(now.solved.level == level)
    if known.succeeded.all():
        return lambda z: np.zeros(z.shape[1])
    particles = now.x(population.z, population.theta)
    centre, spread = particles.mean(axis=0), particles.std(axis=0) + 1e-3
    places = (now.coordinates(known.inputs) - centre) / spread
    return lambda z: np.where(
        nearest_is(~known.succeeded, places, (now.x(z, population.theta) - centre) / spread), -_FAILING, 0.0
    )


def _reach_of_theta(now: Round, state: Exploration) -> Callable[[TemperedPopulation], Floats]:
    """The prior's components wait for the posterior, and the solver's stay within the design."""
    problem = now.target.problem
    began = unconstrain(problem.parameters, state.population.theta)

    def reach(population: TemperedPopulation) -> Floats:
        if not now.goal.fits:
            return np.zeros(len(began))
        room = np.maximum(2 * state.spread - np.abs(unconstrain(problem.parameters, population.theta) - began), 0)
        in_prior = _PRIOR_REACH if population.temperature == 1 else 0.0
        in_noise = np.isin(problem.names, problem.noise.reads)
        return np.where(now.read_by_solver(), room, np.where(in_noise, _NOISE_REACH, in_prior))

    return reach


def _train(now: Round, state: Exploration, typical: Target) -> TrainedProcess | None:
    """On the inputs or on their logs, whichever predicts better near the posterior."""
    before, last = state.population, state.emulator
    is_good = last and state.errors and state.errors[-1] < _WARPED_FROM
    choices = [last.coordinates] if last and is_good else Coordinates.choices(now.target)
    inputs = inputs_at(now.target.at_theta(before.theta), before.z)
    if last and len(orders := orders_that_hold(*now.with_forecasts(), last)) > 1:
        anchor = last.coordinates.folded(inputs[[np.argmax(before.log_weight)]])[0]
        choices = [replace(each, orders=orders, anchor=anchor) for each in choices]
    trials = [train(typical, each, now.solved, state.first, each(inputs), last) for each in choices]
    return min(filter(None, trials), key=lambda each: each.coarse.log_miss, default=None)


def _supported_temperature(trained: TrainedProcess, model: Target) -> float:
    """That at which the emulator's error changes the log density by about 1.

    However poor it is, the draws need not spread wider than the best solves do, as in the cross-entropy method.
    """
    by_error = 1 / (np.median(trained.coarse.errors(model, trained.surrogate.scale)) + 1e-300)
    heights = log_likelihood(model, trained.coarse.predicted[trained.coarse.near])
    by_best = model.problem.unknowns / 2 / (np.ptp(heights) + 1e-300)
    return float(np.clip(by_error, min(np.nan_to_num(by_best), 0.5), 1.0))


def _shift_of_limit(new: Emulator, old: Emulator | None, inputs: Floats) -> float:
    """How far the guess at the first level's error has changed at the rows of `inputs`, in units of the noise."""
    if old is None or old.first != new.first:
        return 0.0
    before = old.to_limit(old.coordinates(inputs), old.first) * old.scale.unit / new.scale.unit
    return float(np.median(np.linalg.norm(new.to_limit(new.coordinates(inputs), new.first) - before, axis=1)))


def forecasting(now: Round, trained: TrainedProcess, population: TemperedPopulation) -> TrainedProcess:
    """With the forecasts emulated too, near that population."""
    solved, counted = now.with_forecasts()
    emulator, forecasts = with_forecasts(trained.surrogate, solved, counted, now.x(population.z, population.theta))
    return replace(trained, surrogate=emulator, forecasts=forecasts)


def search(now: Round, state: Exploration) -> Found | None:
    """None if too few solves have succeeded to train on."""
    before, problem = state.population, now.target.problem
    typical = at_typical_theta(now.target.at_theta(before.theta), before.z)
    if (trained := _train(now, state, typical)) is None:
        return None
    now = now._replace(coordinates=trained.surrogate.coordinates)
    inputs = inputs_at(now.target.at_theta(before.theta), before.z)
    if (shift := _shift_of_limit(trained.surrogate, state.emulator, inputs) * np.sqrt(before.temperature)) > 1:
        # New levels have moved the posterior, so other solves are now the near ones, and the draws must spread out.
        before = before.widened(shift)
        trained = (
            train(typical, now.coordinates, now.solved, state.first, now.coordinates(inputs), trained.surrogate)
            or trained
        )

    trained = forecasting(now, trained, before)

    anchored = emulated(now.target, trained.surrogate)
    highest, off_failures = partial(_supported_temperature, trained), _off_failures(now, state.first, before)
    population = advance(anchored, before, highest, off_failures, _reach_of_theta(now, state), now.random)
    theta, model = population.theta, anchored.at_theta(population.theta)
    typical = at_typical_theta(model, population.z)
    data = typical.problem.data / typical.problem.noise.gain(typical.theta)
    moved = np.abs(unconstrain(problem.parameters, theta) - unconstrain(problem.parameters, before.theta))
    is_inside = (moved < state.spread)[now.read_by_solver()].all()

    to_x, own = partial(now.x, theta=theta), population.z[:, -1:]
    starts = own if state.modes is None else np.hstack([own, state.modes])
    everywhere = np.hstack([starts, space_filling(len(starts), _CLIMBS, now.random)]) if now.goal.explores else starts
    competing = find_competing_modes(
        typical, trained, now.solved, data, to_x, everywhere, state.global_settings, state.reach, now.random
    )
    lacking = lacking_modes(trained, model, population, np.hstack([competing.ends, starts]), to_x)
    followed, others = with_lacking_modes(population, model, lacking, now.random)
    z = np.hstack([followed.z, others])
    return Found(
        trained,
        model,
        followed,
        z,
        np.hstack([lacking.z.T, competing.ends])[:, : now.batch // 2],
        lambda z: tempered(model, population.temperature)(z) + off_failures(z),
        competing,
        assess(now.target, model, trained, followed.z, now.goal, others),
        moved,
        bool(population.temperature == 1 and is_inside and followed is population),
    )
