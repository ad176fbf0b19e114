"""How wrong a surrogate may be in each quantity, which its error in the likelihood does not show.

The quantities are evaluated on weighted draws that reach far into the tails: as predicted, with each level's plausible
errors added, and on each level alone. A *doubt* is the mean absolute change, in units of the quantity's resolution.
"""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.estimators.archive import Solves, inputs_at
from ubdask.estimators.joint.problem import original_of
from ubdask.estimators.levels.convergence import fall
from ubdask.estimators.levels.richardson import FIRST_ORDER, SLOWEST_FALL
from ubdask.estimators.outputs import normalise
from ubdask.estimators.resolution import resolutions, usual_values
from ubdask.estimators.surrogates.accuracy import FEWEST_SAMPLES, Accuracy
from ubdask.estimators.surrogates.interface import Trained
from ubdask.problem.density.target import Target
from ubdask.problem.quantities import quantity_values

# Of a quantity's resolution: a quarter of the error at which it is still vouched for.
WISHED_DOUBT = 0.05
# Copies of the draws are stretched so far. The last puts one in 25 beyond an edge that has a chance of 1 in 10,000.
STRETCHES = (1.0, 1.5, 2.2)
# The shares of the posterior in which a quantity is worst emulated, each a band of its own.
BANDS = 4.0 ** np.arange(-9, 0)
# A small error may carry no draw over an event's threshold, so it is also tried at several times its size.
_MAGNIFIED = (1.0, 6.0)
# So much of an extrapolation is in doubt, even if a quantity's own steps agree with it.
_EXTRAPOLATED_SHARE = 0.25
# Of a quantity's resolution. If the lightest band holds more, about as much again may lie beyond the draws.
_FAR_SHARE = 0.1
# In prior sds. A solver is not asked about what its owner has ruled out.
_FARTHEST = 5.0
# Of the heaviest draw. With many unknowns, stretched draws are this light and still show each axis's tail.
_LIGHTEST = 1e-40
# A change below this share of a quantity is rounding, and one that leaves it undefined counts as so many resolutions.
_ROUNDING, _UNDEFINED = 1e-12, 10.0


class QuantityDoubts(NamedTuple):
    """Arrays have a last axis of quantities, and are in their own units.

    `banded` is (levels, bands, quantities), and `squares` the mean square change for each level. `beyond` is for the
    levels above the surrogate's top. An event is `unmet` if no solve shows it, and a mean `far_flung` if much of
    it lies where no run would go. The columns of `z` are the draws, with their `weights`, and `pulls` say how
    much of the doubt each one has.
    """

    resolutions: Floats
    sds: Floats
    banded: Floats
    squares: Floats
    beyond: Floats
    unmet: Flags
    far_flung: Flags
    z: Floats
    pulls: Floats
    weights: Floats
    reads_outputs: bool

    def outskirts(self, count: int, random: np.random.Generator) -> Floats:
        """So many of the most stretched draws, but none where the posterior has nothing.

        Between two modes that may be every stretched one, and the draws themselves then serve.
        """
        rows = random.permutation(np.flatnonzero(self.weights > _LIGHTEST * self.weights.max()))
        stretches = rows // (len(self.weights) // len(STRETCHES))
        return self.z[:, rows[stretches == stretches.max()][:count]]

    def joined(self, accuracy: Accuracy) -> Accuracy:
        """A wished doubt in a quantity counts as much as the wished error in the log-likelihood."""
        return accuracy._replace(errors=np.maximum(accuracy.errors, self.by_level * accuracy.wished / WISHED_DOUBT))

    def _relative(self, errors: Floats) -> Floats:
        """The worst over the quantities that vary."""
        return np.divide(errors, self.resolutions, out=0 * errors, where=self.resolutions > 0).max(axis=-1)

    @property
    def by_level(self) -> Floats:
        return self._relative(self.banded.sum(axis=1))

    @property
    def of_finer_levels(self) -> float:
        return float(self._relative(self.beyond))

    @property
    def left(self) -> float:
        """About what the fewest picks would leave of the doubts on the surrogate's own levels."""
        sampled = self.banded.sum(axis=1)
        sampled[0] = np.minimum(sampled[0], np.sqrt(self.squares[0] / FEWEST_SAMPLES))
        return float(self._relative(np.linalg.norm(sampled, axis=0)))

    @property
    def particles(self) -> float:
        """That the integral over the surrogate needs, of which a rare event takes most."""
        return float((self._relative(self.sds) / WISHED_DOUBT) ** 2)


def _stretched(model: Target, z: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The draws and their stretched copies, weighed as one mixture (Veach and Guibas's balance heuristic, 1995)."""
    centre = (z @ weights)[:, None]

    def log_density(points: Floats) -> Floats:
        points = np.clip(points, -2 * _FARTHEST, 2 * _FARTHEST)
        return model.weigh(points, 0).log_weight - 0.5 * (points * points).sum(axis=0)

    wide = np.hstack([centre + stretch * (z - centre) for stretch in STRETCHES])
    own = [log_density(centre + (wide - centre) / stretch) - len(z) * np.log(stretch) for stretch in STRETCHES]
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(np.exp(own[0] - np.logaddexp.reduce(own)))
    return np.clip(wide, -_FARTHEST, _FARTHEST), normalise(np.log(np.tile(weights, len(own)) * shares + 1e-300))[0]


def _in_bands(changes: Floats, weights: Floats) -> Floats:
    """For one quantity. The last band has all the rest."""
    order = np.argsort(-changes)
    bands = np.minimum(np.searchsorted(BANDS, np.cumsum(weights[order])), len(BANDS) - 1)
    return np.bincount(bands, (changes * weights)[order], len(BANDS)).astype(float)


def _beyond(sizes: Floats, extrapolated: float) -> float:
    """`sizes` are a quantity's mean absolute steps between levels, and `extrapolated` that to the limit."""
    if not sizes.any():
        return 0.0
    ratio = min(fall(sizes[-3:]), SLOWEST_FALL) if len(sizes) > 1 else FIRST_ORDER
    last = max(sizes[-1], sizes[-2:][0] * min(ratio, FIRST_ORDER))  # one step can be small by chance
    rest = last * ratio / (1 - ratio)
    return float(max(abs(rest - extrapolated), _EXTRAPOLATED_SHARE * rest))


def doubt_quantities(
    target: Target, model: Target, trained: Trained, solved: Solves, z: Floats, weights: Floats
) -> QuantityDoubts | None:
    """The weighted columns of `z` are draws of `model`, which is the `target` on the surrogate."""
    problem, surrogate = original_of(target.problem), trained.surrogate
    if not problem.quantities:
        return None
    z, weights = _stretched(model, z, weights)
    inputs, levels = inputs_at(model, z), range(surrogate.first, surrogate.top + 1)

    def at(predicted: Floats, inputs: Floats = inputs) -> Floats:
        return quantity_values(problem.quantities, target.theta, inputs[:, : problem.unknowns], predicted)

    limit = at(predicted := surrogate.predict(inputs))
    is_defined = np.isfinite(limit)
    limit = np.where(is_defined, limit, np.median(np.nan_to_num(limit, posinf=0.0, neginf=0.0), axis=1, keepdims=True))
    usual, mean = usual_values(limit, weights), limit @ weights
    scales = resolutions(mean, usual, np.abs(limit - mean[:, None]) @ weights)

    def change(first: Floats, second: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            sizes = np.abs(first - second)
        sizes = np.where(np.isfinite(sizes), np.minimum(sizes, 1e100), _UNDEFINED * scales[:, None])
        return np.where(is_defined & (sizes > _ROUNDING * np.abs(limit)), sizes, 0.0)

    reads = np.array([arguments == 2 for _, arguments in problem.quantities.values()])
    changes, beyond = np.zeros((len(levels), *limit.shape)), np.zeros(len(limit))
    for row, level in enumerate(levels if reads.any() else ()):
        for times in _MAGNIFIED:
            if varied := trained.varied(inputs, predicted, level, times):
                changes[row] = np.maximum(changes[row], np.mean([change(at(one), limit) for one in varied], 0) / times)
    pulls = changes.sum(axis=0)
    if reads.any() and len(levels) > 1 and surrogate.top != problem.max_level:
        meshes = [at(surrogate.predict(inputs, level)) for level in levels[-4:]]
        steps = np.array(list(map(change, meshes[1:], meshes)))
        beyond = np.array(list(map(_beyond, (steps @ weights).T, change(limit, meshes[-1]) @ weights)))
        pulls = pulls + steps[-1]

    known = solved.select(solved.succeeded & (solved.level == surrogate.first))
    met = at(surrogate.corrected(known.inputs, known.outputs, surrogate.first), known.inputs)
    return QuantityDoubts(
        scales,
        np.sqrt((limit - mean[:, None]) ** 2 @ weights),
        np.array([np.transpose([_in_bands(each, weights) for each in of_level]) for of_level in changes]),
        changes**2 @ weights,
        beyond,
        reads & (met == usual[:, None]).all(axis=1),
        np.array([_in_bands(each, weights)[0] for each in change(limit, mean[:, None])]) > _FAR_SHARE * scales,
        z,
        weights * (pulls / np.where(scales > 0, scales, np.inf)[:, None]).sum(axis=0) + 1e-300,
        weights,
        bool(reads.any()),
    )
