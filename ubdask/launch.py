"""Starts a checked run in the foreground, in a thread or on the cluster. The API and the CLI share this."""

import contextlib
import os
import re
import secrets
import sys
import threading
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ubdask.arrays import Json
from ubdask.cluster.work import Backend, InProcess
from ubdask.errors import InputError, UbdaskError
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.problem import Problem
from ubdask.run import Run
from ubdask.runs import driver, repair, reuse
from ubdask.runs.fingerprint import problem_of, program_files
from ubdask.runs.journal import Journal
from ubdask.runs.loops.loop import Watcher
from ubdask.runs.request import Request, Stop
from ubdask.runs.result import Result
from ubdask.runs.snapshot import first_progress
from ubdask.store.reader import StoreReader
from ubdask.store.writer import create_store, once_let_go, refuse_live_writer

if TYPE_CHECKING:
    from distributed import Client

Store = str | os.PathLike[str]


class StoreUnseen(InputError):
    """The workers cannot read the store that a detached run would write."""


def default_store(problem: CheckedProblem) -> str:
    name = re.sub(r"[^\w.-]+", "_", problem.name)[:40]
    return os.path.abspath(f"ubdask-runs/{name}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}.zarr")


def choose_client(client: Any) -> "Client | None":
    """The client given, or else the current one. Where Dask was never imported there can be none."""
    if client is None and "distributed" not in sys.modules:
        return None
    from distributed import Client

    if client is None:
        with contextlib.suppress(ValueError):
            return Client.current()
        return None
    if not isinstance(client, Client) or client.asynchronous:
        raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")
    if client.status != "running":
        raise InputError(f"the client is {client.status}, not running")
    return client


def make_backend(problem: CheckedProblem, client: "Client | None") -> Backend:
    if client is None:
        return InProcess(problem) if problem.solver.timeout is None else _in_host(problem)
    from ubdask.cluster.connect import check_cluster
    from ubdask.cluster.serialised import wrap
    from ubdask.cluster.tasks import OnDask, wants_solver_processes

    check_cluster(client)
    return OnDask(client, wrap(problem), wants_solver_processes())


def _in_host(problem: CheckedProblem) -> Backend:
    from ubdask.cluster.serialised import wrap
    from ubdask.cluster.solver_processes.local import InSolverProcess

    try:
        return InSolverProcess(wrap(problem))
    except InputError as error:
        raise InputError(f"solve_timeout needs the solver in a process of its own, and {error}") from None


@dataclass(frozen=True)
class Job:
    """A run that is ready to go: new, or with `earlier` the continuation of the one in that store."""

    problem: CheckedProblem
    description: Json
    progress: Json
    store: Store | None
    samples_per_task: int | None
    earlier: StoreReader | None = None
    has_lost_rows: bool = False

    @classmethod
    def new(
        cls,
        problem: CheckedProblem,
        request: Request,
        stop: Stop | None,
        store: Store | None,
        samples_per_task: int | None,
    ) -> "Job":
        if request.reuse:  # a store that does not fit is refused before anything starts
            reuse.check_fits(request.reuse, problem)
        description = request.describe(problem, stop or Stop.default(request.fit is not None), store is not None)
        if store is not None and (files := program_files(problem)):
            description["program_files"] = files
        return cls(request.posed(problem), description, first_progress(description), store, samples_per_task)

    @classmethod
    def resumed(
        cls, store: Store, problem: Problem | str | None, rules: dict[str, Any], samples_per_task: int | None
    ) -> "Job":
        reader = once_let_go(StoreReader(store))
        stop = Stop.checked(bool(reader.description["request"]["fit"]), **rules)
        refuse_live_writer(reader)
        has_lost_rows = repair.triage(reader)
        described = reader.description["problem"]
        model = problem_of(described, problem, "ubdask.resume(store, problem)").with_quantities(described["quantities"])
        progress = driver.resumed_progress(reader, model, stop)
        posed = Request.of(reader.description).posed(model)
        return cls(posed, reader.description, progress, store, samples_per_task, reader, has_lost_rows)

    def _checked_and_mended(self, earlier: StoreReader, backend: Backend) -> StoreReader:
        driver.check_model_unchanged(earlier, self.problem, backend)
        return repair.recompute(earlier, self.problem, backend) if self.has_lost_rows else earlier

    def _claim(self, backend: Backend) -> Journal:
        try:
            if self.earlier is not None:
                return driver.claim(self._checked_and_mended(self.earlier, backend), self.progress)
            if self.store is None:
                return Journal(self.description, self.progress)
            return driver.claim(create_store(self.store, self.description), self.progress)
        except BaseException:
            backend.close()
            raise

    def run(self, client: "Client | None", watcher: Watcher | None = None) -> Result:
        backend = make_backend(self.problem, client)
        journal = self._claim(backend)
        try:
            return driver.drive(self.problem, journal, backend, self.samples_per_task, watcher)
        except InputError:
            # Bad input that only the pilot could find leaves no store behind to block the corrected command.
            if journal.writer and self.earlier is None and not (journal.progress["loop"] or {}).get("plan_count"):
                journal.writer.place.remove()
            raise

    def run_in_thread(self, client: "Client | None") -> Run:
        backend = make_backend(self.problem, client)
        journal = self._claim(backend)
        assert journal.store

        def work() -> None:
            with contextlib.suppress(UbdaskError):  # the store has it, and `Run.result` raises it
                driver.drive(self.problem, journal, backend, self.samples_per_task)

        handle = Run(journal.store)
        threading.Thread(target=work, name="ubdask-run", daemon=True).start()
        return handle

    def detach(self, client: "Client") -> Run:
        from ubdask.cluster.connect import check_cluster
        from ubdask.cluster.serialised import wrap
        from ubdask.cluster.tasks import wants_solver_processes
        from ubdask.runs.detach import hand_over, unseen_by_workers

        assert self.store is not None
        serialised = wrap(self.problem)
        check_cluster(client)
        reader = self.earlier or create_store(self.store, self.description)
        if trouble := unseen_by_workers(client, reader):
            if self.earlier is None:
                reader.place.remove()
            raise StoreUnseen(trouble)
        # With no workers yet, the driver checks the model when it starts.
        if is_checked := bool(self.earlier and (client.nthreads() or self.has_lost_rows)):
            with contextlib.closing(make_backend(self.problem, client)) as backend:
                reader = self._checked_and_mended(reader, backend)
        hosted = wants_solver_processes()
        future = hand_over(client, reader, self.progress, serialised, self.samples_per_task, hosted, 0, is_checked)
        handle = Run(reader.place.url)
        handle._driver = future
        return handle
