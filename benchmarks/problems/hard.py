"""Curved, hierarchical and large posteriors, written as a user would write them."""

import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import exprel

from benchmarks.problems.known import ROOT, Known, columns, reference_file
from ubdask import Problem, load_problem
from ubdask.models.darcy import expansion
from ubdask.models.darcy_solver import PressureSolver, cost, read_points

DATA = Path(__file__).parent / "data"
ANSWERS = DATA / "answers.json"


def _with_answer(problem: Problem, *theta: float) -> Known:
    """`benchmarks.problems.references` computes these answers."""
    return Known(problem, theta, json.loads(ANSWERS.read_text())[problem.name])


def two_decays(mirrored: bool = False) -> Known:
    """NIST's MGH17. If `mirrored`, both rates have one prior, so the posterior has two equal modes."""
    t, y = columns(reference_file("mgh17.csv"))

    def forward(u, level):
        b0, b1, b2, k1, k2 = u.T[:, :, None]
        return b0 + b1 * np.exp(-k1 * t) + b2 * np.exp(-k2 * t)

    rates = [(0.001, 1.0)] * 2 if mirrored else [(0.001, 0.017), (0.017, 1.0)]
    prior = [stats.norm(0, 3)] * 3 + [stats.loguniform(*ends) for ends in rates]
    name = "mirrored" if mirrored else "two-decays"
    return _with_answer(Problem(forward, prior, y, max_level=0, name=name), 0.0014**-2)


def enzyme() -> Known:
    """NIST's MGH09, whose ridge runs to the prior's edge."""
    x, y = columns(reference_file("mgh09.csv"))

    def forward(u, level):
        b0, b1, b2, b3 = u.T[:, :, None]
        return b0 * (x**2 + b1 * x) / (x**2 + b2 * x + b3)

    prior = [stats.norm(0, 1)] + [stats.uniform(0, 50)] * 3
    return _with_answer(Problem(forward, prior, y, max_level=0, name="enzyme"), 0.00663**-2)


def concentration(log_ke, log_ka, log_clearance, dose, time):
    ke, ka = np.exp(log_ke), np.exp(log_ka)
    # (exp(-ke t) - exp(-ka t)) / (ka - ke), in a form that holds where the rates meet.
    difference = time * np.exp(-np.minimum(ke, ka) * time) * exprel(-np.abs(ka - ke) * time)
    return dose * ke * ka / np.exp(log_clearance) * difference


def theophylline() -> Known:
    """The unknowns are (ln ke, ln ka, ln CL) of each of 12 subjects in turn."""
    subject, dose, time, y = columns(reference_file("theophylline.csv"))
    subject = np.unique(subject, return_inverse=True)[1]

    def forward(u, level):
        return concentration(u[:, 3 * subject], u[:, 3 * subject + 1], u[:, 3 * subject + 2], dose, time)

    def prior(ke_mean, ka_mean, cl_mean, ke_sd, ka_sd, cl_sd):
        return stats.norm(np.tile([ke_mean, ka_mean, cl_mean], 12), np.tile([ke_sd, ka_sd, cl_sd], 12))

    parameters = dict.fromkeys(["ke_mean", "ka_mean", "cl_mean"], (None, None))
    parameters |= dict.fromkeys(["ke_sd", "ka_sd", "cl_sd", "precision"], (0, None))
    problem = Problem(forward, prior, y, parameters=parameters, max_level=0, name="theophylline")
    return _with_answer(problem, -2.45, 0.45, -3.2, 0.15, 0.65, 0.2, 2.0)


def log_populations(u, level):
    """ln H in each of 21 years and then ln L, for rows (a, b, c, d, H(0), L(0)), by 2^(level + 1) RK4 steps a year."""
    a, b, c, d = u.T[:4]
    growth, meeting, steps = np.array([a, -c]), np.array([-b, d]), 2 ** (level + 1)

    def change(state):
        return (growth + meeting * np.exp(state[::-1])) / steps

    years = [state := np.log(u.T[4:])]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(20):
            for _ in range(steps):
                first = change(state)
                second = change(state + first / 2)
                third = change(state + second / 2)
                state = state + (first + 2 * (second + third) + change(state + third)) / 6
            years.append(state)
    return np.transpose(years).reshape(len(u), -1)


def lynx_hare() -> Known:
    _, hares, lynxes = columns(reference_file("lynx_hare.csv"))

    def likelihood(predicted, data, hare_sd, lynx_sd):
        sd = np.repeat([hare_sd, lynx_sd], len(hares))
        with np.errstate(over="ignore"):
            squares = (((np.log(data) - predicted) / sd) ** 2).sum(axis=1)
        return -squares / 2 - np.log(np.sqrt(2 * np.pi) * sd * data).sum()

    rate, meeting = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
    problem = Problem(
        log_populations,
        [rate, meeting, rate, meeting] + [stats.lognorm(1, scale=10)] * 2,
        np.concatenate([hares, lynxes]),
        parameters=["hare_sd", "lynx_sd"],
        likelihood=likelihood,
        on_failure="reject",  # long steps overflow for wild rates
        name="lynx-hare",
    )
    return _with_answer(problem, 0.25, 0.25)


def blur() -> Known:
    """A linear model of 128 unknowns: a sine series seen through a Gaussian window."""
    x, y = columns(DATA / "blur.csv")
    k = np.arange(1, 129)

    @cache
    def matrix(level):
        cells = 256 * 2**level
        s = (np.arange(cells) + 0.5) / cells
        return np.sqrt(2) * np.sin(np.pi * np.outer(k, s)) / k[:, None] @ stats.norm.pdf(s[:, None], x, 0.02) / cells

    problem = Problem(
        lambda u, level: u @ matrix(level),
        lambda amplitude: stats.norm(np.zeros(len(k)), amplitude),
        y,
        parameters=["precision", "amplitude"],
        name="blur",
    )
    return _with_answer(problem, 2500.0, 1.0)


ORBIT_TIMES = np.arange(1, 41) / 10


def orbit_positions(k, rtol, method="RK45"):
    def slope(t, state):
        return [*state[2:], *(-k * state[:2] / np.hypot(*state[:2]) ** 3)]

    path = solve_ivp(slope, (0, 4), [1.0, 0.0, 0.0, 1.0], method, ORBIT_TIMES, rtol=rtol, atol=rtol * 1e-3)
    return path.y[:2].ravel()


def orbit_forward(u, level):
    return orbit_positions(u[0], 1e-3 * 10.0**-level)


def orbit() -> Known:
    """One unknown, the strength of gravity, and an adaptive solver. The data are a circle with noise."""
    y = np.concatenate([np.cos(ORBIT_TIMES), np.sin(ORBIT_TIMES)]) + np.random.default_rng(0).normal(0, 0.01, 80)
    problem = Problem(orbit_forward, [stats.halfnorm()], y, vectorized=False, name="orbit")
    return _with_answer(problem, 1e4)


def darcy(adjoint: bool = True, modes: int = 64) -> Known:
    """The built-in with its amplitude held at 1, so that a tolerance is on the precision's gradient.

    The answer, for 64 modes, is from long Hamiltonian chains that were reweighted up to level 4.
    """
    x, y, pressure = read_points("darcy", None, "pressure")
    solver = PressureSolver(expansion(modes), x, y)
    vjp = solver.with_pullback if adjoint else None
    problem = Problem(solver, [stats.norm()] * modes, pressure, vjp=vjp, cost=cost, name="darcy")
    return Known(problem, (2500.0,), {"gradient": [2.48e-4], "gradient_se": [0.07e-4]} if modes == 64 else {})


def membrane() -> Known:
    """The answer has the 26 published means that are sharp. The others rest on rare excursions."""
    problem = load_problem(f"{ROOT}/examples/membrane.py:build", data=reference_file("membrane.csv"))
    _, means, two_sigmas = columns(reference_file("membrane_means.csv"))
    sharp = np.flatnonzero(two_sigmas < 2e-4 * means)
    answer = {
        "quantities": {f"a[{block}]": means[block] for block in sharp},
        "quantities_se": {f"a[{block}]": two_sigmas[block] / 2 for block in sharp},
    }
    return Known(problem, (400.0,), answer)


def elliptic_2d() -> Known:
    """The answer is from the long chain that the tests use, with its mesh error counted as one more standard error."""
    chain, answer = json.loads((ROOT / "tests" / "fixtures" / "elliptic_2d_mcmc.json").read_text()), {}
    for name in ("gradient", "posterior_mean"):
        answer |= {name: chain[name], f"{name}_se": np.hypot(chain[f"{name}_se"], chain[f"{name}_mesh_error"])}
    return Known(load_problem(f"{ROOT}/examples/elliptic_2d.py:problem"), (chain["theta"],), answer)


HARD: dict[str, Callable[[], Known]] = {
    "two-decays": two_decays,
    "mirrored": partial(two_decays, mirrored=True),
    "enzyme": enzyme,
    "theophylline": theophylline,
    "lynx-hare": lynx_hare,
    "blur": blur,
    "orbit": orbit,
    "darcy": darcy,
    "membrane": membrane,
    "elliptic-2d": elliptic_2d,
}
