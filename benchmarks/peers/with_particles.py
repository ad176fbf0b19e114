"""Adaptive tempered SMC from `particles`, calling ubdask's own solvers, in standard normal coordinates."""

import numpy as np
import particles
from particles import distributions, smc_samplers

from benchmarks.cases import Case
from benchmarks.peers.sweep import Runner, scores, sweep
from ubdask.problem.problem import checked
from ubdask.problem.target import Target

SETTINGS = [
    {"ess": ess, "move": move, "chain": chain}
    for ess in (0.1, 0.5)
    for move, chain in (("independent", 2), ("independent", 4), ("walk", 10))
] + [{"ess": 0.02, "move": "independent", "chain": 2}]  # for a wide posterior, plain importance sampling


class StandardNormal(distributions.ProbDist):
    """The library's multivariate normal would multiply by an identity matrix."""

    def __init__(self, size: int):
        self.dim = size

    def rvs(self, size: int) -> np.ndarray:
        return np.random.standard_normal((size, self.dim))  # noqa: NPY002

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return -0.5 * np.einsum("nd,nd->n", z, z)


class Model(smc_samplers.StaticModel):
    def __init__(self, case: Case, level: int):
        self.target, self.level, self.precision = Target(checked(case.make()), case.theta), level, case.theta[0]
        super().__init__(prior=distributions.StructDist({"z": StandardNormal(self.target.problem.unknowns)}))

    def loglik(self, theta: np.ndarray, t: int | None = None) -> np.ndarray:
        misfit = self.target.predict(theta["z"].T, self.level) - self.target.problem.data
        return -0.5 * self.precision * np.einsum("nm,nm->n", misfit, misfit)


def make_runner(case: Case, level: int, setting: dict) -> Runner:
    model, chain = Model(case, level), setting["chain"]
    kernel = smc_samplers.ArrayRandomWalk if setting["move"] == "walk" else smc_samplers.ArrayIndependentMetropolis

    def run(seed: int) -> list[float]:
        np.random.seed(seed)  # noqa: NPY002
        move = smc_samplers.MCMCSequenceWF(kernel(), len_chain=chain)
        tempering = smc_samplers.AdaptiveTempering(model, len_chain=chain, move=move, ESSrmin=setting["ess"])
        sampler = particles.SMC(fk=tempering, N=case.particles // chain, collect="off")
        sampler.run()
        found = scores(case, len(model.target.problem.data), sampler.X.theta["z"], sampler.X.llik)
        return [float(sampler.W @ score) for score in found]

    return run


if __name__ == "__main__":
    sweep(make_runner, SETTINGS)
