"""A long list of SciPy's distributions as one of each family, since SciPy takes as long over one as over thousands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from ubdask.arrays import Flags, Floats, Integers
from ubdask.problem.priors.base import Independent, Prior
from ubdask.problem.priors.tabulated import is_searched

_NUMBERS = (int, float, np.number)


def _shipped(kind: type, name: str) -> bool:
    return type(getattr(stats, name, None)) is kind and issubclass(kind, stats.rv_continuous)


def family_of(given: Any) -> str | None:
    """Its name in `scipy.stats`, if it is a continuous distribution of one unknown with a formula for its quantiles."""
    family = getattr(given, "dist", None)
    if family is None or not _shipped(type(family), str(getattr(family, "name", ""))) or is_searched(given):
        return None
    is_scalar = all(isinstance(each, _NUMBERS) for each in (*given.args, *given.kwds.values()))
    return family.name if is_scalar else None


def stacked(items: Sequence[Any]) -> list[tuple[Any, Integers]]:
    """One distribution for each family among these, which all have one, and the places of its unknowns."""
    places: dict[str, list[int]] = {}
    for at, item in enumerate(items):
        places.setdefault(item.dist.name, []).append(at)
    found = []
    for name, rows in places.items():
        family = getattr(stats, name)
        parsed = (family._parse_args(*items[at].args, **items[at].kwds) for at in rows)
        arguments = np.array([(*shapes, location, scale) for shapes, location, scale in parsed], dtype=float)
        found.append((family(*arguments.T), np.array(rows)))
    return found


class Interleaved(Independent):
    """Independent priors whose unknowns are mixed together. Each comes with its places."""

    def __init__(self, parts: Sequence[tuple[Prior, Integers]]):
        self._parts, self.size = list(parts), sum(len(rows) for _, rows in parts)

    def transform(self, z: Floats) -> Floats:
        u = np.empty(z.shape)
        for part, rows in self._parts:
            u[rows] = part.transform(z[rows])
        return u

    def log_density(self, u: Floats) -> Floats:
        return np.sum([part.log_density(u[rows]) for part, rows in self._parts], axis=0)

    def support(self) -> Floats:
        ends = np.empty((2, self.size))
        for part, rows in self._parts:
            ends[:, rows] = part.support()
        return ends

    def out_of_reach(self, z: Floats) -> Flags | None:
        found = [flags for part, rows in self._parts if (flags := part.out_of_reach(z[rows])) is not None]
        return np.logical_or.reduce(found) if found else None
