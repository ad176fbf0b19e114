"""The stopping rule of an estimate, and its verdict.

A tolerance is tested at fixed checkpoints, which is Chow and Robbins's sequential rule with a least sample size. It
adds a bias of order 1/n, which a fixed number of samples does not have.
"""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators import reliability
from ubdask.estimators.interface import ABOVE_LEAST_ERROR, Plan, in_quadrature
from ubdask.estimators.outputs import Layout
from ubdask.estimators.resolution import VOUCHED_ERROR, resolutions
from ubdask.estimators.stopping.replanning import ENDLESS, FOR_ALARM, Outlook, reason_to_plan
from ubdask.estimators.stopping.stretch import Stretch
from ubdask.estimators.tally import Tally
from ubdask.problem.checked import CheckedProblem

# An error bar from fewer samples is no guide to how many are needed.
_FEWEST_TO_FORESEE = 32
# For a quantity's sake a run goes on to so many times its fewest samples. It aims below the limit, since the pilot's
# scale is rough, and so that it does not stop just because the error bar has dipped.
_LONGEST_FOR_QUANTITIES, _SHARE_OF_VOUCHED = 16, 0.6


def next_checkpoint(count: int) -> int:
    """Sixteen to each doubling. A tolerance is tested only here, so that task sizes cannot change the stop."""
    stride = max(8, (1 << count.bit_length()) // 32)
    return (count // stride + 1) * stride


class Estimate(NamedTuple):
    """A stretch with its plan. The `tolerance` is about the outputs in `aim`."""

    stretch: Stretch
    plan: Plan
    tolerance: float | None
    aim: slice

    @property
    def _error_parts(self) -> dict[str, Floats]:
        tally = self.stretch.tally
        assert tally
        return {"samples": tally.standard_error, **self.plan.allowed_errors(tally.count, tally.mean)}

    @property
    def errors(self) -> Floats:
        return in_quadrature(self._error_parts)

    @property
    def _is_at_checkpoint(self) -> bool:
        count = self.stretch.count
        return count >= self.plan.least_samples and next_checkpoint(count - 1) == count

    @property
    def _least_error(self) -> float:
        return float(np.atleast_1d(self.plan.least_error)[self.aim].max())

    @property
    def _shortfall_of_quantities(self) -> float:
        """The worst error over that which can be vouched for, of those that a somewhat longer run would mend."""
        usual, deviations, tally = self.plan.usual_values, self.plan.deviations, self.stretch.tally
        if usual is None or deviations is None or tally is None or not len(usual):
            return 0.0
        own = slice(-len(usual), None)
        wished = _SHARE_OF_VOUCHED * VOUCHED_ERROR * resolutions(tally.mean[own], usual, deviations)
        with np.errstate(all="ignore"):
            shortfalls = self.errors[own] / wished
            # An error that one sample rules falls as 1 / count.
            is_in_reach = tally.count * shortfalls <= _LONGEST_FOR_QUANTITIES * self.plan.least_samples
        return float(shortfalls[is_in_reach].max(initial=0.0))

    @property
    def _shortfall(self) -> float:
        """The error over the tolerance, or over what can be reached."""
        assert self.tolerance
        of_aim = float(self.errors[self.aim].max() / max(self.tolerance, ABOVE_LEAST_ERROR * self._least_error))
        return max(of_aim, self._shortfall_of_quantities)

    @property
    def meets_tolerance(self) -> bool:
        return bool(self.tolerance and self._is_at_checkpoint and self._shortfall <= 1)

    @property
    def samples_needed(self) -> int:
        """In the whole run, for the tolerance."""
        if self.tolerance is None:
            return ENDLESS
        count = self.stretch.count
        shortfall = min(self._shortfall, 1e9) if count >= _FEWEST_TO_FORESEE else 0
        needed = max(count * shortfall**2, self.plan.least_samples - 1, count)
        return self.stretch.first + next_checkpoint(int(min(needed, ENDLESS / 4)))

    def is_alarmed(self, has_budget_of_solves: bool) -> bool:
        """Whether a sample has found mass that a new plan should cover."""
        return (
            self._is_at_checkpoint and self.reason_to_plan(self.stretch.first, None, has_budget_of_solves) == FOR_ALARM
        )

    def reason_to_plan(self, wanted: int, more_in_time: float | None, has_budget_of_solves: bool) -> str | None:
        """`wanted` is how many samples the run would take in all, and `more_in_time` how many more its time allows."""
        if self.stretch.tally is None:
            return None
        outlook = Outlook(self.tolerance, wanted - self.stretch.first, more_in_time, not has_budget_of_solves)
        return reason_to_plan(self.stretch, self.plan, self.errors, outlook, self._is_at_checkpoint)

    def verdict(
        self, problem: CheckedProblem, whole: Tally, has_ended: bool
    ) -> tuple[dict[str, Floats], bool | None, list[str]]:
        """The errors by source, whether they are reliable, and the warnings, of which the reason why not comes first.

        `whole` has all of the run's samples.
        """
        plan, tally = self.plan, self.stretch.tally
        assert tally
        reliable, alarms = reliability.assess(plan, Layout.of(problem), tally, self.errors)
        errors = in_quadrature(parts := self._error_parts | reliability.of_failures(plan, tally))
        of_samples = reliability.about_samples(tally, plan, errors[: len(plan.theta)])
        of_problem = reliability.about_problem(problem, plan) + reliability.about_solves(problem, plan, whole, tally)
        of_samples += reliability.about_spreads(problem, plan, tally, errors)
        warnings = alarms + (of_samples + of_problem if plan.is_unbiased else of_problem + of_samples)
        error = float(errors[self.aim].max())
        if has_ended and self.tolerance and (alarms or not error <= self.tolerance):
            warnings.append(reliability.about_tolerance(self.tolerance, alarms, error, self._least_error))
        if FOR_ALARM in self.stretch.reasons:  # only that reason depends on what the result would have been
            warnings.append(
                f"an alarm showed that the first plan missed part of the posterior, so the run planned again. This "
                f"result rests on the samples from {self.stretch.first:,} on, and those before are set aside"
            )
        return parts, reliable, warnings
