"""The groups that unknowns and observations fall into, each as a dict from its name to its members' indices."""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from ubdask.arrays import Integers
from ubdask.problem.observations import Observations, shown

Groups = dict[str, Integers]


def grouped(labels: Sequence[str]) -> Groups:
    """From each member's label, in the order in which the labels first come."""
    members: dict[str, list[int]] = {}
    for at, label in enumerate(labels):
        members.setdefault(label, []).append(at)
    return {label: np.array(places, dtype=np.int64) for label, places in members.items()}


def group_unknowns(names: Sequence[str], prior_keys: Collection[str]) -> Groups:
    """One group for each entry of a prior that is a dict, or else `u`."""
    keys = set(prior_keys)
    return grouped([name if name in keys else name.rpartition("[")[0] for name in names])


def group_observations(data: Observations) -> Groups:
    """One group for each series."""
    if len(data.shape) == 1 and not data.coordinates:
        return {data.name or "observations": np.arange(len(data.values))}
    member, names = Labels(data).series()
    return grouped([names[at] or "observations" for at in member.tolist()])


class Labels:
    """Each observation's value of each coordinate, and its rank. `along` is the numeric one with the most values."""

    def __init__(self, data: Observations):
        self._data, position = data, np.unravel_index(data.kept, data.shape)
        labelled = {axis for axes, _ in data.coordinates.values() for axis in axes}
        self.columns: dict[str, NDArray] = {name: data.column(name) for name in data.coordinates}
        if len(data.shape) > 1:
            self.columns |= {dim: position[axis] for axis, dim in enumerate(data.dims) if axis not in labelled}
        self.codes = {name: np.unique(column, return_inverse=True)[1] for name, column in self.columns.items()}
        self.numeric = [name for name, column in self.columns.items() if column.dtype.kind != "U"]
        self.along = max(self.numeric, key=lambda name: self.codes[name].max(), default=None)

    def series(self) -> tuple[Integers, list[str]]:
        """Each observation's series, and their names. The coordinates with few values tell them apart."""
        member, codes = np.zeros(len(self._data.values), dtype=np.int64), self.codes
        grouping: list[str] = []
        for name in sorted(codes.keys() - {self.along}, key=lambda name: (codes[name].max(), name)):
            finer = np.unique(member * len(member) + codes[name], return_inverse=True)[1]
            if member.max() < finer.max() < len(member) / 2:
                member, grouping = finer, [*grouping, name]
        # In the order in which the data name them.
        _, firsts = np.unique(member, return_index=True)
        names = [
            ", ".join(_label(name, self.columns[name][first]) for name in grouping) or self._data.name or ""
            for first in np.sort(firsts)
        ]
        return np.argsort(np.argsort(firsts))[member], names


def _label(name: str, value: object) -> str:
    return str(value) if isinstance(value, str) else f"{name} = {shown(value)}"
