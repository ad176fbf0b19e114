"""Whether a linearisation may be called approximate, and what it would take to correct it. All by fresh solves."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ubdask.arrays import Floats, Integers
from ubdask.estimators.outputs import effective_share, normalise
from ubdask.estimators.solves import log_likelihood
from ubdask.estimators.surrogates.linear.history import FEWEST_SOLVES, Fit, Record, Role

# The first round is from the prior and the second from a first guess, so the third is the first near the posterior.
FEWEST_ROUNDS = 3
# A mirror is a draw times this. Any monotone output then has a rank correlation of −1 with its draw's; a symmetric
# fold has +1, and a wave next to 0. One that is so many errors above the usual of a rough model is suspect.
MIRROR, _USUAL_CORRELATION, _CORRELATION_ERRORS, FEWEST_MIRRORS = -0.5, -0.7, 2.5, 12
# An output turns back if it falls, with this chance of being chance, over one of these shares of the draws at either
# end. So many outputs are tested.
_SIGNIFICANCE, _END_SHARES, _MOST_TESTED = 0.01, (0.04, 0.1, 0.2, 0.35), 128
# An output that varies by less than so many times the noise across the prior cannot split the posterior.
_TELLING_SPREAD = 2.0
# How far the last draws' outputs may lie from where the fit now puts them, in sds of their spread and the noise.
_MOST_DRIFT = 0.55
# Of the last round's solves. The posterior's shape is then that of the region where the solver works.
_MOST_FAILED = 0.2
# Draws are weighed from so many rounds. Weights with a smaller effective number say little of their own spread.
_WEIGHED_ROUNDS, _FEWEST_EFFECTIVE = 4, 8
# A greater useful share than this must be measured.
_MOST_FORESEEN = 0.1

TOO_EARLY = f"it takes {FEWEST_ROUNDS} rounds of solves, and about 200 solves, to check a linearisation"
FOLDED = (
    "some outputs rise and then fall across the prior, so the posterior may have several modes, which a linearisation "
    "cannot show. Narrower priors help"
)
UNSETTLED = "the linearisation has not settled: its last draws were not where it now puts the posterior"
FAILING = "the solver fails on much of the posterior, which a linearisation does not allow for"
NO_FINER_LEVEL = "no finer level has been solved, so nothing shows the mesh's error"


def _folds(record: Record, fit: Fit) -> bool:
    linear, (mirrors, twins) = fit.linear, record.with_twins(Role.MIRROR)
    space, regression = linear.space, linear.regression
    values = space.link(record.outputs(twins))[:, space.counted]
    telling = np.flatnonzero(space.counted)[stats.iqr(values, axis=0) / space.units > _TELLING_SPREAD]
    if not len(telling := telling[:: len(telling) // _MOST_TESTED + 1]):
        return False
    limit = np.tanh(np.arctanh(_USUAL_CORRELATION) + _CORRELATION_ERRORS * _error_of_ranks(len(mirrors)))
    if (_rank_correlations(*(record.outputs(own)[:, telling] for own in (mirrors, twins))) > limit).any():
        return True
    values = space.link(record.outputs(fit.entries))[:, telling]
    guessed, rounds = values - regression.left_out[:, telling], record.history.rounds[fit.entries]
    return any(_turns_back(guessed[rows], values[rows]) for rows in (rounds == 0, rounds >= 0))


def _turns_back(guessed: Floats, values: Floats) -> bool:
    """Whether any column of the values falls as its guess rises, near either end."""
    order = np.argsort(guessed, axis=0)
    guessed, values = (np.take_along_axis(own, order, 0) for own in (guessed, values))
    limit = stats.norm.ppf(_SIGNIFICANCE / (4 * len(_END_SHARES) * values.shape[1]))
    for count in (int(share * len(values)) for share in _END_SHARES):
        for end in (slice(count), slice(-count, None)) if count >= FEWEST_SOLVES else ():
            if (_rank_correlations(guessed[end], values[end]) < np.tanh(limit * _error_of_ranks(count))).any():
                return True
    return False


def _error_of_ranks(count: int) -> float:
    """Of a rank correlation after Fisher's transformation, by Fieller's variance."""
    return float(np.sqrt(1.06 / (count - 3)))


def _rank_correlations(first: Floats, second: Floats) -> Floats:
    """Spearman's, column by column."""
    a, b = (stats.rankdata(own, axis=0) - (len(own) + 1) / 2 for own in (first, second))
    return (a * b).sum(axis=0) / np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0) + 1e-300)


def _drift(record: Record, fit: Fit) -> float:
    linear, last = fit.linear, record.history.rounds[fit.entries] == fit.rounds.max()
    guessed = linear.regression.predict(np.array(record.inputs(fit.entries[last])))
    gap = linear.space.components(guessed.mean(axis=0) - linear.offset) - linear.explained @ linear.laplace.pull
    informed = float(np.trace(linear.laplace.gain @ linear.explained))
    spread = linear.space.components(guessed - guessed.mean(axis=0)) / np.sqrt(len(guessed))
    scaled = np.linalg.solve(np.eye(len(gap)) + linear.precision @ spread.T @ spread, linear.precision @ gap)
    return float(np.sqrt(max(float(gap @ scaled), 0.0) / max(informed, 1.0)))


def failed_share(record: Record) -> float:
    history = record.history
    draws = record.ended & (history.roles == Role.DRAW)
    return float(1 - record.solved[draws & (history.rounds == history.rounds[draws].max())].mean())


def doubts(record: Record, fit: Fit) -> list[str]:
    """The reasons not to call its answer approximate."""
    if fit.rounds.max() + 1 < FEWEST_ROUNDS or len(record.with_twins(Role.MIRROR)[0]) < FEWEST_MIRRORS:
        return [TOO_EARLY]
    found = {
        FOLDED: _folds(record, fit),
        UNSETTLED: _drift(record, fit) > _MOST_DRIFT,
        FAILING: failed_share(record) > _MOST_FAILED,
        NO_FINER_LEVEL: fit.meshes.unseen,
    }
    return [doubt for doubt, holds in found.items() if holds]


def nonlinearity(record: Record, fit: Fit) -> float:
    """The size of what curvature does to the components, in sds of the data before they are seen.

    The residuals also hold whatever slope is still unlearnt, which biases nothing. A mirror and its draw show the
    curvature alone, though across the whole prior.
    """
    linear, (mirrors, twins) = fit.linear, record.with_twins(Role.MIRROR)
    squares = [np.trace(linear.laplace.gain @ linear.unexplained)]
    if len(mirrors) >= FEWEST_MIRRORS:
        mirrored, drawn = (linear.space.link(record.outputs(own)) for own in (mirrors, twins))
        bends = linear.space.components(mirrored - MIRROR * drawn) / (MIRROR**2 - MIRROR)
        squares.append(np.trace(linear.laplace.gain @ np.atleast_2d(np.cov(bends.T))))
    return float(np.sqrt(max(min(squares), 0.0)))


class Weighted(NamedTuple):
    """Entries of the history, with their importance weights, and their outputs with the finer meshes' usual change."""

    entries: Integers
    log_weights: Floats
    outputs: Floats


def fresh_draws(record: Record, fit: Fit) -> Weighted:
    """The last rounds' draws, each solved after its proposal was fixed.

    Where θ shapes the prior, only the last round's θ is near enough.
    """
    history, target, link = record.history, fit.linear.target, fit.linear.space.link
    entries = fit.entries[np.isfinite(history.log_ratios[fit.entries])]
    last = history.rounds[entries].max(initial=0)
    first = last if target.problem.prior_reads else min(max(last + 1 - _WEIGHED_ROUNDS, FEWEST_ROUNDS), last)
    entries = entries[history.rounds[entries] >= first]
    outputs = record.outputs(entries)
    if fit.meshes.changes.any():
        outputs = link.undo(link(outputs) + fit.meshes.changes.mean(axis=0) + fit.meshes.beyond)
    heights = np.nan_to_num(log_likelihood(target, outputs), nan=-np.inf) if len(entries) else np.zeros(0)
    return Weighted(entries, heights - history.log_ratios[entries], outputs)


def effective(log_weights: Floats) -> float:
    """Their effective number, or 0 if that is too small to be known."""
    if not np.isfinite(log_weights).any():
        return 0.0
    count = len(log_weights) * float(effective_share(normalise(log_weights)[0]))
    return count if count >= _FEWEST_EFFECTIVE else 0.0


def useful_share(fit: Fit, log_weights: Floats) -> float:
    """Of further draws, as an effective sample size.

    One heavy weight spoils that estimate, so it is at least the share for Gaussian residuals, squared since real ones
    have heavier tails. The samples have their own checks.
    """
    spread = fit.linear.laplace.curvature @ fit.linear.unexplained
    once, twice = (np.linalg.slogdet(np.eye(len(spread)) + times * spread)[1] for times in (1, 2))
    measured = effective(log_weights) / max(len(log_weights), 1)
    return max(measured, min(float(np.exp(twice - 2 * once)), _MOST_FORESEEN))
