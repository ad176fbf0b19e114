"""A run's status and its snapshot: all that a display needs, as plain JSON of bounded size."""

import time

from ubdask.arrays import Json
from ubdask.estimators.draws.outline import outline_draws
from ubdask.store.lease import QUEUED_SECONDS
from ubdask.store.reader import StoreReader

DEAD_WARNING = "the process that ran this has died or lost touch; `ubdask resume` continues from its last commit"
_QUEUED_WARNING = (
    "no worker has taken this run up yet. It starts when one does, if its scheduler still runs; otherwise "
    "`ubdask resume` starts it"
)


def first_progress(description: Json) -> Json:
    return {
        "state": "running",
        "error": None,
        "error_kind": None,
        "stop": description["first_stop"],
        "seconds": 0.0,
        "updated": time.time(),
        "driver": None,
        "notes": [],
        "outputs": {},
        "display": {},
        "loop": None,
    }


def make_status(description: Json, progress: Json, store: str | None) -> Json:
    """The fields of a `Result`, and as `setup` what else its displays need."""
    request, outputs = description["request"], progress["outputs"]
    names = description["problem"]["parameters"]
    slow = progress.get("slow", []) if progress["state"] == "running" else []
    provisional = (outputs.get("rough") and (progress.get("loop") or {}).get("rough")) or {}
    return {
        "problem": description["problem"]["name"],
        "method": request["method"],
        "parameters": names,
        "theta": request["theta"],
        "seed": request["seed"],
        "store": store,
        "samples": 0,
        **({"steps": 0, "converged": False} if request["fit"] else {}),
        **({"integrated": True, "theta": [None] * len(names)} if request.get("integrate") else {}),
        **outputs,
        **{key: progress[key] for key in ("state", "error", "seconds")},
        "seconds_left": outputs.get("seconds_left") if progress["state"] == "running" else None,
        "warnings": outputs.get("warnings", []) + progress["notes"] + slow,
        "setup": {
            "stop": progress["stop"],
            "error_kind": progress.get("error_kind"),
            "is_loadable": description["problem"]["source"] is not None,
            "is_detached": bool(progress["driver"]),
            "doubts": provisional.get("warnings", []),
        },
    }


def make_snapshot(description: Json, progress: Json, store: str | None, outline: Json | None) -> Json:
    """`docs/store-format.md` lists what `display` holds."""
    return {
        "id": description["id"],
        "created": description["created"],
        "stop": progress["stop"],
        "bounds": description["problem"].get("bounds"),
        "status": make_status(description, progress, store),
        "picture": outline,
        "data": None if outline else description.get("data"),
        **progress["display"],
    }


def stored_progress(reader: StoreReader) -> Json:
    """The last commit, except that a run whose writer is gone is not running."""
    progress = reader.record["progress"] or first_progress(reader.description)
    if progress["state"] != "running" or reader.has_live_writer:
        return progress
    if reader.cancel_requested:
        return {**progress, "state": "cancelled"}
    warning = _QUEUED_WARNING if _is_queued(progress) else DEAD_WARNING
    return {**progress, "state": "interrupted", "notes": [*progress["notes"], warning]}


def _is_queued(progress: Json) -> bool:
    return bool(progress["driver"]) and not progress["driver"]["started"]


def may_go_on(reader: StoreReader, scheduler_lives: bool = False) -> bool:
    """Whether the run is alive, or is detached and may yet be restarted by its scheduler."""
    progress = reader.record["progress"]
    if progress is None or progress["state"] != "running" or reader.has_live_writer:
        return reader.has_live_writer and (progress is None or progress["state"] == "running")
    last_heard = max(progress["updated"], reader.lease["renewed"] if reader.lease else 0.0)
    hopeful = scheduler_lives or _is_queued(progress) or time.time() - last_heard < QUEUED_SECONDS
    return bool(progress["driver"]) and hopeful and not reader.cancel_requested


def stored_snapshot(reader: StoreReader) -> Json:
    name = (reader.record["progress"] or {}).get("picture")
    outline = outline_draws(reader.document(name)) if name else None
    return make_snapshot(reader.description, stored_progress(reader), reader.place.url, outline)
