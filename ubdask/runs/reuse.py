"""Takes up solves that a store has kept, once a few of them, solved again, show that the solver is the same."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ubdask.arrays import Json
from ubdask.cluster.work import Backend
from ubdask.errors import InputError
from ubdask.estimators.archive import Solves
from ubdask.estimators.joint.problem import original_of
from ubdask.problem.checked import CheckedProblem
from ubdask.runs import recheck
from ubdask.runs.fingerprint import edited_files
from ubdask.runs.loops.jobs import solve_call
from ubdask.runs.other_outputs import match
from ubdask.store.reader import StoreReader

# A level with fewer solves is not worth the one that would check it.
_FEWEST_OF_LEVEL = 3
# Of a budget of solves, what may go on old points for the sake of new outputs.
_SHARE_FOR_REPEATS = 0.4

_NONE_KEPT = (
    "the store to reuse, {url}, has kept no solves, so this run made all its own. A run keeps them if its solver is "
    "slow, if it has a small budget of solves, or with the option emulator=on"
)
NO_LEARNER = (
    "this run has no emulator, so of the solves in {url} it can use only those at the very points that it asks for, as "
    "when it repeats that run with its seed"
)
_LACKING = (
    "the solves in {url} lack some of today's outputs, so this run only solved {count:,} of their points again. Keep "
    'outputs that may be observed later as gaps, with missing="predict", and every solve can be reused'
)
_SOME_LOST = "the store to reuse, {url}, is damaged: {lost:,} of its solves cannot be read, and were left out"


class Offer(NamedTuple):
    """The solves that a run could use if its solver is the same, and what its user should know of them."""

    solves: Solves | None
    edited: str | None
    notes: list[str]
    seconds: Json | None = None
    leeway: Any = None


def _of_another_tool(url: str, problem: CheckedProblem) -> Any:
    """The solves that PESTPP-IES has left for a PEST case, if that is what `url` holds."""
    program: Any = original_of(problem).solver.forward.function
    return program._earlier_solves(url) if hasattr(program, "_earlier_solves") else None


def check_fits(url: str, problem: CheckedProblem) -> None:
    if not _of_another_tool(url, problem):
        fitting_store(url, problem)


def fitting_store(url: str, problem: CheckedProblem) -> StoreReader:
    """Refuses one whose solver took something else."""
    reader, problem = StoreReader(url), original_of(problem)
    then = reader.description["problem"]
    reads = list(problem.solver.forward.reads)
    for what, before, now in (
        ("the number of unknowns", then["unknowns"], problem.unknowns),
        ("what it reads of θ", then.get("solver_reads", reads), reads),
    ):
        if before != now:
            raise _other_solver(url, f"{what} was {before} and is now {now}")
    return reader


def offer_of(url: str, problem: CheckedProblem) -> Offer:
    if found := _of_another_tool(url, problem):
        levels = np.full(len(found.inputs), problem.max_level)
        return Offer(Solves(levels, found.inputs, found.outputs), None, found.notes, leeway=found.leeway)
    reader = fitting_store(url, problem)
    lost = reader.write_off_damage("solves")
    notes = [_SOME_LOST.format(url=url, lost=lost)] if lost else []
    kept = recheck.successes(reader, problem, "solves")
    kept = kept.select(kept.level <= (np.inf if problem.max_level is None else problem.max_level))
    kept = kept.select(np.bincount(kept.level)[kept.level] >= _FEWEST_OF_LEVEL)
    if not kept.size:
        return Offer(None, None, notes or [_NONE_KEPT.format(url=url)])
    if edited := edited_files(reader.description, problem):
        notes.append(recheck.EDITED.format(what=f"the program's files ({edited}) have changed since {url} was made"))
    return Offer(kept, edited, notes, reader.record["progress"].get("solve_seconds"))


def check_offer(
    url: str, offer: Offer, problem: CheckedProblem, backend: Backend, theta: Sequence[float], solves: float | None
) -> tuple[Offer, Solves]:
    """What holds of it, and the solves that this took, of the run's budget of `solves`."""
    assert offer.solves
    chosen = recheck.chosen(offer.solves, thoroughly=bool(offer.edited))
    recheck.announce(chosen.level.tolist(), np.bincount(offer.solves.level).tolist(), problem, "those to reuse")
    before, now = offer.solves.outputs.shape[1], len(original_of(problem).data)
    if before != now:

        def solve(wanted: Solves) -> Solves:
            calls = [solve_call(wanted.select([row]), tuple(theta)) for row in range(wanted.size)]
            return Solves.join([Solves.none(problem), *recheck.values_of(calls, backend)])

        found = match(offer.solves, solve, _SHARE_FOR_REPEATS * (solves or np.inf), bool(offer.edited))
        if found.solves is None:
            raise _other_solver(url, f"it gave {before:,} outputs, which have little in common with today's {now:,}")
        notes = offer.notes if found.is_whole else [_LACKING.format(url=url, count=found.repeated.size)]
        return offer._replace(solves=found.solves, notes=notes), found.repeated
    if change := recheck.first_change(chosen, backend, theta, offer.leeway):
        cause = f"; these files have changed: {offer.edited}" if offer.edited else ", as when the unknowns change order"
        raise _other_solver(url, f"its {change}{cause}")
    return offer, chosen


def _other_solver(url: str, difference: str) -> InputError:
    return InputError(f"cannot reuse {url}, whose solver was another: {difference}. Run without reuse")
