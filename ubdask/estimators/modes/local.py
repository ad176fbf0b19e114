"""The Gauss-Newton model of the log posterior around some points."""

from dataclasses import dataclass, fields

import numpy as np

from ubdask.arrays import Flags, Floats, Integers


@dataclass(frozen=True)
class Local:
    """Around each point, the log posterior's curvature is about I + axesᵀ · stiffness · axes.

    `jacobian` is (points, unknowns, observations), and the rows of each point's `axes` are orthonormal. Where the
    likelihood has kinks, its slopes are taken across `blur` standard deviations; elsewhere that is 0.
    """

    z: Floats
    log_density: Floats
    predicted: Floats
    jacobian: Floats
    gradient: Floats
    axes: Floats
    stiffness: Floats
    blur: Floats

    def __getitem__(self, rows: slice | Flags | Integers) -> "Local":
        return Local(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __setitem__(self, rows: Flags | Integers, other: "Local") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)

    def solve(self, gradient: Floats, damping: Floats | float = 0.0) -> Floats:
        """The Newton step for this gradient, with `damping` added to the curvature."""
        floor = 1 + np.reshape(damping, (-1, 1))
        along = np.einsum("npd,nd->np", self.axes, gradient)
        step = np.einsum("npd,np->nd", self.axes, along / (floor + self.stiffness))
        if along.shape[1] < gradient.shape[1]:
            step += (gradient - np.einsum("npd,np->nd", self.axes, along)) / floor
        return step

    def decrement(self, gradient: Floats) -> Floats:
        """The length of that step, in the posterior's standard deviations."""
        return np.sqrt(np.abs(np.einsum("nd,nd->n", gradient, self.solve(gradient))))
