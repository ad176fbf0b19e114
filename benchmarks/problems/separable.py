"""Exact posteriors under Gaussian noise: a closed form for the unknowns that enter linearly, cubature for the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from benchmarks.problems.cubature import NotConverged, integrate
from ubdask.arrays import Floats

AGREEMENT = 1e-5
_REACH = 9.0


class Axis(NamedTuple):
    """An unknown that is integrated numerically. It, or with `log` its logarithm, is N(first, second²) if `normal`,
    and else uniform from `first` to `second`. The first cubature has `cells` cells along it.
    """

    first: float
    second: float
    normal: bool = False
    log: bool = False
    cells: int = 3

    def prior(self) -> Any:
        first, second = self.first, self.second
        if self.log:
            return stats.lognorm(second, scale=np.exp(first)) if self.normal else stats.loguniform(*np.exp(self[:2]))
        return stats.norm(first, second) if self.normal else stats.uniform(first, second - first)

    def edges(self, more: int) -> Floats:
        ends = (self.first - _REACH * self.second, self.first + _REACH * self.second) if self.normal else self[:2]
        return np.linspace(*ends, self.cells + more * (1 + self.cells // 8) + 1)

    def log_density(self, w: Floats) -> Floats | float:
        if self.normal:
            return -0.5 * ((w - self.first) / self.second) ** 2 - np.log(self.second * np.sqrt(2 * np.pi))
        return -np.log(self.second - self.first)


def log_uniform(lower: float, upper: float, cells: int = 3) -> Axis:
    return Axis(np.log(lower), np.log(upper), log=True, cells=cells)


class Posterior(NamedTuple):
    """`gradient` is in the noise's precision, and `score_sd` is the posterior sd of what it is the mean of."""

    log_evidence: float
    gradient: float
    score_sd: float
    mean: Floats
    sd: Floats

    def answer(self) -> dict[str, Any]:
        return {"gradient": [self.gradient], "log_evidence": self.log_evidence, "posterior_mean": self.mean.tolist()}

    def distance(self, other: "Posterior") -> float:
        """The largest difference, in posterior sds."""
        gaps = abs(self.log_evidence - other.log_evidence), abs(self.gradient - other.gradient) / self.score_sd
        return max(*gaps, *np.abs(self.mean - other.mean) / self.sd)


@dataclass(frozen=True)
class Separable:
    """The prediction at `x` is Σ b_k column_k, or the one column itself where there is no b.

    The unknowns are b ~ N(linear_mean, linear_sd²) and then one for each axis. `columns(x, *those)` takes each of
    the latter with shape (n, 1).
    """

    columns: Callable[..., Sequence[Any]]
    x: Floats
    axes: Sequence[Axis]
    linear_sd: Sequence[float] = ()
    linear_mean: float = 0.0

    def prior(self) -> list[Any]:
        return [stats.norm(self.linear_mean, sd) for sd in self.linear_sd] + [axis.prior() for axis in self.axes]

    def predict(self, u: Floats, x: Floats) -> Floats:
        count = len(self.linear_sd)
        columns = self.columns(x, *u.T[count:, :, None])
        return sum(b * column for b, column in zip(u.T[:count, :, None], columns, strict=True)) if count else columns[0]

    def posterior(self, data: Floats, precision: float, near: Sequence[float]) -> Posterior:
        """Refined on ever other cells until two answers agree to `AGREEMENT`. `near` is any u that fits well."""
        values = near[len(self.linear_sd) :]
        start = np.array([[np.log(v) if axis.log else v for axis, v in zip(self.axes, values, strict=True)]])
        top, before = self._given(start, data, precision)[0][0], None
        for more in range(5):
            edges = [axis.edges(more) for axis in self.axes]
            log_evidence, sums = integrate(lambda w: self._given(w, data, precision), edges, 1e-4 / 10**more, top)
            mean, squares = sums.reshape(2, -1)
            sd = np.sqrt(squares - mean**2)
            found = Posterior(
                log_evidence, (len(data) - mean[0]) / (2 * precision), sd[0] / (2 * precision), mean[1:], sd[1:]
            )
            if before is not None and found.distance(before) < AGREEMENT:
                return found
            before = found
        raise NotConverged(f"five cubatures, each finer than the last, do not agree to {AGREEMENT:g}")

    def _given(self, w: Floats, data: Floats, precision: float) -> tuple[Floats, Floats]:
        """The log density of the axes' coordinates `w`; the means, given `w`, of χ², the unknowns and their squares."""
        v = np.array([np.exp(row) if axis.log else row for axis, row in zip(self.axes, w.T, strict=True)])
        logs = sum(axis.log_density(row) for axis, row in zip(self.axes, w.T, strict=True))
        logs += len(data) / 2 * np.log(precision / (2 * np.pi))
        columns = self.columns(self.x, *v[:, :, None])
        if not len(self.linear_sd):
            misfit = columns[0] - data
            chi = precision * np.einsum("nm,nm->n", misfit, misfit)
            return logs - chi / 2, np.vstack([chi, v, chi**2, v**2]).T
        sd, count = np.asarray(self.linear_sd)[:, None], len(self.linear_sd)
        # With the data as a last row, one product gives the normal equations.
        rows = np.empty((len(w), count + 1, len(data)))
        for k, column in enumerate(columns):
            np.multiply(column, sd[k], out=rows[:, k])
        rows[:, -1] = data - self.linear_mean * sum(columns) if self.linear_mean else data
        products = precision * np.moveaxis(rows[:, :-1] @ rows.swapaxes(1, 2), 0, -1).copy()
        covariance, log_determinant = _invert(products[:, :-1] + np.eye(count)[:, :, None])
        z = np.einsum("jkn,kn->jn", covariance, products[:, -1])
        misfit = rows[:, -1] - (z.T[:, None] @ rows[:, :-1])[:, 0]
        least, variances = precision * np.einsum("nm,nm->n", misfit, misfit), np.einsum("kkn->kn", covariance)
        informed = count - variances.sum(axis=0)
        chi, b = least + informed, self.linear_mean + sd * z
        logs = logs - (least + (z**2).sum(axis=0) + log_determinant) / 2
        # χ² given w varies by about 2 for each informed direction, which is close enough for a scale.
        return logs, np.vstack([chi, b, v, chi**2 + 2 * informed, b**2 + sd**2 * variances, v**2]).T


def _invert(matrices: Floats) -> tuple[Floats, Floats]:
    """Inverses and log determinants of positive definite matrices (k, k, n), by elimination over all n at once."""
    log_determinant = np.zeros(matrices.shape[-1])
    for k in range(len(matrices)):
        pivot, column = matrices[k, k].copy(), matrices[:, k].copy()
        log_determinant += np.log(pivot)
        matrices -= column[:, None] * (column / pivot)
        matrices[k] = matrices[:, k] = column / pivot
        matrices[k, k] = -1 / pivot
    return -matrices, log_determinant
