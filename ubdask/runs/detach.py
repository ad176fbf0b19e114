"""A driver that runs as a task on the cluster, and so outlives its client."""

import contextlib
import pickle
import socket
import time
import uuid
from typing import NamedTuple

import dask
from distributed import Client, Future, Reschedule, fire_and_forget, get_client, get_worker, worker_client
from distributed.comm import get_address_host_port

from ubdask.arrays import Json
from ubdask.cluster import registry
from ubdask.cluster.connect import ask_workers
from ubdask.cluster.on_worker import URGENT
from ubdask.cluster.placement import annotated_resources, unclaimed
from ubdask.cluster.serialised import SerialisedProblem
from ubdask.cluster.tasks import OnDask
from ubdask.errors import ClusterError, InputError, UbdaskError
from ubdask.runs.driver import check_model_unchanged, claim, drive
from ubdask.runs.snapshot import make_snapshot
from ubdask.store.reader import StoreReader
from ubdask.store.writer import StoreWriter

_MOST_FRUITLESS_RESTARTS = 8


class Assignment(NamedTuple):
    """`token` names the hand-over. Only the driver that holds the store's latest token may run."""

    store: str
    run_id: str
    token: str
    serialised: SerialisedProblem
    samples_per_task: int | None
    hosted: bool
    resources: dict[str, float]


def _reading_trouble(store: str, run_id: str) -> str | None:
    try:
        return None if StoreReader(store).description["id"] == run_id else "another run is there"
    except UbdaskError as error:
        return str(error)


def _unseen(who: str, store: str, trouble: str) -> str:
    return (
        f"a detached run writes its store from a worker, and {who} cannot see {store} ({trouble}): put the store on "
        "a shared file system, or give a URL such as s3://bucket/run.zarr"
    )


def unseen_by_workers(client: Client, reader: StoreReader) -> str | None:
    """What to tell the user if a worker cannot read the store."""
    answers = ask_workers(client, _reading_trouble, reader.place.url, reader.description["id"])
    return next((_unseen(who, reader.place.url, trouble) for who, trouble in answers.items() if trouble), None)


def hand_over(
    client: Client,
    reader: StoreReader,
    progress: Json,
    serialised: SerialisedProblem,
    samples_per_task: int | None,
    hosted: bool,
    restarts: int = 0,
    is_checked: bool = False,
) -> Future:
    """Reserve the store for a new driver, and submit it. Its tasks will claim the resources annotated now."""
    token = uuid.uuid4().hex
    driver = {
        "token": token,
        "started": False,
        "is_checked": is_checked,
        "restarts": restarts,
        "samples": progress["outputs"].get("samples", 0),
    }
    progress = {**progress, "driver": driver, "updated": time.time()}
    StoreWriter(reader, progress, queued=True)
    snapshot = make_snapshot(reader.description, progress, reader.place.url, None)
    # A request to cancel that came while a lost driver was being replaced still holds.
    if registry.publish(client, reader.description["id"], snapshot) or (restarts and reader.cancel_requested):
        StoreReader(reader.place).request_cancel()
    resources = annotated_resources()
    raw = pickle.dumps(
        Assignment(reader.place.url, reader.description["id"], token, serialised, samples_per_task, hosted, resources)
    )
    future = client.submit(run_driver, raw, key=f"driver-{token}", priority=2 * URGENT, resources=unclaimed(resources))
    fire_and_forget(future)
    return future


def run_driver(raw: bytes) -> None:
    """Dask runs this again from the top whenever its worker is lost."""
    assignment: Assignment = pickle.loads(raw)
    if trouble := _reading_trouble(assignment.store, assignment.run_id):
        error = _unseen("its worker", assignment.store, trouble)
        registry.mark_failed(get_client(), assignment.run_id, error)
        raise InputError(error)
    reader = StoreReader(assignment.store)
    progress = reader.record["progress"]
    driver = progress["driver"]
    if progress["state"] != "running" or not driver or driver["token"] != assignment.token:
        return
    if reader.cancel_requested:
        _close(reader, {**progress, "state": "cancelled"})
        return
    try:
        with worker_client() as client:
            if driver["started"]:
                _restart(client, reader, assignment)
            else:
                _drive_here(client, reader, assignment)
    except ClusterError as error:
        if _scheduler_is_gone():
            _close_for_good(assignment, error)
            return
        time.sleep(1)
        raise Reschedule from None  # most likely this worker is closing
    except UbdaskError:
        pass  # it is in the store, or another driver has the run


def _scheduler_is_gone() -> bool:
    """Only a refusal says so. Silence may mean that this worker is cut off, and that another will take over."""
    try:
        socket.create_connection(get_address_host_port(get_worker().scheduler.address), timeout=1).close()
    except (OSError, ValueError, NotImplementedError) as error:
        return isinstance(error, ConnectionRefusedError)
    return False


def _close_for_good(assignment: Assignment, error: ClusterError) -> None:
    """Nobody will start this driver again, so readers need not wait for that."""
    with contextlib.suppress(UbdaskError):
        reader = StoreReader(assignment.store)
        progress = reader.record["progress"]
        if progress["state"] == "running" and (progress["driver"] or {}).get("token") == assignment.token:
            _close(reader, {**progress, "state": "interrupted", "error": str(error), "error_kind": "ClusterError"})


def _close(reader: StoreReader, progress: Json) -> None:
    StoreWriter(reader, progress).close()


def _restart(client: Client, reader: StoreReader, assignment: Assignment) -> None:
    """Go on as a new task: Dask gives a task up, silently, at the fourth death of its worker."""
    progress = reader.record["progress"]
    fruitless = progress["outputs"].get("samples", 0) == progress["driver"]["samples"]
    restarts = progress["driver"]["restarts"] * fruitless + 1
    if restarts <= _MOST_FRUITLESS_RESTARTS:
        with dask.annotate(resources=assignment.resources):
            hand_over(
                client,
                reader,
                progress,
                assignment.serialised,
                assignment.samples_per_task,
                assignment.hosted,
                restarts,
            )
        return
    error = f"the run's driver was lost {restarts} times in a row before any new sample; see the workers' logs"
    _close(reader, {**progress, "state": "failed", "error": error, "error_kind": "ClusterError"})


def _drive_here(client: Client, reader: StoreReader, assignment: Assignment) -> None:
    progress = reader.record["progress"]
    journal = claim(reader, {**progress, "driver": {**progress["driver"], "started": True}})
    assert journal.writer
    with contextlib.closing(journal.writer):
        try:
            problem = assignment.serialised.open()
            backend = OnDask(client, assignment.serialised, assignment.hosted, assignment.resources)
            if not progress["driver"].get("is_checked"):
                check_model_unchanged(reader, problem, backend)
        except ClusterError:
            raise
        except UbdaskError as error:
            journal.writer.commit_end(state="failed", error=str(error), error_kind=type(error).__name__)
            return
        # A request made while the store was changing hands is in the segment before.
        if reader.cancel_requested:
            journal.writer.commit_end(state="cancelled")
            return
        drive(problem, journal, backend, assignment.samples_per_task)
