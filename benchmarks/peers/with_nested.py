"""The log evidence of two decays by nested sampling. `LIBRARY SEED` prints one run's figures as JSON."""

import json
import sys
import time

import dynesty
import nautilus
import numpy as np
from scipy.special import ndtri

from benchmarks.problems.hard import two_decays
from ubdask.arrays import Floats
from ubdask.problem.problem import checked

PROBLEM, (PRECISION,), _ = two_decays()
FORWARD, LOWEST, HIGHEST = checked(PROBLEM).solver.forward.function, np.array([0.001, 0.017]), np.array([0.017, 1.0])


def from_cube(cube: Floats) -> Floats:
    return np.concatenate([3 * ndtri(cube[..., :3]), LOWEST * (HIGHEST / LOWEST) ** cube[..., 3:]], axis=-1)


def log_likelihood(u: Floats) -> Floats:
    squares = ((FORWARD(u, 0) - PROBLEM.data) ** 2).sum(axis=1)
    return len(PROBLEM.data) / 2 * np.log(PRECISION / (2 * np.pi)) - PRECISION * squares / 2


def by_dynesty(seed: int, sample: str) -> tuple[float, float, int]:
    generator = np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(lambda u: log_likelihood(u[None])[0], from_cube, 5, sample=sample, rstate=generator)
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1], sampler.results.logzerr[-1], sampler.ncall


def by_nautilus(seed: int) -> tuple[float, float, int]:
    """The exploration's points are left out, since the bounds were fitted to them. An effective 2,500 gives 0.02."""
    sampler = nautilus.Sampler(from_cube, log_likelihood, n_dim=5, vectorized=True, seed=seed)
    sampler.run(discard_exploration=True, n_eff=2500)
    return sampler.log_z, sampler.n_eff**-0.5, sampler.n_like


if __name__ == "__main__":
    (library, *setting), seed, started = sys.argv[1].split(), int(sys.argv[2]), time.process_time()
    value, error, solves = {"dynesty": by_dynesty, "nautilus": by_nautilus}[library](seed, *setting)
    print(json.dumps({"value": value, "error": error, "solves": int(solves), "seconds": time.process_time() - started}))
