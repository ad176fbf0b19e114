"""A solver that remembers, so that the picture's predictions cost no solves beyond those of its weights."""

import copy
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.problem.parameters import Theta
from ubdask.problem.target import Target

_MOST_NUMBERS = 2**24


class Memory:
    """`target` is a twin of the one given, which solves through this. The oldest solves are forgotten first."""

    def __init__(self, target: Target):
        self._solve, self._problem = target.solve, target.problem
        self._known: dict[Any, Floats] = {}
        self._room = max(1, _MOST_NUMBERS // (len(target.problem.data) + target.problem.unknowns + 32))
        self.solves, self.cost = 0, 0.0
        self.target = copy.copy(target)
        self.target.solve = self

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        setting = (level, *theta.values())
        keys = [(setting, point) for point in _as_bytes(u)]
        new = {key: row for row, key in enumerate(keys) if key not in self._known}
        if new:
            self._known.update(zip(new, self._solve(u[list(new.values())], level, theta), strict=True))
            self.solves += len(new)
            self.cost += len(new) * self._problem.level_cost(level)
        predicted = np.array([self._known[key] for key in keys]).reshape(len(u), len(self._problem.data))
        if len(self._known) > 1.25 * self._room:
            self._known = dict(list(self._known.items())[-self._room :])
        return predicted


def _as_bytes(rows: Floats) -> list[bytes]:
    packed = np.ascontiguousarray(rows, dtype=float)
    return packed.view(f"V{8 * packed.shape[1]}").ravel().tolist()
