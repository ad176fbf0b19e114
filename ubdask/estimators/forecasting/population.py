"""A run's draws with equal weights and in a random order, and how far they may be from its posterior."""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.draws import WeightedDraws
from ubdask.estimators.draws.take import resample
from ubdask.estimators.outputs import normalise
from ubdask.estimators.streams import Streams

# Copies cost no solves, and with this many rows resampling adds next to no noise.
_USUAL_ROWS, _FEWEST_ROWS, _MOST_NUMBERS = 4096, 256, 2**22
# Beyond this many inputs a Gaussian process learns too slowly, and a linear surrogate stands in.
MOST_CURVED = 12
_MOST_TILTED, _DRAWS_A_TILT = 32, 16
# In posterior sds: a longer way than this would leave the weight on a few draws.
_FARTHEST_TILT = 1.0
# A gap of this many standard errors between the draws' moments and the run's is no chance.
_EVIDENT = 3.0


class Moments(NamedTuple):
    """What the run reports of each unknown. Its means are `unbiased`, or else they are those of the draws."""

    mean: Floats
    mean_se: Floats
    sd: Floats
    sd_se: Floats
    unbiased: bool


class Population(NamedTuple):
    """Each row is the run's draw `draw_of`, and together they are worth `effective` independent ones.

    In posterior sds, `run_error` is the error of the run's own means, with its allowances, and `gap` how far its draws
    evidently lie from its unbiased moments. The means of the `controls`, which are orthonormal, are the run's.
    """

    draw_of: Integers
    effective: float
    run_error: float
    gap: float
    controls: Floats

    @property
    def size(self) -> int:
        return len(self.draw_of)


def standardised(rows: Floats) -> Floats:
    """Without the columns that are constant."""
    rows = rows[:, np.ptp(rows, axis=0) > 1e-12 * np.abs(rows).max(axis=0)]
    return (rows - rows.mean(axis=0)) / rows.std(axis=0)


def _whitener(covariance: Floats) -> Floats:
    """The symmetric one, whose axes stay nearest to the unknowns' own."""
    variances, axes = np.linalg.eigh(covariance)
    return axes / np.sqrt(np.maximum(variances, 1e-12 * variances.max(initial=0.0))) @ axes.T


def _whitened(rows: Floats) -> Floats:
    rows = standardised(rows)
    return rows @ _whitener(rows.T @ rows / len(rows))


def _tilted(weights: Floats, white: Floats) -> Floats | None:
    """The nearest weights under which `white` has a mean of 0 (calibration; Deville and Särndal, 1992)."""
    pull = np.zeros(white.shape[1])
    for _ in range(20):
        tilted = normalise(np.log(weights) + white @ pull)[0]
        mean = tilted @ white
        if np.abs(mean).max() < 1e-9:
            return tilted
        pull -= np.linalg.lstsq((white.T * tilted) @ white - np.outer(mean, mean), mean, rcond=None)[0]
    return None


def _excess(gaps: Floats, errors: Floats) -> float:
    """The largest gap that chance does not explain, among so many."""
    is_evident = np.abs(gaps) > np.sqrt(_EVIDENT**2 + 2 * np.log(len(gaps))) * errors
    return float(np.abs(gaps)[is_evident].max(initial=0.0))


def population_of(draws: WeightedDraws, effective: float, run: Moments, outputs: int, seed: int) -> Population:
    """Whatever the scenario, a seed gives the same rows. One of very many `outputs` has only the first of them."""
    weights, centre = draws.weight, draws.weight @ draws.u
    sd = np.sqrt(weights @ (draws.u - centre) ** 2)
    sd = np.where(sd > 0, sd, np.inf)
    errors = np.nan_to_num(run.mean_se / sd)
    gap, tilted = 0.0, None
    if run.unbiased:
        scaled = (draws.u - centre) / sd
        fourth = weights @ (scaled**2 - 1) ** 2
        of_sds = _excess(run.sd / sd - 1, np.hypot(run.sd_se / sd, np.sqrt(fourth / (4 * effective))))
        gap = max(_excess((run.mean - centre) / sd, np.hypot(errors, effective**-0.5)), of_sds)
        if len(sd) <= min(_MOST_TILTED, effective / _DRAWS_A_TILT) and np.isfinite(run.mean + sd).all():
            white = (draws.u - run.mean) / sd @ _whitener((scaled.T * weights) @ scaled)
            tilted = _tilted(weights, white) if np.linalg.norm(weights @ white) < _FARTHEST_TILT else None
    if tilted is not None:
        effective, weights = effective * min(float(weights @ weights / (tilted @ tilted)), 1.0), tilted
    rows = resample(weights, max(_USUAL_ROWS, int(2 * effective)), Streams.from_seed(seed).fork("forecast"))
    rows = rows[: max(_MOST_NUMBERS // outputs, _FEWEST_ROWS)]
    resampling = float(((np.bincount(rows, minlength=len(weights)) / len(rows) - weights) ** 2).sum())
    controls = np.zeros((len(rows), 0)) if tilted is None else _whitened(draws.u[rows])
    return Population(rows, effective, float(np.hypot(errors.max(), resampling**0.5)), gap, controls)


def features_of(inputs: Floats, fitted: Floats) -> Floats:
    """What a surrogate regresses on, for each draw. With many `inputs`, the run's `fitted` outputs count as much as
    those do, since they hold the combinations of unknowns that the model is sensitive to.
    """
    if inputs.shape[1] <= MOST_CURVED:
        return _whitened(inputs)
    return np.hstack([part / np.sqrt(max(part.shape[1], 1)) for part in map(standardised, (inputs, fitted))])
