"""What `ubdask check` finds out about a problem, in this process, before cluster time is spent on it."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.checks import model, timing
from ubdask.checks.allowance import Allowance, Clock, Spent
from ubdask.checks.model import Finding
from ubdask.errors import SolverError
from ubdask.estimators import reliability
from ubdask.estimators.interface import LEAST_SAMPLES, Goal, Plan
from ubdask.estimators.methods import check_method
from ubdask.estimators.outputs import Layout, normalise
from ubdask.estimators.planning.pipeline import check_base_level
from ubdask.estimators.planning.sizing import RANDOM
from ubdask.estimators.planning.stages import run_stages
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.reach import pilot_is_affordable, reach
from ubdask.estimators.survey.levels import Survey
from ubdask.estimators.survey.rates import measure_rates
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target
from ubdask.problem.priors import cautions_of
from ubdask.runs.request import DEFAULT_SAMPLES, parse_budget, positive, whole
from ubdask.runs.result import plain
from ubdask.solvers.executable.digits import too_few_digits

_CHECKS = (
    *("shapes", "determinism", "batches", "outputs"),
    *("convergence", "reliability", "cost", "derivatives", "vjp", "sampling"),
)
_UNREACHED = {
    None: "another check failed",
    "solves": "the solves ran out first",
    "budget": "the time ran out first",
    "interrupt": "interrupted",
}
_NEED_THE_PILOT = ("convergence", "reliability", "cost", "derivatives", "sampling")
_NO_PILOT = Finding("skipped", "it needs the pilot, which takes too many solves for a problem of this size")
_PROGRESS_SECONDS = 10.0
_POSTERIOR_PARTICLES, _DERIVATIVE_POINTS = 256, 8
_TABLE_ISLAND, _MOST_LEVELS_SHOWN = 32, 4


def check_problem(
    problem: CheckedProblem,
    theta: Any = None,
    *,
    tolerance: float | None = None,
    samples: int | None = None,
    solves: int | None = None,
    budget: str | float | None = None,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    integrate: bool = False,
    announce: Callable[[Json], None] = lambda report: None,
    clock: Clock = time.perf_counter,
) -> Json:
    """The report, as `docs/check.md` describes it. Without a `tolerance`, the run projected has `samples`.

    The check itself takes at most `solves`, and starts none after `budget`. `announce` is given the report so far,
    with its `stage`, as each stage begins and now and then during it. `solves` is also the budget whose verdict is
    foreseen, for a run that may `integrate` θ out.

    Each row of `levels` has `level`, `cost`, `seconds_per_solve`, `difference`, `gradient_change` and
    `gradient_change_se`, for the solver with no corrections. `projection` has `tolerance`, `samples`, `seconds`,
    `pilot_seconds` and `trial_samples`. `reach` has `verdict`, `approximate_from`, `reliable_from` and `message`.

    A failure skips the checks that depend on it. In a finite hierarchy, differences that do not shrink only warn, since
    the result is for the finest level. So does a wrong pullback, which only slows a run. The pilot has no emulator, and
    a run may get another plan than the one shown, since it can also go by the clock.
    """
    check_method("unbiased", options or {})
    whole("seed", seed, 0)
    goal = Goal(positive("tolerance", tolerance), options=options or {})
    limits = whole("solves", solves, 1), parse_budget(budget)
    checker = _Checker(problem, problem.check_theta(theta), seed, announce, clock, limits)
    checker.report["reach"] = reach(problem, limits[0], dict(goal.options), integrate)
    try:
        checker.run(goal, whole("samples", samples, 1) or DEFAULT_SAMPLES)
    except SolverError as error:
        return ended_by_failure(checker.so_far(), str(error))
    except Spent as limit:
        return _concluded(checker.so_far(), str(limit))
    return _concluded(checker.so_far())


def judge_convergence(survey: Survey) -> Finding:
    tail, beta, gamma = survey.tail, survey.convergence.variance_rate, survey.convergence.cost_rate
    if tail.warning:
        return Finding("failed" if tail.alarming else "warning", tail.warning)
    if survey.rates.design.target.problem.exact:
        return Finding("skipped", "the solver is exact")
    if not survey.rates.levels:
        return Finding("skipped", "there is no level above the base")
    if beta is None or gamma is None:
        return Finding("skipped", "too few levels differ for a rate to be measured")
    return Finding(
        "ok",
        f"level differences shrink with β = {beta:.1f}, which is order {beta / 2:.1f} if a level halves the mesh, "
        f"and cost grows with γ = {gamma:.1f}",
    )


def judge_reliability(alarms: list[str]) -> Finding:
    if alarms:
        return Finding("failed", "a run would not be reliable: " + ". Also, ".join(alarms))
    return Finding("ok", "the pilot's probes found no part of the posterior that samples would miss")


class _Checker:
    def __init__(
        self,
        problem: CheckedProblem,
        theta: Floats,
        seed: int,
        announce: Callable[[Json], None],
        clock: Clock,
        limits: tuple[int | None, float | None],
    ):
        self.seed, self._announce, self._clock, self._announced = seed, announce, clock, 0.0
        self._allowance = Allowance(*limits, clock, self._announce_if_due)
        self._has_pilot = pilot_is_affordable(problem, limits[0])
        self._is_frugal = any(limits) or not self._has_pilot
        self.target = target = Target(self._allowance.over(problem), theta)
        self.streams = Streams.from_seed(seed)
        self.findings: dict[str, Finding] = {}
        self.stage = _CHECKS[0]
        self._lost_digits: list[str] = []
        self.report: Json = {
            "problem": target.problem.name,
            "parameters": list(target.theta),
            "theta": list(target.theta.values()),
            "seed": seed,
            "levels": [],
            **dict.fromkeys(("beta", "gamma", "timed_gamma", "plan", "projection", "nominal_log_likelihood")),
            "warnings": list(cautions_of(problem.prior_at(target.theta))),
        }

    def _begin(self, stage: str) -> None:
        self.stage, self._announced = stage, self._allowance.seconds
        self._announce(self.so_far())

    def _announce_if_due(self) -> None:
        if self._allowance.seconds - self._announced >= _PROGRESS_SECONDS:
            self._begin(self.stage)

    def _judge_outputs(self) -> None:
        """By every solve so far, since a program may stop early only at points that the pilot comes to."""
        forward: Any = self.target.problem.solver.forward.function
        found = [*reliability.omissions(self.target.problem), *self._lost_digits]
        faults = [". ".join(found)] if found else []
        if hasattr(forward, "irregularities") and "batches" in self.findings:
            self.findings["outputs"] = model.judge_outputs(forward.irregularities() + faults)
        elif faults:
            self.findings["outputs"] = model.judge_outputs(faults)

    def _ask_solver(self) -> None:
        """A PEtab model has a nominal point."""
        forward: Any = self.target.problem.solver.forward.function
        if getattr(forward, "nominal", None) is not None:
            self._allowance.charge(1)
            self.report["nominal_log_likelihood"] = plain(forward.nominal_log_likelihood())

    def run(self, goal: Goal, samples: int) -> None:
        target, z = self.target, model.probe_points(self.target, self.streams, self._is_frugal)
        for stage, test in zip(
            _CHECKS, (model.check_shapes, model.check_determinism, model.check_batches), strict=False
        ):
            self._begin(stage)
            if stage == _CHECKS[0]:  # before the solves can run out
                self._ask_solver()
            self.findings[stage] = test(target, z)
            if self.findings[stage].status == "failed":  # its noise would pass for a failure to converge
                return

        if not self._has_pilot:
            check_base_level(target, goal)
            self.findings |= dict.fromkeys(_NEED_THE_PILOT, _NO_PILOT)
            self._begin("vjp")
            self.findings["vjp"] = model.check_vjp(target, z, goal.options.get("base_level", 0))
            return
        self._begin("convergence")
        check_base_level(target, goal)
        if self._allowance.solves_left < np.inf:
            goal = replace(goal, solves=max(self._allowance.solves_left, 1))
        began = self._clock()
        # With the streams that a run of this seed has, so that this is that run's plan.
        (plan, _, _), survey = run_stages(target, self.streams.fork("pilot", 0), goal)
        if plan is None:
            raise Spent("solves")
        assert survey
        pilot_seconds = self._clock() - began
        if RANDOM in (plan.alarms or ()):
            self.findings["determinism"] = Finding("failed", RANDOM)
            return
        self.findings["convergence"] = judge_convergence(survey)
        self.report |= {
            "beta": survey.convergence.variance_rate,
            "gamma": survey.convergence.cost_rate,
            "plan": plan.describe(),
        }
        self.report["warnings"] += [*(plan.alarms or ()), *reliability.about_problem(target.problem, plan)]
        self.findings["reliability"] = judge_reliability([a for a in plan.alarms or () if a != survey.tail.warning])

        self._begin("cost")
        posterior = self._posterior_points(plan)
        self._tabulate_levels(survey, posterior)
        self._begin("derivatives")
        points = posterior[:, :_DERIVATIVE_POINTS]
        self.findings["derivatives"] = model.check_derivatives(target, points, plan.base_level)
        self._begin("vjp")
        self.findings["vjp"] = model.check_vjp(target, points, plan.base_level)
        if all(finding.status != "failed" for finding in self.findings.values()):
            self._begin("sampling")
            self._project(plan, goal.tolerance, samples, pilot_seconds)

    def _posterior_points(self, plan: Plan) -> Floats:
        """As many as make a fair batch for this solver, the weightiest first."""
        found = plan.posterior(self.target, self.seed, _POSTERIOR_PARTICLES)
        assert found
        z, log_weight, level = found
        drawn = np.random.default_rng(self.seed).choice(len(log_weight), len(log_weight), p=normalise(log_weight)[0])
        draws = self.target.unknowns(z[:, drawn]).T
        self._lost_digits = too_few_digits(self.target.problem, self.target.theta, draws, level)
        count = 64 if self.target.problem.solver.vectorized else _DERIVATIVE_POINTS
        return z[:, np.argsort(-log_weight)[:count]]

    def _tabulate_levels(self, survey: Survey, z: Floats) -> None:
        target, gradient = self.target, Layout.of(self.target.problem).gradient
        # A plan makes do with fewer particles than a table that people read.
        design = survey.rates.design
        particles = design.draw(_TABLE_ISLAND, survey.rates.corrections, self.streams.fork("table"))
        rates = measure_rates(design, particles, min(survey.rates.top, design.level + _MOST_LEVELS_SHOWN))
        measures = {measure.level: measure for measure in rates.levels}
        call_seconds = []
        for level in (design.level, *measures):
            call_seconds.append(timing.time_call(target, z, level, self._clock))
            measure = measures.get(level)
            self.report["levels"].append(
                {
                    "level": level,
                    "cost": target.cost(level),
                    "seconds_per_solve": call_seconds[-1] / z.shape[1],
                    "gradient_change": measure and plain(measure.change[gradient]),
                    "gradient_change_se": measure and plain(measure.change_error[gradient]),
                    "difference": measure and measure.size,
                }
            )
        self.report["timed_gamma"] = timing.timed_cost_rate(call_seconds)
        self.findings["cost"] = timing.check_cost(survey.convergence.cost_rate, self.report["timed_gamma"])

    def _project(self, plan: Plan, tolerance: float | None, samples: int, pilot_seconds: float) -> None:
        target = self.target
        trial = timing.run_trial(target, plan, self.seed, self._clock)
        tally = trial.tally
        if tolerance is not None:
            samples = timing.samples_needed(target, plan, tally, tolerance)
        error = timing.gradient_error(target, plan, tally, samples)
        self.report["projection"] = {
            "tolerance": tolerance or plain(error.max()),
            "samples": samples,
            "seconds": pilot_seconds + timing.sampling_seconds(target, plan, self.seed, trial, samples),
            "pilot_seconds": pilot_seconds,
            "trial_samples": tally.count,
        }
        if alarms := reliability.sample_alarms(
            plan, tally, np.hypot(tally.standard_error, plan.unseen_error(tally.count))
        ):
            self.findings["reliability"] = judge_reliability(alarms)
        warnings = reliability.about_solves(target.problem, plan, tally) + reliability.about_samples(tally, plan, error)
        # That the trial is short says nothing of the run, which will have more samples.
        warnings = [warning for warning in warnings if "rests on a few samples" not in warning]
        self.report["warnings"] += warnings
        rough = f"; with fewer than {LEAST_SAMPLES} the projection is rough" if tally.count < LEAST_SAMPLES else ""
        ran = Finding("ok", f"{tally.count} trial samples ran{rough}")
        self.findings["sampling"] = Finding("warning", ". ".join(warnings)) if warnings else ran

    def so_far(self) -> Json:
        """With only the checks that have been made."""
        self._judge_outputs()
        checks = {name: finding._asdict() for name, finding in self.findings.items()}
        spent = {"solves": self._allowance.solves, "seconds": self._allowance.seconds}
        return {**self.report, **spent, "checks": checks, "stage": self.stage}


def _concluded(report: Json, stopped: str | None = None) -> Json:
    unreached = Finding("skipped", _UNREACHED[stopped])._asdict()
    made = report["checks"]
    checks = {name: made.get(name, unreached) for name in _CHECKS if name != "outputs" or name in made}
    statuses = {check["status"] for check in checks.values()}
    if "failed" in statuses:
        status, reliable = "failed", False
    elif stopped:
        status, reliable = "warning", None
    else:
        status = "warning" if "warning" in statuses else "ok"
        reliable = None if checks["reliability"]["status"] == "skipped" else True
    rest = {key: value for key, value in report.items() if key not in ("checks", "stage")}
    return {"status": status, "reliable": reliable, "stopped": stopped, "checks": checks, **rest}


def ended_by_failure(report: Json, message: str) -> Json:
    """From the report so far."""
    return _concluded({**report, "checks": report["checks"] | {report["stage"]: Finding("failed", message)._asdict()}})


def ended_by_interrupt(report: Json) -> Json:
    return _concluded(report, "interrupt")
