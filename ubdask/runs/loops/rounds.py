"""An estimate's rounds: stretches of samples that each follow one plan, and the reasons for beginning another.

A result rests on one round alone. A new plan is made from the past only, so each round is unbiased by itself.
"""

from dataclasses import dataclass

from ubdask.estimators.interface import LEAST_SAMPLES, Plan
from ubdask.estimators.tally import Tally

FOR_BUDGET, FOR_TOLERANCE, FOR_ALARM = "for its budget", "for its new tolerance", "after an alarm"
_MOST_FOR_BUDGET = 2


@dataclass(frozen=True)
class Round:
    """Its samples begin at index `first`. `tolerance` is what its plan was made for, and `reasons` tell why this
    round and those before it were begun. The sample at index `heaviest` found the most evidence.
    """

    first: int = 0
    plan: int = 0
    tolerance: float | None = None
    reasons: tuple[str, ...] = ()
    tally: Tally | None = None
    heaviest: int = 0

    @property
    def count(self) -> int:
        return self.tally.count if self.tally else 0

    def outgrows(self, plan: Plan, samples: float) -> bool:
        """Whether a round of this many samples is better made of fewer and larger ones, at the loss of these."""
        return samples > max(6 * getattr(plan, "samples_foreseen", float("inf")), 4 * self.count)

    def misfits_budget(self, plan: Plan, samples: float) -> bool:
        """`samples` is how many the time allows."""
        too_few = 4 * self.count < samples < LEAST_SAMPLES and getattr(plan, "may_shrink", False) and not self.reasons
        return self.reasons.count(FOR_BUDGET) < _MOST_FOR_BUDGET and (too_few or self.outgrows(plan, samples))


def set_aside(shown: Round) -> list[str]:
    """Only an alarm depends on the samples' values, and so on what the result would have been."""
    if FOR_ALARM not in shown.reasons:
        return []
    return [
        f"an alarm showed that the first plan missed part of the posterior, so the run planned again. This result "
        f"rests on the samples from {shown.first:,} on, and those before are set aside"
    ]
