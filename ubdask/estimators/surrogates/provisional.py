"""A pilot's answer so far, which takes no solve."""

from dataclasses import dataclass, field

import numpy as np

from ubdask.arrays import Floats, Json, plain
from ubdask.estimators.outputs import summarise
from ubdask.problem.density.target import Target


@dataclass(frozen=True)
class Provisional:
    """The columns of `z` are equally weighted draws of `target`, whose solver stands in for that on `level`.

    It is approximate if its `outputs` have `errors`, and otherwise rough. It has further `fields` for the result, and
    some `for_draws`. Draws are taken from it as from a plan.
    """

    target: Target
    z: Floats
    level: int
    outputs: Floats
    errors: Floats | None = None
    fields: Json = field(default_factory=dict)
    for_draws: Json = field(default_factory=dict)

    @classmethod
    def rough(cls, target: Target, z: Floats, level: int, fields: Json) -> "Provisional":
        """Such draws give no evidence."""
        outputs = summarise(target.evaluate(z, 0), np.full((1, z.shape[1]), 1 / z.shape[1]), np.full(1, np.nan))[0]
        return cls(target, z, level, outputs, fields=fields)

    def model(self, target: Target) -> Target:
        return target

    def posterior(self, target: Target, seed: int, count: int) -> tuple[Floats, Floats, int]:
        return self.z[:, :count], np.zeros(min(self.z.shape[1], count)), self.level


def interval_fields(target: Target, sds: Floats, intervals: Floats, errors: Floats) -> Json:
    """Those of an approximate answer. There is a row for each unknown, and then for each quantity."""
    size, names = target.problem.unknowns, list(target.problem.quantities)
    fields = {"quantities_sd": dict(zip(names, plain(sds[size:]), strict=True))}
    for suffix, values in (("", intervals), ("_se", errors)):
        fields[f"posterior_interval{suffix}"] = plain(values[:size])
        fields[f"quantities_interval{suffix}"] = dict(zip(names, plain(values[size:]), strict=True))
    return fields
