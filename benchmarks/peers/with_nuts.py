"""BlackJAX's NUTS on the solver's adjoint, which is called back, in the frame of a Gaussian fitted to the posterior."""

import time
from collections.abc import Callable

import blackjax
import jax
import numpy as np
from scipy.optimize import least_squares

from benchmarks.peers.model import Model
from benchmarks.peers.sweep import Measure, Request, of_chain, serve, sweep
from ubdask.arrays import Floats

jax.config.update("jax_enable_x64", True)

SETTINGS = [{"acceptance": acceptance} for acceptance in (0.6, 0.8)]
_WARM_UP, _STRETCH = 200, 100


def log_density(model: Model, level: int, mean: Floats, root: Floats) -> Callable:
    def on_host(w: Floats) -> tuple[Floats, Floats]:
        z = mean + root @ np.asarray(w)
        try:
            predicted, pullback = model.with_pullback(z[None], level)
        except np.linalg.LinAlgError:  # a divergence, which NUTS refuses
            return np.array(-np.inf), np.zeros(model.size)
        slope = pullback(model.precision * (model.data - predicted))[0] - z
        return model.log_likelihood(predicted)[0] - z @ z / 2, slope @ root

    def both(w: jax.Array) -> tuple[jax.Array, jax.Array]:
        shapes = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((model.size,), float)
        return jax.pure_callback(on_host, shapes, w)

    function = jax.custom_vjp(lambda w: both(w)[0])
    function.defvjp(both, lambda slope, weight: (weight * slope,))
    return function


def chain(model: Model, level: int, frame: tuple, acceptance: float, seed: int) -> Callable[[], tuple[Floats, Floats]]:
    """Tunes the step and compiles. Each call then gives the next draws of z, with their log-likelihoods."""
    density, (key, first, tuning) = log_density(model, level, *frame), jax.random.split(jax.random.key(seed), 3)
    adaptation = blackjax.window_adaptation(blackjax.nuts, density, target_acceptance_rate=acceptance)
    (state, tuned), _ = adaptation.run(tuning, 0.3 * jax.random.normal(first, (model.size,)), _WARM_UP)
    # So short a warm-up knows the scales less well than the frame does.
    step = blackjax.nuts(density, tuned["step_size"], np.full(model.size, tuned["inverse_mass_matrix"].mean())).step

    @jax.jit
    def stretch(state: tuple, key: jax.Array) -> tuple:
        return jax.lax.scan(lambda state, key: (step(key, state)[0],) * 2, state, jax.random.split(key, _STRETCH))

    def more() -> tuple[Floats, Floats]:
        nonlocal state, key
        key, used = jax.random.split(key)
        state, states = stretch(state, used)
        z = frame[0] + np.asarray(states.position) @ frame[1].T
        return z, np.asarray(states.logdensity) + (z**2).sum(axis=1) / 2

    more()
    return more


def measure(request: Request, setting: dict, seconds: float, seed: int) -> Measure:
    model, level = request.model, request.model.case.cheap_level
    more = chain(model, level, request.gaussian(), setting["acceptance"], seed)
    model.solves.clear()
    scores, started = [], time.process_time()
    while (spent := time.process_time() - started) < seconds:
        scores.append(model.scores(*more())[0])
    solves = model.solves[level]
    mean, variance = of_chain(np.concatenate(scores))
    return Measure(mean, variance, lambda levels: model.moved(spent, solves, level, levels, rows=1, adjoint=True))


def draw(model: Model, count: int, level: int) -> Floats:
    """The frame comes from the curvature at the mode, and then from a chain on the cheap level."""

    def misfits(z: Floats) -> Floats:
        return np.append((model.predict(z[None], level)[0] - model.data) * model.precision**0.5, z)

    def draws(level: int, frame: tuple, count: int) -> Floats:
        more = chain(model, level, frame, 0.8, level)
        return np.vstack([more()[0] for _ in range(count // _STRETCH)])

    mode = least_squares(misfits, np.zeros(model.size))
    z = draws(model.case.cheap_level, (mode.x, np.linalg.cholesky(np.linalg.inv(mode.jac.T @ mode.jac))), 1000)
    return draws(level, (z.mean(axis=0), np.linalg.cholesky(np.cov(z.T))), count)


if __name__ == "__main__":
    serve(lambda request: sweep(request, measure, SETTINGS, 2.0), draw)
