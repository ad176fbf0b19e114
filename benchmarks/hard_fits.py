"""Fits that are hard to climb, dear to solve, or short of time, each against an independent answer.

    python -m benchmarks.hard_fits theophylline | solves | blur | darcy | budget

All run in this process, but for `darcy`, which has two workers.
"""

import sys
import time

import numpy as np
from distributed import Client
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from scipy.optimize import minimize, minimize_scalar
from scipy.special import exp1, logsumexp

import ubdask
from benchmarks.problems import hard
from benchmarks.problems.known import columns, reference_file
from ubdask.cli.printing import print_table
from ubdask.cluster.connect import local_cluster
from ubdask.wording import with_error

GUESSES = [
    (-2, 0, -3, 0.5, 0.5, 0.5, 1),
    (-2.5, 0.5, -3, 1, 1, 1, 1),
    (-3, 1, -3.5, 0.3, 0.3, 0.3, 0.5),
    (-2.3, 0, -2.5, 0.1, 0.1, 0.1, 4),
    (-1.5, 0.7, -4, 0.5, 1, 0.5, 0.2),
    (-2.5, 0.3, -3.2, 0.05, 2, 0.7, 10),
]
BLUR_BEST = (2827.646, 0.831805)


def timed_fit(*arguments, **settings) -> tuple[ubdask.Result, float]:
    began = time.process_time()
    return ubdask.fit(*arguments, **settings), time.process_time() - began


def misses(result: ubdask.Result, best) -> np.ndarray:
    """In Monte Carlo errors; NaN for a component that has none."""
    return (np.array(result.theta) - best) / np.array(result.theta_mc_se or np.nan, dtype=float)


def theophylline_best() -> np.ndarray:
    """With ln ke's sd at 0, by Gauss-Hermite quadrature around each subject's mode."""
    subject, dose, hours, y = columns(reference_file("theophylline.csv"))
    nodes, weights = hermegauss(30)
    plane = np.stack(np.meshgrid(nodes, nodes)).reshape(2, -1)
    log_weights = np.log(np.outer(weights, weights)).ravel() + (plane**2).sum(axis=0) / 2
    near = np.array([-2.46, 0.48, -3.23, 0.66, 0.17, 2.0])

    def log_joint(u, rows, theta):
        ka, clearance = np.reshape(u, (2, -1, 1))
        predicted = hard.concentration(theta[0], ka, clearance, dose[rows], hours[rows])
        prior = stats.norm.logpdf(np.reshape(u, (2, -1)).T, theta[1:3], theta[3:5]).sum(axis=1)
        return prior + stats.norm.logpdf(y[rows], predicted, theta[5] ** -0.5).sum(axis=1)

    grids = []
    for rows in (subject == each for each in np.unique(subject)):
        mode = minimize(lambda u, rows=rows: -log_joint(u, rows, near)[0], near[1:3])
        factor = 1.2 * np.linalg.cholesky(mode.hess_inv)
        grids.append((mode.x[:, None] + factor @ plane, rows))

    def objective(theta):
        return -sum(logsumexp(log_weights + log_joint(u, rows, theta)) for u, rows in grids)

    bounds = np.sort(np.outer(near, [0.97, 1.03]))
    return np.insert(minimize(objective, near, jac="3-point", bounds=bounds, tol=1e-14).x, 3, 0.0)


def theophylline() -> list[list[str]]:
    best = theophylline_best()
    print("exact:", best.round(5))
    rows = [["start", "reliable", "at a bound", "largest miss", "log evidence", "solves", "CPU s"]]
    for seed, guess in enumerate(GUESSES):
        result, seconds = timed_fit(hard.theophylline().problem, guess, seed=seed)
        row = [guess, result.reliable, result.at_bound, f"{np.nanmax(np.abs(misses(result, best))):.1f}"]
        row += [with_error(result.log_evidence, result.log_evidence_se), f"{result.solves:,}", f"{seconds:.0f}"]
        rows.append(list(map(str, row)))
    return rows


def best_precision(squares: np.ndarray, log_prior: np.ndarray, observations: int) -> float:
    """From each grid point's sum of squared misfits."""

    def objective(log):
        return -logsumexp(log_prior + observations * log / 2 - np.exp(log) * squares / 2)

    return float(np.exp(minimize_scalar(objective, (5, 7), tol=1e-10).x))


def readme_model() -> tuple[ubdask.Problem, float]:
    times, data = np.arange(1, 7) / 2, [0.74, 0.47, 0.38, 0.21, 0.2, 0.1]

    def forward(u, level):
        half = u * times / 2 ** (level + 3)
        return ((1 - half) / (1 + half)) ** 2 ** (level + 2)

    squares = ((np.exp(-np.linspace(0, 2, 4001)[:, None] * times) - data) ** 2).sum(axis=1)
    return ubdask.Problem(forward, [stats.uniform(0, 2)], data), best_precision(squares, 0 * squares, len(data))


def oude_korendijk() -> tuple[ubdask.Problem, float]:
    path = reference_file("oude_korendijk.csv")
    distance, minutes, drawdown = columns(path)
    logs = np.stack(np.meshgrid(np.linspace(5.7, 6.6, 150), np.linspace(-10.2, -7.1, 150))).reshape(2, -1, 1)
    transmissivity, storativity = np.exp(logs)
    theis = 788 / (4 * np.pi * transmissivity) * exp1(distance**2 * storativity * 360 / (transmissivity * minutes))
    log_prior = stats.norm.logpdf(logs[..., 0].T, np.log([1e3, 1e-3]), [1.5, 2.0]).sum(axis=1)
    best = best_precision(((theis - drawdown) ** 2).sum(axis=1), log_prior, len(drawdown))
    return ubdask.load_problem("pumping", path, rate=788), best


def solves() -> list[list[str]]:
    """Half of the 100 seeds start 10 times too high, and half 10 times too low."""
    rows = [["", "solves", "reliable", "converged", "median error", "largest error", "cover", "largest miss"]]
    for make in (readme_model, oude_korendijk):
        problem, best = make()
        for allowed in (3000, 1000):
            results = [
                ubdask.fit(problem, best * 10.0 ** (-1) ** seed, solves=allowed, seed=seed) for seed in range(100)
            ]
            converged = [result for result in results if result.converged]
            row = [make.__name__, allowed, sum(result.reliable for result in results), len(converged)]
            errors = [result.theta_mc_se[0] / best for result in converged] or [np.nan]
            z = np.abs([misses(result, best) for result in converged] or [np.nan])
            row += [f"{np.median(errors):.2%}", f"{max(errors):.2%}", f"{np.mean(z < 1.96):.0%}", f"{z.max():.1f}"]
            rows.append(list(map(str, row)))
    return rows


def blur() -> list[list[str]]:
    rows = [["start", "reliable", "largest miss", "solves"]]
    for seed, start in enumerate([(2500, 1), (2500, 1), (1000, 2), (250, 0.3), (25_000, 3), (1, 1)]):
        result = ubdask.fit(hard.blur().problem, start, seed=seed)
        row = [start, result.reliable, f"{np.abs(misses(result, BLUR_BEST)).max():.1f}", f"{result.solves:,}"]
        rows.append(list(map(str, row)))
    return rows


def darcy() -> list[list[str]]:
    rows = [["vjp", "reliable", "precision", "amplitude", "cost", "seconds"]]
    with local_cluster(2) as cluster, Client(cluster) as client:
        for adjoint in (True, False):
            result = ubdask.fit(
                ubdask.load_problem("darcy", adjoint=adjoint), (2500, 1), tolerance=0.02, seed=1, client=client
            )
            theta = map(with_error, result.theta, result.theta_mc_se)
            rows.append([str(adjoint), str(result.reliable), *theta, f"{result.cost:.2g}", f"{result.seconds:.0f}"])
    return rows


def budget() -> list[list[str]]:
    """Each of five budgets is the time that the run with a tolerance took."""
    rows = [["", "tolerance", "seconds", "its error", "the budgets' over it: median", "worst"]]
    for name, tolerance in (("toy", 3e-8), ("elliptic", 1e-7), ("heat", 1e-4), ("pumping", 1e-6)):
        aimed = ubdask.fit(name, tolerance=tolerance, seed=1)
        timed = [ubdask.fit(name, budget=aimed.seconds, seed=seed) for seed in range(2, 7)]
        error, *errors = (np.max(np.array(each.theta_mc_se or np.inf, float) / each.theta) for each in (aimed, *timed))
        figures = tolerance, aimed.seconds, error, np.median(errors) / error, max(errors) / error
        rows.append([name, *(f"{number:.2g}" for number in figures)])
    return rows


if __name__ == "__main__":
    for case in (theophylline, solves, blur, darcy, budget):
        if case.__name__ in (sys.argv[1:] or [case.__name__]):
            print_table(case())
