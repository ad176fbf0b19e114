"""Models that no linearisation fits. They are nonlinear in two linear forms alone, so that quadrature is exact."""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from benchmarks.problems.many_unknowns.case import FORECASTS, Case, Exact, random_for
from benchmarks.problems.many_unknowns.kernels import averaging_kernels, conditioned
from ubdask.arrays import Floats

_NOISE, _LINEAR_OUTPUTS = 0.3, 16


class FewForms(Case):
    """`bend(s)` gives the nonlinear observations and then the forecasts, from the two forms `s`.

    16 more observations, and a part of each forecast, are linear in what the forms leave, which is independent of them.
    """

    def __init__(self, kind: str, unknowns: int, seed: int, bend: Callable[[Floats], Floats]):
        random, self._bend = random_for(kind, unknowns, seed), bend
        self._forms = np.linalg.qr(averaging_kernels(unknowns, random.uniform([0.1, 0.6], [0.4, 0.9]), 0.03).T)[0].T
        kernels = averaging_kernels(unknowns, np.append(np.linspace(0, 1, _LINEAR_OUTPUTS), [0.2, 0.5, 0.8]), 0.06)
        self._observed, self._ahead = np.split(kernels - kernels @ self._forms.T @ self._forms, [_LINEAR_OUTPUTS])
        super().__init__(kind, unknowns, seed, _NOISE, random)

    def forward(self, u: Floats) -> Floats:
        bent = self._bend(u @ self._forms.T)
        bent[:, -FORECASTS:] += u @ self._ahead.T
        return np.hstack([u @ self._observed.T, bent])

    def exact(self, nodes: int = 501) -> Exact:
        rest = conditioned(self._observed, self._ahead, self.data[:_LINEAR_OUTPUTS], self.noise)
        s = np.stack(np.meshgrid(*[np.linspace(-6, 6, nodes)] * 2), axis=-1).reshape(-1, 2)
        observed, ahead = np.split(self._bend(s), [-FORECASTS], axis=1)
        squares = ((observed - self.data[_LINEAR_OUTPUTS:]) ** 2).sum(axis=1) / self.noise**2 + (s**2).sum(axis=1)
        weights = softmax(-squares / 2)
        # `rest` still has the prior's unit variance along the forms.
        change = np.cov(s.T, aweights=weights, ddof=0) - np.eye(2)
        return Exact(
            rest.forecast_mean + weights @ ahead,
            np.sqrt(rest.forecast_sd**2 + weights @ (ahead - weights @ ahead) ** 2),
            rest.mean + weights @ s @ self._forms,
            np.sqrt(rest.sd**2 + (change @ self._forms * self._forms).sum(axis=0)),
        )


def two_modes(unknowns: int, seed: int) -> FewForms:
    """Six outputs fold: as (s₁ − shift)² for an even seed, with a shift from 0 to 1, and as s₁s₂ for an odd one.

    The modes merge where the truth happens to be near the fold.
    """
    random = random_for("folds", unknowns, seed)
    shift, gains = random.random(), random.uniform(0.5, 1.5, 6)

    def bend(s: Floats) -> Floats:
        folded = s[:, 0] * s[:, 1] if seed % 2 else (s[:, 0] - shift) ** 2
        return np.column_stack([np.outer(folded, gains), s[:, 0], folded, s.sum(axis=1)])

    return FewForms("two_modes", unknowns, seed, bend)


def far_from_linear(unknowns: int, seed: int) -> FewForms:
    """Twelve outputs and one forecast are waves in the two forms, of 2 to 5 radians to a prior sd."""
    random = random_for("waves", unknowns, seed)
    angles, phases = random.uniform(0, 2 * np.pi, (2, 13))
    waves = random.uniform(2, 5, 13) * np.array([np.cos(angles), np.sin(angles)])
    return FewForms("far_from_linear", unknowns, seed, lambda s: np.hstack([np.sin(s @ waves + phases), s]))
