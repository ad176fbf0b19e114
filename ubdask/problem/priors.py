"""Priors, each a map from standard normals `z` to the unknowns `u`.

The sampler works on `z`, so one kind of move serves every prior. Arrays here have one row per unknown and
one column per particle, which keeps NumPy's inner loops long.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ubdask.arrays import Floats
from ubdask.errors import InputError

# Beyond this a normal tail is below the smallest double.
_LAST_REPRESENTABLE_Z = 37.0


class Prior(ABC):
    size: int

    @abstractmethod
    def transform(self, z: Floats) -> Floats: ...

    @abstractmethod
    def log_density(self, u: Floats) -> Floats:
        """Up to a constant that depends on neither `u` nor θ."""

    def support(self) -> Floats:
        """Lower and upper ends, shape (2, size)."""
        return np.repeat([[-np.inf], [np.inf]], self.size, axis=1)


def _columns(*values: ArrayLike) -> list[Floats]:
    return [np.array(value, dtype=float).reshape(-1, 1) for value in np.broadcast_arrays(*values)]


class Normal(Prior):
    """Independent normals."""

    def __init__(self, mean: ArrayLike, sd: ArrayLike):
        self.mean, self.sd = _columns(mean, sd)
        self.size = len(self.mean)

    def transform(self, z: Floats) -> Floats:
        return self.mean + self.sd * z

    def log_density(self, u: Floats) -> Floats:
        z = (u - self.mean) / self.sd
        return -0.5 * np.einsum("dn,dn->n", z, z) - np.log(self.sd).sum()


class Uniform(Prior):
    """Independent uniforms."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike):
        self.lower, self.upper = _columns(lower, upper)
        self.size = len(self.lower)

    def transform(self, z: Floats) -> Floats:
        return self.lower + (self.upper - self.lower) * ndtr(z)

    def log_density(self, u: Floats) -> Floats:
        return np.full(u.shape[1], -np.log(self.upper - self.lower).sum())

    def support(self) -> Floats:
        return np.hstack([self.lower, self.upper]).T


class CorrelatedNormal(Prior):
    def __init__(self, mean: Floats, covariance: Floats):
        self.mean, self.size = mean.reshape(-1, 1), len(mean)
        try:
            self.factor = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            raise InputError("the prior's covariance must be positive definite") from None

    def transform(self, z: Floats) -> Floats:
        return self.mean + self.factor @ z

    def log_density(self, u: Floats) -> Floats:
        z = np.linalg.solve(self.factor, u - self.mean)
        return -0.5 * np.einsum("dn,dn->n", z, z) - np.log(np.diag(self.factor)).sum()


class Quantiles(Prior):
    """Any of SciPy's frozen continuous distributions, through its quantile function."""

    def __init__(self, frozen: Any):
        self.frozen = frozen
        self.lower, self.upper = _columns(*frozen.support())
        self.size = len(self.lower)

    def transform(self, z: Floats) -> Floats:
        tail = ndtr(-np.minimum(np.abs(z), _LAST_REPRESENTABLE_Z)).T
        u = np.where(z < 0, self.frozen.ppf(tail).T, self.frozen.isf(tail).T)
        # Rounding can land on an end of the support, where the density may be 0 or infinite.
        return np.clip(u, np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf))

    def log_density(self, u: Floats) -> Floats:
        return self.frozen.logpdf(u.T).sum(axis=1)

    def support(self) -> Floats:
        return np.hstack([self.lower, self.upper]).T


class Blocks(Prior):
    """Independent priors, one after another."""

    def __init__(self, blocks: Sequence[Prior]):
        ends = np.cumsum([block.size for block in blocks])
        self.blocks = [(block, slice(end - block.size, end)) for block, end in zip(blocks, ends, strict=True)]
        self.size = int(ends[-1])

    def transform(self, z: Floats) -> Floats:
        return np.concatenate([block.transform(z[rows]) for block, rows in self.blocks])

    def log_density(self, u: Floats) -> Floats:
        return np.sum([block.log_density(u[rows]) for block, rows in self.blocks], axis=0)

    def support(self) -> Floats:
        return np.hstack([block.support() for block, _ in self.blocks])


def as_prior(given: Any) -> Prior:
    """One prior from a frozen distribution, a `Prior`, or a list of either."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        items = list(given)
        if not items:
            raise InputError("the prior is empty: give one distribution per unknown")
        # `[stats.norm(0, 1)] * 1000` asks SciPy its questions once.
        converted = {key: as_prior(item) for key, item in {id(item): item for item in items}.items()}
        return Blocks([converted[id(item)] for item in items])
    if isinstance(given, Prior):
        return given
    if type(given).__name__ == "multivariate_normal_frozen":
        return CorrelatedNormal(np.asarray(given.mean, dtype=float), np.asarray(given.cov, dtype=float))
    if not all(hasattr(given, name) for name in ("dist", "ppf", "isf", "logpdf", "support")):
        raise InputError(
            "a prior must be a frozen continuous SciPy distribution, such as stats.norm(0, 1), "
            f"or a list of them; got {type(given).__name__}"
        )
    lower, upper = given.support()
    if np.isnan(lower).any():
        raise InputError(f"the prior {given.dist.name} has invalid arguments: {given.args} {given.kwds}")
    if given.dist.name == "norm":
        return Normal(given.mean(), given.std())
    return Uniform(lower, upper) if given.dist.name == "uniform" else Quantiles(given)
