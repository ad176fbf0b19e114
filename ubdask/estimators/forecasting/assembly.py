"""From the solves of a ladder to an estimate."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.forecasting.cross_fit import cross_fit
from ubdask.estimators.forecasting.estimate import Estimate, Misses
from ubdask.estimators.forecasting.extrapolation import to_the_limit
from ubdask.estimators.forecasting.ladder import FEWEST_PICKS, Ladder
from ubdask.estimators.forecasting.population import Population

# Which of these rows have been solved on a level, and the outputs of all of them: NaN if not, or if the solve failed.
Lookup = Callable[[int, Integers], tuple[Flags, Floats]]


class Assembled(NamedTuple):
    """`ladder` is the part that has been solved. `unbounded` has the surrogates' values before they are held in range.

    The levels of an output that `stalls` do not converge, and those of one that `hides_steps` cannot be judged. If the
    scenario `ignores_level`, they are all the same.
    """

    ladder: Ladder
    estimate: Estimate
    unbounded: Floats
    stalls: Flags
    hides_steps: Flags
    ignores_level: bool


def solved_part(ladder: Ladder, lookup: Lookup) -> Ladder | None:
    """Picks count up to the first that is missing, since the solves that end soonest are no fair sample."""
    counts: list[int] = []
    for level, count in enumerate(ladder.counts, ladder.base):
        known = int(np.append(lookup(level, np.arange(count))[0], False).argmin())
        if known < FEWEST_PICKS:
            break
        counts.append(min([known, *counts]))
    if not counts:
        return None
    part = replace(ladder, counts=tuple(counts))
    is_whole = all(lookup(level, rows)[0].all() for level, rows in part.rows())
    return part if is_whole else replace(part, extremes=())


def _holder(solved: Floats) -> Callable[[Floats], Floats]:
    """Keeps a surrogate or an extrapolation to the sign that every solve has, and an event's indicator to 0 or 1."""
    solved = solved[np.isfinite(solved).all(axis=1)]
    lower, upper = np.where((solved >= 0).all(axis=0), 0, -np.inf), np.where((solved <= 0).all(axis=0), 0, np.inf)
    is_event = np.isin(solved, (0.0, 1.0)).all(axis=0)
    return lambda values: np.where(is_event, values > 0.5, np.clip(values, lower, upper))


def _takes_few_values(solved: list[Floats], draws: int) -> Flags:
    """And so shows no last step, although a level may change it at a few draws. Such is an event's indicator."""
    if len(solved) < 2:
        return np.zeros(solved[0].shape[1], dtype=bool)
    values = 1 + (np.diff(np.sort(solved[0], axis=0), axis=0) > 0).sum(axis=0)
    return (values <= draws / 2) & ~np.nan_to_num(solved[-1] - solved[-2][: len(solved[-1])]).any(axis=0)


def assemble(population: Population, features: Floats, ladder: Ladder, lookup: Lookup, finest: int | None) -> Assembled:
    """Every solve of the `ladder` must be known. Where one has failed, the surrogate's value stands."""
    draw_of, steps = population.draw_of, range(len(ladder.counts))
    # Extremes and picks are mixed so that each level's rows are the first of those below it.
    order = np.concatenate([rows for _, rows in ladder.rows()][::-1])
    order = order[np.sort(np.unique(order, return_index=True)[1])]
    rows = [order[: len(np.unique(own))] for _, own in ladder.rows()]
    solved = [lookup(ladder.base + step, rows[step])[1] for step in steps]
    everything = np.concatenate(solved)
    limit, hold = to_the_limit(solved, ladder.base, finest), _holder(everything)

    total, changes, missed, failed = np.zeros((population.size, solved[0].shape[1])), [], [], 0.0
    for step, term, own in zip(steps, limit.terms, rows, strict=True):
        is_good, is_extreme = np.isfinite(term.sum(axis=1)), np.isin(own, ladder.extremes_of(step))
        taught = np.flatnonzero(is_good)[np.argsort(~is_extreme[is_good], kind="stable")]
        predicted = cross_fit(features, draw_of, own[taught], term[taught])
        missed.append(np.where(is_good[:, None], term - predicted[own], 0.0))
        for at in np.flatnonzero(is_good & is_extreme):
            predicted[draw_of == draw_of[own[at]]] = term[at]
        picks = np.argsort(own)[: ladder.counts[step]]
        changes.append(np.where(is_good[picks, None], term[picks] - predicted[own[picks]], 0.0))
        total += predicted
        is_lost = np.isin(draw_of, draw_of[own[~is_good]])
        # On a level of few picks, a failure that a coarser level shares has been counted there.
        is_new = ~is_good if not step else ~is_good & np.isfinite(limit.terms[step - 1][: len(own)]).all(axis=1)
        failed += max(float(is_new[picks].mean()), float(is_lost.mean()) * is_new.any())

    stages, best = [total], total.copy()
    for change in changes:
        stages.append(stages[-1][: len(change)] + change)
        best[: len(change)] += change
    misses = []
    for step, own in enumerate(rows):
        unsolved = ~np.isin(draw_of, draw_of[ladder.extremes_of(step)])
        unsolved[: ladder.counts[step]] = False
        misses.append(Misses(hold(best[own]), missed[step], unsolved))
    takes_few = _takes_few_values(solved, len(np.unique(draw_of[rows[0]])))
    jumps = takes_few * (np.nanmax(everything, axis=0) - np.nanmin(everything, axis=0))
    estimate = Estimate(population, list(map(hold, stages)), misses, limit.remainder, min(failed, 1.0), jumps)
    is_still = len(solved) > 1 and not any(np.nan_to_num(term).any() for term in limit.terms[1:])
    # A constant among outputs that do converge is taken for what it seems, such as an initial state.
    hidden = takes_few & ((jumps > 0) | is_still) & (ladder.top != finest)
    return Assembled(ladder, estimate, total, limit.stalls, hidden, is_still)
