"""A solver that remembers each point, so that predictions cost no solves beyond those of the draws' weights."""

from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.solves import Pullback, SolverWrapper
from ubdask.problem.density.target import Target
from ubdask.problem.parameters import Theta

# That is 128 MiB, which a worker can spare.
_MOST_NUMBERS = 2**24


class Memory(SolverWrapper):
    """The oldest points are forgotten first."""

    def __init__(self, target: Target):
        super().__init__(target)
        self._known: dict[Any, Floats] = {}
        self._room = max(1, _MOST_NUMBERS // (len(target.problem.data) + target.problem.unknowns + 32))

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        keys = _keys(u, level, theta)
        new = {key: row for row, key in enumerate(keys) if key not in self._known}
        if new:
            self._known.update(zip(new, super().__call__(u[list(new.values())], level, theta), strict=True))
        predicted = np.array([self._known[key] for key in keys]).reshape(len(u), len(self.inner.problem.data))
        self._forget()
        return predicted

    def with_pullback(self, u: Floats, level: int, theta: Theta) -> tuple[Floats, Pullback]:
        predicted, pullback = super().with_pullback(u, level, theta)
        self._known.update(zip(_keys(u, level, theta), predicted.copy(), strict=True))
        self._forget()
        return predicted, pullback

    def _forget(self) -> None:
        if len(self._known) > 1.25 * self._room:
            self._known = dict(list(self._known.items())[-self._room :])


def _keys(u: Floats, level: int, theta: Theta) -> list[Any]:
    setting, packed = (level, *theta.values()), np.ascontiguousarray(u, dtype=float)
    return [(setting, point) for point in packed.view(f"V{8 * packed.shape[1]}").ravel().tolist()]
