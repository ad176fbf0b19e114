"""The runs that a scheduler knows of, kept in its metadata so that any client can list or cancel them."""

import json
import time
from typing import TYPE_CHECKING

from ubdask.arrays import Json

if TYPE_CHECKING:
    from distributed import Client

# Each maps a run's id: to its snapshot as JSON text, and to True if it is to stop.
SNAPSHOTS, CANCELLED = "ubdask-runs", "ubdask-cancelled"


def publish(client: "Client", run_id: str, snapshot: Json) -> bool:
    """True if a client has asked to cancel the run; the request is then used up."""
    client.set_metadata([SNAPSHOTS, run_id], json.dumps({**snapshot, "published": time.time()}))
    cancelled = client.get_metadata([CANCELLED, run_id], False)
    if cancelled:
        client.set_metadata([CANCELLED, run_id], False)
    return bool(cancelled)


def snapshots(client: "Client") -> list[Json]:
    return [json.loads(text) for text in client.get_metadata([SNAPSHOTS], {}).values()]


def request_cancel(client: "Client", run_id: str) -> None:
    client.set_metadata([CANCELLED, run_id], True)


def mark_failed(client: "Client", run_id: str, error: str) -> None:
    snapshot = json.loads(client.get_metadata([SNAPSHOTS, run_id]))
    publish(client, run_id, {**snapshot, "status": {**snapshot["status"], "state": "failed", "error": error}})
