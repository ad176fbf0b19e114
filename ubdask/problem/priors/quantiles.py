"""SciPy's univariate distributions, through their quantile functions."""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

from ubdask.arrays import Flags, Floats
from ubdask.problem.priors.base import Independent, as_columns
from ubdask.problem.priors.cut import cut_scores
from ubdask.problem.priors.tabulated import exact_quantiles, is_searched, table_of

# Beyond the first a normal tail is below the smallest double, and beyond the last 1 − tail rounds to 1.
_REACHES = (37.0, 20.0, 8.0)


def _log_normal(location: Floats, scale: Floats, sd: Floats, z: Floats) -> Floats:
    return location + scale * np.exp(sd * z)


def _log_uniform(location: Floats, scale: Floats, lower: Floats, upper: Floats, z: Floats) -> Floats:
    return location + scale * np.exp(np.log(lower) * ndtr(-z) + np.log(upper) * ndtr(z))


def _cut_normal(location: Floats, scale: Floats, lower: Floats, upper: Floats, z: Floats) -> Floats:
    return location + scale * cut_scores(z, lower, upper)


# The commonest priors of a bounded unknown. SciPy's checks of each call took a quarter of an emulator's pilot.
_FORMULAS: dict[type, Callable[..., Floats]] = {
    type(stats.lognorm): _log_normal,
    type(stats.loguniform): _log_uniform,
    type(stats.truncnorm): _cut_normal,
}
# A cut that leaves less of a normal than this needs SciPy's logarithms to keep its digits.
_LEAST_UNCUT = 1e-3


def _formula_of(frozen: Any) -> Callable[[Floats], Floats] | None:
    if not (formula := _FORMULAS.get(type(getattr(frozen, "dist", None)))):
        return None
    shapes, location, scale = frozen.dist._parse_args(*frozen.args, **frozen.kwds)
    if formula is _cut_normal and np.min(ndtr(shapes[1]) - ndtr(shapes[0])) < _LEAST_UNCUT:
        return None
    return partial(formula, *(np.asarray(each, dtype=float).reshape(-1, 1) for each in (location, scale, *shapes)))


def _by_tables(
    location: Floats, scale: Floats, tables: list[tuple[Callable[[Floats], Floats], list[int]]], z: Floats
) -> Floats:
    u = np.empty(z.shape)
    for table, rows in tables:
        u[rows] = table(z[rows])
    return location + scale * u


def _tables_of(frozen: Any, size: int) -> Callable[[Floats], Floats]:
    """Of a distribution of several unknowns. Those that differ only in location and scale share a table."""
    shapes, location, scale = frozen.dist._parse_args(*frozen.args, **frozen.kwds)
    alike: dict[tuple[Any, ...], list[int]] = {}
    for row, (_, *key) in enumerate(zip(range(size), *(np.broadcast_to(each, size) for each in shapes), strict=True)):
        alike.setdefault(tuple(key), []).append(row)
    tables = [(table_of(frozen.dist(*key)), rows) for key, rows in alike.items()]
    location, scale = as_columns(location, scale)
    return partial(_by_tables, location, scale, tables)


class Quantiles(Independent):
    """A continuous distribution; `copies` of it if it is scalar."""

    def __init__(self, frozen: Any, copies: int = 1):
        self.frozen = frozen
        self.lower, self.upper = (np.tile(end, (copies, 1)) for end in as_columns(*frozen.support()))
        self.size, self.scalar = len(self.lower), len(self.lower) == copies

    @cached_property
    def reach(self) -> float:
        return next((reach for reach in _REACHES if self._reaches(reach)), _REACHES[-1])

    def _quantile(self, tail: Floats, upper: bool) -> Floats:
        names = ("ppf", "isf") if hasattr(self.frozen, "ppf") else ("icdf", "iccdf")
        return getattr(self.frozen, names[upper])(tail)

    def _reaches(self, z: float) -> bool:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                return all(np.isfinite(self._quantile(ndtr(-z), upper)).all() for upper in (False, True))
        except (ArithmeticError, RuntimeError, ValueError):  # from a search for the quantile
            return False

    @cached_property
    def _map(self) -> Callable[[Floats], Floats] | None:
        """None if SciPy is to be given all the rows at once."""
        frozen = self.frozen
        if formula := _formula_of(frozen):
            return formula
        if self.scalar:
            return table_of(frozen) if is_searched(frozen) else partial(exact_quantiles, frozen)
        return _tables_of(frozen, self.size) if hasattr(frozen, "dist") and is_searched(frozen) else None

    def _quantiles(self, z: Floats) -> Floats:
        if np.abs(z).max(initial=0.0) > _REACHES[-1]:
            z = np.clip(z, -self.reach, self.reach)
        if self._map:
            return self._map(z)
        tail = ndtr(-np.abs(z))
        return np.where(z < 0, self._quantile(tail.T, False).T, self._quantile(tail.T, True).T)

    def transform(self, z: Floats) -> Floats:
        # Rounding can land on an end of the support, where the density may be 0 or infinite.
        return np.clip(self._quantiles(z), np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf))

    def log_density(self, u: Floats) -> Floats:
        return self.frozen.logpdf(u.T).sum(axis=1)

    def support(self) -> Floats:
        return np.hstack([self.lower, self.upper]).T

    def out_of_reach(self, z: Floats) -> Flags | None:
        farthest = np.abs(z).max(axis=0)
        return farthest > self.reach - 0.5 if (farthest > _REACHES[-1] - 0.5).any() else None


class Discrete(Quantiles):
    """Each value takes an interval of `z`, so the likelihood is a step function there."""

    @cached_property
    def reach(self) -> float:
        return _REACHES[-1]

    def transform(self, z: Floats) -> Floats:
        return np.clip(self._quantiles(z), self.lower, self.upper)

    def log_density(self, u: Floats) -> Floats:
        return self.frozen.logpmf(u.T).sum(axis=1)

    def discrete(self) -> Flags:
        return np.ones(self.size, dtype=bool)

    def out_of_reach(self, z: Floats) -> Flags | None:
        return None if np.isfinite(self.support()).all() else super().out_of_reach(z)
