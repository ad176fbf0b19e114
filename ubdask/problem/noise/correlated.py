"""Noise that is correlated along a series. It is a Markov chain under white noise, so it needs no matrix."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.noise.base import LOG_ROOT_TWO_PI, ContinuousNoise, Size, entries, names_among, value_of
from ubdask.problem.noise.correlation import Chain
from ubdask.problem.noise.independent import StudentNoise
from ubdask.problem.noise.student_table import student_normals
from ubdask.problem.observations import Observations, as_numbers
from ubdask.problem.parameters import Bounds, Theta

_ZERO = np.zeros(1)
# So many stay in the processor's cache through a likelihood's many passes.
_NUMBERS_AT_ONCE = 2**14


class CorrelatedNoise(ContinuousNoise):
    """Noise with correlation `exp(−|s − t| / length)` between times s and t of one series.

    Parameters
    ----------
    sd : str, float, list or dict, optional
        As for `LogNormalNoise`.
    length : str or float, optional
        In the times' unit, or in days for dates.
    coefficient : str or float, optional
        In place of `length`, the AR(1) coefficient of one unit of time, between −1 and 1.
    white : str, float, list or dict, optional
        The sd of independent noise that is added (a nugget), in the forms of `sd`.
    degrees : str or float, optional
        Makes each error Student-t, of scale `hypot(sd, white)`. The correlation is then that of a Gaussian copula, so
        gaps and uneven times stay exact.
    along : array or str, optional
        The times, or the name of a coordinate of the data; by default their first axis.
    groups : array or str, optional
        What else tells series apart, as labels or a coordinate's name. The data's other axes always do.
    """

    def __init__(
        self,
        sd: Any = "sd",
        length: str | float | None = None,
        *,
        coefficient: str | float | None = None,
        white: Any = 0.0,
        degrees: str | float | None = None,
        along: Any = None,
        groups: Any = None,
    ):
        if coefficient is None:
            self._memory = "length" if length is None else length
            named = names_among(self._memory)
        elif length is not None:
            raise InputError("give the noise a length or a coefficient, not both")
        elif isinstance(coefficient, str) or (isinstance(coefficient, int | float) and -1 < coefficient < 1):
            self._memory, named = coefficient, (coefficient,) if isinstance(coefficient, str) else ()
        else:
            raise InputError(f"the coefficient must be a name or a number between −1 and 1, not {coefficient!r:.80}")
        self._sd, self._in_steps = Size(sd), coefficient is not None
        self._along, self._groups = along, groups
        self._white, self.has_white = Size(white, or_zero=True), any(entries(white))
        self.tails = None if degrees is None else StudentNoise(degrees, precision=1.0)
        self.reads = tuple(
            dict.fromkeys(self._sd.reads + named + self._white.reads + (self.tails.reads if self.tails else ()))
        )
        # The observations series by series in time, and the time since the one before: infinite for a first one.
        self._order, self._gaps = np.zeros(0, dtype=np.int64), np.zeros(0)

    @property
    def is_correlated(self) -> bool:
        return True

    def bounds(self) -> dict[str, Bounds]:
        signed = self._in_steps and isinstance(self._memory, str)
        return super().bounds() | ({str(self._memory): (-1.0, 1.0)} if signed else {})

    def of_data(self, observations: Observations) -> Self:
        times, axes = _times(self._along, observations)
        position = np.unravel_index(observations.kept, observations.shape)
        keys = [place for axis, place in enumerate(position) if axis not in axes]
        if self._groups is not None:
            keys.append(np.unique(_column(self._groups, "groups", observations).astype(str), return_inverse=True)[1])
        noise = copy.copy(self)
        noise._sd, noise._white = self._sd.of_data(observations), self._white.of_data(observations)
        noise._order = np.lexsort([times, *keys])
        noise._gaps = gaps = np.diff(times[noise._order], prepend=-np.inf)
        for key in keys:
            gaps[np.diff(key[noise._order], prepend=-1) != 0] = np.inf
        has_white = noise._white.at(dict.fromkeys(self.reads, 1.0)) * np.ones(len(times)) > 0
        for at in noise._order[(gaps == 0) & ~has_white[noise._order]][:1]:
            raise InputError(
                f"{observations.describe(at)} has the same time as another of its series, so their noise would be "
                "equal; if the data hold several series, tell them apart with groups=, and for replicates add white="
            )
        if self._in_steps and (gaps != np.round(gaps)).any():
            raise InputError("an AR(1) coefficient needs times that are whole steps apart; use length= for these")
        return noise

    def correlation(self, theta: Theta) -> Chain:
        memory = value_of(self._memory, theta)
        if self._in_steps:
            links = np.power(memory, self._gaps)
            fresh = 1 - links**2
        else:
            links, fresh = np.exp(-self._gaps / memory), -np.expm1(-2 * self._gaps / memory)
        if not self.has_white:
            return Chain(self._order, links, fresh, None)
        nugget = (self._white.at(theta) / self._sd.at(theta)) ** 2 * np.ones(len(self._order))
        return Chain(self._order, links, fresh, nugget[..., self._order])

    def _scale(self, theta: Theta) -> Floats:
        return np.hypot(self._sd.at(theta), self._white.at(theta))

    def standardise(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        errors = (data - predicted) / self._scale(theta)
        if not self.tails:
            return errors
        degrees = value_of(self.tails.degrees, theta)
        return (
            self.tails.standardise(_ZERO, errors, theta)
            if np.ndim(degrees)
            else student_normals(errors, float(degrees))
        )

    def log_densities(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        errors = (data - predicted) / (scale := self._scale(theta))
        return (self.tails.log_densities(_ZERO, errors, theta) if self.tails else _log_normal(errors)) - np.log(scale)

    def _log_slopes(self, predicted: Floats, data: Floats, normals: Floats, theta: Theta) -> Floats:
        """Of each of the `normals` in its datum."""
        if self.tails:
            return self.log_densities(predicted, data, theta) - _log_normal(normals)
        return -np.log(self._scale(theta)) * np.ones(len(self._order))

    def log_likelihood(self, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        step = max(_NUMBERS_AT_ONCE // len(self._order), 1)
        if len(statistic) > step and not any(np.ndim(theta[name]) for name in self.reads) and data.ndim == 1:
            chain, parts = self.correlation(theta), np.split(statistic, range(step, len(statistic), step))
            return np.concatenate([self._heights(chain, part, data, theta) for part in parts])
        return self._heights(self.correlation(theta), statistic, data, theta)

    def _heights(self, chain: Chain, statistic: Floats, data: Floats, theta: Theta) -> Floats:
        normals = self.standardise(statistic, data, theta)
        of_normals = -0.5 * chain.squares(normals) - chain.half_log_determinant - len(self._order) * LOG_ROOT_TWO_PI
        heights = of_normals + self._log_slopes(statistic, data, normals, theta).sum(axis=-1)
        if np.isnan(heights).any():  # an infinite error, such as the log of 0, is impossible and not undefined
            heights[np.abs(statistic).max(axis=1) == np.inf] = -np.inf
        return heights

    def slope(self, predicted: Floats, data: Floats, theta: Theta) -> Floats:
        scale, normals = self._scale(theta), self.standardise(predicted, data, theta)
        pulls = self.correlation(theta).solve(normals)
        if not self.tails:
            return pulls / scale
        alone = self.tails.slope(_ZERO, (data - predicted) / scale, theta) / scale
        return alone + (pulls - normals) * np.exp(self._log_slopes(predicted, data, normals, theta))

    def scores(self, predicted: Floats, data: Floats, theta: Theta, uniforms: Floats) -> Floats:
        return self.correlation(theta).whiten(self.standardise(predicted, data, theta))

    def scatter(self, predicted: Floats, normals: Floats, theta: Theta) -> Floats:
        return predicted + self._scale(theta) * (self.tails.scatter(_ZERO, normals, theta) if self.tails else normals)

    def sds(self, theta: Theta) -> dict[str, float]:
        size = "noise scale" if self.tails else "noise sd"
        own = self._sd.labelled(f"correlated {size}" if self.has_white else size, theta)
        return own | self._white.labelled(f"white {size}", theta)


def _log_normal(normals: Floats) -> Floats:
    return -0.5 * normals**2 - LOG_ROOT_TWO_PI


def _column(given: Any, role: str, observations: Observations) -> NDArray:
    if not isinstance(given, str):
        return observations.each(given, f"{role}=")
    if given not in observations.coordinates:
        known = ", ".join(observations.coordinates) or "none"
        raise InputError(f"{role} is {given!r}, which is not a coordinate of the data (they have {known})")
    return observations.column(given)


def _times(along: Any, observations: Observations) -> tuple[Floats, tuple[int, ...]]:
    """Each observation's time, and the axes that the times run along."""
    first = np.unravel_index(observations.kept, observations.shape)[0]
    if along is None:
        names = [name for name, coordinate in observations.coordinates.items() if coordinate.axes == (0,)]
        if len(names) > 1 and observations.dims[0] not in names:
            raise InputError(f"say with along= which of {', '.join(names)} the noise is correlated along")
        along = observations.dims[0] if len(names) > 1 else next(iter(names), None)
        if along is None or as_numbers(observations.column(along)) is None:
            return first.astype(float), (0,)
    if isinstance(along, str):
        times, axes = as_numbers(_column(along, "along", observations)), observations.coordinates[along].axes
    else:
        given = np.asarray(along)
        if given.shape != observations.shape[:1]:
            raise InputError(f"along must have a time for each of the {observations.shape[0]} rows of the data")
        times, axes = as_numbers(given[first]) if given.dtype.kind in "iufM" else None, (0,)
    if times is None or not np.isfinite(times).all():
        raise InputError("along must be finite numbers or dates")
    return times, axes
