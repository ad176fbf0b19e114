"""A look at a few posterior draws, which gives every plan its natural scales."""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.outputs import Layout, summarise
from ubdask.estimators.resolution import distances_from_median, usual_values
from ubdask.problem.density.target import Target


class PilotMoments(NamedTuple):
    """Rough outputs, a natural scale for each, and what two looks at the same points showed."""

    typical: Floats
    scales: Floats
    score_covariance: Floats
    derivative_error: Floats
    repeats: bool
    usual_values: Floats | None = None
    deviations: Floats | None = None

    def all_scales(self, layout: Layout) -> Floats:
        """Second moments too, and twice over: mass that a run misses tends to lie out in a tail."""
        scales = np.nan_to_num(self.scales, posinf=0.0)
        scales[layout.hessian] = 2 * np.outer(scales[layout.gradient], scales[layout.gradient]).ravel()
        scales[layout.variance] = 2 * scales[layout.mean] ** 2
        return scales

    def in_sds(self, outputs: Floats) -> float:
        """Their root mean square, in posterior standard deviations."""
        return float(np.sqrt(((outputs / self.scales) ** 2)[..., np.isfinite(self.scales)].mean()))

    def at_least_usual(self, layout: Layout, changes: Floats) -> Floats:
        """The sizes of these changes in the outputs. One can be small by chance, which all together cannot."""
        sizes = np.minimum(np.nan_to_num(np.abs(changes), nan=np.inf), 1e100)
        return np.maximum(sizes, self.in_sds(sizes) / 2 * self.all_scales(layout))


def pilot_moments(target: Target, z: Floats, level: int, log_evidence: float) -> PilotMoments:
    """The columns of `z` are equally weighted draws of the posterior at `level`."""
    layout, found = Layout.of(target.problem), target.evaluate(z, level)
    typical = summarise(found, np.full((1, z.shape[1]), 1 / z.shape[1]), np.array([log_evidence]))[0]
    centred = found.score - found.score.mean(axis=1, keepdims=True)
    covariance = centred @ centred.T / max(1, z.shape[1] - 1)
    scales = np.full(layout.width, np.inf)
    scales[layout.gradient] = np.sqrt(np.diag(covariance) + np.abs(np.diag(found.curvature.mean(axis=-1))))
    scales[layout.log_evidence] = 1.0
    scales[layout.mean] = np.sqrt(typical[layout.variance])
    scales[layout.quantities] = found.quantities.std(axis=1)

    few = slice(0, None, 8)
    wider = Target(
        target.problem, list(target.theta.values()), solve=target.solve, step_scale=2.0, scoring=target.scoring
    )
    again = wider.evaluate(z[:, few], level)
    measured = target.scoring.errors[: layout.parameters]
    return PilotMoments(
        typical,
        np.where(scales > 0, scales, np.inf),
        covariance,
        np.array(measured) if measured else np.abs((again.score - found.score[:, few]).mean(axis=1)) / 3,
        np.allclose(again.log_weight, found.log_weight[few], rtol=1e-5, atol=1e-5),
        usual_values(found.quantities),
        distances_from_median(found.quantities).mean(axis=1),
    )
