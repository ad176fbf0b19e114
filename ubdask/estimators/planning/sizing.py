"""The pilot's last stage: measures the levels and the islands, and writes the plan."""

import time
from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.estimators.interface import LEAST_SAMPLES, LONGEST_RUN, Goal, Unsolvable
from ubdask.estimators.laws import depth_law
from ubdask.estimators.levels.convergence import MOST_LEVELS_MEASURED, Convergence, Tail
from ubdask.estimators.levels.discrepancy import corrected
from ubdask.estimators.levels.fixed_meshes import measure_meshes
from ubdask.estimators.levels.mesh_errors import MeshErrors
from ubdask.estimators.levels.regression import Regression
from ubdask.estimators.outputs import normalise
from ubdask.estimators.pilot_moments import pilot_moments
from ubdask.estimators.proposals.annealing import UNSETTLED
from ubdask.estimators.proposals.findings import Findings
from ubdask.estimators.sampling.allowances import Damping, FiniteDifferences, HeavyWeights, RareLevels
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.estimators.smc.islands import ISLANDS, Recipe
from ubdask.estimators.solves import RememberedSolves, solving_by
from ubdask.estimators.streams import Streams
from ubdask.estimators.survey.allocation import Allocation, allocate, is_tight
from ubdask.estimators.survey.island_sizes import (
    LARGEST_ISLAND_NUMBERS,
    IslandSizes,
    free_share_at,
    measure_sizes,
)
from ubdask.estimators.survey.levels import Survey, edge_drifts, survey_levels
from ubdask.estimators.survey.prices import Prices, TimedPrices
from ubdask.estimators.survey.proposal_check import CHEAP_LEVEL, refitted
from ubdask.estimators.survey.rates import Design, Rates, measure_rates
from ubdask.estimators.survey.tails import find_excursions, uncertain_means, weigh_excursions
from ubdask.problem.density.target import Target
from ubdask.problem.density.tuning import tune_scoring

# An island has so many particles for each effective one, within these bounds, and enough for a lattice to pay.
_LEAST_EFFECTIVE, _MOST_PARTICLES, _MOST_IF_ALARMED, _LATTICE = 6, 256, 64, 32
# Draws for the outputs' scales: the fewest, and usually; and the most of a budget that they take.
_FEW_DRAWS, _DRAWS, _SHARE_FOR_DRAWS = 16, 64, 0.02
# The proposal cannot be trusted if the corrections leave less of it, since islands were sized for all of it.
_DISJOINT_BELOW = 0.2
# An extrapolation error is worth measuring away once it adds this share to the squared error: for a part of the run's
# cost, or for a few times that where it would be most of the error.
_NOTABLE_ERROR, _ERROR_WORTH, _JUMP_WORTH = 0.02, 0.3, 4
# Heavy weights that make less of the second moment leave a lattice an accuracy that damping would spoil.
_DAMPED_FROM = 1.0
# The rest is for the pilot, for tasks' overhead, and against a wrong timing.
_SHARE_OF_TIME = 0.6
# In posterior standard deviations: the root of double precision, which no finite difference betters by much.
_ROUNDING = 1e-8
# A budget has room for more levels if it holds so many times the solves that measure one. They then take a twentieth
# each.
_ROOMY = 20
# Meshes coarser than the proposal's. Two are enough to extrapolate from, even if that level is the finest.
_LEVELS_BELOW = 2
# In the log evidence. If islands that anneal scatter by more, one of the eight has most of the weight.
_WIDEST_SCATTER = 1.5

RANDOM = (
    "the solver is random: two calls with the same u and level gave different outputs. Its noise biases this "
    "result, and the seed does not repeat it. Fix the solver's seed"
)
_DISJOINT = (
    "the posteriors of neighbouring levels barely overlap, so this result is likely to be far off, and its "
    "error bar far too small. Start the hierarchy at a finer mesh"
)


def _least_recipe(found: Findings, goal: Goal) -> Recipe:
    """The smallest islands whose sums are steady enough for the corrections in P to be small."""
    assert found.proposal and found.diagnostics
    proposal, stages = found.proposal, len(found.stages)
    if stages:
        enough, sweeps = max(_LATTICE / 2, 3 * stages), stages // 2 if proposal.informed else 0
    else:
        most, sweeps = _MOST_IF_ALARMED if found.alarms else _MOST_PARTICLES, 0
        enough = min(_LEAST_EFFECTIVE * found.diagnostics.moment, most)
        is_unsized = proposal.informed > 1 and not goal.has_limit
        enough = max(
            enough, _LATTICE if len(proposal.shapes) > 1 or proposal.shapes.is_bent or is_unsized else _LEAST_EFFECTIVE
        )
        enough /= 2 if is_tight(goal, enough) else 1
        while enough > _LATTICE and is_tight(goal, enough):
            enough /= 2
    particles = goal.options.get("island_size", 2 ** int(np.ceil(np.log2(enough))))
    if particles > 64 * LARGEST_ISLAND_NUMBERS // proposal.size:
        raise InputError(f"island_size is too large for {proposal.size} unknowns")
    return Recipe(proposal, found.stages, particles, sweeps, conditional=found.conditional)


def _design(target: Target, found: Findings, goal: Goal) -> Design:
    assert found.proposal and found.diagnostics and found.cloud is not None
    proposal, recipe = found.proposal, _least_recipe(found, goal)
    count = np.clip(_SHARE_FOR_DRAWS * (goal.solves or np.inf), _FEW_DRAWS, _DRAWS)
    draws = found.cloud[:, : int(count)]
    target = target.scored(tune_scoring(found.log_posterior(target).target, draws, found.level).scoring)
    seen = pilot_moments(found.log_posterior(target).target, draws, found.level, found.diagnostics.log_evidence)
    scales = seen.scales[: max(len(target.theta), 1)]
    metric = goal.metric if goal.metric is not None else np.eye(len(scales)) if goal.tolerance else np.diag(1 / scales)
    target = solving_by(target, RememberedSolves(target))
    basis = proposal.rotation.do(
        np.eye(proposal.size, proposal.size if proposal.size <= _LATTICE else proposal.informed)
    )
    share = 1.0 if found.stages else 1 / float(np.clip(found.diagnostics.moment, 1, 4 if found.alarms else _LATTICE))
    regression = Regression(target, found.level, found.cloud, basis, points_each=3)
    # The guess counts for what its draws are worth, which makes the two biases that P must remove about cancel.
    is_damped = found.diagnostics.excess > _DAMPED_FROM and not found.alarms
    damping = draws.shape[1] * found.diagnostics.excess if is_damped else 0.0
    return Design(target, regression, recipe, found.level, share, seen, metric, damping)


def _may_measure(survey: Survey, level: int) -> bool:
    design, finest = survey.rates.design, survey.rates.design.target.problem.max_level
    exists = (finest is None or level <= finest) and level < (survey.unsolvable or (np.inf,))[0]
    return (
        exists and level <= design.level + MOST_LEVELS_MEASURED and survey.convergence.sound >= len(survey.rates.levels)
    )


def _first_survey(design: Design, found: Findings, goal: Goal, streams: Streams) -> Survey:
    """With no solve on a level that is not measured, since the proposal may yet move to a finer one."""
    particles, target = design.draw(design.level_size, found.corrections, streams.fork("levels")), design.target
    top = design.level + 2 if target.problem.max_level is None else min(design.level + 2, target.problem.max_level)
    while True:
        survey = survey_levels(measure_rates(design, particles, top), target, replace(goal, rough=True), 0.0)
        wanted = edge_drifts(survey.rates) or (top < design.level + 3 and goal.explores and not goal.hurried)
        top += 1
        if not (wanted and _may_measure(survey, top) and target.cost(top) <= CHEAP_LEVEL * target.cost(design.level)):
            return survey


def _within_reach(goal: Goal, design: Design, found: Findings) -> Goal:
    """Islands are not sized for an error below the allowance for what the proposal lacks."""
    assert found.diagnostics
    lacking = HeavyWeights(found.diagnostics.weights, found.diagnostics.masses).unseen_mass(
        LONGEST_RUN, design.recipe.particles, 0.5, design.damping
    )
    least = np.sqrt(design.metric**2 @ (lacking * design.scales[design.term.layout.aim]) ** 2).max()
    return replace(goal, tolerance=goal.tolerance and max(goal.tolerance, float(least)))


def _priced(target: Target, survey: Survey, goal: Goal) -> tuple[Prices, Goal]:
    """With its seconds turned into cost. A tolerance keeps to the stated cost, and so to its plan if time allows."""
    rates, design = survey.rates, survey.rates.design
    stated = Prices(corrected(target.scored(design.target.scoring), rates.corrections), design.term)
    if not (goal.seconds and goal.clock):
        return stated, goal
    timed = TimedPrices(stated.model, stated.term, rates.top, goal.clock)
    if goal.tolerance:
        return stated, replace(
            goal, cost=goal.seconds * max(stated(at) / timed(at) for at in (design.level, rates.top))
        )
    return timed, replace(goal, cost=_SHARE_OF_TIME * goal.seconds)


def _bases(survey: Survey, goal: Goal, above: int) -> range:
    """The levels that may be the base, if it needs so many measured levels `above` it, or the finest."""
    design, top = survey.rates.design, survey.rates.top
    is_sized = (goal.tolerance or goal.cost) and not design.thins
    if "base_level" in goal.options or not (design.recipe.stages or is_sized) or survey.tail.names_a_stall:
        return range(design.level, design.level + 1)
    bases = range(design.level, max(design.level, top if top == design.target.problem.max_level else top - above) + 1)
    # Timing misses the set-up of a level that it has not seen, which a fit for a time alone must keep out of reach.
    return bases[:2] if goal.metric is not None and not goal.tolerance and not design.recipe.stages else bases


def _points(design: Design) -> int:
    """The solves that measure one level."""
    return ISLANDS * design.level_size * design.target.solves_per_evaluation + design.regression.z.shape[1]


def _level_worth_measuring(
    survey: Survey, sizes: IslandSizes, prices: Prices, chosen: Allocation, run_cost: float, goal: Goal
) -> int | None:
    """One that costs less to measure than it gains, in a finer base or in a narrower error bar."""
    design, top = survey.rates.design, survey.rates.top
    if goal.hurried or not goal.explores or survey.tail.alarming or not _may_measure(survey, top + 1):
        return None
    if (goal.solves or np.inf) < _ROOMY * _points(design) * len(survey.rates.views):
        return None
    finer, gains = allocate(survey, sizes, prices, _bases(survey, goal, 1)[-1:], goal), {}
    efforts = [each.cost * (each.variance if goal.cost else each.samples) for each in (chosen, finer)]
    gains[top + 1] = (1 - efforts[1] / efforts[0]) * chosen.run_cost
    squares, chances = design.aim_square(survey.extrapolation_error), chosen.level_law(survey).probabilities
    worst, square = top + 1 + int(squares.argmax()), max(chosen.variance / chosen.samples, (goal.tolerance or 0) ** 2)
    if squares.max() > _NOTABLE_ERROR * square and worst - chosen.base_level < len(chances):
        # For a tolerance, the levels measured so far may have made the run far cheaper than it first seemed.
        present_cost = min(run_cost, chosen.run_cost) if goal.tolerance else run_cost
        worth = _JUMP_WORTH * run_cost if squares.max() > square else _ERROR_WORTH * present_cost
        # The run would go on until it had drawn that level.
        if goal.tolerance and squares.max() > goal.tolerance**2 / 2:
            worth = max(worth, _JUMP_WORTH * chosen.cost / chances[worst - chosen.base_level])
        gains[worst] = max(gains.get(worst, 0.0), worth)
    if survey.jumps and not goal.solves:
        gains[min(survey.jumps)] = _JUMP_WORTH * run_cost
    costs = {level: _points(design) * prices(level) for level in gains if _may_measure(survey, level)}
    return min((at for at, cost in costs.items() if cost <= min(gains[at], (goal.cost or np.inf) / 3)), default=None)


def _allocate(survey: Survey, prices: Prices, goal: Goal, streams: Streams) -> tuple[Survey, IslandSizes, Allocation]:
    """Measure more levels while that pays, and the sizes again if the free level leaves far more than was assumed."""
    rates, clock, took = survey.rates, goal.clock or time.process_time, 0.0
    sizes = measure_sizes(rates, rates.free_share(), prices, goal, streams)
    # Fixed now, or each fine level that is measured would make the next seem affordable.
    usual = replace(survey, convergence=survey.convergence._replace(tail=Tail((survey.convergence.cost_rate or 0) + 1)))
    run_cost = allocate(usual, sizes, prices, _bases(survey, goal, 2), goal).run_cost
    while True:
        survey = survey_levels(rates, prices.target, goal, run_cost)
        goal = replace(goal, unsolvable=survey.unsolvable)
        chosen = allocate(survey, sizes, prices, _bases(survey, goal, 1 if rates.design.recipe.stages else 2), goal)
        top, cost = _level_worth_measuring(survey, sizes, prices, chosen, run_cost, goal), rates.design.target.cost
        # The last level's time has the solver's set-up in it, which its price has not.
        if top and not (goal.seconds and took * cost(top) / cost(rates.top) > goal.seconds * _ERROR_WORTH / 3):
            began, rates = clock(), measure_rates(rates.design, rates.particles, top)
            took, prices = clock() - began, prices.up_to(top)
        elif (
            chosen.free_particles
            and (share := free_share_at(rates, sizes, chosen.particles, streams)) > 3 * sizes.free_share
        ):
            sizes = measure_sizes(rates, share, prices, goal, streams)
        else:
            return survey, sizes, chosen


def _alarms(survey: Survey, sizes: IslandSizes, found: Findings) -> tuple[str, ...]:
    assert found.diagnostics
    rates, evidences = survey.rates, sizes.measures[0].log_evidences
    # Islands that anneal are independent of the pilot's own population, and must agree with it and each other.
    miss, scatter = abs(normalise(evidences)[1] - found.diagnostics.log_evidence), evidences.std()
    astray = miss > 1 + scatter or scatter > _WIDEST_SCATTER
    has_moved = (found.recorrected or not survey.convergence.is_steady) and rates.overlap(
        found.corrections
    ) < _DISJOINT_BELOW
    raised = {
        RANDOM: not rates.design.seen.repeats,
        _DISJOINT: has_moved or any(measure.disjoint for measure in rates.levels),
        UNSETTLED: bool(found.stages) and astray,
    }
    return tuple(dict.fromkeys([*(alarm for alarm, holds in raised.items() if holds), *found.alarms]))


def _error_of_differences(design: Design) -> Floats:
    """For the error bar: the Hessian's, and the gradient's where that is rounding. A larger one raises an alarm."""
    gradient, errors, floor = design.term.layout.gradient, design.seen.derivative_error, 0 * design.scales
    floor[: len(design.target.scoring.errors)] = design.target.scoring.errors
    floor[gradient] = np.where(errors <= _ROUNDING * design.scales[gradient], errors, 0.0)
    return floor


def _mesh_errors(rates: Rates, found: Findings, goal: Goal) -> MeshErrors | None:
    """From the particles that measured the rates, and from further solves if the budget has room."""
    design, finest = rates.design, rates.design.target.problem.max_level
    may_solve = not goal.hurried and (goal.solves or np.inf) > _ROOMY * _points(design)
    first = max(0, design.level - _LEVELS_BELOW) if may_solve and "base_level" not in goal.options else design.level
    raw = replace(found, corrections=None).log_posterior(design.target)
    meshes = {level: replace(raw, level=level) for level in range(first, rates.top + 1)}
    limit = replace(found, corrections=rates.corrections, level=rates.top).log_posterior(design.target)
    ratio = 0.0 if rates.top == finest else rates.corrections.ratio
    beyond = rates.levels[-1].mean * ratio / (1 - ratio) if rates.levels else 0.0
    mode = found.modes.z[0] if may_solve and len(found.modes) else None
    return measure_meshes(meshes, limit, rates.particles, mode, finest, beyond)


def survey_and_plan(
    target: Target, found: Findings, goal: Goal, streams: Streams
) -> tuple[UnbiasedPlan, Survey] | Findings:
    """The plan and what it rests on, or findings from which to fit a better proposal first."""
    design = _design(target, found, goal)
    survey = _first_survey(design, found, goal, streams)
    if again := refitted(survey, found, goal):
        return again
    prices, goal = _priced(target, survey, _within_reach(goal, design, found))
    survey, sizes, chosen = _allocate(survey, prices, goal, streams)
    if not survey.convergence.is_steady and (
        again := refitted(survey, found, goal)
    ):  # for a jump that has since been measured
        return again

    target, rates, seen, floor = design.target, survey.rates, design.seen, _error_of_differences(design)
    base, finer = sizes.recipe(chosen.particles), design.level_recipe(chosen.level_particles)
    samples = chosen.samples if goal.has_limit else LEAST_SAMPLES
    excursions = weigh_excursions(target, found, find_excursions(target, found, goal), base, seen, samples)
    expected = [measure.mean for measure in rates.levels if measure.level > chosen.base_level]
    is_steady, convergence = not (rates.edge_masses.any() or survey.tail.alarming), survey.convergence
    assert found.diagnostics
    allowances = (
        RareLevels(survey.extrapolation_error, convergence.decay, max(len(expected), 1)),
        survey.moving_edge(chosen.base_level),
        HeavyWeights(found.diagnostics.weights, found.diagnostics.masses),
        FiniteDifferences(floor),
        Damping(),
        *([excursions] if excursions else []),
    )
    plan = UnbiasedPlan(
        theta=np.array(list(target.theta.values())),
        base_level=chosen.base_level,
        pilot_cost=0.0,
        scoring=target.scoring,
        score_covariance=seen.score_covariance,
        derivative_error=seen.derivative_error - floor[design.term.layout.gradient],
        uncertain=uncertain_means(target, excursions, seen, samples),
        usual_values=seen.usual_values,
        deviations=seen.deviations,
        warnings=(),
        alarms=_alarms(survey, sizes, found),
        recipe=base,
        level_recipe=replace(finer, proposal=sizes.recipe(finer.particles).proposal),
        free_recipe=sizes.recipe(chosen.free_particles) if chosen.free_particles else None,
        corrections=rates.corrections if rates.levels or chosen.free_particles else None,
        level_law=chosen.level_law(survey),
        depth_law=depth_law(chosen.depth_chance),
        fallback=seen.typical,
        expected=np.array(expected or [0 * seen.typical]),
        expected_ratio=rates.corrections.ratio if is_steady else 0.0,
        scales=design.scales,
        allowances=allowances,
        jump_levels=tuple(survey.jumps),
        jump_effects=np.array(list(survey.jumps.values())) if survey.jumps else None,
        mesh_errors=_mesh_errors(rates, found, goal),
        samples_foreseen=samples,
        damping=design.damping,
    )
    return with_convergence(plan, convergence, survey.unsolvable), survey


def with_convergence(plan: UnbiasedPlan, convergence: Convergence, unsolvable: Unsolvable | None) -> UnbiasedPlan:
    """With the levels' rates, and what the user should know of them."""
    return replace(
        plan,
        warnings=(*convergence.tail.warnings, *([unsolvable.warning] if unsolvable else []), *plan.warnings),
        alarms=(*convergence.tail.alarms, *(plan.alarms or ())),
        stall_is_known=convergence.tail.names_a_stall,
        variance_rate=convergence.variance_rate,
        cost_rate=convergence.cost_rate,
    )
