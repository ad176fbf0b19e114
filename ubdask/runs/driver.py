"""Takes a run from its claim on the store to its last commit, whatever ends it."""

import contextlib
from dataclasses import asdict, replace

from ubdask.arrays import Json
from ubdask.cluster.solver_processes.pool import Crash
from ubdask.cluster.work import Backend, InProcess
from ubdask.errors import ClusterError, InputError, SolverError, StoreError, UbdaskError
from ubdask.problem.calls.clock import Overdue
from ubdask.problem.checked import CheckedProblem
from ubdask.runs import reuse
from ubdask.runs.fingerprint import check_same_behaviour, check_same_problem, describe_problem
from ubdask.runs.journal import Journal
from ubdask.runs.loops.estimate import EstimateLoop
from ubdask.runs.loops.fit import FitLoop
from ubdask.runs.loops.jobs import probe_call
from ubdask.runs.loops.loop import Cancelled, Loop, Watcher
from ubdask.runs.request import Stop
from ubdask.runs.result import Result
from ubdask.runs.snapshot import first_progress
from ubdask.store.reader import StoreReader
from ubdask.store.writer import StoreWriter, Superseded

# A resume repeats one kept solve on so many of the coarsest levels.
_LEVELS_CHECKED = 3
_EDITED = (
    "the model's file was edited before this run was resumed. The model gave the same outputs at the points "
    "and levels checked; a change elsewhere would mix two models in this result"
)


def claim(reader: StoreReader, progress: Json) -> Journal:
    return Journal(reader.description, progress, reader, StoreWriter(reader, progress))


def resumed_progress(reader: StoreReader, problem: CheckedProblem, stop: Stop | None) -> Json:
    """New stopping rules replace the old ones, and a new budget of time or solves counts from now."""
    then, now = reader.description["problem"], describe_problem(problem)
    progress = reader.record["progress"] or first_progress(reader.description)
    check_same_problem(then | {"on_failure": progress.get("on_failure", then["on_failure"])}, now)
    progress = {**progress, "on_failure": now["on_failure"]}
    if progress["state"] == "failed":  # the solver may have been mended
        kept = sum(piece["rows"] for piece in reader.record["tables"].get("solves", []))
        progress = {**progress, "solves_before_failure": kept}
    progress = {**progress, "state": "running", "error": None, "error_kind": None, "driver": None, "slow": []}
    if stop is not None:
        solves = stop.solves and stop.solves + (progress["outputs"].get("solves") or 0)
        progress["stop"] = asdict(
            replace(stop, budget=stop.budget and stop.budget + progress["seconds"], solves=solves)
        )
    edited = now["source_sha256"] not in (None, then["source_sha256"]) and then["source_sha256"]
    if edited and progress["outputs"].get("samples") and _EDITED not in progress["notes"]:
        progress["notes"] = [*progress["notes"], _EDITED]
    return progress


def check_model_unchanged(reader: StoreReader, backend: Backend) -> None:
    before = reader.document("fingerprint")
    if before is None:
        return
    theta = reader.description["request"]["theta"]
    backend.start(probe_call(theta, before["finest"]), None)
    while not (finished := backend.finished(0.2)):
        pass
    outcome = finished[0][1]
    if outcome.error:
        raise outcome.error
    check_same_behaviour(before, outcome.value)
    if before["finest"] is None and (kept := reuse.kept_solves(reader)) is not None:
        witnesses = reuse.witnesses(kept).select(slice(_LEVELS_CHECKED))
        if (level := reuse.changed_level(witnesses, backend, theta)) is not None:
            raise InputError(
                f"cannot resume: the model has changed; the solver's output at level {level} is not what it was"
            )


def _take_up_solves(loop: Loop) -> None:
    """Those of the store to reuse become this run's own, so that a resume needs no other store."""
    url = loop.request.reuse
    if url is None or len(loop.solving.archive) or loop.plan_count:
        return
    if (offered := reuse.offered_solves(url, loop.problem)) is None:
        loop.journal.note(reuse.NONE_KEPT.format(url=url))
    else:
        loop.adopt_solves(offered, reuse.check_offer(url, offered, loop.backend, loop.request.theta))


def drive(
    problem: CheckedProblem,
    journal: Journal,
    backend: Backend,
    samples_per_task: int | None = None,
    watcher: Watcher | None = None,
) -> Result:
    """Run to the end and commit it. An error or an interrupt is committed too, and then raised again."""
    kind = FitLoop if journal.description["request"]["fit"] else EstimateLoop
    with contextlib.ExitStack() as cleanup:
        if journal.writer:
            cleanup.callback(journal.writer.close)
        cleanup.callback(backend.close)
        journal.slow_tasks = backend.slow_tasks
        if journal.writer and type(backend) is InProcess:
            journal.writer.start_lease_keeper()
        loop = kind(problem, journal, backend, samples_per_task, watcher)
        with loop.interrupts.held():
            try:
                _take_up_solves(loop)
                loop.run()
            except Cancelled:
                _end(loop, "cancelled")
            except Superseded:
                raise
            except ClusterError as error:
                if not journal.progress["driver"]:  # a detached run's scheduler may start it again
                    _end(loop, "interrupted", error)
                raise
            except KeyboardInterrupt:
                _end(loop, "interrupted")
                raise
            except (Overdue, Crash) as error:
                _end(loop, "failed", failure := SolverError(str(error)))
                raise failure from None
            except Exception as error:
                _end(loop, "failed", error)
                raise
            else:
                _end(loop, "finished")
    return Result._of(journal.snapshot()["status"], loop.posterior)


def _end(loop: Loop, state: str, error: Exception | None = None) -> None:
    journal = loop.journal
    loop.has_ended = True
    loop.record(state=state, error=error and str(error), error_kind=error and type(error).__name__)
    try:
        journal.commit()
    except Superseded:
        raise
    except StoreError as trouble:
        journal.update(state="failed", error=str(error or trouble), error_kind=type(error or trouble).__name__)
        journal.commit_end_only()
        if error is None:
            raise
    finally:
        with contextlib.suppress(UbdaskError):
            loop.show()
