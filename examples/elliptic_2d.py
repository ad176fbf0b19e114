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


def wave(k, x):
    return np.sin(k * np.pi * x) if k % 2 else np.cos(k * np.pi * x)


def cells(level):
    return 8 * 2**level


@skfem.BilinearForm
def stiffness(p, v, w):
    return w.a * dot(grad(p), grad(v))


@skfem.LinearForm
def load(v, w):
    return 100 * w.x[0] * v


class Mesh:
    """The stiffness matrix is linear in u, so each mode is assembled once and a solve only adds them up."""

    def __init__(self, level, points):
        edges = np.linspace(0, 1, cells(level) + 1)
        basis = skfem.Basis(skfem.MeshTri.init_tensor(edges, edges), skfem.ElementTriP1())
        inner = basis.complement_dofs(basis.get_dofs())
        x, y = np.asarray(basis.global_coordinates())

        def assemble(a):
            return stiffness.assemble(basis, a=a)[inner][:, inner]

        mean = assemble(np.full_like(x, 0.15))
        self.rows, self.columns = (abs(mean) > 1e-12).nonzero()
        self.mean = np.asarray(mean[self.rows, self.columns]).ravel()
        modes = (size * wave(i, x) * wave(j, y) for size, (i, j) in zip(AMPLITUDES, WAVES, strict=True))
        self.modes = np.vstack([np.asarray(assemble(a)[self.rows, self.columns]) for a in modes])
        self.load = load.assemble(basis)[inner]
        self.probes = basis.probes(points).tocsr()[:, inner]
        self.lower = np.flatnonzero(self.rows >= self.columns)
        self.in_band = (self.rows - self.columns)[self.lower], self.columns[self.lower]
        self.band = self.in_band[0].max() + 1

    def pressure(self, u):
        entries = self.mean + u @ self.modes
        if self.band > WIDEST_BAND:  # a sparse factorisation wins on fine meshes only
            matrix = sparse.csc_array((entries, (self.rows, self.columns)))
            return splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve(self.load)
        banded = np.zeros((self.band, len(self.load)), order="F")
        banded[self.in_band] = entries[self.lower]
        return solveh_banded(banded, self.load, overwrite_ab=True, lower=True, check_finite=False)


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
        return np.array([mesh.probes @ mesh.pressure(row) for row in u])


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
