"""Which measurements the paper's section 5 calls for, and how its seven figures are made from them.

The paper gives no data, σ for `toy` or starting θ, so these use the built-in data, σ = 1 and θ = 1. On `elliptic` the
curvature in log θ is then 0.63, which puts the paper's α₁ in the slow regime, and twice that step does no better.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from ubdask.experiments import measurements as measure
from ubdask.experiments.curves import Curve
from ubdask.experiments.lockstep import Schedule
from ubdask.experiments.plans import realisation_seeds
from ubdask.experiments.truths import ELLIPTIC, EXAMPLES, TOY
from ubdask.runs.request import Stop

P_MAXES, ASCENT_P_MAXES, BATCHES, LEVELS = (0, 2, 4), (0, 1, 2, 4), (1, 4, 16, 64), (0, 1, 2, 3)
FALLING = tuple(Schedule(size) for size in (0.0125, 0.025, 0.05, 0.1, 0.2, 0.4))
CONSTANT = tuple(Schedule(size, constant=True) for size in (0.002, 0.008, 0.032))
SMALL, PAPERS = Schedule(0.025), Schedule(TOY.step_size)
ELLIPTIC_SCHEDULES = (Schedule(ELLIPTIC.step_size), Schedule(2 * ELLIPTIC.step_size))


@dataclass(frozen=True)
class Effort:
    """A realisation has about `samples` samples. MLSMC stops `levels_fewer` short of its finest level."""

    name: str
    realisations: int
    samples: int
    levels_fewer: int
    tolerances: tuple[float, ...]


FULL = Effort("full", 50, 2048, 0, (1e-3, 1e-4, 1e-5))
QUICK = Effort("quick", 50, 256, 1, (1e-3,))


def tasks(effort: Effort, seed: int) -> dict[str, Callable[[], Any]]:
    """Independent measurements by name."""
    seeds, samples = realisation_seeds(seed, effort.realisations), effort.samples
    stops = [Stop(tolerance=tolerance) for tolerance in effort.tolerances]
    listed: dict[str, Callable[[], Any]] = {}

    def add(name: str, function: Callable[..., Any], *arguments: Any) -> None:
        listed[name] = partial(function, *arguments, seeds)

    add("toy ascent, M = 1", measure.paper_ascent, TOY, FALLING + CONSTANT, 1, 0, samples)
    add("elliptic ascent", measure.paper_ascent, ELLIPTIC, ELLIPTIC_SCHEDULES, 1, 0, samples)
    for batch in BATCHES[1:]:
        add(f"toy ascent, M = {batch}", measure.paper_ascent, TOY, (SMALL, PAPERS), batch, 0, samples)
    for p_max in ASCENT_P_MAXES[1:]:
        add(f"toy ascent, P_max = {p_max}", measure.paper_ascent, TOY, (PAPERS,), 1, p_max, samples // 4)
    for name, example in EXAMPLES.items():
        for p_max in P_MAXES:
            # On `elliptic`, P_max = 0 runs on until its bias shows.
            count = samples * (8 if (example, p_max) == (ELLIPTIC, 0) else 1 if p_max > 2 else 2)
            add(f"{name} gradient, P_max = {p_max}", measure.paper_gradient, example, p_max, count)
        finest = 3 if example is ELLIPTIC else 2
        add(f"{name} gradient, MLSMC", measure.mlsmc_gradient, example, finest - effort.levels_fewer)
        for level in LEVELS:
            add(f"{name} ascent, MLSMC to {level}", measure.mlsmc_ascent, example, level, samples)
        add(f"{name} gradient, default", measure.default_runs, example, False, stops)
        add(f"{name} ascent, default", measure.default_runs, example, True, stops)
        listed[f"{name} levels"] = partial(measure.level_decay, example, samples // 4, seed)
    listed["elliptic bias"] = partial(measure.truncation_bias, ELLIPTIC, (0, 1, 2, 4), 512 * samples, seed)
    return listed


class Outcomes:
    """What the tasks returned."""

    def __init__(self, results: Mapping[str, Any]):
        self.results = results

    def curves(self, prefix: str) -> list[Curve]:
        return [curve for name, found in self.results.items() if name.startswith(prefix) for curve in found]

    def ascent(self, schedule: Schedule, batch: int = 1, p_max: int = 0, name: str = "toy") -> Curve:
        label = measure.ascent_label(schedule, batch, p_max)
        return next(curve for curve in self.curves(f"{name} ascent") if curve.label == label)


@dataclass(frozen=True)
class Figure:
    """`number` is the paper's."""

    number: str
    title: str
    quantity: str
    curves: list[Curve]


def figures(found: Outcomes) -> list[Figure]:
    def ascent(number: str, name: str, title: str, curves: list[Curve]) -> Figure:
        return Figure(number, f"{name}, Algorithm 4: {title}", "θ", curves + found.curves(f"{name} ascent, default"))

    elliptic = [found.ascent(schedule, name="elliptic") for schedule in ELLIPTIC_SCHEDULES]
    return [
        Figure("1", f"toy, one estimate at θ = {TOY.theta:g}", "the gradient", found.curves("toy gradient")),
        Figure(
            "2", f"elliptic, one estimate at θ = {ELLIPTIC.theta:g}", "the gradient", found.curves("elliptic gradient")
        ),
        ascent("3", "toy", "M and α₁", [found.ascent(each, batch) for each in (SMALL, PAPERS) for batch in BATCHES]),
        ascent("4a", "toy", "α₁", [found.ascent(schedule) for schedule in FALLING]),
        ascent("4b", "toy", "constant steps", [found.ascent(schedule) for schedule in (*CONSTANT, PAPERS)]),
        ascent("5", "toy", "P_max", [found.ascent(PAPERS, p_max=p_max) for p_max in ASCENT_P_MAXES]),
        ascent("6", "toy", "unbiased against MLSMC", [found.ascent(PAPERS), *found.curves("toy ascent, MLSMC")]),
        ascent("7", "elliptic", "unbiased against MLSMC", [*elliptic, *found.curves("elliptic ascent, MLSMC")]),
    ]
