"""Computes the answers of the hard problems, without ubdask's estimators, and rewrites `data/answers.json`.

python -m benchmarks.problems.references
"""

import json
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import optimize, stats
from scipy.special import logsumexp

from benchmarks.problems import hard
from benchmarks.problems.generated import pooled
from benchmarks.problems.known import columns, reference_file
from benchmarks.problems.separable import Axis, Separable, log_uniform


def two_decays(mirrored: bool = False) -> dict[str, Any]:
    t, y = columns(reference_file("mgh17.csv"))
    axes = [log_uniform(0.001, 1)] * 2 if mirrored else [log_uniform(0.001, 0.017), log_uniform(0.017, 1)]
    model = Separable(lambda t, k1, k2: [1.0, np.exp(-k1 * t), np.exp(-k2 * t)], t, axes, [3.0] * 3)
    return model.posterior(y, 0.0014**-2, [0.38, 2, -1.5, 0.013, 0.022]).answer()


def enzyme() -> dict[str, Any]:
    x, y = columns(reference_file("mgh09.csv"))
    model = Separable(lambda x, b1, b2, b3: [(x**2 + b1 * x) / (x**2 + b2 * x + b3)], x, [Axis(0, 50)] * 3, [1.0])
    return model.posterior(y, 0.00663**-2, [0.19, 0.19, 0.12, 0.14]).answer()


def theophylline() -> dict[str, Any]:
    subject, dose, time, y = columns(reference_file("theophylline.csv"))
    means, sds, (precision,) = np.split(hard.theophylline().theta, [3, 6])
    axes, groups = [Axis(mean, sd, normal=True) for mean, sd in zip(means, sds, strict=True)], []
    for rows in (subject == one for one in np.unique(subject)):
        model = Separable(lambda t, *u, rows=rows: [hard.concentration(*u, dose[rows], t)], time[rows], axes)
        groups.append(model.posterior(y[rows], precision, means))
    return pooled(groups, means, sds)


def lynx_hare(batches: int = 32, size: int = 2**16) -> dict[str, Any]:
    """By importance sampling in ln u, from a Student-t on scrambled Sobol points. Level 3 stands for the limit."""
    logs = np.log(hard.lynx_hare().problem.data)
    rate, meeting = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
    priors = [rate, meeting, rate, meeting] + [stats.lognorm(1, scale=10)] * 2

    def joint(w):
        squares = ((hard.log_populations(np.exp(w), 3) - logs) ** 2).reshape(len(w), 2, -1).sum(axis=2)
        prior = sum(one.logpdf(np.exp(column)) + column for one, column in zip(priors, w.T, strict=True))
        likelihood = -squares.sum(axis=1) / (2 * 0.25**2) - (logs + np.log(0.25 * np.sqrt(2 * np.pi))).sum()
        return prior + likelihood, squares / 0.25**3 - 21 / 0.25

    def weighted(mean, covariance, seed):
        cube = stats.qmc.Sobol(7, rng=seed, bits=52).random(size)
        z = stats.norm.ppf(cube[:, :6]) / np.sqrt(stats.chi2.ppf(cube[:, 6:], 8) / 8)
        w = mean + z @ np.linalg.cholesky(covariance).T
        density, scores = map(np.concatenate, zip(*map(joint, np.array_split(w, size // 2048)), strict=True))
        return w, np.nan_to_num(density, nan=-np.inf) - stats.multivariate_t.logpdf(w, mean, covariance, 8), scores

    mode = optimize.minimize(lambda w: -joint(w[None])[0][0], np.log([0.55, 0.028, 0.8, 0.024, 34, 5.9]))
    w, weights, _ = weighted(mode.x, mode.hess_inv, batches)
    shares = np.exp(weights - logsumexp(weights))
    fitted, rows = (shares @ w, np.cov(w.T, aweights=shares)), []
    for seed in range(batches):
        w, weights, scores = weighted(*fitted, seed)
        shares = np.exp(weights - logsumexp(weights))
        rows.append([logsumexp(weights) - np.log(size), *shares @ scores, *shares @ np.exp(w)])
    answer = {}
    for suffix, row in (("", np.mean(rows, axis=0)), ("_se", stats.sem(rows))):
        answer |= {
            f"log_evidence{suffix}": row[0],
            f"gradient{suffix}": [*row[1:3]],
            f"posterior_mean{suffix}": [*row[3:]],
        }
    return answer


def blur() -> dict[str, Any]:
    x, y = columns(hard.DATA / "blur.csv")
    (precision, amplitude), k, (nodes, weights) = hard.blur().theta, np.arange(1, 129), leggauss(1000)
    s = (nodes + 1) / 2
    matrix = (stats.norm.pdf(x[:, None], s, 0.02) * weights / 2) @ (np.sqrt(2) * np.sin(np.pi * np.outer(s, k)) / k)
    covariance = amplitude**2 * matrix @ matrix.T + np.eye(len(y)) / precision
    solved = np.linalg.solve(covariance, y)
    slope = (np.outer(solved, solved) - np.linalg.inv(covariance)) / 2
    return {
        "gradient": [-np.trace(slope) / precision**2, 2 * amplitude * (slope * (matrix @ matrix.T)).sum()],
        "log_evidence": stats.multivariate_normal.logpdf(y, cov=covariance),
        "posterior_mean": (amplitude**2 * solved @ matrix).tolist(),
    }


def orbit() -> dict[str, Any]:
    """The posterior's sd is 3e-4, and the trapezium rule is exact for so smooth a peak."""
    y, (k, step) = hard.orbit().problem.data, np.linspace(0.996, 1.004, 41, retstep=True)
    squares = np.array([((hard.orbit_positions(one, 1e-13, "DOP853") - y) ** 2).sum() for one in k])
    weights = step * stats.halfnorm.pdf(k) * np.exp(40 * np.log(1e4 / (2 * np.pi)) - 1e4 * squares / 2)
    return {
        "gradient": [40 / 1e4 - np.average(squares, weights=weights) / 2],
        "log_evidence": np.log(weights.sum()),
        "posterior_mean": [np.average(k, weights=weights)],
    }


REFERENCES = {
    "two-decays": two_decays,
    "mirrored": lambda: two_decays(mirrored=True),
    "enzyme": enzyme,
    "theophylline": theophylline,
    "lynx-hare": lynx_hare,
    "blur": blur,
    "orbit": orbit,
}

if __name__ == "__main__":
    lines = [f" {json.dumps(name)}: {json.dumps(compute())}" for name, compute in REFERENCES.items()]
    hard.ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
