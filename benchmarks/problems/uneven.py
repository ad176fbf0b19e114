"""Solvers that converge unsteadily, jump, or fail beyond an edge that moves. Each follows from a seed."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

import ubdask
from benchmarks.problems.known import Known
from ubdask.arrays import Floats

KINDS = ("left node", "nearest node", "interface", "cancelling", "every third level", "late start")
EDGE_KINDS = ("retreating", "advancing", "alternating", "curved", "in time steps", "two edges")
JUMP_KINDS = ("threshold", "switching time", "remeshed", "second basin")
_TIMES, _LIMIT = np.linspace(0.3, 2, 5), 60


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def on_a_grid(limit: Callable[[Floats], Floats], data: Floats, sd: float, points: int = 200) -> dict:
    """The answer for two unknowns with a standard normal prior, by the midpoint rule."""
    low, high = np.full(2, -5.0), np.full(2, 5.0)
    for count in (200, 200, 200, points):  # each grid closes in on the last one's mass
        axes = low + (high - low) * (np.arange(count)[:, None] + 0.5) / count
        u = np.stack(np.meshgrid(*axes.T), axis=-1).reshape(-1, 2)
        squares = np.nan_to_num(((limit(u) - data) ** 2).sum(axis=1), nan=1e100)
        logs = -squares / (2 * sd**2) - len(data) * np.log(sd * np.sqrt(2 * np.pi)) - (u**2).sum(axis=1) / 2
        logs += np.log(np.prod((high - low) / count) / (2 * np.pi))
        massive, margin = u[logs > logs.max() - 30], (high - low) / 100
        low, high = massive.min(axis=0) - margin, massive.max(axis=0) + margin
    weights = special.softmax(logs)
    gradient = (len(data) * sd**2 - weights @ squares) / 2
    return {"gradient": [gradient], "log_evidence": special.logsumexp(logs), "posterior_mean": weights @ u}


def uneven(seed: int) -> Known:
    """A decaying profile with a bend, seen at 1 to 6 sensors. Its time steps are of second order."""
    random, kind = np.random.default_rng(seed), kind_of(seed)
    sensors = random.uniform(0.1, 0.9, random.choice([1, 2, 6]))
    sd, bend, turn = 10 ** random.uniform(-2.5, -1.3), random.uniform(0.2, 0.8), 2 ** random.uniform(2, 6)
    growth = 2.0 ** random.choice([1, 2])

    def forward(u: Floats, level: int) -> Floats:
        cells = 8 * 2.0**level
        snap = {"left node": np.floor, "nearest node": np.round}.get(kind, np.asarray)
        x, at = snap(sensors * cells) / cells, np.round(bend * cells) / cells if kind == "interface" else bend
        error = {
            "cancelling": 0.1 / cells - 0.2 * turn / cells**2,
            "every third level": 0.03 * 8.0 ** -(level // 3),
            "late start": 0.02 / (1 + (2**level / turn) ** 2),
        }.get(kind, 0.0)
        profile = np.sin(2.5 * x) * (1 + np.minimum(x, at) + at / 2) * (1 + error)
        decay = np.exp(0.3 * u[:, :1] - np.exp(0.4 * u[:, 1:]) * _TIMES * (1 + 3 / cells**2))
        return (profile[:, None] * decay[:, None]).reshape(len(u), -1)

    data = forward(random.normal(size=(1, 2)), _LIMIT)[0] + sd * random.normal(size=len(sensors) * len(_TIMES))
    answer = on_a_grid(lambda u: forward(u, _LIMIT), data, sd)
    problem = ubdask.Problem(forward, [stats.norm()] * 2, data, cost=lambda level: growth**level, name=kind)
    return Known(problem, (sd**-2,), answer)


def moving_edge(seed: int) -> Known:
    """A decay whose solver fails beyond an edge near the mode. On level 0 the edge is up to 30 posterior sds off.

    It converges at first or second order, and half of the problems have a finest level.
    """
    random, kind = np.random.default_rng(seed), EDGE_KINDS[seed % len(EDGE_KINDS)]
    sd, truth, order = 10 ** random.uniform(-2.5, -1.5), 0.7 * random.normal(size=2), random.choice([1, 2, 2])
    width, finest = 5 * sd, random.choice([None, None, 3, 4])  # about a posterior sd
    wall, error = truth[0] + width * random.uniform(-1, 1.5), width * 10 ** random.uniform(-0.5, 1.5)

    def forward(u: Floats, level: int) -> Floats:
        mesh, across = 2.0 ** (-order * level), (u[:, 1] - truth[1]) / width
        edge = {
            "retreating": wall - error * mesh,
            "alternating": wall + error * mesh * (-1) ** level,
            "curved": wall - 0.1 * width * across**2 + error * mesh * np.cos(across / 3),
            "in time steps": np.ceil(wall / (error * mesh)) * error * mesh,
        }.get(kind, wall + error * mesh)
        fails = (u[:, 0] > edge) | ((kind == "two edges") & (across < -1.5 + error / width * mesh / 4))
        return np.where(fails[:, None], np.nan, decay(u, level))

    def decay(u: Floats, level: int) -> Floats:
        return np.exp(0.3 * u[:, :1] - np.exp(0.4 * u[:, 1:]) * _TIMES * (1 + 0.02 * 4.0**-level))

    data, limit = decay(truth[None], _LIMIT)[0] + sd * random.normal(size=len(_TIMES)), finest or 40
    answer = on_a_grid(lambda u: forward(u, limit), data, sd, points=1000)
    problem = ubdask.Problem(forward, [stats.norm()] * 2, data, on_failure="reject", max_level=finest, name=kind)
    return Known(problem, (sd**-2,), answer)


def jumping(seed: int) -> Known:
    """A decay that no smooth emulator fits: it jumps within a few sds of the mode, or fits again far from it."""
    random, kind = np.random.default_rng(seed), JUMP_KINDS[seed % len(JUMP_KINDS)]
    sd, truth, angle = 10 ** random.uniform(-2, -1.3), 0.7 * random.normal(size=2), random.uniform(0, 2 * np.pi)
    size, away = sd * 10 ** random.uniform(-0.3, 1), 5 * sd * random.uniform(0.2, 2.5)
    times, across = np.linspace(0.2, 2, 12), np.array([np.cos(angle), np.sin(angle)])

    def forward(u: Floats, level: int) -> Floats:
        along = (u - truth) @ across[:, None]
        if kind == "second basin":  # beyond a smooth fold, the model repeats itself
            u = u - 1.5 * across * special.expit(8 * (along - 0.75))
        change = {
            "threshold": size * (along > away) * np.cos(times),
            "switching time": 2 * size * (times > 1 + along),
            "remeshed": size * 4.0**-level * np.sin(13 * np.floor(along * 50 * 2.0**level) + 70 * times + level),
        }.get(kind, 0.0)
        return np.exp(0.3 * u[:, :1] - np.exp(0.4 * u[:, 1:]) * times) + change

    data = forward(truth[None], _LIMIT)[0] + sd * random.normal(size=len(times))
    answer = on_a_grid(lambda u: forward(u, _LIMIT), data, sd, points=900)
    finest = None if kind == "remeshed" else 0
    return Known(ubdask.Problem(forward, [stats.norm()] * 2, data, max_level=finest, name=kind), (sd**-2,), answer)


def cut_off(finest: int | None) -> Known:
    """A battery's capacity and ohmic drop, from a discharge to its cut-off. A solve that gets there early fails."""
    times = np.linspace(0.03, 1, 30)

    def volts(u: Floats, level: int) -> Floats:
        left = 1 - times / (1.1 + 0.1 * u[:, :1]) * (1 + 0.02 * 4.0**-level)
        return 3.4 + 0.7 * left - 0.9 * np.exp(-20 * left) - 0.2 * special.ndtr(u[:, 1:])

    def forward(u: Floats, level: int) -> Floats:
        return np.where((found := volts(u, level)) < truth[-1], np.nan, found)

    truth = volts(np.array([[-0.6, special.ndtri(0.25)]]), _LIMIT)[0]
    data = np.append(truth[:-1] + 0.01 * np.random.default_rng(0).normal(size=len(times) - 1), truth[-1])
    answer = on_a_grid(lambda u: forward(u, finest or _LIMIT), data, 0.01, points=400)
    problem = ubdask.Problem(forward, [stats.norm()] * 2, data, on_failure="reject", max_level=finest, name="cut-off")
    return Known(problem, (1e4,), answer)
