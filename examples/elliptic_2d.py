"""The paper's elliptic problem on the unit square, by linear finite elements from scikit-fem.

    −∇·(a ∇p) = 100 x,  p = 0 on the boundary,  a = 0.15 + Σ u_ij σ_ij φ_i(x) φ_j(y),  u_ij ~ U[−1, 1]

There are 16 unknowns, and θ is the precision of 49 measurements of p. The data are synthetic: a draw from the
prior, solved on 256 × 256 cells, with noise of precision 4.

    ubdask submit examples/elliptic_2d.py:problem --fit --tolerance 0.003
"""

from pathlib import Path

import numpy as np
import skfem
from scipy import sparse, stats
from scipy.linalg import solveh_banded
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

import ubdask

WAVES = [(i, j) for i in range(1, 5) for j in range(1, 5)]
# The amplitudes add up to less than 0.15, so a is positive whatever u is.
AMPLITUDES = np.array([0.15 / (i**2 + j**2) ** 1.5 for i, j in WAVES])
WIDEST_BAND = 128
CACHED_NUMBERS = 2**17


def wave(k, x):
    return np.sin(k * np.pi * x) if k % 2 else np.cos(k * np.pi * x)


def cells(level):
    return 8 * 2**level


@skfem.BilinearForm
def laplacian(p, v, w):
    return dot(grad(p), grad(v))


@skfem.LinearForm
def load(v, w):
    return 100 * w.x[0] * v


class Mesh:
    """The stiffness matrix is linear in u, so each mode is assembled once and a solve only adds them up."""

    def __init__(self, level, points):
        edges = np.linspace(0, 1, cells(level) + 1)
        basis = skfem.Basis(skfem.MeshTri.init_tensor(edges, edges), skfem.ElementTriP1())
        inner = basis.complement_dofs(basis.get_dofs())
        self.load = load.assemble(basis)[inner]
        self.probes = basis.probes(points).tocsr()[:, inner]

        # A triangle's gradients are constant, so its share of the matrix is the Laplacian's times its mean of a.
        shares, number = laplacian.elemental(basis), np.full(basis.N, -1)
        number[inner] = np.arange(len(inner))
        rows, columns = number[shares.indices]
        kept = np.flatnonzero((columns >= 0) & (rows >= columns) & (np.abs(shares.data) > 1e-12))
        places, entry = np.unique(rows[kept] * len(inner) + columns[kept], return_inverse=True)
        assemble = sparse.csr_array((shares.data[kept], (entry, kept % basis.nelems)), (len(places), basis.nelems))
        along_x, along_y = ({k: wave(k, s) for k in range(1, 5)} for s in np.asarray(basis.global_coordinates()))
        means = [(along_x[i] * along_y[j] * basis.dx).sum(axis=1) / basis.dx.sum(axis=1) for i, j in WAVES]
        self.mean = 0.15 * assemble.sum(axis=1)
        self.modes = AMPLITUDES[:, None] * (assemble @ np.transpose(means)).T
        self.rows, self.columns = np.divmod(places, len(inner))
        self.band = (self.rows - self.columns).max() + 1

    def pressures(self, u):
        entries = self.mean + u @ self.modes
        if self.band > WIDEST_BAND:  # a sparse factorisation wins on fine meshes only
            return np.array([self.by_sparse_factors(row) for row in entries])
        # The rows' matrices are blocks of one banded matrix, so that LAPACK loops over them and not Python.
        banded = np.zeros((len(u), len(self.load), self.band))
        banded[:, self.columns, self.rows - self.columns] = entries
        stacked, loads = banded.reshape(-1, self.band).T, np.tile(self.load, len(u))
        return solveh_banded(stacked, loads, overwrite_ab=True, lower=True, check_finite=False).reshape(len(u), -1)

    def by_sparse_factors(self, entries):
        lower = sparse.csc_array((entries, (self.rows, self.columns)))
        matrix = (lower + sparse.tril(lower, -1).T).tocsc()
        return splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve(self.load)


class Solver:
    """Each process builds the meshes that it needs, and keeps them."""

    def __init__(self, points):
        self.points, self.meshes = points, {}

    def __reduce__(self):
        return Solver, (self.points,)

    def __call__(self, u, level):
        if level not in self.meshes:
            self.meshes[level] = Mesh(level, self.points)
        mesh = self.meshes[level]
        rows = max(1, CACHED_NUMBERS // cells(level) ** 3)
        return np.vstack([(mesh.probes @ mesh.pressures(u[at : at + rows]).T).T for at in range(0, len(u), rows)])


def cost(level):
    """Factorising the matrix of an n × n mesh takes about n³ operations."""
    return cells(level) ** 3


x, y, measured = np.loadtxt(Path(__file__).parent / "data" / "elliptic_2d.csv", delimiter=",", skiprows=1).T
problem = ubdask.Problem(
    forward=Solver(np.array([x, y])),
    prior=[stats.uniform(-1, 2)] * len(WAVES),
    data=measured,
    cost=cost,
    theta=4.0,
    name="elliptic_2d",
)
