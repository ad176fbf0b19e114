"""A stretch of samples that follow one plan. A result rests on one stretch alone.

A new plan is made from the past only, so each stretch is unbiased by itself.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

from ubdask.estimators.interface import Plan, Samples
from ubdask.estimators.tally import Tally


@dataclass(frozen=True)
class Stretch:
    """Its samples begin at index `first`, and that at index `heaviest` found the most evidence.

    A fit's `is_provisional` if its plan was made on the way to the maximum. `tolerance` is what the plan was made for,
    and `reasons` say why it and those before it were made.
    """

    stored_as: ClassVar = {"is_provisional": "is_rough"}

    first: int = 0
    plan: int = 0
    tally: Tally | None = None
    is_provisional: bool = False
    heaviest: int = 0
    tolerance: float | None = None
    reasons: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        return self.tally.count if self.tally else 0

    def is_enough(self, plan: Plan) -> bool:
        return self.count >= plan.least_samples and not self.is_provisional

    def joined(self, first: int, samples: Samples, tally: Tally) -> "Stretch":
        """With the samples from index `first` on, whose tally this is."""
        is_heavier = self.tally is None or tally.island_evidences[1] > self.tally.island_evidences[1]
        heaviest = first + int(samples.island_evidence.argmax()) if is_heavier else self.heaviest
        return replace(self, first=min(first, self.first), tally=tally.after(self.tally), heaviest=heaviest)
