"""Solves stored points again, to see that the solver is the one that solved them."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.cluster.work import Backend, Call, Workplace
from ubdask.errors import SolverError
from ubdask.estimators.archive import Solves, solve
from ubdask.estimators.joint.problem import original_of
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.parameters import Theta
from ubdask.runs.fingerprint import ROUNDING, SAME
from ubdask.store.reader import StoreReader
from ubdask.wording import plural

EDITED = (
    "{what}. The model gave the same outputs at the points and levels checked; a change elsewhere would mix two "
    "models in this result"
)
_POINTS_IF_EDITED = 4
# For a solver in single precision, in place of `SAME` and `ROUNDING`.
_SINGLE_SAME, _SINGLE_ROUNDING = 1e-4, 1e-6
# So many times what one other batch moves a solver's outputs by.
_BATCH_MARGIN = 100


def successes(reader: StoreReader, problem: CheckedProblem, table: str) -> Solves:
    stored = reader.table(table)
    solves = Solves(**stored) if stored else Solves.none(problem)
    return solves.select(solves.succeeded)


def chosen(known: Solves, thoroughly: bool) -> Solves:
    """The latest of each level, from the coarsest up. If `thoroughly`, a few spread over the run."""
    rows: list[int] = []
    for level in np.unique(known.level):
        alike = np.flatnonzero(known.level == level)
        rows += np.unique(
            alike[np.linspace(len(alike) - 1, 0, _POINTS_IF_EDITED if thoroughly else 1, dtype=int)]
        ).tolist()
    return known.select(rows)


def announce(levels: list[int], earlier_by_level: list[int], problem: CheckedProblem, earlier: str) -> None:
    """Before the solves on these `levels` start, since the finest may take hours."""
    if not levels:
        return
    counts = ", ".join(f"{count:,} on level {level}" for level, count in sorted(Counter(levels).items()))
    text = f"Checking that the model is unchanged takes {plural(len(levels), 'solve')}: {counts}"
    if whole := sum(count * problem.level_cost(level) for level, count in enumerate(earlier_by_level) if count):
        percent = 100 * sum(map(problem.level_cost, levels)) / whole
        text += f". That is {f'{percent:.0f}' if percent >= 1 else 'under 1'}% of the cost of {earlier}"
    logging.getLogger("ubdask").warning("%s", text)


def values_of(calls: list[Call], backend: Backend) -> list[Any]:
    """They run all at once."""
    for number, call in enumerate(calls):
        backend.start(call, number)
    values: dict[int, Any] = {}
    while len(values) < len(calls):
        for number, outcome in backend.finished(0.2):
            if outcome.error:
                raise outcome.error
            values[number] = outcome.value
    return [values[number] for number in range(len(calls))]


def first_change(known: Solves, backend: Backend, theta: Sequence[float], leeway: Any = None) -> str | None:
    """Solves these again, and describes the first output that differs by more than rounding and any `leeway`."""
    calls = [
        Call(f"solve-level{level}", f"a solve at level {level}", _change, (known.select([row]), tuple(theta), leeway))
        for row, level in enumerate(known.level.tolist())
    ]
    return next(filter(None, values_of(calls, backend)), None)


def _change(workplace: Workplace, known: Solves, theta_values: tuple[float, ...], leeway: Any) -> str | None:
    problem, theta = workplace.problem, workplace.problem.named(theta_values)
    original, start = original_of(problem), f"output at level {known.level[0]} is not what it was"
    before, now = known.outputs[0], solve(problem, known, theta).outputs[0]
    if not np.isfinite(now).all():
        return f"{start}: it fails at a point that it solved"
    allowed = allowed_change(before, original.data)
    if leeway:
        allowed += leeway(
            known.inputs[0], before, now, lambda u: solve(problem, known._replace(inputs=u[None]), theta).outputs[0]
        )
    excess = np.abs(now - before) / allowed
    # Solves may have been made in batches, which move the outputs of a solver whose rows share their time steps.
    if excess.max() > 1 and original.solver.vectorized:
        excess /= max(_BATCH_MARGIN * (_batch_effect(problem, known, theta, now) / allowed).max(), 1.0)
    if excess.max() <= 1:
        return None
    at = int(excess.argmax())
    return f"{start} ({before[at]:.9g} has become {now[at]:.9g} for {original.observations.describe(at)})"


def allowed_change(outputs: Floats, data: Floats) -> Floats:
    """Each output is judged on its own scale. Where it happens to be near zero, its datum gives that."""
    with np.errstate(over="ignore"):
        is_single = (outputs.astype(np.float32) == outputs).all() and (outputs != np.rint(outputs)).any()
    same, rounding = (_SINGLE_SAME, _SINGLE_ROUNDING) if is_single else (SAME, ROUNDING)
    sizes = np.abs(outputs)
    least = np.where(data == 0, rounding * sizes.max(), same * np.minimum(np.abs(data), sizes.max()))
    return np.maximum(same * sizes, least) + np.finfo(float).eps ** 10


def _batch_effect(problem: CheckedProblem, known: Solves, theta: Theta, alone: Floats) -> Floats:
    """How far the outputs move when the point is solved beside another."""
    pair, unknowns = known.select([0, 0]), original_of(problem).unknowns
    pair.inputs[1, :unknowns] = problem.prior_at(theta).transform(np.full((problem.unknowns, 1), 1.5))[:unknowns, 0]
    try:
        return np.nan_to_num(np.abs(solve(problem, pair, theta).outputs[0] - alone), posinf=0.0)
    except SolverError:
        return np.zeros_like(alone)
