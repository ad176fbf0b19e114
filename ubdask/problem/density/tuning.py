"""Chooses how a target takes its derivatives in θ, from a few posterior draws that no sample uses.

As a prior's sd goes to 0, the score at fixed `u` becomes nearly all noise. So it is also tried at fixed `z`, where `u`
follows θ, and chosen for each component. Following m components takes m(m + 1) more solves for each particle. It would
miss the mass that crosses a jump, so it is not chosen if probes find a jump or a failing region nearby.
"""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.errors import InputError, SolverError
from ubdask.problem.angles import centres_of
from ubdask.problem.density.target import Scoring, Target
from ubdask.problem.priors import blocks_of

_DRAWS, _FEW_DRAWS = 32, 8
# Following is tried where the score's variance is at least this share of the information in `u`.
_MISSING_SHARE = 0.2
_SWEEP, _ROUGH = np.linspace(-3, 3, 33), 0.05
_STEPS = 2.0 ** np.arange(-16, -3)
_GOOD_ENOUGH = 1e-4
# A step across kinks changes the log-likelihood by about the first, and shows one if the Hessian changes by the second.
_SPAN, _KINKED = 0.06, 0.02


def tune_scoring(target: Target, z: Floats, level: int) -> Target:
    """The target with the scoring that suits it. The columns of `z` are equally weighted posterior draws."""
    centres = centres_of(target.unknowns(z), target.problem.angles)
    target = _tune_derivatives(target.scored(replace(target.scoring, centres=())), z, level)
    return target.scored(replace(target.scoring, centres=centres))


def _tune_derivatives(target: Target, z: Floats, level: int) -> Target:
    if target.problem.derivatives:
        return target
    target = target.scored(Scoring(_worth_following(target, z[:, :_DRAWS], level)))
    if target._solve_reads:
        target = target.scored(_choose_step(target, z[:, :_FEW_DRAWS], level))
    noise = target.problem.noise
    may_kink = not noise.is_smooth and (noise.reads or target._solve_reads)
    return _spanning_kinks(target, z[:, ::2], level) if may_kink else target


def _spanning_kinks(target: Target, z: Floats, level: int) -> Target:
    """A short step seldom meets a kink in θ, and then gives a huge second difference. Long steps show any kinks."""
    short, parameters = target.evaluate(z, level), target.problem.parameters
    # A median, since one draw may have met a kink.
    sizes = np.sqrt((short.score**2).mean(axis=1) + np.median(np.abs(np.diagonal(short.curvature)), axis=0))
    scales = np.array([parameter.scale(target.theta[parameter.name]) for parameter in parameters])
    spans = _SPAN / np.maximum(sizes * scales, 1.0)
    sizes = _SPAN / (spans * scales)
    # The next terms of the differences, for an evidence as narrow as the score allows.
    errors = _SPAN**4 * np.append(sizes / 8, np.outer(sizes, sizes) / 6)
    spanning = target.scored(Scoring(target.scoring.follows, None, tuple(errors.tolist()), tuple(spans.tolist())))
    try:
        gaps = spanning.evaluate(z, level).curvature - short.curvature
    except (InputError, SolverError):  # the model does not reach this far
        return target
    return spanning if (np.sqrt((gaps**2).mean(axis=2)) > _KINKED * np.outer(sizes, sizes)).any() else target


def _nudged(target: Target, name: str, step: float) -> Target:
    """With one component a little larger, and `u` following it."""
    theta = list(target.theta.values())
    moved = list({**target.theta, name: target.theta[name] + step}.values())
    return Target(target.problem, moved, theta, target.solve, scoring=Scoring((name,)))


def _sets_discrete(target: Target, nudged: Target, u: Floats) -> bool:
    pairs = zip(blocks_of(target._anchor), blocks_of(nudged._anchor), strict=True)
    return any(
        block.discrete().any() and (block.log_density(u[rows]) != other.log_density(u[rows])).any()
        for (block, rows), (other, _) in pairs
    )


def _is_smooth(target: Target, rows: Flags, z: Floats, level: int) -> bool:
    """A derivative at fixed `z` would miss the mass that crosses a jump, or into a region of zero likelihood.

    There must be none along two lines on which these unknowns cross their whole prior, and no such region within
    three times the draws' spread.
    """
    centre = z.mean(axis=1, keepdims=True)
    lines = [
        draw[:, None] + rows[:, None] * (np.sign(draw)[:, None] * _SWEEP - 0.8 * draw[:, None]) for draw in z.T[:2]
    ]
    try:
        wide, *heights = (target.weigh(points, level).log_weight for points in (3 * z - 2 * centre, *lines))
    except SolverError:
        return False
    if not np.isfinite(np.concatenate([wide, *heights])).all():
        return False
    return all(np.abs(np.diff(line, 5)).max() <= _ROUGH * np.abs(np.diff(line)).mean() for line in heights)


def _worth_following(target: Target, z: Floats, level: int) -> tuple[str, ...]:
    """The components whose score is so much steadier at fixed `z` that it pays for the solves."""
    problem = target.problem
    if not problem.prior_reads or target._support_moves:
        return ()
    found, gains, moves = target.evaluate(z, level), {}, {}
    for index, parameter in enumerate(problem.parameters):
        name, variance = parameter.name, found.score[index].var()
        if name in problem.prior_reads and variance > _MISSING_SHARE * abs(found.curvature[index, index].mean()):
            step = 0.02 * min(parameter.scale(target.theta[name]), variance**-0.5)
            nudged = _nudged(target, name, step)
            other = np.var((nudged.weigh(z, level).log_weight - found.log_weight) / step)
            gains[name] = variance / (other + 1e-30 * variance) if np.isfinite(other) else 0.0
            moves[name] = (nudged.unknowns(z) != found.u).any(axis=1)
            if _sets_discrete(target, nudged, found.u):  # at fixed `z` it would jump
                gains[name] = 0.0
    names = sorted(gains, key=lambda name: -gains[name])
    while names:
        dearer = target.scored(Scoring(tuple(names))).solves_per_evaluation / target.solves_per_evaluation
        if gains[names[-1]] > max(dearer, 3):
            return tuple(names) if _is_smooth(target, np.any([moves[name] for name in names], axis=0), z, level) else ()
        names.pop()
    return ()


def _derivatives(target: Target, z: Floats, level: int) -> tuple[Floats, Floats]:
    """The gradient and the Hessian as one vector, and a natural size for each entry."""
    found = target.evaluate(z, level)
    gradient, curvature = found.score.mean(axis=1), found.curvature.mean(axis=2)
    covariance = np.atleast_2d(np.cov(found.score, bias=True))
    sizes = np.sqrt(np.abs(np.diag(curvature)) + np.diag(covariance)) + 1e-100
    for index, parameter in enumerate(target.problem.parameters):
        if parameter.name in target.scoring.follows:  # its derivatives may be too small to matter
            sizes[index] += 0.1 / parameter.scale(target.theta[parameter.name])
    return np.append(gradient, curvature + covariance), np.append(sizes, np.outer(sizes, sizes))


def _choose_step(target: Target, z: Floats, level: int) -> Scoring:
    """The usual differences if they agree with wider ones. Else the step at which its neighbours agree best."""
    theta, scoring = list(target.theta.values()), target.scoring
    usual, sizes = _derivatives(target, z, level)
    wider = Target(target.problem, theta, solve=target.solve, step_scale=2.0, scoring=scoring)
    gaps = np.abs(_derivatives(wider, z, level)[0] - usual)
    if (gaps <= _GOOD_ENOUGH * sizes).all():
        return replace(scoring, errors=tuple(gaps.tolist()))
    ladder = []
    for step in _STEPS:
        try:
            ladder.append(_derivatives(target.scored(replace(scoring, step=float(step))), z, level))
        except (InputError, SolverError):  # the model does not reach this far
            break
    if len(ladder) < 4:
        return replace(scoring, errors=tuple(gaps.tolist()))
    values, sizes = np.array([rung[0] for rung in ladder]), np.median([rung[1] for rung in ladder[-5:]], axis=0)
    # Halving a step doubles the rounding in a first difference, and quadruples it in a second.
    growth = np.where(np.arange(len(sizes)) < len(theta), 2.0, 4.0)
    here = values[2:-1]
    misses = [(here - values[:-3]) / growth**2, (here - values[1:-2]) / growth, here - values[3:]]
    # The least of many such estimates is too small, hence the 2.
    errors = 2 * np.abs(misses).max(axis=0)
    # A step that the solver's rounding swallows gives zeros, which agree with each other.
    swallowed = ((values[:-3] == 0) & (values[-1] != 0)).any(axis=1)
    best = int(np.argmin(np.where(swallowed, np.inf, (errors / sizes).max(axis=1))))
    return replace(scoring, step=float(_STEPS[best + 2]), errors=tuple(errors[best].tolist()))
