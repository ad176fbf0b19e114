"""Looks for modes all over the prior, by multistart on a second, rougher process that fits every solve.

Climbs on that process take no solve, so many are made. Each round solves at and around their ends, which sharpens the
process just there: a surrogate's local minima as infill points (Jones, *Journal of Global Optimization* 21, 2001). An
end is dropped once the emulator knows it, or once it is implausible, as in history matching (Vernon, Goldstein and
Bower, *Bayesian Analysis* 5, 2010): further from the data than the best solve, by more than the process can be wrong.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from ubdask.arrays import Floats
from ubdask.estimators.archive import Solves
from ubdask.estimators.coordinates import nearest_is
from ubdask.estimators.modes.local import Local
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.modes.multistart import climb
from ubdask.estimators.surrogates.process.exploration import has_stalled
from ubdask.estimators.surrogates.process.regression import FittedProcess, first_guesses, fit
from ubdask.estimators.surrogates.process.training import TrainedProcess, batch_size
from ubdask.problem.density.target import Target

# This process only guides climbs, so it is kept small, and its lengths are tuned only roughly.
_MOST_POINTS, _SEARCH_STEPS = 300, 15
# The next round's climbs go on from these, so they need not converge.
_CLIMBING_STEPS = 12
# In the prior's standard deviations: solves this close are one to the process, and ends this close are one mode.
_CLOSEST, SAME_MODE = 0.02, 0.35
# In the prior's standard deviations. Further out the process has no solves, and `far_rounds.py` does the looking.
_FARTHEST_END = 4.5
# A solve that is this many times further from the data than the usual one has nothing to teach.
_OUTLYING = 30.0
# Half the sum of squared residuals by which a mode may be worse than the best point, and still matter: a factor of
# about 1e-5 in density.
SLACK = 12.0
# The emulator knows a point if it is wrong by less than this share of the point's distance from the data.
_KNOWN = 0.15
# In the rough process's errors: another mode below the first is worth another round, and below the second a few solves.
_LIKELY, _POSSIBLE = 1.0, 2.5
# In the prior's standard deviations. A model that changes over less may hide a mode between any two solves.
_SHORTEST_RESOLVED = 0.3
# Of a Jacobian, in the prior's standard deviations. A process rounds far more than most solvers do.
DIFFERENCE_STEP = 1e-4
# The first lengths tried for the rough process, in prior sds: for a model that winds, and for a smooth one.
_FIRST_LENGTHS = (0.4, 2.0)


class CompetingModes(NamedTuple):
    """The columns of `ends` are the climbs' that may fit the data, and those of `z` the points most worth a solve.

    Of the ends that the emulator does not know, `implausibility` is the least, and `gap` the least distance from the
    data that the process vouches for, over that at which one would matter. `shortest` is its shortest length.
    """

    ends: Floats
    z: Floats
    implausibility: float
    shortest: float
    gap: float
    settings: Floats

    @property
    def is_likely(self) -> bool:
        return self.implausibility < _LIKELY

    def is_open(self, earlier_gaps: tuple[float, ...], patience: int) -> bool:
        """Whether a result cannot be trusted yet, given the gap before each round that went to this search."""
        is_exhausted = self.gap >= 1 and has_stalled((*earlier_gaps, self.gap), patience)
        is_unresolved = self.implausibility < _POSSIBLE and self.shortest < _SHORTEST_RESOLVED
        return (self.is_likely and not is_exhausted) or is_unresolved


@dataclass(frozen=True, kw_only=True)
class _LeastSquares(LogPosterior):
    """As if the noise were normal, which leads a climb from afar better than a likelihood with heavy tails does."""

    residuals: Callable[[Floats], Floats]

    def look(self, z: Floats) -> tuple[Floats, Floats]:
        residuals = self.residuals(z)
        return -0.5 * ((residuals**2).sum(axis=1) + (z**2).sum(axis=1)), residuals

    def gradient(self, local: Local, z: Floats, predicted: Floats) -> Floats:
        return -np.einsum("ndm,nm->nd", local.jacobian, predicted) - z

    def linearise(self, z: Floats, log_density: Floats, predicted: Floats) -> Local:
        moved = (z[:, None] + self.step * np.eye(z.shape[1])).reshape(-1, z.shape[1])
        jacobian = (self.residuals(moved).reshape(*z.shape, -1) - predicted[:, None]) / self.step
        stiffness, axes = np.linalg.eigh(jacobian @ jacobian.transpose(0, 2, 1))
        local = Local(z, log_density, predicted, jacobian, z, axes.transpose(0, 2, 1), np.abs(stiffness), 0 * z[:, 0])
        return replace(local, gradient=self.gradient(local, z, predicted))


def _apart(x: Floats, least: float) -> list[int]:
    """Each row that is at least so far from those kept before it."""
    distances = cdist(x, x)
    kept: list[int] = []
    for row in range(len(x)):
        if distances[row, kept].min(initial=np.inf) >= least:
            kept.append(row)
    return kept


def _fit_everywhere(x: Floats, residuals: Floats, settings: Floats | None) -> FittedProcess:
    """Close neighbours would tune the lengths to their own small scale, so only the better of them is kept."""
    size, distances = x.shape[1], np.linalg.norm(residuals, axis=1)
    order, closest = np.argsort(distances), _CLOSEST
    while len(rows := order[_apart(x[order], closest)]) > _MOST_POINTS:
        closest *= 1.5
    rows = rows if len(rows) > size + 2 else order[:_MOST_POINTS]
    usual = np.median(distances[order[_apart(x[order], SAME_MODE)]]) + 1e-300
    rows = rows[distances[rows] <= _OUTLYING * usual]
    guesses = first_guesses(size, _FIRST_LENGTHS) + ([] if settings is None else [settings])
    remoteness = distances[rows] / (usual / 2)
    return fit(x[rows], residuals[rows], remoteness, np.zeros(size), np.eye(size), guesses, _SEARCH_STEPS)


def find_competing_modes(
    model: Target,
    trained: TrainedProcess,
    solved: Solves,
    data: Floats,
    to_x: Callable[[Floats], Floats],
    starts: Floats,
    settings: Floats | None,
    reach: float,
    random: Generator,
) -> CompetingModes:
    """`to_x` takes standard normals to the emulator's coordinates. Climbs start from the columns of `starts`.

    They end within the prior's bulk, or within the `reach` of a mode that is known to lie further out.
    """
    emulator, local, size = trained.surrogate, trained.coarse, len(starts)
    solved = solved.select(solved.level == emulator.first)
    reach, axes = max(_FARTHEST_END, reach + SAME_MODE), np.hstack([np.eye(size), np.ones((size, 1))])
    # The probes of `far_rounds.py` would bend the process where it has to be right.
    limits = np.abs(to_x(reach * np.hstack([axes, -axes]))).max(axis=0)[:size]
    is_within = (np.abs(emulator.coordinates(solved.inputs))[:, :size] <= limits).all(axis=1)
    solved = solved.select(is_within) if is_within.mean() > 0.5 else solved
    everywhere, failed = emulator.coordinates(solved.inputs), ~solved.succeeded
    best, counted = emulator.scale(local.predicted[:1]), model.problem.noise.counted(len(data))
    # Data that no prediction is meant to equal, such as censored ones, are no guide; the best prediction then is.
    aim = np.where(counted & (np.abs(emulator.scale(data[None]) - best) < 1e3), emulator.scale(data[None]), best)
    offset = emulator.to_limit(local.x[:1], emulator.first) * counted
    residuals = np.clip(emulator.scale(solved.outputs[~failed]) + offset - aim, -1e100, 1e100)
    whole = _fit_everywhere(everywhere[~failed], residuals * counted, settings)

    basis = whole.process.basis
    components = replace(whole.process, basis=np.eye(len(basis)), mean=basis @ whole.process.mean)
    rough = _LeastSquares(model, 0, DIFFERENCE_STEP, residuals=lambda z: components(to_x(z.T)))
    z = np.clip(climb(rough, rough.model_at(starts.T), steps=_CLIMBING_STEPS).z, -reach, reach)
    x, radius = to_x(z.T), np.sqrt(((best - aim) ** 2).sum() + 2 * SLACK)
    distances, errors = np.linalg.norm(whole.process(x), axis=1), whole.unit * whole.sd(x) + 1e-300
    implausibility = np.where(
        nearest_is(failed, everywhere, x), np.inf, (distances - radius) / np.hypot(errors, np.linalg.norm(offset))
    )
    order = np.argsort(np.maximum(implausibility, 0) ** 2 + (z * z).sum(axis=1))
    order = order[implausibility[order] < _POSSIBLE]
    ends = order[_apart(z[order], SAME_MODE)]
    order = order[(local.fit.unit * local.fit.sd(x) > _KNOWN * np.maximum(distances, radius))[order]]
    unknown = order[_apart(z[order], SAME_MODE)][: batch_size(size) // 2]

    # Neighbours give the process its slopes there. They come closer as the solves do.
    spacings = np.clip(cdist(x[unknown], everywhere).min(axis=1) / 2, _CLOSEST * 1.5, SAME_MODE) / np.sqrt(size)
    around = z[unknown] + spacings[:, None] * random.standard_normal((size, len(unknown), size))
    # A jump can leave the emulator unsure of the best solve's own mode, which is no rival.
    rivals = unknown[np.linalg.norm(x[unknown] - local.x[0], axis=1) > SAME_MODE]
    return CompetingModes(
        z[ends[: batch_size(size) // 2]].T,
        np.vstack([z[unknown], *around])[: batch_size(size)].T,
        float(implausibility[rivals].min(initial=np.inf)),
        float(np.exp(-whole.settings[:-2].max())),
        float((distances + errors)[rivals].min(initial=np.inf) / radius),
        whole.settings,
    )
