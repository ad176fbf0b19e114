"""−div(a grad p) = 10 on the unit square with p = 0 on its edge, on 8·2^level cells a side, and its adjoint."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ubdask.arrays import Floats, Integers
from ubdask.models.darcy_stiffness import numbers_held, stiffness, strains
from ubdask.models.datasets import read_dataset, require
from ubdask.models.meshes import locate

SOURCE = 10.0
_CACHED_NUMBERS = 2**17
_KEPT_NUMBERS = 2**24


def cells(level: int) -> int:
    return 8 * 2**level


def cost(level: int) -> int:
    return 8**level


def read_points(name: str, path: str | None, observed: str, missing: str = "refuse") -> list[Floats]:
    """Points `x`, `y` of the unit square, and what was observed there."""
    x, y, values = read_dataset(name, path, ("x", "y", observed), missing)
    for column, along in (("x", x), ("y", y)):
        require((along >= 0) & (along <= 1), column, along, "between 0 and 1")
    return [x, y, values]


@dataclass(frozen=True, eq=False)
class Expansion:
    """ln a = Σ_k u_k scales_k f_{i_k}(x) f_{j_k}(y), where `shapes(index, x)` is f_index(x)."""

    shapes: Callable[[Integers, Floats], Floats]
    i: Integers
    j: Integers
    scales: Floats


class Mesh:
    """Each cell has the value of `a` at its centre."""

    def __init__(self, expansion: Expansion, x: Floats, y: Floats, count: int):
        self.expansion, self.count = expansion, count
        indices = np.arange(max(expansion.i.max(), expansion.j.max()) + 1)[:, None]
        self.shapes = np.asarray(expansion.shapes(indices, (np.arange(count) + 0.5) / count), dtype=float)
        probes = _interpolation(x, y, count)
        self.probes = probes.toarray() if np.prod(probes.shape) <= _CACHED_NUMBERS // 2 else probes
        self.spreading = self.probes.T

    def coefficient(self, u: Floats) -> Floats:
        weights = np.zeros((len(u), len(self.shapes), len(self.shapes)))
        weights[:, self.expansion.i, self.expansion.j] = u * self.expansion.scales
        with np.errstate(over="ignore"):
            return np.exp(self.shapes.T @ weights @ self.shapes)

    def batches(self, rows: int) -> Iterator[slice]:
        size = max(1, _CACHED_NUMBERS // numbers_held(self.count))
        return (slice(first, first + size) for first in range(0, rows, size))


def _interpolation(x: Floats, y: Floats, count: int) -> sparse.csr_array:
    """From the inner nodes to the points."""
    (i, along_x), (j, along_y) = locate(x, count), locate(y, count)
    weights = np.array([1 - along_x, along_x])[:, None] * np.array([1 - along_y, along_y])
    point, i, j = np.broadcast_arrays(np.arange(len(x)), np.array([i - 1, i])[:, None], np.array([j - 1, j]))
    inner = (np.minimum(i, j) >= 0) & (np.maximum(i, j) < count - 1)
    places = point[inner], (i * (count - 1) + j)[inner]
    return sparse.csr_array((weights[inner], places), shape=(len(x), (count - 1) ** 2))


class Solution:
    def __init__(self, mesh: Mesh, u: Floats):
        self.mesh, self.a = mesh, mesh.coefficient(u)
        self.system = stiffness(self.a)
        self.pressure = self.system.solve(np.full((len(u), mesh.count - 1, mesh.count - 1), SOURCE / mesh.count**2))
        self.predicted = (mesh.probes @ self.pressure.reshape(len(u), -1).T).T

    @cached_property
    def fluxes(self) -> Floats:
        return -self.a * strains(self.pressure)

    def pull(self, w: Floats) -> Floats:
        """The matrix is symmetric, so the adjoint equation has the same one, with `w` as point loads."""
        mesh, expansion = self.mesh, self.mesh.expansion
        adjoint = self.system.solve((mesh.spreading @ w.T).T.reshape(self.pressure.shape))
        by_cell = np.einsum("knij,knij->nij", self.fluxes, strains(adjoint))
        return (mesh.shapes @ by_cell @ mesh.shapes.T)[:, expansion.i, expansion.j] * expansion.scales


class PressureSolver:
    """p at the points (x, y). Each process builds the meshes that it needs, and keeps them."""

    def __init__(self, expansion: Expansion, x: Floats, y: Floats):
        self.expansion, self.x, self.y = expansion, x, y
        self._meshes: dict[int, Mesh] = {}

    def __reduce__(self) -> tuple:
        return PressureSolver, (self.expansion, self.x, self.y)

    def __call__(self, u: Floats, level: int) -> Floats:
        return self._solve(u, level, 0)[0]

    def with_pullback(self, u: Floats, level: int) -> tuple[Floats, Callable[[Floats], Floats]]:
        """A `vjp`. Rows whose factors would take more than about 150 MB together are solved again by the pullback."""
        u = np.array(u, dtype=float)
        predicted, kept = self._solve(u, level, _KEPT_NUMBERS // numbers_held(cells(level)))
        mesh = self._meshes[level]

        def pullback(w: Floats) -> Floats:
            pulled = np.empty(u.shape)
            for number, rows in enumerate(mesh.batches(len(u))):
                solution = kept[number] if number < len(kept) else Solution(mesh, u[rows])
                pulled[rows] = solution.pull(np.asarray(w[rows], dtype=float))
            return pulled

        return predicted, pullback

    def _solve(self, u: Floats, level: int, rows_kept: int) -> tuple[Floats, list[Solution]]:
        if level not in self._meshes:
            self._meshes[level] = Mesh(self.expansion, self.x, self.y, cells(level))
        mesh, predicted, kept = self._meshes[level], np.empty((len(u), len(self.x))), []
        for rows in mesh.batches(len(u)):
            solution = Solution(mesh, u[rows])
            predicted[rows] = solution.predicted
            if rows.stop <= rows_kept:
                kept.append(solution)
        return predicted, kept
