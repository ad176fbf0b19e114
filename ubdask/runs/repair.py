"""Mends a store that has lost some of its files. Samples follow from the seed, so they can be computed again."""

import contextlib
import logging
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ubdask.cluster.work import Backend
from ubdask.errors import InputError
from ubdask.estimators.codec import decode
from ubdask.estimators.interface import Samples
from ubdask.estimators.methods import plan_from
from ubdask.estimators.outputs import Layout
from ubdask.estimators.stopping.stretch import Stretch
from ubdask.estimators.surrogates.learners import Choice
from ubdask.estimators.tally import Tally
from ubdask.problem.checked import CheckedProblem
from ubdask.runs.loops.jobs import Sampler
from ubdask.runs.loops.packing import Packer
from ubdask.runs.request import Request
from ubdask.runs.snapshot import first_progress
from ubdask.store.files import Lost
from ubdask.store.reader import DRAWS, TABLES_OF_SOLVES, StoreReader, rows_kept
from ubdask.store.writer import StoreWriter

_LOG = logging.getLogger("ubdask")
_NEVER_SET_BACK = ("stop", "notes", "solves_before_failure", "solve_seconds")
_SOLVES_LOST = (
    "{lost:,} of the store's {kept:,} kept solves were damaged, and are lost. That changes no result, and any that is "
    "needed is solved again"
)


def _is_whole(reader: StoreReader, skipping: tuple[str, ...]) -> bool:
    try:
        reader.verify(skipping)
    except Lost:
        return False
    return True


def _plan_starts(reader: StoreReader) -> list[int] | None:
    """The first sample of each of an estimate's plans, or None if the store no longer says."""
    saved = reader.record["progress"]["loop"]
    rounds = [decode(Stretch, saved.get(key)) or Stretch() for key in ("earlier_round", "round")]
    firsts = {0: 0} | {each.plan: each.first for each in rounds}
    is_known = not reader.description["request"]["fit"] and sorted(firsts) == list(range(len(firsts)))
    return [firsts[plan] for plan in sorted(firsts)] if is_known else None


def _without_damaged_solves(reader: StoreReader) -> None:
    """The others stand, and so do the samples and plans that were made from any of them."""
    progress, pieces = reader.record["progress"], reader.record["tables"].get("solves", [])
    kept = rows_kept(pieces)
    reader.write_off_damage("examples")
    if lost := reader.write_off_damage("solves"):
        note = _SOLVES_LOST.format(lost=lost, kept=kept)
        _LOG.warning("Warning: %s", note)
        progress["notes"] = [*progress["notes"], note]
        # A pilot's findings go with the solves that it had, so the next starts from those that are left.
        if progress["loop"] and Choice.restored(progress["loop"]).learner:
            progress["loop"]["pilot_document"] = None


def _without_damaged_draws(reader: StoreReader) -> None:
    """Nothing rests on them, so the run takes them again."""
    for table in [name for name in reader.record["tables"] if name.startswith(DRAWS)]:
        try:
            reader.table(table)
        except Lost:
            del reader.record["tables"][table]
            reader.record["progress"].pop("picture")


def triage(reader: StoreReader) -> bool:
    """True if `recompute` is needed, and can mend the store in place.

    That takes an estimate that has lost only samples. Any other run that has lost more than solves is set back, in
    `reader` alone, to its last writer whose work is whole, or else to its beginning, and so does the rest again.
    It keeps all the solves that can be read.
    """
    _without_damaged_solves(reader)
    _without_damaged_draws(reader)
    if _is_whole(reader, TABLES_OF_SOLVES):
        return False
    if _is_whole(reader, ("samples", *TABLES_OF_SOLVES)) and _plan_starts(reader):
        return True
    latest = reader.record
    for record in reader.earlier_records():
        reader.record = record
        if _is_whole(reader, TABLES_OF_SOLVES):
            break
    progress = reader.record["progress"] or first_progress(reader.description)
    progress |= {key: value for key, value in latest["progress"].items() if key in _NEVER_SET_BACK}
    if progress["loop"] and not (latest["progress"]["loop"] or {}).get("pilot_document"):
        progress["loop"]["pilot_document"] = None
    solves = {name: pieces for name, pieces in latest["tables"].items() if name in TABLES_OF_SOLVES}
    reader.record = {**reader.record, "progress": progress, "tables": reader.record["tables"] | solves}
    kept = progress["outputs"].get("samples", 0)
    _LOG.warning("The store has lost some of its files, so the run goes back to its first %s samples", f"{kept:,}")
    return False


def recompute(reader: StoreReader, problem: CheckedProblem, backend: Backend) -> StoreReader:
    """Write the table of samples afresh, with its lost rows computed again. Returns a reader of the mended store."""
    progress = reader.record["progress"]
    tally = decode(Tally, progress["loop"]["tally"])
    blocks = list(reader.salvage("samples"))
    _LOG.warning("Computing %s lost samples again", f"{sum(rows for rows, found in blocks if found is None):,}")
    with contextlib.closing(StoreWriter(reader, progress)) as writer:
        table = _filled(reader, problem, backend, blocks)
        # What could be read may be wrong too, where a checksum covers it together with what could not.
        if not _adds_up(table, tally):
            table = _filled(reader, problem, backend, [(len(table["L"]), None)])
        if not _adds_up(table, tally):
            raise InputError("cannot resume: the model has changed; its samples are not those that the store has lost")
        writer.commit(progress, {"samples": table}, afresh=True)
    return StoreReader(reader.place)


def _adds_up(table: dict[str, NDArray], tally: Tally) -> bool:
    """Whether the rows give the run's own sums, but for rounding."""
    values = table.get("value", np.zeros((tally.count, 0)))
    mean = tally.mean[: values.shape[1]]
    allowed = 1e-4 * values.std(axis=0) / tally.count**0.5 + 1e-9 * abs(mean)
    return bool((abs(values.mean(axis=0) - mean) <= allowed).all() and np.isclose(table["cost"].sum(), tally.cost))


def _filled(
    reader: StoreReader, problem: CheckedProblem, backend: Backend, blocks: list[tuple[int, dict[str, NDArray] | None]]
) -> dict[str, NDArray]:
    request, gradient, packer = Request.of(reader.description), Layout.of(problem).gradient, Packer(problem, None)
    stretches = list(pairwise([*(_plan_starts(reader) or ()), sum(rows for rows, _ in blocks)]))
    parts, first = {}, 0
    for rows, found in blocks:
        if found is not None:
            parts[first] = found
        for number, (begin, end) in enumerate(stretches if found is None else ()):
            if lost := range(max(first, begin), min(first + rows, end)):
                plan = plan_from(request.method, (reader.document(f"plan-{number}") or {})["plan"])
                sampler = Sampler(plan, tuple(request.theta), request.seed)
                for at, new in _samples(sampler, packer, backend, lost.start, lost.stop):
                    parts[at] = {
                        "L": new.level,
                        "P": new.depth,
                        "value": new.values[:, gradient].copy(),
                        "cost": new.cost,
                    }
        first += rows
    columns = reader.record["tables"]["samples"][0]["checksums"]
    return {name: np.concatenate([parts[at][name] for at in sorted(parts)]) for name in columns}


def _samples(sampler: Sampler, packer: Packer, backend: Backend, first: int, end: int) -> Iterator[tuple[int, Samples]]:
    in_flight = 0
    while first < end or in_flight:
        while first < end and in_flight < backend.window():
            pack = packer.pack(sampler, first, end - first, backend.slots(), 0.0)
            backend.start(pack.call, pack)
            first, in_flight = first + pack.size, in_flight + 1
        for pack, outcome in backend.finished(0.2):
            if outcome.error:
                raise outcome.error
            in_flight -= 1
            packer.observe(pack.sampler.plan, pack.cost, outcome.seconds)
            yield pack.first, outcome.value
