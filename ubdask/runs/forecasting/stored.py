"""A forecast's own store: starting one, going on with one, and reading its answer."""

import hashlib
import os
import uuid
from dataclasses import asdict, replace
from datetime import UTC, datetime

from ubdask.arrays import Floats, Json
from ubdask.errors import InputError
from ubdask.runs.driver import claim
from ubdask.runs.forecasting.calibration import Calibration
from ubdask.runs.forecasting.loop import Draws
from ubdask.runs.forecasting.scenario import Scenario
from ubdask.runs.journal import Journal
from ubdask.runs.request import Stop
from ubdask.runs.snapshot import first_progress
from ubdask.store.files import Place
from ubdask.store.reader import ForecastReader, StoreReader
from ubdask.store.writer import create_store, is_taken, once_let_go, refuse_live_writer
from ubdask.version import VERSION

Store = str | os.PathLike[str]


def earlier_forecast(store: Store | None) -> StoreReader | None:
    if store is None or not is_taken(Place(store)):
        return None
    reader = once_let_go(ForecastReader(store))
    refuse_live_writer(reader)
    return reader


def describe(run: Calibration, scenario: Scenario, draws: Draws, seed: int, form: Json | None, stop: Stop) -> Json:
    """`draws_sha256` is the same for two forecasts of one run with one seed."""
    problem, rows = scenario.problem, draws.population.draw_of
    shared = hashlib.sha256(run.draws.u.tobytes() + rows[:64].tobytes()).hexdigest()
    facts = {
        "seed": seed,
        "draws_sha256": shared,
        "outputs": len(problem.data),
        "quantities": list(problem.quantities),
        "max_level": problem.max_level,
        "solver_reads": list(problem.solver.forward.reads),
        "held": {name: value for name, value in scenario.held.items() if name in problem.solver.forward.reads},
    }
    return {
        "id": uuid.uuid4().hex,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "forecast": facts | {"run": run.result.store, "scenario": problem.name, "form": form},
        "first_stop": asdict(stop),
        "versions": {"ubdask": VERSION},
    }


def begin(store: Store | None, description: Json) -> Journal:
    probes = (description["forecast"]["form"] or {}).get("solves", 0)
    progress = first_progress(description) | {"outputs": {"solves_by_level": [probes]}}
    if store is None:
        return Journal(description, progress)
    return claim(create_store(store, description, ForecastReader), progress)


def go_on(reader: StoreReader, description: Json, stop: Stop) -> Journal:
    """As for a run, new stopping rules replace the old ones, and a new budget of time or solves counts from now."""
    then, now = reader.description["forecast"], description["forecast"]
    for key in ("seed", "draws_sha256", "outputs", "max_level", "solver_reads", "held"):
        if then[key] != now[key]:
            change = "the run's draws have changed" if key == "draws_sha256" else f"{key} was {then[key]}"
            raise InputError(f"{reader.place.url} holds another forecast ({change}): name a new store")
    lost = reader.write_off_damage("solves")
    progress = reader.record["progress"] or first_progress(reader.description) | {"outputs": {"solves_by_level": []}}
    if progress["state"] == "failed":  # the solver may have been mended
        progress["solves_before_failure"] = sum(piece["rows"] for piece in reader.record["tables"].get("solves", []))
    made = sum(progress["outputs"]["solves_by_level"])
    if stop != Stop():
        seconds = stop.budget and stop.budget + progress["seconds"]
        progress["stop"] = asdict(replace(stop, solves=stop.solves and stop.solves + made, budget=seconds))
    journal = claim(reader, progress | {"state": "running", "error": None, "error_kind": None})
    if lost:
        journal.note(f"{lost:,} of the store's solves could not be read, and were wanted again")
    return journal


def stored_answer(store: Store) -> tuple[Json, Floats] | None:
    """The summary and the draws of the forecast in this store, or None if it holds a run."""
    if not ForecastReader.finds_one(store):
        return None
    reader = ForecastReader(store)
    if (number := (reader.record["progress"] or {}).get("answer")) is None:
        raise InputError(f"the forecast in {reader.place.url} has no answer yet: `ubdask predict` goes on with it")
    summary = (reader.document(f"forecast-{number}") or {}) | {"store": reader.place.url}
    return summary, reader.table(f"draws-{number}")["outputs"]
