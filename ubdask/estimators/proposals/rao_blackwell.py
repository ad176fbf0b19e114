"""The pilot's stage for a ridge too twisted to tile: unknowns that enter linearly are integrated out.

What is left is a smaller problem of the same kind, a sum of squares in the other unknowns. The pilot's own stages
fit a proposal to that, and `Conditional` supplies the rest.
"""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import Modes, multistart
from ubdask.estimators.outputs import normalise
from ubdask.estimators.proposals.findings import Ending, Findings
from ubdask.estimators.proposals.overdispersed import cloud_of
from ubdask.estimators.smc.conditional import Conditional, straightened
from ubdask.estimators.smc.islands import Meter, Recipe, temper
from ubdask.estimators.smc.rotation import Rotation
from ubdask.estimators.smc.weight_diagnostics import WeightDiagnostics
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target
from ubdask.problem.noise import GaussianNoise
from ubdask.problem.parameters import Theta
from ubdask.problem.priors import Normal

# Testing takes solves for each unknown, and a correlated noise a matrix with the square of the observations.
_MOST_UNKNOWNS, _MOST_OBSERVATIONS = 256, 2000
# In the noise's standard deviations, over a step of the prior's. A smaller bend hardly changes a weight.
_STRAIGHT = 0.01
# They test the whole proposal, which passes if about a hundred are effective.
_DRAWS = 4096


def _whitener(target: Target) -> Floats | None:
    problem = target.problem
    if type(problem.noise.underlying) is not GaussianNoise or len(problem.data) > _MOST_OBSERVATIONS:
        return None
    steps = np.abs(problem.data) + 1
    slopes = problem.noise.slope(problem.data - np.diag(steps), problem.data, target.theta)
    precision, counted = np.asarray(slopes) / steps[:, None], problem.noise.counted(len(steps))
    if np.count_nonzero(precision) == counted.sum():
        return np.sqrt(np.diag(precision))
    return np.linalg.cholesky(precision + np.diag(~counted)).astype(float) * counted


def _linear_unknowns(log_posterior: LogPosterior, whitener: Floats, z: Floats) -> tuple[int, ...]:
    """Each is added if the predictions stay affine along a line that moves it together with those found before."""
    linear: list[int] = []
    way = 0.5 + 0.5 * np.cos(np.arange(z.shape[1])) ** 2
    for candidate in range(z.shape[1]):
        moved = [*linear, candidate]
        points = np.tile(z, (3, 1))
        along = way[moved, None] * np.repeat([0, 0.5, 1], len(z))
        points[:, moved] = straightened(log_posterior.target, moved, along)[0].T
        down, here, up = np.split(log_posterior.look(points)[1], 3)
        bend = down + up - 2 * here
        if np.abs(bend * whitener if whitener.ndim == 1 else bend @ whitener).max() < _STRAIGHT:
            linear.append(candidate)
    return tuple(linear[: z.shape[1] - 1])


def _marginal_target(target: Target, conditional: Conditional, others: list[int]) -> Target:
    problem = target.problem
    size = len(problem.data) + len(conditional.linear) + 1

    def residuals(u: Floats, level: int, theta: Theta) -> Floats:
        z = np.zeros((problem.unknowns, len(u)))
        z[others] = u.T
        mean, factor, residual = conditional.gaussian(target, z)
        log_determinant = 2 * np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
        return np.column_stack([residual, mean, np.sqrt(1 + log_determinant)])

    smaller = copy.copy(problem)
    smaller.data, smaller.noise, smaller.parameters = np.zeros(size), GaussianNoise(1.0), ()
    smaller.prior, smaller.max_level, smaller.vjp = Normal(np.zeros(len(others)), 1.0), 0, None
    smaller.unknown_names = tuple(problem.unknown_names[index] for index in others)
    return Target(smaller, (), solve=residuals)


def integrate_out(
    target: Target, found: Findings, streams: Streams, explore: Callable[[Target, Modes], Findings | None]
) -> Findings:
    """`explore` fits a proposal from some modes, by the stages before this one, or gives None."""
    failed = replace(found, tried_integrating=True, conditional=None).ended(Ending.FAILED)
    whitener, size = _whitener(target), target.problem.unknowns
    if whitener is None or found.corrections or size > _MOST_UNKNOWNS:
        return failed
    if not (linear := _linear_unknowns(found.log_posterior(target), whitener, found.modes.z[:2])):
        return failed
    conditional, others = Conditional(linear, found.level, whitener), [k for k in range(size) if k not in linear]
    smaller = _marginal_target(target, conditional, others)
    modes = multistart(LogPosterior(smaller, 0), Modes.none(len(others)), found.modes.z[:16, others])
    small = explore(smaller, modes)
    if not (small and small.proposal and small.diagnostics) or small.cloud is None:
        return failed

    turn = np.eye(size)[:, [*others, *linear]]
    turn[:, : len(others)] = turn[:, : len(others)] @ small.proposal.rotation.do(np.eye(len(others)))
    proposal = replace(small.proposal, rotation=Rotation(np.eye(size) - turn, np.eye(size)))
    z, log_weight = temper(
        Meter(target, 1), Recipe(proposal, (), _DRAWS, conditional=conditional), (found.level,), streams
    )
    log_ratio = log_weight + target.weigh(z, found.level).log_weight
    masses, log_evidence = normalise(log_ratio)
    # The smaller problem's diagnostics hold for a normal prior. Another must not move the mass much.
    diagnostics = WeightDiagnostics.of(float(log_evidence), log_ratio, masses, 1 / float(masses @ masses))
    if diagnostics.effective < _DRAWS / 40:
        return failed
    return replace(
        failed,
        conditional=conditional,
        proposal=proposal,
        diagnostics=replace(
            small.diagnostics,
            log_evidence=diagnostics.log_evidence,
            moment=max(diagnostics.moment, small.diagnostics.moment),
        ),
        cloud=cloud_of(z, masses, size, streams.fork("cloud")),
        alarms=small.alarms,
        is_second_try=True,
    ).ended()
