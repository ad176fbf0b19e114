"""The posterior without some observations, by dividing their likelihood out of a Gaussian fit to the draws.

That takes 1 less each leverage, which the draws' variances cannot resolve where data are precise. So the outputs are
first regressed on the prior's normals, whose covariance is known, and only what that leaves is divided. For a linear
model this is Schur's complement exactly, from any number of draws.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.explaining.algebra import power, slopes_of
from ubdask.estimators.explaining.jackknife import Estimate, jackknife
from ubdask.estimators.explaining.sample import Sample

# In standard errors of a residual variance. One that is this near the noise's may hide any prior variance.
_RESOLUTION, _LEAST_SLACK = 2.0, 0.01
# A parabola of a normal has this skewness, over the root of the share of its variance that no line explains.
_SKEW_OF_BEND = 3 * np.sqrt(2)


class _Regression(NamedTuple):
    """Of the data's components and then the quantities: the covariance that the normals give under the prior, that of
    the residuals under the posterior, and the components' misfit where the normals are 0.
    """

    explained: Floats
    residual: Floats
    misfit: Floats


class _Posterior(NamedTuple):
    """`slack` is 1 less the components' covariance, and `pulls` are their mean misfits. The rest is the quantities'."""

    slack: Floats
    pulls: Floats
    cross: Floats
    variances: Floats


class Cavities:
    def __init__(self, sample: Sample, axes: Floats):
        self._sample, self._axes, self._size = sample, axes, axes.shape[1]
        self._pulls = sample.pulls @ axes
        raw = list(self._regressions())
        # Overfitting is linear in 1/n here, and far from it once these have been inverted.
        biases = [np.mean(each[1:], axis=0) - jackknife(each).value for each in zip(*raw, strict=True)]
        whole = _Regression(*(jackknife(each).value for each in zip(*raw, strict=True)))
        others = (_Regression(*(part - bias for part, bias in zip(one, biases, strict=True))) for one in raw[1:])
        self._fits = [whole, *others]
        self._whole = self._posterior(whole)

    def _regressions(self) -> Iterator[_Regression]:
        sample, count = self._sample, self._sample.normals.shape[1]
        centre = sample.weights @ sample.normals
        values = np.hstack([sample.normals - centre, sample.data @ self._axes, sample.quantities])
        for mean, covariance in sample.replicates.moments(values):
            slopes = slopes_of(covariance, count)
            at_origin = mean[count:] - (centre + mean[:count]) @ slopes
            residual = covariance[count:, count:] - covariance[count:, :count] @ slopes
            yield _Regression(slopes.T @ slopes, residual, self._pulls - at_origin[: self._size])

    def _posterior(self, fit: _Regression, lean: float = 0.0) -> _Posterior:
        """Those residual variances that the draws cannot tell from the noise's are moved by `lean` times that doubt."""
        size = self._size
        variances, axes = np.linalg.eigh(fit.residual[:size, :size])
        doubt = _RESOLUTION * np.sqrt(max(variances.sum(), 2.0) / self._sample.accuracy.effective)
        slack = np.maximum(1 - variances, doubt / 2)
        slack = np.where(slack < 2 * doubt, np.maximum(slack + lean * doubt, _LEAST_SLACK * doubt), slack)
        inverse = axes / slack @ axes.T
        undo = np.eye(len(fit.residual))
        undo[:size] = np.hstack([inverse, inverse @ fit.residual[:size, size:]])
        prior = undo.T @ power(fit.explained, 1.0) @ undo
        gain = np.linalg.inv(prior[:size, :size] + inverse)
        cross = prior[:size, size:] + undo[:size, size:]
        before = np.diag(prior + fit.residual)[size:] + (fit.residual[:size, size:] * undo[:size, size:]).sum(axis=0)
        return _Posterior(
            gain, gain @ inverse @ fit.misfit, gain @ cross, before - (cross * (gain @ cross)).sum(axis=0)
        )

    @property
    def contractions(self) -> Floats:
        """Along each of the directions that the data see."""
        return 1 - np.linalg.eigvalsh(self._whole.slack)

    @property
    def degrees_of_freedom(self) -> Estimate:
        found = jackknife(self._size - np.trace(self._posterior(fit).slack) for fit in self._fits)
        return found.allowing(np.trace(self._whole.slack - self._posterior(self._fits[0], -1.0).slack))

    def without(self, groups: list[Integers]) -> Estimate:
        """The share of variance removed, and the shift of the mean in sds: each a row for every observation and then
        every group, with a column for each quantity.
        """
        spans = [(members, *np.linalg.qr(self._axes[members])) for members in groups]
        found = jackknife(self._left_out(self._posterior(fit), spans) for fit in self._fits)
        middle, *ends = (self._left_out(self._posterior(self._fits[0], lean), spans) for lean in (0.0, -1.0, 1.0))
        # Where the correction is large it is itself unsure.
        found = found.allowing(np.maximum(*(np.abs(end - middle) for end in ends)), (found.value - middle) / 2)
        return found.allowing(self._for_curvature(found.value, spans))

    def _slacks(self, posterior: _Posterior) -> Floats:
        axes = self._axes
        return np.maximum(1 - (axes**2).sum(axis=1), 0.0) + ((axes @ posterior.slack) * axes).sum(axis=1)

    def _left_out(self, posterior: _Posterior, spans: list[tuple[Integers, Floats, Floats]]) -> Floats:
        pulls = self._sample.pulls + self._axes @ (posterior.pulls - self._pulls)
        cross = self._axes @ posterior.cross
        steps = cross / self._slacks(posterior)[:, None]
        added, shifts = [steps * cross], [-steps * pulls[:, None]]
        for members, basis, within in spans:
            own = within @ posterior.cross
            steps = np.linalg.solve(_slack_within(within, posterior), own).astype(float)
            added.append((steps * own).sum(axis=0))
            shifts.append(-pulls[members] @ basis @ steps)
        more = np.vstack(added)
        return np.array([more / (np.maximum(posterior.variances, 1e-300) + more), np.vstack(shifts)])

    def _for_curvature(self, found: Floats, spans: list[tuple[Integers, Floats, Floats]]) -> Floats:
        """Leaving data out widens the posterior to where the draws say nothing, and curvature grows with the width.

        It shows in the skewness, in what the regression leaves, and where the fit's variances are not the draws'.
        """
        sample, size, residual = self._sample, self._size, self._fits[0].residual
        share, shift = np.clip(found[0], 0.0, 1.0 - 1e-12), np.abs(found[1])
        added = share / (1 - share)
        skew = np.hypot(sample.weights @ sample.quantities**3, np.sqrt(6 / sample.accuracy.effective))
        relative, everywhere = np.zeros_like(share), np.zeros_like(share)
        if sample.normals.size:
            least = [np.linalg.eigvalsh(_slack_within(within, self._whole))[0] for _, _, within in spans]
            slacks = np.clip(np.append(self._slacks(self._whole), least), 1e-300, 1.0)[:, None]
            informed = max(sample.leverages.sum(), 1e-300)
            bend = np.sqrt(np.maximum(np.trace(residual[:size, :size]) / informed + np.diag(residual)[size:], 0.0))
            drawn = jackknife(sample.replicates.variances(sample.quantities))
            gap = np.clip(np.abs(self._whole.variances - 1) - 3 * drawn.error, 0.0, 1.0)
            relative = np.minimum(bend / np.sqrt(slacks), 1.0) / 2 + gap
            everywhere = bend * (1 - slacks) / (2 * max(informed, 1.0))
            skew = np.minimum(skew, _SKEW_OF_BEND * bend + gap)
        # Tilting a marginal changes its variance by its skewness times the shift, and widening it moves its mean.
        of_variance = np.sqrt((relative * share) ** 2 + everywhere**2 + np.minimum(skew * shift, 1.0) ** 2)
        reach = np.hypot(shift, np.sqrt(added))
        return np.array([(1 - share) * of_variance, reach * np.hypot(relative, np.minimum(skew * reach / 2, 1.0))])


def _slack_within(within: Floats, posterior: _Posterior) -> Floats:
    return np.eye(len(within)) - within @ within.T + within @ posterior.slack @ within.T
