"""Takes the posterior draws: weighted points from the plan, and from them plain JSON of bounded size."""

import base64
import copy
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers, Json, plain
from ubdask.errors import SolverError
from ubdask.estimators.draws import marginals
from ubdask.estimators.draws.baseline import describe_baseline
from ubdask.estimators.draws.by_group import describe_groups
from ubdask.estimators.draws.drawn_noise import DrawnNoise
from ubdask.estimators.draws.memory import Memory
from ubdask.estimators.draws.misfit import Fit, find_misfit
from ubdask.estimators.draws.piled import find_piled
from ubdask.estimators.draws.predictions import describe_fields, describe_predictions, describe_replicas
from ubdask.estimators.draws.sensitivity import against_theta
from ubdask.estimators.draws.series import choose_outputs, describe_layout, find_series
from ubdask.estimators.draws.weighted import MOST_KEPT_NUMBERS, WeightedDraws
from ubdask.estimators.interface import Plan
from ubdask.estimators.joint.problem import JointProblem, at_typical_theta, original_of
from ubdask.estimators.outputs import normalise
from ubdask.estimators.solves import CountedSolves, solving_by
from ubdask.estimators.streams import Streams
from ubdask.problem.angles import at_both_ends
from ubdask.problem.calls.solver import users_code
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target

LEAST_PARTICLES, DEFAULT_DRAWS = 64, 2000
_MOST_DRAWN_NUMBERS, _MOST_NUMBERS = 400_000, 2**22
_MOST_OBSERVATIONS, _MOST_CORRELATED = 20_000, 32
_MOST_CHECKED, _MOST_CHECKED_NUMBERS = 33, 2**21
_NEGLIGIBLE_WEIGHT = 1e-12
# Weights so uneven that this many points make less than one draw are not worth more points.
_MOST_POINTS_A_DRAW = 32
# Unasked, draws take the solves of so many samples, or enough for pair plots, within these shares of a budget.
_SAMPLES_WORTH, _SOLVES_FOR_PAIRS, _MOST_USUAL_PARTICLES = (32, 64), 1024, 8192
_SHARE_OF_TIME, _SHARE_OF_SOLVES = 0.1, 0.025
# The share of a budget of solves for draws that were asked for, and for those of a run that integrates θ out.
_SHARE_IF_ASKED, _SHARE_IF_INTEGRATED = 0.5, 0.1
# A further batch aims this much higher than is needed, so that one is seldom followed by another.
_OVERSHOOT = 1.1
# Pointwise log-likelihoods are kept if this many numbers hold them for enough draws to cross-validate with.
_MOST_POINTWISE_NUMBERS, _FEWEST_POINTWISE_DRAWS = 2**19, 256


class DrawRequest(NamedTuple):
    """`first` points are drawn, and then more until they are worth `effective` draws or there are `most` points.

    A result says if they fall short of the number that the user `asked` for.
    """

    first: int
    effective: int = 0
    most: int = 0
    asked: int = 0


class DrawBudget(NamedTuple):
    """In solves: what is `left` of the run's `whole` budget of them, and how many fit `in_time`."""

    left: float
    whole: float
    in_time: float


def order_draws(
    problem: CheckedProblem, plan: Plan, each: float, of_sample: float, asked: int | None, budget: DrawBudget
) -> DrawRequest | None:
    """A point takes `each` solves, and a sample `of_sample`. None if the budget has no room for draws."""
    if not plan.has_draws:
        return None
    if not each:
        wanted = asked or DEFAULT_DRAWS
        return DrawRequest(wanted, wanted, _MOST_POINTS_A_DRAW * wanted, asked or 0)
    for_pairs = _SOLVES_FOR_PAIRS if 1 < problem.unknowns <= _MOST_CORRELATED else 0
    usual = max(of_sample * np.clip(2 * of_sample, *_SAMPLES_WORTH), for_pairs)
    usual = min(usual, _SHARE_OF_TIME * budget.in_time, _SHARE_OF_SOLVES * budget.whole)
    particles = 2 ** int(np.log2(np.clip(usual / each, LEAST_PARTICLES, _MOST_USUAL_PARTICLES)))
    if particles * each > budget.left:
        return None
    if asked:
        most = int(max(LEAST_PARTICLES, min(_MOST_POINTS_A_DRAW * asked, _SHARE_IF_ASKED * budget.left / each)))
        return DrawRequest(min(max(asked, LEAST_PARTICLES), most), asked, most, asked)
    if isinstance(problem, JointProblem):  # the draws are much of its answer, so they may cost what the pilot did
        spare = budget.left if budget.in_time == np.inf else min(budget.left, usual)
        most = int(min(plan.pilot_solves, _SHARE_IF_INTEGRATED * spare) / each)
        return DrawRequest(particles, DEFAULT_DRAWS, max(most, particles))
    return DrawRequest(particles, 0, particles)


class _Points(NamedTuple):
    z: Floats
    weights: Floats
    level: int
    particles: int
    effective: float


def _gather(target: Target, plan: Plan, seed: int, order: DrawRequest) -> _Points | None:
    """Batches are independent, and each one's mean weight estimates the evidence. So they pool as they are."""
    problem, scale = target.problem, max(1, order.effective // DEFAULT_DRAWS)
    room = 2 ** int(np.log2(max(LEAST_PARTICLES, scale * _MOST_NUMBERS // (len(problem.data) + problem.unknowns))))
    count, log_masses, sizes = min(order.first, room), [], []
    parts: list[_Points] = []
    while count:
        own_seed = int(Streams.from_seed(seed).fork("more draws", len(parts)).bits(1, 1).item() >> 1) if parts else seed
        found = plan.posterior(target, own_seed, count)
        if found is None or found[1].max() == -np.inf:
            break
        z, log_weight, level = found
        weights, log_mean = normalise(log_weight)
        kept, weights = _distinct(z, weights)
        parts.append(
            _Points(z[:, kept], weights, level, len(log_weight), marginals.effective_count(z[:, kept], weights))
        )
        log_masses.append(log_mean + np.log(len(log_weight)))
        sizes.append(len(log_weight))
        shares = normalise(np.array(log_masses))[0]
        effective = 1 / sum(share**2 / part.effective for share, part in zip(shares, parts, strict=True))
        needed = (_OVERSHOOT * order.effective / effective - 1) * sum(sizes) if effective < order.effective else 0
        spare = min(order.most, room) - sum(sizes)
        count = int(min(max(needed, LEAST_PARTICLES), spare)) if needed and spare >= LEAST_PARTICLES else 0
    if not parts:
        return None
    weights = np.concatenate([share * part.weights for share, part in zip(shares, parts, strict=True)])
    return _Points(np.hstack([part.z for part in parts]), weights, level, sum(sizes), float(effective))


def take_draws(target: Target, plan: Plan, seed: int, order: DrawRequest | int, for_fit: bool = False) -> Json | None:
    """`for_fit` adds how the posterior and the evidence move with θ. `solves` and `cost` say what the draws took.

    All is JSON but `weighted`, which has the draws as arrays.
    """
    order = order if isinstance(order, DrawRequest) else DrawRequest(order)
    problem, counted = target.problem, CountedSolves(target)
    target = solving_by(target, Memory(solving_by(target, counted)))
    if (points := _gather(target, plan, seed, order)) is None:
        return None
    u, model, level = target.unknowns(points.z), plan.model(target), points.level
    predicted = model.solve(u.T, level, target.theta)
    solved = np.isfinite(predicted).all(axis=1)
    if not solved.any():
        return None
    z, u, predicted = points.z[:, solved], u[:, solved], predicted[solved]
    weights = points.weights[solved] / points.weights[solved].sum()
    values = np.vstack([target.reported(u), *_quantities(target, u, predicted)])
    streams = Streams.from_seed(seed).fork("picture")
    # Resampling adds noise of its own, so twice as many are kept as were asked for.
    drawn = resample(weights, min(points.particles, max(DEFAULT_DRAWS, 2 * order.effective)), streams)
    noise, scale = _noise_of(target, u, predicted), max(1, order.effective // DEFAULT_DRAWS)
    stored, likelihoods = _likelihoods(
        noise, drawn[: max(LEAST_PARTICLES, scale * _MOST_DRAWN_NUMBERS // len(values))], scale
    )
    integrated = problem.unknowns - original_of(problem).unknowns
    first = [*range(min(len(u) - integrated, _MOST_CORRELATED)), *range(len(u) - integrated, len(u))]
    correlated = [*first, *range(len(u), len(values))[:_MOST_CORRELATED]]
    posterior = {
        "theta": list(target.theta.values()),
        "level": int(level),
        "corrected": model is not target,
        "particles": points.particles,
        "effective_particles": points.effective,
        "names": [*problem.unknown_names, *problem.quantities],
        "draws": values[: len(u)].T[stored].tolist(),
        "quantity_draws": values[len(u) :].T[stored].tolist(),
        "summary": marginals.describe_marginals(values, weights, points.effective, len(u)),
        "support": _support(target, values),
        "correlated": correlated,
        "correlation": marginals.correlations(values[correlated], weights).tolist(),
        "priors": _in_one_turn(target, _prior_curves(target, z[:, stored])),
        "maps": describe_fields(problem.fields, u.T[drawn]),
        "log_prior": _log_priors(target, z[:, stored], u[:, stored]),
        **likelihoods,
    }
    if groups := describe_groups(target, values, weights):
        posterior["unknown_groups"] = groups
    posterior["hints"] = _about_angles(target, posterior["summary"])
    if points.effective < order.asked:
        posterior["hints"].append(
            f"the draws are worth {points.effective:,.0f}, short of the {order.asked:,} asked for: more would overrun "
            "the run's solves or memory, or their weights are too uneven"
        )
    is_corrected = model is not target and level != problem.max_level  # the finest level is the limit
    source = "surrogate" if not counted.solves else "corrected solver" if is_corrected else "solver"
    of_user = u.T[:, : len(u) - integrated], noise.thetas.T, values[len(u) :].T, noise.predicted
    weighted = WeightedDraws(weights, *of_user, z.T[:, :0], int(level), source)
    weighted = weighted.with_normals(z.T[:, : len(u) - integrated])
    if len(weights) > weighted.room:
        weighted = weighted.resampled(resample(weights, weighted.room, streams.fork("kept")))
        posterior["hints"].append(
            f"a run keeps {MOST_KEPT_NUMBERS // 2**17} MiB of weighted draws with their outputs, so {len(weights):,} "
            f"were resampled to {len(weighted.weight):,}. This result rests on all of them"
        )
    posterior["weighted"] = weighted
    if integrated:
        posterior |= {"integrated": integrated, "noise_sd": noise.sds(drawn[:DEFAULT_DRAWS])}
    with np.errstate(all="ignore"):
        posterior |= _against_data(target, noise, z, u, weights, drawn, streams)
        posterior |= describe_baseline(target, z, of_user[0], noise.predicted, weights, drawn)
        paired, chosen = len(stored) * ("pointwise" in likelihoods), np.array(posterior["observation"])
        posterior |= describe_replicas(noise, stored, paired, chosen, streams)
        if for_fit:
            posterior |= against_theta(
                model, level, values, predicted, weights, drawn, not plan.posterior_solves(target)
            )
    return posterior | {"solves": int(counted.solves), "cost": counted.cost}


def _noise_of(target: Target, u: Floats, predicted: Floats) -> DrawnNoise:
    problem = original_of(target.problem)
    fixed = np.repeat(np.array(list(target.theta.values())).reshape(-1, 1), len(predicted), axis=1)
    thetas = fixed if problem is target.problem else u[problem.unknowns :]
    return DrawnNoise(problem, predicted[:, : len(problem.data)], thetas)


def _likelihoods(noise: DrawnNoise, stored: Integers, scale: int) -> tuple[Integers, Json]:
    """The draws to store, which may be fewer for the sake of the pointwise values. Those are float32 in base 64."""
    room = scale * _MOST_POINTWISE_NUMBERS // noise.predicted.shape[1]
    with np.errstate(all="ignore"):
        pointwise = noise.pointwise(stored[:room]) if room >= _FEWEST_POINTWISE_DRAWS else None
        if pointwise is None:
            return stored, {"log_likelihood": plain(noise.log_likelihood(stored))}
        return stored[:room], {"pointwise": base64.b64encode(pointwise.astype("<f4").tobytes()).decode()}


def _log_priors(target: Target, z: Floats, u: Floats) -> Json:
    problem = target.problem
    if not problem.prior_at(target.theta).has_density:
        return {}
    with np.errstate(all="ignore"):
        if isinstance(problem, JointProblem):
            terms = problem.prior.log_densities(z)
        else:
            terms = {"unknowns": problem.prior_at(target.theta).log_density(u)}
    return {name: values.tolist() for name, values in terms.items() if np.isfinite(values).all()}


def _prior_curves(target: Target, z: Floats) -> list[Json | None]:
    """An unknown whose prior depends on an integrated θ has no curve: its density is a mixture."""
    problem = target.problem
    if not isinstance(problem, JointProblem):
        return [*marginals.prior_curves(target, z)]
    size, hyperprior = problem.original.unknowns, problem.prior.hyperprior
    own = [] if problem.original.prior_reads else marginals.prior_curves(target, z)[:size]
    return [*own, *[None] * (size - len(own)), *hyperprior.curves(hyperprior.transform(z[size:]))]


def _in_one_turn(target: Target, curves: list[Json | None]) -> list[Json | None]:
    """Each angle's curve in the turn that its draws are shown in."""
    for row in (angle.row for angle in target.problem.angles):
        if row < len(curves) and (curve := curves[row]):
            x = target.reported(np.tile(curve["x"], (target.problem.unknowns, 1)))[row]
            curves[row] = {"x": np.sort(x).tolist(), "density": np.array(curve["density"])[np.argsort(x)].tolist()}
    return curves


def _about_angles(target: Target, summary: Json) -> list[str]:
    problem = target.problem
    mean = np.array(summary["mean"][: problem.unknowns])
    mean[original_of(problem).unknowns :] = np.nan  # θ cannot be declared periodic
    return at_both_ends(problem.prior_at(target.theta), problem.unknown_names, problem.angles, mean, summary["sd"])


def _distinct(z: Floats, weights: Floats) -> tuple[Integers, Floats]:
    """The points that count, with the copies that resampling made joined: those are no further evidence."""
    alive = np.flatnonzero(weights > _NEGLIGIBLE_WEIGHT * weights.max())
    _, first, copies = np.unique(z[0, alive] + np.pi * z[-1, alive] + z[:, alive].sum(axis=0), True, True)
    order = np.argsort(first)
    return alive[first[order]], np.bincount(copies, weights[alive])[order].astype(float)


def resample(weights: Floats, count: int, streams: Streams) -> Integers:
    """Systematically, and shuffled, so that the first few are a fair sample too."""
    marks = (np.argsort(streams.fork("order").bits(1, count).ravel()) + streams.uniform().item()) / count
    return np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)


def _quantities(target: Target, u: Floats, predicted: Floats) -> list[Floats]:
    """Their shapes have been checked by the pilot."""
    rows = []
    for name, (function, count) in target.problem.quantities.items():
        with users_code(f"quantity {name}"):
            rows.append(np.asarray(function(target.theta, *(u.T.copy(), predicted)[:count]), dtype=float))
        if not np.isfinite(rows[-1]).all():
            raise SolverError(f"quantity {name} is not finite at u = {u[:, np.argmin(np.isfinite(rows[-1]))].tolist()}")
    return rows


def _support(target: Target, values: Floats) -> list[list[float | None]]:
    """The ends of each unknown's range. A quantity that has one sign in every draw is taken to keep it."""
    quantities = values[target.problem.unknowns :]
    signs = np.where([(quantities >= 0).all(axis=1), (quantities <= 0).all(axis=1)], 0.0, np.nan)
    ends = np.hstack([target.problem.prior_at(target.theta).support(), signs])
    ends[:, [angle.row for angle in target.problem.angles]] = np.nan
    return plain(ends.T)


def _as_given(target: Target, z: Floats) -> Target:
    """For the checks of fit, which also name an integrated θ if it is far out in its hyperprior."""
    seen = copy.copy(at_typical_theta(target, z))
    seen.problem = copy.copy(seen.problem)
    seen.problem.unknown_names = target.problem.unknown_names
    return seen


def _against_data(
    target: Target, noise: DrawnNoise, z: Floats, u: Floats, weights: Floats, drawn: Integers, streams: Streams
) -> Json:
    seen = _as_given(target, z[:, drawn])
    problem, joint = seen.problem, target.problem
    data, series = problem.data, find_series(problem.observations)
    counted = problem.noise.counted(len(data))
    chosen = choose_outputs(series, counted, _MOST_OBSERVATIONS)
    few = drawn[: int(np.clip(_MOST_CHECKED_NUMBERS // len(data), 3, _MOST_CHECKED))]
    scores = noise.scores(few, streams.fork("ties").uniform(len(few), len(data))[:, 0])
    if isinstance(joint, JointProblem) and joint.prior.hyperprior.has_weight:  # then θ's normals are not its quantiles
        z = z[: joint.original.unknowns]
    z = z.copy()
    z[[angle.row for angle in problem.angles]] = 0.0  # a circle has no edge to be pressed against
    expected = noise.in_data_units()
    findings, checks = find_misfit(
        Fit(seen, series, z.T[few], u.T[few], noise.predicted[few], weights @ expected, scores)
    )
    residuals = None if scores is None else np.nan_to_num(np.median(scores, axis=0), posinf=1e300, neginf=-1e300)
    return {
        "misfit": findings + find_piled(target, u[:, drawn], streams.fork("bounds")),
        "checks": checks,
        "observation": chosen.tolist(),
        "data": plain(np.where(problem.observations.is_observed, data, np.nan)[chosen]),
        "residual": None if residuals is None else plain(np.where(counted, residuals, np.nan)[chosen]),
        "layout": describe_layout(problem.observations, chosen, _MOST_OBSERVATIONS),
        "series": {
            "x": series.x[chosen].tolist(),
            "x_name": series.x_name,
            "x_is_date": series.x_is_date,
            "member": np.unique(series.member[chosen], return_inverse=True)[1].tolist(),
            "names": [series.names[member] for member in np.unique(series.member[chosen])],
        },
        **describe_predictions(noise, expected, weights, drawn, chosen, streams),
    }
