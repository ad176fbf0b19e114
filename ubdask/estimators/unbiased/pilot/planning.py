"""The pilot: explores, measures, and fixes the default method's plan.

It uses random numbers of its own and counted cost, never a clock. So a plan follows from the seed, is
independent of the samples, and may be poor but cannot be biased.
"""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.estimators.interface import LEAST_SAMPLES, Goal
from ubdask.estimators.outputs import Layout, normalise, summarise
from ubdask.estimators.smc.explore import Cloud, find_posterior, refine, schedule
from ubdask.estimators.smc.islands import Recipe, resample
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.streams import Streams
from ubdask.estimators.unbiased.pilot.allocation import (
    Allocation,
    Tail,
    allocate,
    choose_depth_law,
    choose_tail,
    doubt,
    is_slow,
)
from ubdask.estimators.unbiased.pilot.survey import Survey
from ubdask.estimators.unbiased.plan import UnbiasedPlan
from ubdask.problem.parameters import Theta
from ubdask.problem.target import Target

OPTIONS = {"island_size": range(2, 2**20), "base_level": range(64), "start": ("fitted", "prior")}

_NEEDS_TEMPERING = 0.1
_LARGEST_ISLAND, _LARGEST_ISLAND_NUMBERS = 2**14, 2**20
_MOST_LEVELS_SURVEYED = 12
_LARGE_SLIVER = 0.05


class CountedSolves:
    """Stands in for a target's solver, and adds up what it is asked for."""

    def __init__(self, target: Target):
        self._solve, self._cost_of = target.solve, target.cost
        self.cost, self.solves = 0.0, 0

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        self.solves += len(u)
        self.cost += len(u) * self._cost_of(level)
        return self._solve(u, level, theta)


class Glimpse(NamedTuple):
    """Rough outputs, a natural scale for each, and what two looks at the same points showed."""

    typical: Floats
    scales: Floats
    score_covariance: Floats
    derivative_error: Floats
    repeats: bool


def glimpse(target: Target, cloud: Cloud, start: Mixture, streams: Streams) -> Glimpse:
    layout = Layout.of(target.problem)
    chosen = resample(normalise(cloud.log_weight)[0][None], streams.fork("choose"))
    z = cloud.z[:, chosen[:: max(1, len(chosen) // 128)]]
    found = target.evaluate(z, cloud.level)
    log_evidence = normalise(found.log_weight)[1] + np.mean(start.log_prior_ratio(z)) * bool(start.informed)
    weights = np.full((1, z.shape[1]), 1 / z.shape[1])
    typical = np.nan_to_num(summarise(found, weights, np.atleast_1d(log_evidence))[0], neginf=0.0)
    covariance = np.atleast_2d(np.cov(found.score))
    scales = np.full(layout.width, np.inf)
    scales[layout.gradient] = np.sqrt(np.diag(covariance) + np.abs(np.diag(found.curvature.mean(axis=-1))))
    scales[layout.log_evidence] = 1.0
    scales[layout.mean] = np.sqrt(typical[layout.variance])
    scales[layout.quantities] = found.quantities.std(axis=1)

    few = slice(0, None, max(1, z.shape[1] // 16))
    wider = Target(target.problem, list(target.theta.values()), solve=target.solve, step_scale=2.0)
    again = wider.evaluate(z[:, few], cloud.level)
    return Glimpse(
        typical,
        np.where(scales > 0, scales, np.inf),
        covariance,
        np.abs((again.score - found.score[:, few]).mean(axis=1)) / 3,
        np.allclose(again.log_weight, found.log_weight[few], rtol=1e-5, atol=1e-5),
    )


def _all_scales(layout: Layout, seen: Glimpse) -> Floats:
    """Second moments too, and twice over: a sliver tends to lie out in a tail."""
    scales = np.nan_to_num(seen.scales, posinf=0.0)
    scales[layout.hessian] = 2 * np.outer(scales[layout.gradient], scales[layout.gradient]).ravel()
    scales[layout.variance] = 2 * scales[layout.mean] ** 2
    return scales


def pilot_particles(target: Target, rough: bool = False) -> int:
    return int(np.clip(48 * target.problem.unknowns, 256 if rough else 512, 2048))


def _choose_recipe(target: Target, cloud: Cloud, goal: Goal, streams: Streams) -> Recipe:
    """Importance sampling alone where the start is good enough, since resampling undoes the lattice."""
    count = len(cloud.log_weight)
    if goal.options.get("start") == "prior":
        start, share = Mixture.prior(target.problem.unknowns), 0.0
    else:
        start, share = refine(target, cloud, count * (1 if target.problem.unknowns <= 2 else 2), streams)
    tempered = share < _NEEDS_TEMPERING
    stages = schedule(target, start, cloud.level, count, streams, tempered) if tempered or not cloud.settled else ()
    enough = max(32, 6 * len(start.shares), 0 if tempered else 10 / share)
    particles = goal.options.get("island_size", 2 ** int(np.ceil(np.log2(enough))))
    if particles < len(start.shares):
        raise InputError(f"island_size must be at least {len(start.shares)}, one for each component of the start")
    return Recipe(start, stages, particles)


def _survey_sizes(survey: Survey, goal: Goal, streams: Streams) -> list[int]:
    """Measure ever larger islands while the fewest samples of them would miss the tolerance."""
    least = size = survey.term.recipe.particles
    survey.measure_size(size, streams)
    if "island_size" in goal.options or goal.rough:
        return [least]
    if goal.tolerance is None:
        if goal.particles > least:
            survey.measure_size(goal.particles, streams)
        return [max(least, goal.particles)]
    largest = max(least, min(_LARGEST_ISLAND, _LARGEST_ISLAND_NUMBERS // survey.target.problem.unknowns))
    while 4 * size <= largest and survey.variance(2 * size) > LEAST_SAMPLES * goal.tolerance**2 / 2:
        size *= 4
        survey.measure_size(size, streams)
    return [least * 2**k for k in range(20) if least * 2**k <= min(2 * size, largest)]


def _survey_levels(survey: Survey, goal: Goal, sizes: list[int], streams: Streams) -> tuple[Allocation, Tail]:
    """Measure finer levels until the rates are known and the best base has measured levels above it."""
    target, finest = survey.target, survey.target.problem.max_level

    def affordable(cost_ratio: float) -> bool:
        more = survey.top != finest and len(survey.levels) < _MOST_LEVELS_SURVEYED
        return more and target.cost(survey.top + 1) <= cost_ratio * target.cost(survey.level)

    while affordable(np.inf if len(survey.levels) < 2 else 100 * (len(survey.levels) == 2 and not goal.rough)):
        survey.measure_next_level(streams)
    # Coarse levels often converge more slowly than the solver does in the end.
    while is_slow(survey) and len(survey.levels) < 6 and affordable(300):
        survey.measure_next_level(streams)
    # A rough plan serves a few steps far from the maximum, where the cheapest samples will do.
    tolerance = np.inf if goal.rough else goal.tolerance
    least = survey.term.recipe.particles
    level_sizes = sorted({least, *(size for size in sizes if size <= 16 * least)})
    while True:
        tail = choose_tail(survey)
        fixed = "base_level" in goal.options or bool(tail.warnings and not tail.heavy)
        last = survey.level if fixed else survey.top - (survey.top != finest)
        allocation = allocate(survey, tail, range(survey.level, last + 1), sizes, level_sizes, tolerance)
        if goal.rough or fixed or allocation.base_level + 2 <= survey.top or not affordable(np.inf):
            return allocation, tail
        survey.measure_next_level(streams)


def _measure(target: Target, streams: Streams, goal: Goal, least: int) -> tuple[Glimpse, Survey, Allocation, Tail]:
    count, size = pilot_particles(target, goal.rough), len(target.theta)
    cloud = find_posterior(target, count, streams.fork("explore"), goal.options.get("base_level"), least)
    recipe = _choose_recipe(target, cloud, goal, streams.fork("recipe"))
    seen = glimpse(target, cloud, cloud.start, streams.fork("glimpse"))
    metric = np.eye(size) if goal.tolerance else np.diag(1 / seen.scales[:size])
    metric = metric if goal.metric is None else goal.metric
    survey = Survey(target, recipe, cloud.level, seen.typical, seen.scales, metric)
    return seen, survey, *_survey_levels(survey, goal, _survey_sizes(survey, goal, streams), streams)


def run_pilot(target: Target, streams: Streams, goal: Goal) -> tuple[UnbiasedPlan, Survey]:
    theta = np.array(list(target.theta.values()))
    counter = CountedSolves(target)
    target = Target(target.problem, theta, solve=counter)
    base, finest = goal.options.get("base_level"), target.problem.max_level
    if base is not None and finest is not None and base > finest:
        raise InputError(f"base_level {base} is above the problem's max_level, {finest}")

    seen, survey, allocation, tail = _measure(target, streams, goal, 0)
    # A coarse level's particles cannot tell of mass where it has none, but the survey can.
    upheavals = [measure.level for measure in survey.levels if measure.sliver > _LARGE_SLIVER]
    if upheavals and base is None:
        seen, survey, allocation, tail = _measure(target, streams.fork("again"), goal, upheavals[-1])

    warnings = list(tail.warnings)
    if not seen.repeats:
        warnings.insert(
            0,
            "the solver is random: two calls with the same u and level gave different outputs. Its noise "
            "biases this result, and the seed does not repeat it",
        )
    if survey.posterior_jumps:
        warnings.append(
            "the posteriors of neighbouring levels barely overlap, so this result is likely to be far off, and its "
            "error bar far too small. Start the hierarchy at a finer mesh"
        )
    if survey.edge_moves and finest is None:
        warnings.append(
            "the region of zero likelihood differs between levels. The result is unbiased if that region converges, "
            "but its error bar is less sure, and too small if the region converges more slowly than cost grows"
        )
    expected = [measure.mean for measure in survey.levels if measure.level > allocation.base_level]
    plan = UnbiasedPlan(
        theta=theta,
        base_level=allocation.base_level,
        pilot_cost=counter.cost,
        pilot_solves=counter.solves,
        alarms=(),
        score_covariance=seen.score_covariance,
        derivative_error=seen.derivative_error,
        warnings=tuple(warnings),
        recipe=survey.recipe(allocation.particles),
        level_recipe=survey.recipe(allocation.level_particles),
        level_law=allocation.level_law,
        depth_law=choose_depth_law(survey, allocation.level_particles),
        fallback=seen.typical,
        expected=np.array(expected or [np.zeros_like(seen.typical)]),
        expected_ratio=tail.mean_ratio,
        doubt=doubt(survey, tail),
        doubt_ratio=tail.doubt_ratio,
        variance_rate=survey.variance_rate,
        cost_rate=survey.cost_rate,
        scales=_all_scales(Layout.of(target.problem), seen),
        sliver=survey.sliver(allocation.base_level),
    )
    return plan, survey


def make_plan(target: Target, streams: Streams, goal: Goal) -> UnbiasedPlan:
    return run_pilot(target, streams, goal)[0]
