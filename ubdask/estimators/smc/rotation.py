"""The change of axes that puts the directions which the data inform first."""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Floats


@dataclass(frozen=True)
class Rotation:
    """The orthogonal map I − left·rightᵀ, which takes the first axes to the informed directions."""

    left: Floats
    right: Floats

    @classmethod
    def identity(cls, size: int) -> "Rotation":
        return cls(np.zeros((size, 0)), np.zeros((size, 0)))

    @classmethod
    def onto(cls, directions: Floats) -> "Rotation":
        """By one Householder reflection for each orthonormal column."""
        rotation = cls.identity(len(directions))
        for axis, direction in enumerate(directions.T):
            normal = rotation.undo(direction[:, None]).copy()
            normal[axis] += 1.0 if normal[axis] > -0.5 else -1.0
            normal *= np.sqrt(2) / np.linalg.norm(normal)
            rotation = cls(np.hstack([rotation.left, rotation.do(normal)]), np.hstack([rotation.right, normal]))
        return rotation

    def do(self, x: Floats) -> Floats:
        return x - self.left @ (self.right.T @ x) if self.left.size else x

    def undo(self, z: Floats) -> Floats:
        return z - self.right @ (self.left.T @ z) if self.left.size else z
