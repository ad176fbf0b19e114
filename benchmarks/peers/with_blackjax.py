"""Adaptive tempered SMC from BlackJAX: the whole run is one jitted function, in double precision.

The solvers are ubdask's, written in JAX over the same precomputed arrays.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import adaptive_tempered, resampling
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr

from benchmarks.cases import four_modes_map
from benchmarks.peers.model import Model
from benchmarks.peers.sweep import Measure, Request, Runner, of_runs, serve, sweep
from ubdask.models import pumping

jax.config.update("jax_enable_x64", True)

SETTINGS = [
    {"ess": ess, "move": move, "moves": moves}
    for ess in (0.1, 0.5)
    for move, moves in (("independent", 1), ("independent", 3), ("walk", 6))
]


def jax_solver(model: Model, level: int) -> Callable[[Any], Any]:
    """From one standard normal vector to its prediction."""
    solver, size = model.solver, model.size
    model.predict(np.zeros((1, size)), level)  # fills the solver's cache
    centre = model.prior.transform(np.zeros((size, 1)))[:, 0]
    spread = model.prior.transform(np.ones((size, 1)))[:, 0] - centre

    def elliptic(z: Any) -> Any:
        mesh = solver._meshes[level]
        plain, loaded = ((1 / (jnp.append(2 * ndtr(z) - 1, 1.0) @ mesh.basis)) @ mesh.sums).reshape(2, -1)
        return loaded[-1] / plain[-1] * plain[:-1] - loaded[:-1]

    def well(z: Any) -> Any:
        u, grid = centre + spread * z, pumping.grid(level)
        record, slopes = map(jnp.asarray, solver._records[level])
        position = jnp.maximum((u[0] - u[1] + solver.log_times) / grid.step + grid.earlier, 0)
        index = jnp.minimum(position, len(slopes) - 1).astype(int)
        return solver.rate / (2 * np.pi) * jnp.exp(-u[0]) * (record[index] + (position - index) * slopes[index])

    return {
        "elliptic": elliptic,
        "pumping": well,
        "heat": lambda z: (spread * z) @ solver._responses[level],
        "four_modes": lambda z: four_modes_map(centre + spread * z, level, jnp),
    }[model.name]


@cache
def make_runner(model: Model, level: int, **setting: Any) -> Runner:
    solve, case, data, size = jax_solver(model, level), model.case, model.data, model.size

    def log_likelihood(z: Any) -> Any:
        return -0.5 * case.theta[0] * jnp.sum((solve(z) - data) ** 2)

    def move(key: Any, state: Any, log_density: Callable, mean: Any, factor: Any) -> Any:
        def noise(key: Any) -> Any:
            return factor @ jax.random.normal(key, (size,))

        def log_proposal(_: Any, to: Any) -> Any:
            return -0.5 * jnp.sum(solve_triangular(factor, to.position - mean, lower=True) ** 2)

        if setting["move"] == "walk":
            return blackjax.rmh.build_kernel()(key, state, log_density, lambda k, z: z + 2.38 / size**0.5 * noise(k))
        return blackjax.irmh.build_kernel()(key, state, log_density, lambda k: mean + noise(k), log_proposal)

    kernel = adaptive_tempered.build_kernel(
        lambda z: -0.5 * z @ z, log_likelihood, move, blackjax.rmh.init, resampling.systematic, setting["ess"]
    )

    def step(carried: tuple) -> tuple:
        key, state = carried
        key, used = jax.random.split(key)
        mean = state.weights @ state.particles
        centred = state.particles - mean
        factor = jnp.linalg.cholesky((centred.T * state.weights) @ centred)
        return key, kernel(used, state, setting["moves"], {"mean": mean[None], "factor": factor[None]})[0]

    @jax.jit
    def run(seed: int) -> Any:
        first, key = jax.random.split(jax.random.key(seed))
        state = adaptive_tempered.init(jax.random.normal(first, (case.particles, size)))
        _, state = jax.lax.while_loop(lambda carried: carried[1].tempering_param < 1, step, (key, state))
        found = model.scores(state.particles, jax.vmap(log_likelihood)(state.particles))
        return jnp.array([state.weights @ score for score in found])

    return lambda seed: np.asarray(run(seed))


def measure(request: Request, setting: dict, seconds: float, seed: int) -> Measure:
    return of_runs(request, partial(make_runner, request.model, **setting), seconds, seed)


if __name__ == "__main__":
    serve(lambda request: sweep(request, measure, SETTINGS, 0.5))
