"""Exact posteriors of models with adjoints, by Hamiltonian Monte Carlo on many chains at once.

The chains are annealed from the prior. A Gauss-Newton approximation is the preconditioner, and its part of the motion
is integrated exactly (Shahbaba, Lan, Johnson and Neal, 2014), so that the step does not shrink with the dimension.
"""

from abc import abstractmethod

import numpy as np
from scipy.special import softmax

from benchmarks.problems.cubature import NotConverged
from benchmarks.problems.known import cached_answer
from benchmarks.problems.many_unknowns.case import FORECASTS, Case, Exact, Pullback, random_for
from ubdask.arrays import Floats

_CHAINS, _JACOBIANS, _RANK = 96, 6, 96
_TEMPERATURES = (0.003, 0.01, 0.03, 0.08, 0.2, 0.45, 1.0, 1.0)
_FEWEST_MOVES, _MOST_MOVES, _MOST_STEPS = 20, 120, 40
# In posterior sds: of each forecast's mean, and the root mean square of the unknowns'. Slow chains may miss the first.
_ERROR, _USELESS_ERROR = 0.035, 0.15
_SOURCES = [f"many_unknowns/{stem}" for stem in ("case", "models", "sampler")]


class WithAdjoint(Case):
    @abstractmethod
    def vjp(self, u: Floats) -> tuple[Floats, Pullback]:
        """The outputs, and the map from weights on them to the gradient in `u`."""

    def to_normals(self, u: Floats, slope: Floats) -> Floats:
        """A gradient in `u` as one in the normals that gave it."""
        return slope

    def forward(self, u: Floats) -> Floats:
        return self.vjp(u)[0]

    def exact(self) -> Exact:
        found = cached_answer(self.name, _SOURCES, self.data, lambda: sample(self)._asdict())
        return Exact(**{key: np.array(value) for key, value in found.items()})


class _Chains:
    """At `z = centre + stretch(x)`, where the approximate posterior is a standard normal in `x`."""

    def __init__(self, case: WithAdjoint, random: np.random.Generator):
        self.case, self.random, self.step = case, random, 0.5
        self.z = random.standard_normal((_CHAINS, case.size))
        self.misfit = self._solve(self.z)[0]

    def _solve(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Minus the log-likelihood, its gradient, and the unknowns and forecasts side by side."""
        case = self.case
        u = case.from_normals(z)
        outputs, pullback = case.vjp(u)
        residuals = np.zeros_like(outputs)
        residuals[:, :-FORECASTS] = (outputs[:, :-FORECASTS] - case.data) / case.noise
        slope = case.to_normals(u, pullback(residuals / case.noise))
        return (residuals**2).sum(axis=1) / 2, slope, np.hstack([u, outputs[:, -FORECASTS:]])

    def _stretch(self, x: Floats, power: float = 1.0) -> Floats:
        return x + (x @ self.directions.T * (self.sds**power - 1)) @ self.directions

    def anneal(self, before: float, temperature: float) -> None:
        case, count = self.case, len(self.case.data)
        shares = softmax((before - temperature) * self.misfit)
        self.z = self.z[np.searchsorted(shares.cumsum(), (np.arange(_CHAINS) + self.random.random()) / _CHAINS)]
        u = case.from_normals(np.repeat(self.z[:: _CHAINS // _JACOBIANS], count, axis=0))
        rows = case.to_normals(u, case.vjp(u)[1](np.tile(np.eye(count, count + FORECASTS), (_JACOBIANS, 1))))
        rows *= np.sqrt(temperature / _JACOBIANS) / case.noise
        values, vectors = np.linalg.eigh(rows @ rows.T)
        kept = np.flatnonzero(values > 0.05)[-_RANK:]
        self.directions, self.sds = (vectors[:, kept] / np.sqrt(values[kept])).T @ rows, (1 + values[kept]) ** -0.5
        # Elsewhere the posterior is near the prior, whose mean is known better than the chains'.
        self.centre, self.temperature = self.z.mean(axis=0) @ self.directions.T @ self.directions, temperature
        self.x = self._stretch(self.z - self.centre, -1)
        self.z, self.misfit, self.values, self.force = self._state(self.x)

    def _state(self, x: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The last is the force that the approximation leaves over."""
        z = self.centre + self._stretch(x)
        misfit, slope, values = self._solve(z)
        return z, misfit, values, x - self._stretch(z + self.temperature * slope)

    def _energy(self, z: Floats, misfit: Floats, speed: Floats) -> Floats:
        return ((z**2).sum(axis=1) + (speed**2).sum(axis=1)) / 2 + self.temperature * misfit

    def move(self) -> float:
        """About a quarter of a turn. The share of chains that accept is returned."""
        steps = min(int(np.ceil(np.pi / 2 / self.step)), _MOST_STEPS)
        angle = min(self.step, np.pi / 2 / steps) * self.random.uniform(0.7, 1.5, (_CHAINS, 1))
        # Now and then a far shorter step, which frees a chain from a narrow place.
        angle[self.random.random(_CHAINS) < 0.1] /= 3
        x, force, speed = self.x, self.force, self.random.standard_normal(self.x.shape)
        start, cos, sin = self._energy(self.z, self.misfit, speed), np.cos(angle), np.sin(angle)
        with np.errstate(all="ignore"):  # a path that diverges is rejected
            for step in range(steps):
                speed += (angle if step else angle / 2) * force
                x, speed = cos * x + sin * speed, cos * speed - sin * x
                z, misfit, values, force = self._state(x)
            taken = np.log(self.random.random(_CHAINS)) < start - self._energy(z, misfit, speed + angle / 2 * force)
        held = self.x, self.z, self.misfit, self.values, self.force
        for old, new in zip(held, (x, z, misfit, values, force), strict=True):
            old[taken] = new[taken]
        return float(taken.mean())


def sample(case: WithAdjoint, seed: int = 0) -> Exact:
    """The errors are from the spread of the chains' own means, so that chains that do not mix show in them."""
    chains = _Chains(case, random_for(f"chains of {case.name}", case.size, seed))
    for before, temperature in zip((0.0, *_TEMPERATURES), _TEMPERATURES, strict=False):
        chains.anneal(before, temperature)
        for _ in range(5 if temperature == 1 else 2):
            chains.step = min(chains.step * np.exp(1.5 * (chains.move() - 0.8)), 0.8)
    origin = chains.values.mean(axis=0)
    sums, squares = np.zeros_like(chains.values), np.zeros_like(origin)
    for moves in range(1, _MOST_MOVES + 1):
        chains.move()
        sums += chains.values - origin
        squares += ((chains.values - origin) ** 2).mean(axis=0)
        shift, se = sums.mean(axis=0) / moves, sums.std(axis=0, ddof=1) / moves / np.sqrt(_CHAINS)
        sd = np.sqrt(squares / moves - shift**2)
        errors = se / sd
        worst = max(errors[-FORECASTS:].max(), np.sqrt(np.mean(errors**2)), errors.max() / 2)
        if moves >= _FEWEST_MOVES and worst <= (_ERROR if moves < _MOST_MOVES else _USELESS_ERROR):
            mean, u, ahead = origin + shift, np.s_[:-FORECASTS], np.s_[-FORECASTS:]
            return Exact(mean[ahead], sd[ahead], mean[u], sd[u], se[ahead], se[u])
    raise NotConverged(f"the chains of {case.name} still have an error of {worst:.2g} sds")
