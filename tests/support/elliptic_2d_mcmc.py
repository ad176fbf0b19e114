"""A reference for examples/elliptic_2d.py by MCMC. It shares only the data file with ubdask and the example.

    python -m tests.support.elliptic_2d_mcmc > tests/fixtures/elliptic_2d_mcmc.json

The elements are biquadratic, so the error at the measurements falls as h⁴. A chain runs on a coarse mesh, and
every hundredth state is weighted to a fine one. The same weighting to a mesh in between bounds the mesh error.
"""

import json
from pathlib import Path

import numpy as np
import skfem
from scipy.linalg import solveh_banded
from scipy.special import ndtr
from skfem.helpers import dot, grad

PRECISION = 4.0
CHAIN_CELLS, MIDDLE_CELLS, FINE_CELLS = 8, 16, 32
STEPS, THINNING, BATCHES = 600_000, 100, 60
DATA = np.loadtxt(Path(__file__).parents[2] / "examples/data/elliptic_2d.csv", delimiter=",", skiprows=1)


def quadratic_solver(cells):
    edges = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(edges, edges), skfem.ElementQuad2(), intorder=6)
    order = np.lexsort(np.round(basis.doflocs * 2 * cells))
    inner = order[~np.isin(order, basis.get_dofs().flatten())]
    x, y = np.asarray(basis.global_coordinates())
    shapes = {1: np.sin, 2: np.cos, 3: np.sin, 4: np.cos}
    coefficients = [np.full_like(x, 0.15)] + [
        0.15 * np.hypot(i, j) ** -3 * shapes[i](i * np.pi * x) * shapes[j](j * np.pi * y)
        for i in shapes
        for j in shapes
    ]
    form = skfem.BilinearForm(lambda p, v, w: w.a * dot(grad(p), grad(v)))
    matrices = [form.assemble(basis, a=a)[inner][:, inner] for a in coefficients]
    rows, columns = sum(map(abs, matrices)).nonzero()
    rows, columns = rows[rows >= columns], columns[rows >= columns]
    entries = np.vstack([np.asarray(matrix[rows, columns]) for matrix in matrices])
    load = skfem.LinearForm(lambda v, w: 100 * w.x[0] * v).assemble(basis)[inner]
    measured = [np.abs(basis.doflocs.T[inner] - point).sum(axis=1).argmin() for point in DATA[:, :2]]  # all are nodes
    shape, places = ((rows - columns).max() + 1, len(inner)), (rows - columns, columns)

    def solve(u):
        banded = np.zeros(shape, order="F")
        banded[places] = entries[0] + u @ entries[1:]
        return solveh_banded(banded, load, overwrite_ab=True, lower=True, check_finite=False)[measured]

    return solve


def misfit(solve, z):
    return ((solve(2 * ndtr(z) - 1) - DATA[:, 2]) ** 2).sum()


def chain(solve, z, centre, factor, step, count, random):
    """Metropolis–Hastings on z = Φ⁻¹((u + 1) / 2), with pCN proposals that keep N(centre, factor factorᵀ)."""
    white, level = np.linalg.solve(factor, z - centre), -np.inf
    states, misfits = np.empty((count, len(z))), np.empty(count)
    for index in range(count):
        size = step * random.uniform(0.3, 1.0)
        proposed = np.sqrt(1 - size**2) * white + size * random.standard_normal(len(z))
        point = centre + factor @ proposed
        squares = misfit(solve, point)
        proposed_level = 0.5 * (proposed @ proposed - point @ point - PRECISION * squares)
        if np.log(random.random()) < proposed_level - level:
            white, level, kept = proposed, proposed_level, (point, squares)
        states[index], misfits[index] = kept
    return states, misfits


def outputs(z, misfits, log_weights=0.0):
    weights = np.exp(log_weights + np.zeros(len(z)))
    values = np.column_stack([len(DATA) / (2 * PRECISION) - misfits / 2, 2 * ndtr(z) - 1])
    mean = np.average(values, axis=0, weights=weights)
    variance = np.average((values - mean) ** 2, axis=0, weights=weights)
    hessian = variance[0] - len(DATA) / (2 * PRECISION**2)
    return np.hstack([mean[0], hessian, mean[1:], np.sqrt(variance[1:])])


def main():
    random, coarse = np.random.default_rng(1), quadratic_solver(CHAIN_CELLS)
    z, centre, factor = np.zeros((1, 16)), np.zeros(16), np.eye(16)
    for step in (0.1, 0.4, 0.8):  # burn-in, which also fits the proposal
        z = chain(coarse, z[-1], centre, factor, step, 16_000, random)[0][4_000:]
        centre, factor = z.mean(axis=0), 1.05 * np.linalg.cholesky(np.cov(z.T))
    z, misfits = chain(coarse, z[-1], centre, factor, 1.0, STEPS, random)

    few = np.arange(0, STEPS, THINNING)
    finer = {
        cells: np.array([misfit(solve, point) for point in z[few]])
        for cells, solve in ((cells, quadratic_solver(cells)) for cells in (MIDDLE_CELLS, FINE_CELLS))
    }

    def estimate(cells, batches):
        every, thin = (np.isin(np.arange(count) * BATCHES // count, batches) for count in (STEPS, len(few)))
        before, after, points = misfits[few][thin], finer[cells][thin], z[few][thin]
        correction = outputs(points, after, PRECISION / 2 * (before - after)) - outputs(points, before)
        return outputs(z[every], misfits[every]) + correction

    batches = np.arange(BATCHES)
    answer = estimate(FINE_CELLS, batches)
    jackknife = np.array([estimate(FINE_CELLS, np.delete(batches, batch)) for batch in batches])
    found = {
        "": answer,
        "_se": jackknife.std(axis=0) * np.sqrt(BATCHES - 1),
        "_mesh_error": np.abs(answer - estimate(MIDDLE_CELLS, batches)),
    }
    record = {
        "method": f"pCN Metropolis-Hastings, {STEPS} steps on {CHAIN_CELLS}^2 biquadratic cells, weighted to "
        f"{FINE_CELLS}^2 cells at every {THINNING}th. Standard errors by jackknife over {BATCHES} batches. The mesh "
        f"error is the whole change from {MIDDLE_CELLS}^2 cells, about 15 times what remains.",
        "theta": PRECISION,
        "data_sum": DATA[:, 2].sum(),
        "acceptance": np.mean(np.diff(misfits) != 0),
    }
    places = {"gradient": 0, "hessian": 1, "posterior_mean": slice(2, 18), "posterior_sd": slice(18, 34)}
    for name, place in places.items():
        record |= {name + suffix: values[place].round(7).tolist() for suffix, values in found.items()}
    print("{\n" + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in record.items()) + "\n}")


if __name__ == "__main__":
    main()
