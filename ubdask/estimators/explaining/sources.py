"""The share of each quantity's variance that would go if a group of unknowns were known."""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats, Integers
from ubdask.estimators.explaining.algebra import principal_axes, slopes_of
from ubdask.estimators.explaining.jackknife import Estimate, jackknife
from ubdask.estimators.explaining.sample import Sample, of_correlation

# A regression has so many draws for each term, and so many terms at most. A larger group has its principal components.
_DRAWS_A_TERM, _MOST_TERMS, _MOST_COMPONENTS = 3, 1000, 200
_MOST_GROUPS = 100
# The share of a quantity's variance that outputs explain, if it is made of them.
_NEARLY_ALL = 0.9


class Sources(NamedTuple):
    """`shares` has a row for each of the groups `names`. Those that are `bounds` may be far too small."""

    names: list[str]
    shares: Estimate
    bounds: list[str]


def by_group(sample: Sample, groups: dict[str, Integers], is_determined: bool) -> Sources:
    """A quantity `is_determined` by the unknowns unless θ varies too."""
    width = sample.quantities.shape[1]
    if len(groups) == 1 and is_determined:
        return Sources(list(groups), Estimate(np.ones((1, width)), np.zeros((1, width))), [])
    sds = np.sqrt(sample.weights @ sample.unknowns**2)
    values = sample.unknowns / np.where(sds > 0, sds, 1.0)
    if len(groups) > _MOST_GROUPS:
        squares = (((sample.quantities.T * sample.weights) @ values) ** 2).max(axis=0) - 1 / sample.accuracy.effective
        kept = set(sorted(groups, key=lambda name: -squares[groups[name]].sum())[:_MOST_GROUPS])
        groups = {name: members for name, members in groups.items() if name in kept}
    room = _room(sample)
    found = Estimate(*np.stack([_explained(sample, values[:, members]) for members in groups.values()], axis=1))
    # What no line in all the unknowns explains may belong to any group.
    is_whole = np.array([[len(members) <= room] for members in groups.values()])
    unexplained = 1 - _explained(sample, values).value
    doubt = np.clip(np.minimum(unexplained, 1 - found.value), 0.0, 1.0) / 2 * ((values.shape[1] <= room) | ~is_whole)
    shares = found.allowing(
        doubt, of_correlation(found.value, np.maximum(sample.accuracy.correlations, sample.accuracy.unlearnt / 2))
    )
    return Sources(list(groups), shares, [name for name, members in groups.items() if len(members) > room])


def made_of(sample: Sample, outputs: Floats) -> Flags:
    """Which quantities are nearly a line in one of the outputs, or in all of them."""
    centred = outputs - sample.weights @ outputs
    sds = np.sqrt(sample.weights @ centred**2)
    values = centred / np.where(sds > 0, sds, 1.0)
    alone = (((sample.quantities.T * sample.weights) @ values) ** 2).max(axis=1, initial=0.0)
    return np.maximum(alone, _explained(sample, values).value) > _NEARLY_ALL


def _room(sample: Sample) -> int:
    return int(min(sample.accuracy.effective // _DRAWS_A_TERM, _MOST_TERMS))


def _explained(sample: Sample, values: Floats) -> Estimate:
    """R², less what so many terms would explain of anything."""
    if values.shape[1] > (room := _room(sample)):
        values = values @ principal_axes(values * np.sqrt(sample.weights)[:, None], min(room // 2, _MOST_COMPONENTS))
    size = values.shape[1]
    moments = sample.replicates.moments(np.hstack([values, sample.quantities]))
    return jackknife(
        (each[:size, size:] * slopes_of(each, size)).sum(axis=0) / np.diag(each)[size:] for _, each in moments
    )
