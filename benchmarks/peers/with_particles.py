"""Adaptive, waste-free tempered SMC from `particles`."""

import numpy as np
import particles
from particles import distributions, resampling, smc_samplers

from benchmarks.peers.model import Model
from benchmarks.peers.sweep import Measure, Request, Runner, of_runs, serve, sweep

SETTINGS = [
    {"ess": ess, "move": move, "chain": chain}
    for ess in (0.1, 0.5)
    for move, chain in (("independent", 2), ("independent", 4), ("walk", 10))
] + [{"ess": 0.02, "move": "independent", "chain": 2}]  # for a wide posterior, plain importance sampling
FROM_A_FIT = [
    {"ess": ess, "move": move, "chain": chain}
    for ess, move, chain in ((0.03, "independent", 2), (0.3, "independent", 2), (0.03, "pcn", 30), (0.2, "pcn", 30))
]


class StandardNormal(distributions.ProbDist):
    """The library's multivariate normal would multiply by an identity matrix."""

    def __init__(self, size: int):
        self.dim = size

    def rvs(self, size: int) -> np.ndarray:
        return np.random.standard_normal((size, self.dim))  # noqa: NPY002

    def logpdf(self, w: np.ndarray) -> np.ndarray:
        return -0.5 * np.einsum("nd,nd->n", w, w)


class CrankNicolson(smc_samplers.ArrayMetropolis):
    """The library has no move that keeps its pace among many unknowns."""

    def calibrate(self, weights: np.ndarray, cloud: object) -> None:
        pass

    def proposal(self, cloud, proposed) -> np.ndarray:
        w = cloud.theta["w"]
        proposed.theta["w"] = moved = 0.9 * w + 0.19**0.5 * np.random.standard_normal(w.shape)  # noqa: NPY002
        return 0.5 * ((moved**2).sum(axis=1) - (w**2).sum(axis=1))


MOVES = {
    "walk": smc_samplers.ArrayRandomWalk,
    "independent": smc_samplers.ArrayIndependentMetropolis,
    "pcn": CrankNicolson,
}


class Bridge(smc_samplers.StaticModel):
    """From standard normal w to the posterior. w is z itself, or z in the frame of a `fitted` Gaussian."""

    def __init__(self, model: Model, level: int, fitted: tuple | None = None):
        self.model, self.level, self.fitted = model, level, fitted
        super().__init__(prior=distributions.StructDist({"w": StandardNormal(model.size)}))

    def unknowns(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """z, and the log of the prior's density over the start's."""
        if self.fitted is None:
            return w, 0.0
        z = self.fitted[0] + w @ self.fitted[1].T
        return z, 0.5 * ((w**2).sum(axis=1) - (z**2).sum(axis=1))

    def loglik(self, theta: np.ndarray, t: int | None = None) -> np.ndarray:
        z, ratio = self.unknowns(theta["w"])
        return self.model.log_likelihood(self.model.predict(z, self.level)) + ratio

    def sample(self, count: int, seed: int, ess: float, move: str, chain: int) -> particles.SMC:
        np.random.seed(seed)  # noqa: NPY002
        moves = smc_samplers.MCMCSequenceWF(MOVES[move](), len_chain=chain)
        tempering = smc_samplers.AdaptiveTempering(self, len_chain=chain, move=moves, ESSrmin=ess)
        sampler = particles.SMC(fk=tempering, N=count // chain, collect="off")
        sampler.run()
        return sampler


def measure(request: Request, setting: dict, seconds: float, seed: int) -> Measure:
    model = request.model

    def runner_on(level: int) -> Runner:
        bridge = Bridge(model, level, request.gaussian() if model.case.dear else None)

        def run(seed: int) -> list[float]:
            sampler = bridge.sample(model.case.particles, seed, **setting)
            z, ratio = bridge.unknowns(sampler.X.theta["w"])
            return [float(sampler.W @ score) for score in model.scores(z, sampler.X.llik - ratio)]

        return run

    return of_runs(request, runner_on, seconds, seed)


def draw(model: Model, count: int, level: int) -> np.ndarray:
    sampler = Bridge(model, level).sample(3 * count, 0, ess=0.5, move="independent", chain=3)
    return sampler.X.theta["w"][resampling.systematic(sampler.W, count)]


def figures(request: Request) -> dict:
    model = request.model
    if not model.case.dear:
        return sweep(request, measure, SETTINGS, 0.7)
    # The fitted start suits the draws' level, so the variance is measured on a stand-in for that.
    model.correction = model.gap(request.draws, model.case.draws[2])
    return sweep(request, measure, FROM_A_FIT, 1.0)


if __name__ == "__main__":
    serve(figures, draw)
