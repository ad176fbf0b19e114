"""tinyDA's multilevel delayed acceptance with its adaptive error model, in the frame of a fitted Gaussian.

The library's own proposals factorise or invert a covariance at every step. Those here do the same moves without that.
"""

import time

import numpy as np
import tinyDA

from benchmarks.peers.model import Model
from benchmarks.peers.sweep import Measure, Request, of_chain, serve, sweep
from ubdask.arrays import Floats

_WARM_UP = 20


class FramedPrior:
    def __init__(self, mean: Floats, root: Floats):
        self.mean, self.root = mean, root

    def z(self, w: Floats) -> Floats:
        return self.mean + self.root @ w

    def logpdf(self, w: Floats) -> float:
        z = self.z(w)
        return -0.5 * z @ z

    def rvs(self) -> Floats:
        return np.random.standard_normal(len(self.mean))  # noqa: NPY002


class Forward:
    """With `adjoint`, the latest solve's pullback is kept, so that its gradient costs no second solve."""

    def __init__(self, model: Model, prior: FramedPrior, level: int, adjoint: bool):
        self.model, self.prior, self.level, self.adjoint = model, prior, level, adjoint

    def __call__(self, w: Floats) -> Floats:
        if not self.adjoint:
            return self.model.predict(self.prior.z(w)[None], self.level)[0]
        self.latest, (predicted, self.pullback) = w, self.model.with_pullback(self.prior.z(w)[None], self.level)
        return predicted[0]

    def gradient(self, w: Floats, sensitivity: Floats) -> Floats:
        if w is not self.latest:
            self(w)
        return self.pullback(sensitivity[None])[0]


class CrankNicolson(tinyDA.GaussianRandomWalk):
    """About the fitted Gaussian. Where that fits well the step grows to 1, and the proposals are independent."""

    def __init__(self) -> None:
        super().__init__(np.eye(1), scaling=0.4, adaptive=True, period=50)

    def make_proposal(self, link: tinyDA.Link) -> Floats:
        self.scaling, w = min(self.scaling, 1.0), link.parameters
        return np.sqrt(1 - self.scaling**2) * w + self.scaling * np.random.standard_normal(len(w))  # noqa: NPY002

    def get_acceptance(self, proposed: tinyDA.Link, before: tinyDA.Link) -> float:
        new, old = (link.posterior + link.parameters @ link.parameters / 2 for link in (proposed, before))
        return np.exp(min(new - old, 0.0))


class Langevin(tinyDA.MALA):
    def __init__(self) -> None:
        super().__init__(scaling=0.4, adaptive=True, period=50)

    def _compute_gradient(self, link: tinyDA.Link) -> Floats:
        posterior, w = self.posterior, link.parameters
        slope = posterior.model.gradient(w, posterior.likelihood.grad_loglike(link.model_output))
        return (slope - posterior.prior.z(w)) @ posterior.prior.root


def make_chain(request: Request, levels: list[int], steps: list[int], move: str, telescope: bool):
    model, prior = request.model, FramedPrior(*request.gaussian())
    covariance, posteriors = np.eye(len(model.data)) / model.precision, []
    for level in levels:
        noise = tinyDA.GaussianLogLike if level == levels[-1] else tinyDA.AdaptiveGaussianLogLike
        forward = Forward(model, prior, level, move == "langevin" and level == levels[0])
        posteriors.append(tinyDA.Posterior(prior, noise(model.data, covariance), forward))
    proposal = Langevin() if move == "langevin" else CrankNicolson()
    start = np.linalg.solve(prior.root, request.draws[-1] - prior.mean)
    if len(levels) == 2:
        return tinyDA.DAChain(*posteriors, proposal, steps[0], telescope, start, "state-independent", telescope)
    return tinyDA.MLDAChain(posteriors, proposal, steps, start, "state-independent", False)


def scores(model: Model, links: list[tinyDA.Link], shift: Floats | float = 0.0) -> Floats:
    return model.scores(None, model.log_likelihood(np.array([link.model_output for link in links]) + shift))[0]


def coarse_terms(model: Model, chain: tinyDA.DAChain) -> Floats:
    """Each subchain's mean score less that of the state that it passed up: added to the fine chain's, the
    multilevel estimator. A subchain that never moved passes up nothing, and its term is 0.
    """
    shift, width = chain.bias.get_mu(), chain.subchain_length + 1
    means = scores(model, chain.chain_coarse[1:], shift).reshape(-1, width)[:, :-1].mean(axis=1)
    moved = np.reshape(chain.accepted_coarse[1:], (-1, width))[:, :-1].any(axis=1)
    terms = np.zeros(len(means))
    terms[moved] = means[moved] - scores(model, chain.promoted_coarse, shift)
    return terms


def measure(request: Request, setting: dict, seconds: float, seed: int) -> Measure:
    np.random.seed(seed)  # noqa: NPY002
    model, chain, finest = request.model, make_chain(request, **setting), setting["levels"][-1]
    chain.sample(_WARM_UP, progressbar=False)
    model.solves.clear()
    started = time.process_time()
    while (spent := time.process_time() - started) < seconds:
        chain.sample(10, progressbar=False)
    solves = model.solves[finest]
    values = scores(model, chain.chain_fine if isinstance(chain, tinyDA.DAChain) else chain.chain)[1:]
    if setting["telescope"]:
        values += coarse_terms(model, chain)

    def timed(levels: list[int]) -> dict[int, float]:
        return model.moved(spent, solves, finest, [level for level in levels if level >= finest], rows=1)

    return Measure(*of_chain(values[_WARM_UP:]), timed)


def settings(request: Request) -> list[dict]:
    """Two levels or three, up to the coarsest that allows the error, or to the next if that makes three."""
    cheap, finest = request.model.case.cheap_level, max(request.level, request.model.case.cheap_level + 2)
    short, long = (5, 20) if request.model.vjp else (15, 60)
    ladders = [([cheap, request.level], [steps]) for steps in (short, long)]
    ladders += [([cheap + 1, finest], [short])]
    ladders += [([cheap, cheap + 1, finest], steps) for steps in ([short // 2, 3], [short, 8], [long, 3])]
    return [
        {"levels": levels, "steps": steps, "move": "langevin" if request.model.vjp else "pcn", "telescope": telescope}
        for levels, steps in ladders
        for telescope in ((False, True) if len(levels) == 2 and steps[0] == long else (False,))
    ]


if __name__ == "__main__":
    serve(lambda request: sweep(request, measure, settings(request), 2.0))
