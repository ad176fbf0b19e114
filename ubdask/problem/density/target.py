"""A problem at one θ, as the samplers see it: a weight on standard normals `z`, and its derivatives in θ.

The posterior at a level is proportional to `N(z; 0, I) × weight(z)`, and that product integrates to the
evidence. The score is taken at fixed `u`, which needs no further solve, except in the components that `u`
*follows*: there it is taken at fixed `z`. It must follow where θ moves the prior's support, and it may where a
prior is so narrow that the score at fixed `u` is mostly noise.
"""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ubdask.arrays import Flags, Floats
from ubdask.errors import InputError, SolverError
from ubdask.problem.angles import centred
from ubdask.problem.calls.clock import timed
from ubdask.problem.calls.solver import REJECT_HINT, name_point, users_code
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density import differences
from ubdask.problem.density.failed_points import FailedPoints
from ubdask.problem.density.prior_score import PriorScore
from ubdask.problem.parameters import Theta
from ubdask.problem.priors import Prior, blocks_of

Solve = Callable[[Floats, int, Theta], Floats]

# Relative steps in θ. Differences that cost solves are second order; the others are fourth order.
_SOLVE_STEP, _CHEAP_STEP = 2e-4, 2e-3
# The rounding of a single-precision solver would swamp second differences over the usual step.
_SINGLE_PRECISION_STEP = 1e-2
_NUMBERS_PER_SOLVE = 2**18
_MOST_LISTED = 8


class Weights(NamedTuple):
    log_weight: Floats
    failed: Flags


class Evaluation(NamedTuple):
    """The last axis of each array runs over particles. Particles of zero weight have zero derivatives."""

    log_weight: Floats
    failed: Flags
    u: Floats
    score: Floats
    curvature: Floats
    quantities: Floats


@dataclass(frozen=True)
class Scoring:
    """How derivatives in θ are taken. Any choice has the same mean, but for the error of finite differences.

    With a `step`, those that cost solves are fourth order over that relative step. `spans` are a relative step
    for each component, across the likelihood's kinks. `errors` is the error of either, in the gradient and then in
    the Hessian, or empty.

    `centres` are where the outputs' turn of each of the problem's angles is centred, or empty for the prior's own.
    """

    follows: tuple[str, ...] = ()
    step: float | None = None
    errors: tuple[float, ...] = ()
    spans: tuple[float, ...] = ()
    centres: tuple[float, ...] = ()


class Target:
    """`anchor` is the θ whose prior maps `z` to `u`: a plan made there then serves nearby θ too.

    Where failures are to be weighed, some are kept in `failed_points`, which copies of a target share.
    """

    def __init__(
        self,
        problem: CheckedProblem,
        theta: ArrayLike,
        anchor: ArrayLike | None = None,
        solve: Solve | None = None,
        step_scale: float = 1.0,
        scoring: Scoring | None = None,
    ):
        self.problem = problem
        self.theta = problem.named(theta)
        self.solve = solve or problem.solver
        self._scales = {p.name: step_scale * p.scale(self.theta[p.name]) for p in problem.parameters}
        self._priors: dict[tuple[float, ...], Prior] = {}
        self._hyperprior: list[Floats] | None = None
        self._support_moves = self._moves_support()
        self._anchor_theta = self.theta if anchor is None else problem.named(anchor)
        self._rows = max(1, _NUMBERS_PER_SOLVE // len(problem.data))
        self.failed_points = FailedPoints(problem.unknowns)
        self._adopt(scoring or Scoring())

    def _adopt(self, scoring: Scoring) -> None:
        problem, self.scoring = self.problem, scoring
        self._follows = problem.prior_reads if self._support_moves else scoring.follows
        self._anchor = self._source(self.theta)
        self._solve_reads = tuple(dict.fromkeys(problem.solver.forward.reads + self._follows))
        moving = 0 if problem.derivatives else len(self._solve_reads)
        self.solves_per_evaluation = 1 + moving * (moving + 1) * (2 if scoring.step or scoring.spans else 1)
        self._prior_score: PriorScore | None = None

    def scored(self, scoring: Scoring) -> "Target":
        twin = copy.copy(self)
        twin._adopt(scoring)
        return twin

    def at_theta(self, theta: ArrayLike) -> "Target":
        """The same at another θ, where `z` keeps its meaning."""
        return Target(self.problem, theta, list(self._anchor_theta.values()), self.solve, scoring=self.scoring)

    def with_steps(self, scale: float) -> "Target":
        """The same, with steps in θ that are `scale` times as long."""
        twin = copy.copy(self)
        twin._scales = {name: scale * size for name, size in self._scales.items()}
        twin._prior_score = twin._hyperprior = None
        return twin

    def cost(self, level: int) -> float:
        return self.problem.level_cost(level)

    def counting_solves(self) -> "Target":
        """The same, with a cost of 1 for a solve at any level."""
        twin = copy.copy(self)
        twin.problem = replace(self.problem, cost=lambda level: 1.0)
        return twin

    def unknowns(self, z: Floats) -> Floats:
        return self._anchor.transform(z)

    def reported(self, u: Floats) -> Floats:
        """The unknowns as results show them: with each angle in the turn about its centre."""
        return centred(u, self.problem.angles, self.scoring.centres)

    def predict(self, z: Floats, level: int) -> Floats:
        """The solver's output, one row per column of `z`."""
        predicted = self.solve(self.unknowns(z).T, level, self.theta)
        self.note_failures(z, np.asarray(~np.isfinite(predicted).all(axis=1)), level)
        return predicted

    def weigh(self, z: Floats, level: int) -> Weights:
        """Log weights of the columns of `z`, for one solve each."""
        return Weights(*self._in_pieces(self._weigh, z, level))

    def evaluate(self, z: Floats, level: int) -> Evaluation:
        """Weights with all that the outputs need, for `solves_per_evaluation` solves each."""
        stuck = self._anchor.out_of_reach(z)
        if stuck is not None and stuck.sum() > 8 + len(stuck) / 2:
            raise InputError(
                "the data pull the posterior further into the prior's tail than SciPy can compute its quantiles: "
                "check the data's units, or widen the prior"
            )
        return Evaluation(*self._in_pieces(self._evaluate, z, level))

    def explain_failure(self, z: Floats, level: int) -> str:
        """Why the one column of `z` fails, found by solving it again."""
        return self._explained(lambda strict: strict.evaluate(z, level), self.unknowns(z)[:, 0], level)

    def explain_failure_at(self, u: Floats, level: int) -> str:
        """The same for a flat `u`, and at this θ alone."""
        return self._explained(lambda strict: strict._observe(u[:, None], level), u, level)

    def _explained(self, attempt: Callable[["Target"], object], u: Floats, level: int) -> str:
        strict = copy.copy(self)
        strict.problem = copy.copy(self.problem)
        strict.solve = strict.problem.solver = self.problem.solver.with_policy("raise")
        try:
            with np.errstate(all="ignore"):
                attempt(strict)
        except SolverError as error:
            return str(error).removesuffix(f". {REJECT_HINT}")
        return f"the solver failed at {name_point(u, level)}, and then solved there"

    def stop_at_failure(self, z: Floats, failed: Flags, level: int) -> None:
        """For a method that cannot tell whether a failed solve matters."""
        if self.problem.solver.weighs_failures and failed.any():
            raise SolverError(f"{self.explain_failure(z[:, [np.argmax(failed)]], level)}\n{REJECT_HINT}")

    def hyperprior(self) -> list[Floats]:
        """Gradient (k,) and Hessian (k, k) of the log hyperprior."""
        if self._hyperprior is None:
            steps = self._steps(self.problem.hyperprior.reads if self.problem.hyperprior else (), _CHEAP_STEP)
            density = partial(log_hyperprior, self.problem)
            self._hyperprior = differences.extrapolated(density, self.theta, steps, density(self.theta))
        return self._hyperprior

    def note_failures(self, z: Floats, failed: Flags, level: int) -> None:
        if failed.any() and self.problem.solver.weighs_failures:
            self.failed_points.add(z[:, failed], level)

    def _steps(self, names: Iterable[str], step: float) -> dict[str, float]:
        return {name: step * self._scales[name] for name in names}

    def _prior(self, theta: Theta) -> Prior:
        key = tuple(theta[name] for name in self.problem.prior_reads)
        if key not in self._priors:
            prior = self._priors[key] = self.problem.prior_at(theta)
            if prior.size != self.problem.unknowns:
                raise InputError(
                    f"the number of unknowns must not depend on θ, but the prior has {prior.size} at "
                    f"{dict(theta)} and {self.problem.unknowns} elsewhere"
                )
        return self._priors[key]

    def _source(self, theta: Theta) -> Prior:
        """The prior that maps `z` to `u`."""
        return self._prior({**self._anchor_theta, **{name: theta[name] for name in self._follows}})

    def _moves_support(self) -> bool:
        steps = differences.uneven(self._steps(self.problem.prior_reads, _CHEAP_STEP))
        moved = {**self.theta, **{name: self.theta[name] + step for name, step in steps.items()}}
        here, there = self._prior(self.theta), self._prior(moved)
        moves = here is not there and not (here.has_density and np.array_equal(there.support(), here.support()))
        if moves and self.problem.derivatives:
            raise InputError("derivatives= cannot be used with a prior whose support depends on θ, or with a Transform")
        for (block, _), (other, _) in zip(blocks_of(here), blocks_of(there), strict=False) if moves else ():
            if block.discrete().any():
                u = block.transform(np.tile([-1.0, 0.0, 1.0], (block.size, 1)))
                if not np.array_equal(block.log_density(u), other.log_density(u)):
                    raise InputError(
                        "θ can set a discrete prior's probabilities only if it moves no prior's support, and the "
                        "prior has no Transform"
                    )
        return moves

    def _in_pieces(self, function: Callable[[Floats, int], tuple], z: Floats, level: int) -> Iterable:
        # Overflow to a zero weight is in order, and every NaN is dealt with by name.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            pieces = [function(z[:, at : at + self._rows], level) for at in range(0, z.shape[1], self._rows)]
        if len(pieces) == 1:
            return pieces[0]
        return [np.concatenate(arrays, axis=-1) for arrays in zip(*pieces, strict=True)]

    def _log_likelihood(self, statistic: Floats, theta: Theta) -> Floats:
        with users_code("the likelihood"):
            return self.problem.noise.log_likelihood(statistic, self.problem.data, theta)

    def _observe(self, u: Floats, level: int) -> tuple[Floats, Floats, Floats, Flags]:
        """Predictions, the noise's statistic, log-likelihoods, and which solves failed."""
        predicted = self.solve(u.T, level, self.theta)
        failed = np.zeros(len(predicted), dtype=bool)
        if self.problem.solver.reject and not np.isfinite(predicted).all():
            failed |= ~np.isfinite(predicted).all(axis=1)
            predicted[failed] = self.problem.data  # a stand-in that no likelihood chokes on
        statistic = self.problem.noise.statistic(predicted, self.problem.data)
        log_likelihood = self._log_likelihood(statistic, self.theta)
        undefined = ~(log_likelihood < np.inf)
        if undefined.any() and not self.problem.solver.reject:
            at = int(np.argmax(undefined))
            raise SolverError(
                f"the log-likelihood is {log_likelihood[at]} at {name_point(u[:, at], level)}, where the "
                f"solver gave {self._describe_outputs(predicted[at])}. {REJECT_HINT}"
            )
        failed |= undefined
        return predicted, statistic, np.where(failed, -np.inf, log_likelihood), failed

    def _describe_outputs(self, predicted: Floats) -> str:
        if len(predicted) <= _MOST_LISTED:
            return str(predicted.tolist())
        low, high = predicted.argmin(), predicted.argmax()
        return (
            f"{len(predicted):,} outputs, from {float(predicted[low])!r} (at index {low}) "
            f"to {float(predicted[high])!r} (at index {high})"
        )

    def _prior_ratio(self, u: Floats) -> Floats | float:
        prior = self._prior(self.theta)
        return 0.0 if prior is self._anchor else prior.log_density(u) - self._anchor.log_density(u)

    def _weigh(self, z: Floats, level: int) -> Weights:
        u = self.unknowns(z)
        _, _, log_likelihood, failed = self._observe(u, level)
        self.note_failures(z, failed, level)
        return Weights(log_likelihood + self._prior_ratio(u), failed)

    def _evaluate(self, z: Floats, level: int) -> Evaluation:
        u = self.unknowns(z)
        predicted, statistic, log_likelihood, failed = self._observe(u, level)
        log_weight = log_likelihood + self._prior_ratio(u)
        weightless = log_weight == -np.inf
        weighs_failures = self.problem.solver.weighs_failures
        impossible = (log_likelihood == -np.inf) & ~(failed & weighs_failures)
        if self._support_moves and impossible.any():
            raise SolverError(
                f"the likelihood is zero at {name_point(u[:, np.argmax(impossible)], level)}. With a prior whose "
                "support depends on θ, the gradient would miss the mass that crosses into such a region"
            )
        if self.problem.derivatives:
            score, curvature = self._users_derivatives(u, level, ~weightless)
        else:
            step = _SINGLE_PRECISION_STEP if self._solve_reads and _is_single(predicted[~failed]) else _SOLVE_STEP
            score, curvature = self._likelihood_derivatives(z, u, level, statistic, log_likelihood, step)
            if self.scoring.follows and not self.problem.solver.forward.reads:
                # `u` follows only where zero likelihood is far from the posterior, so these have next to no weight.
                at_edge = ~weightless & ~np.isfinite(curvature).all(axis=(0, 1))
                score[:, at_edge], curvature[..., at_edge], failed = 0.0, 0.0, failed | at_edge
            elif weighs_failures and self._solve_reads:  # it fails at a θ close to this one
                at_edge = ~weightless & ~np.isfinite(curvature).all(axis=(0, 1))
                log_weight, failed = np.where(at_edge, -np.inf, log_weight), failed | at_edge
                weightless |= at_edge
            if self.problem.prior_reads and not self._support_moves:
                steps = self._steps(self.problem.prior_reads, _CHEAP_STEP)
                self._prior_score = self._prior_score or PriorScore(self._prior, self._source, self.theta, steps)
                more_score, more_curvature = self._prior_score(z, u)
                score, curvature = score + more_score, curvature + more_curvature
        found = {"score": score, "curvature": curvature, "quantity": self._quantities(u, predicted, ~weightless)}
        for name, values in found.items():
            values[..., weightless] = 0.0
            if not np.isfinite(values).all():
                at = int(np.argmin(np.isfinite(values).reshape(-1, u.shape[1]).all(axis=0)))
                cause = "" if name == "quantity" else ": the model fails, or jumps, at a θ close to this one"
                raise SolverError(f"a {name} is not finite at {name_point(u[:, at], level)}{cause}")
        self.note_failures(z, failed, level)
        return Evaluation(log_weight, failed, self.reported(u), *found.values())

    def _likelihood_derivatives(
        self, z: Floats, u: Floats, level: int, statistic: Floats, centre: Floats, step: float
    ) -> list[Floats]:
        noise, data = self.problem.noise, self.problem.data
        if not (self._solve_reads or self.scoring.spans):
            return noise.derivatives(statistic, data, self.theta) or differences.extrapolated(
                lambda theta: self._log_likelihood(statistic, theta),
                self.theta,
                self._steps(noise.reads, _CHEAP_STEP),
                centre,
            )
        statistics = {tuple(self.theta[name] for name in self._solve_reads): statistic}

        def log_likelihood(theta: Theta) -> Floats:
            key = tuple(theta[name] for name in self._solve_reads)
            if key not in statistics:
                moved = self._source(theta).transform(z) if self._follows else u
                statistics[key] = noise.statistic(self.solve(moved.T, level, theta), data)
            return self._log_likelihood(statistics[key], theta)

        if self.scoring.spans:
            spans = dict(zip(self.theta, self.scoring.spans, strict=True))
            steps = {name: spans[name] * self._scales[name] for name in self._solve_reads + noise.reads}
            return differences.across_kinks(log_likelihood, self.theta, steps, centre)
        steps = self._steps(self._solve_reads + noise.reads, self.scoring.step or step)
        if self.scoring.step is None:
            return differences.central(log_likelihood, self.theta, steps, centre)
        # A power of two survives a solver's rounding of θ.
        steps = {name: 2.0 ** np.floor(np.log2(step)) for name, step in steps.items()}
        return differences.extrapolated(log_likelihood, self.theta, steps, centre)

    def _users_derivatives(self, u: Floats, level: int, alive: Flags) -> list[Floats]:
        """Only for particles with weight: where the solver fails, so would these."""
        assert self.problem.derivatives
        count, size = int(alive.sum()), len(self.theta)
        gradient, hessian = np.zeros((size, len(alive))), np.zeros((size, size, len(alive)))
        if count:
            with users_code("derivatives"):
                given = self.problem.derivatives(self.theta, u.T[alive], level)
                arrays = [np.array(array, dtype=float) for array in given]
            if [array.shape for array in arrays] != [(count, size), (count, size, size)]:
                raise InputError(
                    f"derivatives must return a gradient of shape {(count, size)} and a Hessian of shape "
                    f"{(count, size, size)} for {count} points"
                )
            gradient[:, alive], hessian[..., alive] = (np.moveaxis(array, 0, -1) for array in arrays)
        return [gradient, hessian]

    def _quantities(self, u: Floats, predicted: Floats, alive: Flags) -> Floats:
        values = np.zeros((len(self.problem.quantities), len(alive)))
        for row, (name, (function, count)) in enumerate(self.problem.quantities.items() if alive.any() else ()):
            with users_code(f"quantity {name}"):
                given, seconds = timed(partial(function, self.theta, *(a[alive] for a in (u.T, predicted)[:count])))
                found = np.asarray(given, float)
            if ledger := self.problem.solver.ledger:
                ledger.time_quantity(name, int(alive.sum()), seconds)
            if found.shape != (alive.sum(),):
                raise InputError(
                    f"quantity {name} returned shape {found.shape} for {alive.sum()} points; "
                    "it must return one number for each row of u, even with vectorized=False"
                )
            values[row, alive] = found
        return values


def log_hyperprior(problem: CheckedProblem, theta: Theta) -> Floats:
    with users_code("the hyperprior"):
        value = np.asarray(problem.hyperprior(theta) if problem.hyperprior else 0.0, dtype=float).reshape(())
    if not np.isfinite(value):
        raise InputError(f"the log hyperprior is {value} at θ = {dict(theta)}")
    return value


def _is_single(predicted: Floats) -> bool:
    return bool((predicted.astype(np.float32) == predicted).all())
