"""Takes a run from its claim on the store to its last commit, whatever ends it."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import asdict, replace

from ubdask.arrays import Json
from ubdask.cluster.solver_processes.pool import Crash
from ubdask.cluster.work import Backend, InProcess
from ubdask.errors import ClusterError, InputError, SolverError, StoreError, UbdaskError
from ubdask.estimators.archive import Solves
from ubdask.estimators.joint.problem import original_of
from ubdask.problem.calls.clock import Overdue
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.priors import cautions_of
from ubdask.runs import recheck, reuse
from ubdask.runs.fingerprint import changed_part, check_same_problem, describe_problem, edited_files, probed_levels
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

_UNCHECKED = "Warning: the store has no solve to repeat on level %s, so an edit of the model there would go unseen"


def claim(reader: StoreReader, progress: Json) -> Journal:
    return Journal(reader.description, progress, reader, StoreWriter(reader, progress))


def resumed_progress(reader: StoreReader, problem: CheckedProblem, stop: Stop | None) -> Json:
    """New stopping rules replace the old ones, and a new budget of time or solves counts from now."""
    then, now = reader.description["problem"], describe_problem(problem)
    progress = reader.record["progress"] or first_progress(reader.description)
    check_same_problem(then | {"on_failure": progress.get("on_failure", then["on_failure"])}, now)
    progress = {**progress, "on_failure": now["on_failure"]}
    kept = sum(piece["rows"] for piece in reader.record["tables"].get("solves", []))
    if progress["state"] == "failed":  # the solver may have been mended
        progress = {**progress, "solves_before_failure": kept}
    progress = {**progress, "state": "running", "error": None, "error_kind": None, "driver": None, "slow": []}
    if not progress["outputs"].get("samples"):  # its only warning says how it ended
        progress["outputs"] = {**progress["outputs"], "warnings": []}
    if stop is not None:
        if stop.solves or (progress["loop"] or {}).get("pilot_stopped"):  # so a pilot replays its step for nothing
            progress["solves_before_budget"] = kept
        charged = (progress["loop"] or {}).get("charged", progress["outputs"].get("solves") or 0)
        solves = stop.solves and stop.solves + charged
        progress["stop"] = asdict(
            replace(stop, budget=stop.budget and stop.budget + progress["seconds"], solves=solves)
        )
    if progress["outputs"].get("samples") or reader.record["documents"] or "solves" in reader.record["tables"]:
        doubts = _doubts(reader, problem, now["source_sha256"])
        progress["notes"] = list(dict.fromkeys([*progress["notes"], *doubts]))
    return progress


def _doubts(reader: StoreReader, problem: CheckedProblem, source_now: str | None) -> Iterator[str]:
    """What `check_model_unchanged` cannot rule out."""
    source_then = reader.description["problem"]["source_sha256"]
    if source_then and source_now not in (None, source_then):
        yield recheck.EDITED.format(what="the model's file was edited before this run was resumed")
    if edited := edited_files(reader.description, problem):
        yield recheck.EDITED.format(what=f"the program's files ({edited}) changed before this run was resumed")


def check_model_unchanged(reader: StoreReader, problem: CheckedProblem, backend: Backend) -> None:
    """By the fingerprint, and by solving again a point of every level on which the run has solved."""
    before, theta = reader.document("fingerprint"), reader.description["request"]["theta"]
    edited = edited_files(reader.description, problem)
    known = Solves.join([recheck.successes(reader, problem, table) for table in ("examples", "solves")])
    chosen = recheck.chosen(known, thoroughly=bool(edited))
    made = (reader.record["progress"] or {}).get("outputs", {}).get("solves_by_level") or []
    levels = probed_levels(before) + chosen.level.tolist()
    recheck.announce(levels, made, problem, "the run's solves so far")
    if before and (unchecked := [str(level) for level, count in enumerate(made) if count and level not in levels]):
        logging.getLogger("ubdask").warning(_UNCHECKED, ", ".join(unchecked))
    change = None
    if before is not None:
        (now,) = recheck.values_of([probe_call(theta, before["finest"])], backend)
        change = (part := changed_part(before, now)) and f"{part} is not what it was"
    if not change and (output := recheck.first_change(chosen, backend, theta)):
        change = f"the solver's {output}"
    if change:
        files = f"; these files have changed: {edited}" if edited else ""
        raise InputError(f"cannot resume: the model has changed; {change}{files}. Undo the edit, or start a new run")


def _note_the_prior(loop: Loop) -> None:
    problem = original_of(loop.problem)
    for caution in cautions_of(problem.prior_at(problem.named(problem.check_theta(None)))):
        loop.journal.note(caution)


def _take_up_solves(loop: Loop) -> None:
    """Those of the store to reuse become this run's own, so that a resume needs no other store."""
    url = loop.request.reuse
    if url is None or len(loop.solving.archive) or loop.plan_count:
        return
    offer = reuse.offer_of(url, loop.problem)
    if offer.solves is not None:
        offer, repeated = reuse.check_offer(
            url, offer, loop.problem, loop.backend, loop.request.theta, loop.stop.solves
        )
        assert offer.solves
        loop.adopt_solves(offer.solves, repeated)
        loop.journal.time_solves(offer.seconds or {})
        if not loop.pilots.choice.learner:
            loop.journal.note(reuse.NO_LEARNER.format(url=url))
    for note in offer.notes:
        loop.journal.note(note)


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
                _note_the_prior(loop)
                _take_up_solves(loop)
                loop.keep_solves()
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
    return Result._of(journal.snapshot()["status"], loop.posterior, problem)


def _end(loop: Loop, state: str, error: Exception | None = None) -> None:
    journal = loop.journal
    loop.has_ended = True
    journal.save_draws()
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
