"""What the engine asks of a prior, and the priors that need no quantile function."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ubdask.arrays import Flags, Floats
from ubdask.errors import InputError
from ubdask.problem.parameters import Theta

_STEP = 1e-5


class Prior(ABC):
    size: int
    # Without one, θ can act on the prior only by moving `u`.
    has_density = True
    _cautions: Sequence[str] = ()

    @abstractmethod
    def transform(self, z: Floats) -> Floats: ...

    @abstractmethod
    def log_density(self, u: Floats) -> Floats:
        """Up to a constant that depends on neither `u` nor θ."""

    def support(self) -> Floats:
        """Lower and upper ends, shape (2, size)."""
        return np.repeat([[-np.inf], [np.inf]], self.size, axis=1)

    def out_of_reach(self, z: Floats) -> Flags | None:
        """Where `z` is so far into a tail that `transform` no longer follows it; None if it always does."""
        return None

    def discrete(self) -> Flags:
        """Which unknowns take separate values."""
        return np.zeros(self.size, dtype=bool)

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        """Gradients in `u` (..., points, unknowns) as gradients in `z`, which has one column for each point."""
        pulled = np.empty(np.broadcast_shapes(gradient.shape, z.T.shape))
        for row in range(self.size):
            step = _STEP * (np.arange(self.size) == row)[:, None]
            pulled[..., row] = (gradient * (self.transform(z + step) - self.transform(z - step)).T).sum(axis=-1)
        return pulled / (2 * _STEP)


class Independent(Prior):
    """Each unknown is a function of its own `z`."""

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        return gradient * (self.transform(z + _STEP) - self.transform(z - _STEP)).T / (2 * _STEP)


class PriorFamily(ABC):
    """A prior that may name components of θ."""

    _reads: tuple[str, ...]

    @abstractmethod
    def _at(self, theta: Theta) -> Prior: ...


def as_columns(*values: ArrayLike) -> list[Floats]:
    return [np.array(value, dtype=float).reshape(-1, 1) for value in np.broadcast_arrays(*values)]


def cholesky_of(covariance: Floats) -> Floats:
    try:
        return np.linalg.cholesky(covariance).astype(float)
    except np.linalg.LinAlgError:
        raise InputError("the prior's covariance must be positive definite") from None


class Normal(Independent):
    """Independent normals."""

    def __init__(self, mean: ArrayLike, sd: ArrayLike):
        self.mean, self.sd = as_columns(mean, sd)
        self.size = len(self.mean)

    def transform(self, z: Floats) -> Floats:
        return self.mean + self.sd * z

    def log_density(self, u: Floats) -> Floats:
        z = (u - self.mean) / self.sd
        return -0.5 * np.einsum("dn,dn->n", z, z) - np.log(self.sd).sum()


class Uniform(Independent):
    """Independent uniforms."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike):
        self.lower, self.upper = as_columns(lower, upper)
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
        self.factor = cholesky_of(covariance)

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        return gradient @ self.factor * np.ones_like(z.T)

    def transform(self, z: Floats) -> Floats:
        return self.mean + self.factor @ z

    def log_density(self, u: Floats) -> Floats:
        z = np.linalg.solve(self.factor, u - self.mean)
        return -0.5 * np.einsum("dn,dn->n", z, z) - np.log(np.diag(self.factor)).sum()


class Blocks(Prior):
    """Independent priors, one after another."""

    def __init__(self, blocks: Sequence[Prior]):
        ends = np.cumsum([block.size for block in blocks])
        self.blocks = [(block, slice(end - block.size, end)) for block, end in zip(blocks, ends, strict=True)]
        self.size, self.has_density = int(ends[-1]), all(block.has_density for block in blocks)

    def discrete(self) -> Flags:
        return np.concatenate([block.discrete() for block, _ in self.blocks])

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        return np.concatenate([block.pull_back(z[rows], gradient[..., rows]) for block, rows in self.blocks], axis=-1)

    def transform(self, z: Floats) -> Floats:
        return np.concatenate([block.transform(z[rows]) for block, rows in self.blocks])

    def log_density(self, u: Floats) -> Floats:
        return np.sum([block.log_density(u[rows]) for block, rows in self.blocks], axis=0)

    def support(self) -> Floats:
        return np.hstack([block.support() for block, _ in self.blocks])

    def out_of_reach(self, z: Floats) -> Flags | None:
        found = [flags for block, rows in self.blocks if (flags := block.out_of_reach(z[rows])) is not None]
        return np.logical_or.reduce(found) if found else None


def cautions_of(prior: Prior) -> list[str]:
    """What a result must say of how this prior falls short of the one that its user has in mind."""
    return [caution for block, _ in blocks_of(prior) for caution in block._cautions]


def blocks_of(prior: Prior) -> list[tuple[Prior, slice]]:
    return prior.blocks if isinstance(prior, Blocks) else [(prior, slice(0, prior.size))]
