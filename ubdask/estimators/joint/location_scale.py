"""A prior that θ only shifts and stretches, found by probing it.

Building SciPy's distributions takes about a millisecond, and the joint problem needs the prior at a new θ for every
particle. But nearly every hierarchical prior has the form g(u) = a(θ) + b(θ) h(z) in each unknown, with g the identity
or the log, and with a and b affine or power laws. Where that holds to rounding at every probe, arrays do the work.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.errors import UbdaskError
from ubdask.estimators.streams import Streams
from ubdask.problem.priors import Prior

# Probes lie on each axis at this many sds of the hyperprior, and at random with half that sd.
_REACH, _RANDOM_PROBES, _DRAWS_EACH = 5.0, 24, 3
# A prior that is truly shifted and stretched misses by no more, so any larger miss is a change of shape.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _Law:
    """In each row a value, or if `is_exponential` its log, is affine in θ and the logs of its positive parts."""

    first: Floats
    slopes: Floats
    is_exponential: Flags

    def __call__(self, features: Floats) -> Floats:
        change = self.slopes @ features
        if not self.is_exponential.any():
            return self.first + change
        return np.where(self.is_exponential, self.first * np.exp(change), self.first + change)


def _fit_law(values: Floats, features: Floats, sizes: Floats) -> _Law:
    """Column 0 is the centre, and the next ones each move one component. The form that errs least is taken."""
    count, first, laws = len(features) // 2, values[:, :1], []
    for by_logs, is_exponential in product((False, True), repeat=2):
        moved = values[:, 1 : 1 + count]
        changes = np.log(moved / first) if is_exponential else moved - first
        steps = np.diag(features[count:, 1:])
        used = np.arange(count) + count * (by_logs & (steps != 0))
        slopes = np.zeros((len(values), 2 * count))
        slopes[:, used] = changes / features[used, 1 + np.arange(count)]
        laws.append(_Law(first, slopes, np.full((len(values), 1), is_exponential)))
    errors = [np.nan_to_num((np.abs(law(features) - values) / sizes).max(axis=1), nan=np.inf) for law in laws]
    best, rows = np.argmin(errors, axis=0), np.arange(len(values))
    slopes, forms = (np.array([getattr(law, key) for law in laws])[best, rows] for key in ("slopes", "is_exponential"))
    return _Law(first, slopes, forms)


class LocationScale:
    """`thetas` are the probes, one in each column, and `priors` the prior at each."""

    def __init__(self, thetas: Floats, priors: list[Prior], is_positive: Flags, z: Floats):
        self._base, self._centre, self._is_positive = priors[0], thetas[:, :1], is_positive
        features, marks = self._features(thetas), np.tile([0.0, -1.0, 1.0], (len(z), 1))
        found = np.array([prior.transform(np.hstack([marks, z])) for prior in priors]).transpose(2, 1, 0)
        self._in_logs = np.zeros((len(z), 1), dtype=bool)
        with np.errstate(all="ignore"):
            self._in_logs = ~self._fit(found, features, thetas, z)[:, None]
            self.holds = not self._in_logs.any() or bool(self._fit(found, features, thetas, z).all())

    def _features(self, theta: Floats) -> Floats:
        ratios = np.divide(theta, self._centre, out=np.ones_like(theta), where=self._is_positive[:, None])
        return np.vstack([theta - self._centre, np.log(ratios)])

    def _linked(self, u: Floats) -> Floats:
        return np.log(u, out=u.copy(), where=self._in_logs) if self._in_logs.any() else u

    def _fit(self, found: Floats, features: Floats, thetas: Floats, z: Floats) -> Flags:
        """For which unknowns the fit holds. `found` is (draws, unknowns, probes)."""
        middle, low, high, *others = map(self._linked, found)
        width = high - low
        sizes = np.abs(middle) + np.abs(width) + 1e-300
        unit = np.where(width[:, :1] != 0, width[:, :1], 1.0)
        self._location = _fit_law(middle, features, sizes)
        self._scale = _fit_law(np.where(width[:, :1] != 0, width / unit, 1.0), features, sizes / np.abs(unit))
        misses = [
            np.abs(self._linked_transform(np.repeat(draw[:, None], thetas.shape[1], axis=1), thetas) - right) / sizes
            for draw, right in zip(z.T, others, strict=True)
        ]
        return np.all(np.array(misses) < _ROUNDING, axis=(0, 2))

    def _linked_transform(self, z: Floats, theta: Floats) -> Floats:
        features, standard = self._features(theta), self._linked(self._base.transform(z)) - self._location.first
        return self._location(features) + self._scale(features) * standard

    def transform(self, z: Floats, theta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            u = self._linked_transform(z, theta)
            return np.exp(u, out=u, where=self._in_logs) if self._in_logs.any() else u

    def _stretches(self, z: Floats, theta: Floats) -> Floats:
        """The slope of each unknown in what it would be at the central θ."""
        with np.errstate(all="ignore"):
            scale = self._scale(self._features(theta))
            if not self._in_logs.any():
                return scale
            return scale * np.where(self._in_logs, self.transform(z, theta) / self._base.transform(z), 1.0)

    def pull_back(self, z: Floats, theta: Floats, gradient: Floats) -> Floats:
        return self._base.pull_back(z, gradient * self._stretches(z, theta).T)

    def log_density(self, z: Floats, theta: Floats) -> Floats:
        """Of `transform(z, theta)`, given θ."""
        return self._base.log_density(self._base.transform(z)) - np.log(np.abs(self._stretches(z, theta))).sum(axis=0)


def find_location_scale(
    prior_at: Callable[[Floats], Prior], theta_of: Callable[[Floats], Floats], is_positive: Flags
) -> LocationScale | None:
    """`theta_of` maps standard normals to the components that the prior reads."""
    streams, axes = Streams.from_seed(0).fork("location and scale"), np.eye(len(is_positive))
    scattered = _REACH / 2 * streams.normal(len(axes), _RANDOM_PROBES)[:, 0]
    thetas = theta_of(np.hstack([0 * axes[:, :1], axes, _REACH * axes, -_REACH * axes, scattered]))
    try:
        priors = list(map(prior_at, thetas.T))
    except UbdaskError:  # the run may never need the prior that far out
        return None
    found = LocationScale(thetas, priors, is_positive, streams.fork("z").normal(priors[0].size, _DRAWS_EACH)[:, 0])
    return found if found.holds else None
