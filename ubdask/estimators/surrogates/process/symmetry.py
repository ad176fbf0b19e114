"""Finds unknowns that can change places, as the terms of a sum can: label switching (Stephens, *JRSS B* 62, 2000).

The emulator suggests an exchange, and one solve tests it. From then on the emulator's coordinates fold all the mirror
images onto one, so it has every mirrored mode, and each solve teaches it about all of them. A symmetry that is wrong
elsewhere only makes the emulator worse, which the samples correct like any other error.
"""

from dataclasses import replace
from itertools import chain, combinations, islice

import numpy as np

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.archive import Solves
from ubdask.estimators.surrogates.process.emulator import Emulator
from ubdask.estimators.surrogates.process.forecasts import without_forecasts
from ubdask.estimators.surrogates.process.training import TrainedProcess

# An exchange swaps so many pairs at most. So many are screened, on so many solves, and so many tested in a round.
_MOST_PAIRS, _MOST_SCREENED, _SCREENING_SOLVES, _MOST_TESTED = 3, 300, 24, 2
# The mirror images of four like terms. Every prediction pays for each.
_MOST_IMAGES = 24
# An exchange is tested if it changes the emulator's predictions by under this share of what half of it does.
# A young emulator blurs the difference, and that is when a symmetry saves most.
_SUGGESTIVE = 0.9
# In prior sds, how far a test moves each unknown; and in sds of the noise, how far that may move a prediction.
_LEAST_MOVE, _SAME_OUTPUT = 0.05, 0.01
# The same for a forecast, as a share of itself.
_SAME_FORECAST = 1e-4
# A model with unknowns that are only alike wastes no more solves than this.
_MOST_REFUTED = 4
Order = tuple[int, ...]


def _tested(solved: Solves, counted: Flags, emulator: Emulator) -> dict[Order, bool]:
    """Whether each exchange held, from the pairs of solves whose inputs differ only in their order."""
    solved, verdicts = solved.select(solved.level == emulator.first), dict[Order, bool]()
    first_with, contents = dict[bytes, int](), np.sort(solved.inputs, axis=1)
    for row, inputs in enumerate(solved.inputs):
        other = first_with.setdefault(contents[row].tobytes(), row)
        if other != row and len(np.unique(inputs)) == len(inputs):
            order = tuple(np.argsort(solved.inputs[other])[np.argsort(np.argsort(inputs))].tolist())
            outputs, is_image = emulator.scale(solved.outputs)[:, counted], (contents == contents[row]).all(axis=1)
            gaps = np.linalg.norm(outputs - outputs[other], axis=1)
            # Where the model predicts next to nothing, unrelated solves agree too.
            holds = gaps[row] < _SAME_OUTPUT * np.fmin.reduce(gaps[~is_image], initial=1.0)
            holds &= np.allclose(
                solved.outputs[row, ~counted], solved.outputs[other, ~counted], rtol=_SAME_FORECAST, atol=0
            )
            verdicts[order] = verdicts.get(order, True) and bool(holds)
    return verdicts


def _generated(size: int, verdicts: dict[Order, bool]) -> set[Order]:
    """Every order that the exchanges lead to, up to the one that would lead to too many."""
    orders, exchanges = {tuple(range(size))}, sorted(order for order, holds in verdicts.items() if holds)
    for count in range(1, len(exchanges) + 1):
        grown = set(orders)
        while len(grown) <= _MOST_IMAGES and (
            new := {tuple(order[at] for at in each) for order in grown for each in exchanges[:count]} - grown
        ):
            grown |= new
        if len(grown) > _MOST_IMAGES:
            break
        orders = grown
    return orders


def orders_that_hold(solved: Solves, counted: Flags, emulator: Emulator) -> Floats:
    """A row for each order of the inputs that gives the same outputs, of which the first is their own."""
    return np.array(sorted(_generated(solved.inputs.shape[1], _tested(solved, counted, emulator))), dtype=float)


def _candidates(inputs: Floats) -> list[Integers]:
    """Orders that swap pairs of inputs whose ranges overlap, the fewest pairs first."""
    low, high = np.quantile(inputs, [0.02, 0.98], axis=0)
    pairs = [(i, j) for i, j in combinations(range(len(low)), 2) if low[i] < high[j] and low[j] < high[i]]
    sets = chain.from_iterable(combinations(pairs, count) for count in range(1, _MOST_PAIRS + 1))
    orders = []
    for swapped in islice(sets, 10 * _MOST_SCREENED):
        if len(set(chain(*swapped))) == 2 * len(swapped):
            order, (first, second) = np.arange(len(low)), np.transpose(swapped)
            order[first], order[second] = second, first
            orders.append(order)
    return orders[:_MOST_SCREENED]


def tests_of_exchanges(solved: Solves, counted: Flags, trained: TrainedProcess) -> Floats:
    """Rows of inputs: good solves with those unknowns exchanged that the emulator suggests."""
    emulator, verdicts = trained.surrogate, _tested(solved, counted, trained.surrogate)
    if sum(not holds for holds in verdicts.values()) >= _MOST_REFUTED:
        return solved.inputs[:0]
    known = _generated(solved.inputs.shape[1], verdicts)
    solved = without_forecasts(solved.select((solved.level == emulator.first) & solved.succeeded), counted)
    outputs, (low, high) = emulator.scale(solved.outputs), np.quantile(solved.inputs, [0, 1], axis=0)
    best_first = np.argsort(np.linalg.norm(outputs - emulator.scale(trained.coarse.predicted[:1]), axis=1))
    inputs, outputs, scored = solved.inputs[best_first], outputs[best_first], []
    plain = replace(emulator.coordinates, orders=None)

    def change(rows: Integers, order: Integers) -> float:
        moved = emulator.coarse(emulator.coordinates(inputs[rows][:, order]))
        return float(np.median(np.linalg.norm(moved - outputs[rows], axis=1)))

    for order in _candidates(inputs):
        if tuple(order) in known or tuple(order) in verdicts:
            continue
        images, own = inputs[:, order], np.arange(len(order))
        moves = np.abs(plain(images) - plain(inputs))[:, order != own].min(axis=1)
        # The solver is only given values within those that it has had.
        rows = np.flatnonzero(((low <= images) & (images <= high)).all(axis=1) & (moves > _LEAST_MOVE))
        if len(rows):
            some = rows[:: -(-len(rows) // _SCREENING_SOLVES)]
            half = min(change(some, one_way(order, own)) for one_way in (np.minimum, np.maximum))
            scored.append((change(some, order) / (half + 1e-300), images[rows[0]]))
    scored = sorted((each for each in scored if each[0] < _SUGGESTIVE), key=lambda each: each[0])
    return np.reshape([image for _, image in scored[:_MOST_TESTED]], (-1, len(low)))
