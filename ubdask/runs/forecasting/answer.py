"""A forecast's verdict and warnings, and its outputs as new measurements would show them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.archive import Solves
from ubdask.estimators.draws.drawn_noise import DrawnNoise
from ubdask.estimators.forecasting.assembly import Assembled
from ubdask.estimators.forecasting.distribution import Distribution
from ubdask.estimators.forecasting.estimate import Estimate
from ubdask.estimators.forecasting.planning import doubts
from ubdask.estimators.streams import Streams
from ubdask.problem.calls.solver import name_point
from ubdask.problem.noise import Noise
from ubdask.problem.parameters import Parameter
from ubdask.runs.forecasting.calibration import Calibration
from ubdask.runs.forecasting.loop import Draws
from ubdask.runs.forecasting.scenario import Scenario
from ubdask.wording import plural, some_of

_MOST_NAMED = 3
# Of the posterior, the share that may fail. In its sds, the gaps between its draws and its means that are worth a
# warning, and that are too far to vouch for.
_MOST_FAILED, _NOTABLE_GAP, _WIDEST_GAP = 0.01, 0.1, 0.5
_DOUBTS = {
    "tail": "one draw has over half of the variance, so no error bar holds for the mean or the sd. Forecast the "
    "logarithm, or ask for a chance",
    "stalls": "the levels are not seen to converge up to level {top}. Refine every error with the level, or give the "
    "scenario a max_level",
    "jumps": "it takes few values, so its levels cannot be seen to converge. For an event, forecast the number that "
    "decides it, and ask for its chance",
    "levels": "the levels beyond {top} may still move it by over a tenth of its sd. Allow more solves, or state the "
    "scenario's cost, so that it may climb further",
    "solves": "too few solves correct the surrogate. Allow more",
}
_APPROXIMATE = (
    "the run's draws come from a linearisation of its model, so this forecast is approximate. Its errors include the "
    "run's estimate of what that costs"
)


class Measured:
    """Adds the scenario's noise, at each draw's θ."""

    def __init__(self, scenario: Scenario, noise: Noise, draws: Draws, seed: int):
        parameters = tuple(Parameter(name, -np.inf, np.inf) for name in draws.thetas)
        self._problem = replace(scenario.problem, noise=noise, parameters=parameters)
        rows, self._streams = draws.population.draw_of, Streams.from_seed(seed).fork("forecast noise")
        self._thetas = np.array([values[rows] for values in draws.thetas.values()]).reshape(-1, len(rows))

    def _at(self, values: Floats) -> tuple[DrawnNoise, Integers]:
        return DrawnNoise(self._problem, values, self._thetas[:, : len(values)]), np.arange(len(values))

    def distribution(self, estimate: Estimate) -> Distribution | None:
        """Every output gets the same evenly spread noise, so that a band is smooth. None if it cannot be drawn."""
        size = estimate.population.size
        normals = ndtri((np.argsort(self._streams.bits(1, size).ravel())[:, None] + 0.5) / size)
        with np.errstate(all="ignore"):
            stages = [noise.scatter(rows, normals[rows]) for noise, rows in map(self._at, estimate.stages)]
        drawn = [stage for stage in stages if stage is not None and not np.isnan(stage).any()]
        return Distribution(drawn) if len(drawn) == len(stages) else None

    def draws(self, values: Floats) -> Floats | None:
        """The noise is correlated between the outputs as its model says."""
        noise, rows = self._at(values)
        return noise.replicate(rows, self._streams.fork("draws").normal(*values.shape)[:, 0])


def _named(names: Sequence[str], flags: Flags) -> str:
    return some_of([names[at] for at in np.flatnonzero(flags).tolist()], _MOST_NAMED, "; ")


def _about_run(run: Calibration, gap: float) -> Iterator[str]:
    result = run.result
    if run.approximate:
        yield _APPROXIMATE
    if not (result.reliable or result.approximate):
        yield "the run is not reliable, so neither is this forecast"
    yield from (f"of the run: {warning}" for warning in result.warnings)
    if result.misfit:
        yield "the run's model misfits its data, and a forecast takes the model and its noise to be right"
    if gap > _NOTABLE_GAP:
        yield (
            f"the run's draws, on level {run.draws.level}, miss its unbiased means or sds by {gap:.2f} sd, which the "
            "errors allow for. Run it again with more solves or a tighter tolerance"
        )


def judge(
    run: Calibration, found: Assembled, names: Sequence[str], solves: Solves, tolerance: float | None
) -> tuple[Flags, list[str]]:
    """Which outputs the forecast vouches for, given the run, and all that is to be known of it."""
    estimate, vouched, warnings = found.estimate, np.ones(len(names), dtype=bool), []
    for reason, flags in doubts(found).items():
        if flags.any():
            vouched &= ~flags
            warnings.append(f"not vouched for: {_named(names, flags)}: {_DOUBTS[reason].format(top=found.ladder.top)}")
    if (failed := solves.select(~solves.succeeded)).size:
        first = name_point(failed.inputs[0, : run.problem.unknowns], int(failed.level[0]))
        warnings.append(
            f"{plural(failed.size, 'solve')} of the scenario failed, the first at {first:.300}. That is about "
            f"{100 * estimate.failed:.2g}% of the posterior. A surrogate stands in there, and the errors allow for "
            "it being 2 sds off"
        )
    if found.ignores_level:
        warnings.append(
            f"the scenario ignores its level: levels {found.ladder.base} to {found.ladder.top} give the same output. "
            "Unless it is exact, its discretisation bias stays in this forecast"
        )
    if (is_constant := estimate.spread == 0).any():
        warnings.append(
            f"{_named(names, is_constant)}: the same in every solve, so any other value has a chance below "
            f"{min(3 * estimate.unseen[is_constant].max(), 1):.2g}"
        )
    with np.errstate(all="ignore"):
        errors = estimate.mean()[1], estimate.inherited_error()
        worst, inherited = (float(np.max((error / estimate.spread)[~is_constant], initial=0.0)) for error in errors)
    if tolerance and worst > tolerance:
        cause = f", since the run itself leaves {inherited:.2g}. Extend that" if inherited > 0.9 * tolerance else ""
        warnings.append(f"the largest error is {worst:.2g} sd, above the tolerance of {tolerance:g}{cause}")
    gap = estimate.population.gap
    is_sound = (run.result.reliable or run.result.approximate) and gap <= _WIDEST_GAP
    return vouched & bool(is_sound and estimate.failed <= _MOST_FAILED), [*warnings, *_about_run(run, gap)]
