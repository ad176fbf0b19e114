"""The run that a forecast starts from: its draws, its problem, and how far it can be trusted."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ubdask.errors import InputError
from ubdask.estimators.draws import WeightedDraws
from ubdask.estimators.forecasting.population import Moments, Population, population_of
from ubdask.estimators.joint.problem import original_of
from ubdask.problem.checked import CheckedProblem
from ubdask.runs.explaining import effective_draws, how_to_go_on, is_only_rough
from ubdask.runs.fingerprint import check_same_problem, describe_problem, problem_of
from ubdask.runs.handle import StoredRun
from ubdask.runs.result import Result, stored_draws, weighted_draws

_FEWEST_DRAWS = 32


@dataclass(frozen=True)
class Calibration:
    """The draws are `approximate` if they come from a linearisation."""

    result: Result
    problem: CheckedProblem
    draws: WeightedDraws
    effective: float
    approximate: bool

    @classmethod
    def of(cls, run: Any, problem: Any) -> "Calibration":
        if not isinstance(run, Result | StoredRun | str | os.PathLike):
            raise InputError(f"predict takes a result, a run or a store, not {type(run).__name__}")
        own = vars(run).get("_problem") if isinstance(run, Result) else None
        if isinstance(run, Result) and ("weighted" in (vars(run).get("_drawn") or {}) or not run.store):
            result, picture = run, vars(run).get("_drawn") or {}
            draws = picture.get("weighted")
        else:
            stored = StoredRun((run.store or "") if isinstance(run, Result | StoredRun) else run)
            reader = stored._read()
            result, picture, draws = stored._status(reader), stored_draws(reader), weighted_draws(reader)
        if is_only_rough(result, picture) or draws is None:
            lack = "has only a rough answer" if result.rough or picture.get("is_rough") else "has kept no draws"
            raise InputError(f"no forecast can be made from this run, since it {lack}. {how_to_go_on(result)}")
        if (effective := effective_draws(picture, draws)) < _FEWEST_DRAWS:
            raise InputError(
                f"this run's draws are worth only {effective:.0f}, and a forecast takes {_FEWEST_DRAWS}. Run it again "
                "with --draws 1000, or draws=1000 in Python, and solves enough for those"
            )
        model = original_of(own.value) if problem is None and own and own.value else _problem(result, problem)
        return cls(result, model, draws, effective, bool(picture.get("is_rough")))

    def population(self, outputs: int, seed: int) -> Population:
        result, size = self.result, self.draws.u.shape[1]
        given = (result.posterior_mean, result.posterior_mean_se, result.posterior_sd, result.posterior_sd_se)
        mean, mean_se, sd, sd_se = (np.array(each or [None] * size, dtype=float) for each in given)
        # An angle's mean is reported in another turn than its draws may be in.
        moments = Moments(mean, mean_se, sd, sd_se, not (result.approximate or self.problem.angles))
        population = population_of(self.draws, self.effective, moments, outputs, seed)
        sds = result.quantities_sd if result.approximate else {}
        errors = [(result.quantities_se.get(name) or 0.0) / spread for name, spread in sds.items() if spread]
        return population._replace(run_error=max([population.run_error, *errors]))

    def thetas(self, population: Population) -> dict[str, Any]:
        """Each component's value at each draw. A fit's draws that are tilted to its means go with its last θ."""
        thetas = self.draws.theta
        if population.controls.size and not self.result.integrated and None not in self.result.theta:
            thetas = np.broadcast_to(np.array(self.result.theta, dtype=float), thetas.shape)
        return dict(zip(self.problem.names, thetas.T, strict=True))


def _problem(result: Result, given: Any) -> CheckedProblem:
    how = "ubdask.predict(run, scenario, problem=problem)"
    described = StoredRun(result.store)._read().description["problem"] if result.store else {"source": None}
    model = problem_of(described, given, how)
    now = describe_problem(model)
    if not result.store:
        own = {"parameters": result.parameters, "unknowns": len(result.unknown_names or ())}
        described = now | own | {"data_sha256": result.data_sha256}
    # What the run did with its failures and quantities has no bearing on a forecast.
    ignored = {key: now[key] for key in ("on_failure", "quantities")}
    check_same_problem(described | ignored, now, "this is not the run's problem")
    return model
