"""Makes a forecast, from a checked request to its last commit. The API and the CLI share this."""

import contextlib
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ubdask.arrays import Json
from ubdask.cluster.solver_processes.pool import Crash
from ubdask.cluster.work import InProcess
from ubdask.errors import InputError, SolverError
from ubdask.estimators.forecasting.assembly import Assembled
from ubdask.estimators.forecasting.ladder import Ladder
from ubdask.forecast import Forecast, output_names
from ubdask.launch import Store, make_backend
from ubdask.problem.calls.clock import Overdue
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.observations import Observations
from ubdask.runs import recheck
from ubdask.runs.forecasting import stored
from ubdask.runs.forecasting.answer import Measured, judge
from ubdask.runs.forecasting.calibration import Calibration
from ubdask.runs.forecasting.loop import Draws, ForecastLoop
from ubdask.runs.forecasting.scenario import Scenario, of_problem, of_solver, probe_call
from ubdask.runs.request import Stop
from ubdask.store.files import Place
from ubdask.store.reader import StoreReader

if TYPE_CHECKING:
    from distributed import Client

Loaded = CheckedProblem | Callable[..., Any]
_PROBED_DRAWS = 3
# For the probe, beside the fewest picks on each of the first levels.
_SPARE_SOLVES = 4
_NO_NOISE = (
    "there is no noisy_interval, since the run's noise cannot be drawn for these outputs: give the scenario as a "
    "Problem with a likelihood of its own"
)


def stores_for(names: list[Any], store: Store | None) -> list[Store | None]:
    """Several scenarios have a store each, inside the one that is named."""
    if store is None:
        return [None] * len(names)
    if Place(store).exists("zarr.json"):
        raise InputError(f"{Place(store).url} is a store, and several scenarios need a folder for theirs: name another")
    folders = [re.sub(r"[^\w-]+", "_", str(name))[:80] + ".zarr" for name in names]
    if len({folder.lower() for folder in folders}) < len(folders):
        raise InputError("each scenario's store is named after it, so their names must differ in letters or digits")
    return [f"{os.fspath(store)}/{folder}" for folder in folders]


def make_forecasts(
    run: Calibration,
    scenarios: Mapping[Any, Loaded],
    stop: Stop,
    seed: int | None,
    client: "Client | None",
    store: Store | None,
    show: Callable[[str], None] | None = None,
) -> dict[Any, Forecast]:
    """One after another, on the same draws. Each has all of the stopping rules to itself."""
    if not scenarios:
        raise InputError("there is no scenario to forecast")
    places = zip(scenarios.items(), stores_for(list(scenarios), store), strict=True)
    return {key: make_forecast(run, given, stop, seed, client, place, show, str(key)) for (key, given), place in places}


def make_forecast(
    run: Calibration,
    given: Loaded,
    stop: Stop,
    seed: int | None,
    client: "Client | None",
    store: Store | None,
    show: Callable[[str], None] | None = None,
    name: str | None = None,
) -> Forecast:
    """The seed is by default the run's, so that all of its forecasts share their draws."""
    if store is not None and run.result.store and f"{Place(store).url}/".startswith(f"{run.result.store}/"):
        raise InputError(f"a forecast needs a store of its own, outside the run's {run.result.store}")
    earlier = stored.earlier_forecast(store)
    then = earlier.description["forecast"] if earlier else {}
    seed = then.get("seed", run.result.seed) if seed is None else seed
    scenario, form = _posed(run, given, stop, client, earlier)
    draws = Draws(run, scenario, seed)
    description = stored.describe(run, scenario, draws, seed, form, stop)
    with contextlib.ExitStack() as cleanup:
        backend = cleanup.enter_context(contextlib.closing(make_backend(scenario.problem, client)))
        journal = stored.go_on(earlier, description, stop) if earlier else stored.begin(store, description)
        if journal.writer:
            cleanup.callback(journal.writer.close)
            if type(backend) is InProcess:
                journal.writer.start_lease_keeper()
        loop = ForecastLoop(scenario, draws, journal, backend)
        with loop.interrupts.held():
            try:
                with loop.interrupts.allowed():
                    loop.check_unchanged()
                forecast = _answer(run, scenario, loop, loop.run(show), description["forecast"], name)
                if journal.writer:
                    values = forecast._all_draws()
                    loop.finish(
                        forecast.to_dict(), {"weight": np.full(len(values), 1 / len(values)), "outputs": values}
                    )
            except (Exception, KeyboardInterrupt) as error:
                shown = loop.fail(error)
                raise shown from shown.__cause__
    return forecast


def _posed(
    run: Calibration, given: Loaded, stop: Stop, client: "Client | None", earlier: StoreReader | None
) -> tuple[Scenario, Json | None]:
    """A solver alone has no data to say what it returns, so one solve finds that out."""
    form = earlier.description["forecast"]["form"] if earlier else None
    is_whole = isinstance(given, CheckedProblem)
    scenario = (
        of_problem(given, run.problem) if isinstance(given, CheckedProblem) else of_solver(given, run.problem, form)
    )
    fewest = sum(Ladder.first(scenario.problem.max_level, 0).counts) + _SPARE_SOLVES
    if not earlier and (stop.solves or fewest) < fewest:
        raise InputError(f"a forecast of this scenario takes at least {fewest} solves, not {stop.solves}")
    if is_whole or form:
        return scenario, form
    assert callable(given)
    heaviest = np.argsort(-run.draws.weight, kind="stable")[:_PROBED_DRAWS]
    call = probe_call(run.draws.u[heaviest], run.problem.named(run.draws.theta[heaviest[0]]))
    with contextlib.closing(make_backend(scenario.problem, client)) as backend:
        try:
            (form,) = recheck.values_of([call], backend)
        except (Overdue, Crash) as error:
            raise SolverError(str(error)) from None
    return of_solver(given, run.problem, form), form


def _answer(
    run: Calibration, scenario: Scenario, loop: ForecastLoop, found: Assembled, facts: Json, name: str | None
) -> Forecast:
    problem, seed = scenario.problem, facts["seed"]
    size, names = len(problem.data), [*output_names(problem.observations), *problem.quantities]
    vouched, warnings = judge(run, found, names, loop.solving.archive.everything(), loop.stop.tolerance)
    forecast = Forecast(
        scenario=name or problem.name,
        warnings=warnings + loop.journal.progress["notes"],
        solves_by_level=loop.tasks.solves_by_level,
        seed=seed,
        store=loop.journal.store,
        _estimate=found.estimate.columns(slice(size)),
        _outputs=problem.observations,
        _names=names[:size],
        _vouched=vouched[:size],
        _is_of_linearisation=run.approximate or bool(run.result.approximate),
        _draws_sha256=facts["draws_sha256"],
        _measured=Measured(scenario, scenario.noise, loop.draws, seed) if scenario.noise else None,
        _is_datum=problem.noise.counted(size) & problem.observations.is_observed if scenario.has_data else None,
    )
    if forecast.noisy_interval is None:
        forecast.warnings.append(_NO_NOISE)
    for at, quantity in enumerate(problem.quantities, size):
        forecast.quantities[quantity] = replace(
            forecast,
            quantities={},
            _estimate=found.estimate.columns(slice(at, at + 1)),
            _outputs=Observations.of([1.0]),
            _names=[quantity],
            _vouched=vouched[at : at + 1],
            _measured=None,
            _is_datum=None,
        )
    return forecast
