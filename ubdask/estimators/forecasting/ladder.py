"""Which draws are solved on which levels, and where further solves do the most good."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ubdask.arrays import Floats, Integers

FEWEST_PICKS, _FIRST_PICKS = 4, 32
# Three steps give an order of convergence, and test it once.
_FIRST_LEVELS = 4
_PICKS_AN_EXTREME, _FEWEST_EXTREMES, _MOST_EXTREMES = 4, 3, 60
_MOST_RANKED_OUTPUTS = 4


@dataclass(frozen=True)
class Ladder:
    """Level `base + k` solves the first `counts[k]` rows, which are its picks, and the first few `extremes`.

    Picks are random, and correct the surrogate. The extremes show it the tails, which picks seldom reach.
    """

    base: int
    counts: tuple[int, ...]
    extremes: tuple[int, ...] = ()

    @classmethod
    def first(cls, finest: int | None, solves: float) -> "Ladder":
        """At most half of the solves, if the fewest picks allow that."""
        levels, count = _FIRST_LEVELS if finest is None else min(_FIRST_LEVELS, finest + 1), _FIRST_PICKS
        while True:
            counts = tuple(max(count >> level, FEWEST_PICKS) for level in range(levels))
            if sum(counts) <= solves / 2 or count == FEWEST_PICKS:
                return cls(0, counts)
            count //= 2

    @property
    def top(self) -> int:
        return self.base + len(self.counts) - 1

    def extremes_of(self, step: int) -> Integers:
        count = max(self.counts[step] // _PICKS_AN_EXTREME, _FEWEST_EXTREMES)
        return np.array(self.extremes[:count], dtype=np.int64)

    def rows(self) -> Iterator[tuple[int, Integers]]:
        """Each level with all that it solves."""
        for step, count in enumerate(self.counts):
            yield self.base + step, np.append(np.arange(count), self.extremes_of(step))

    def solves(self, draw_of: Integers) -> int:
        return sum(len(np.unique(draw_of[rows])) for _, rows in self.rows())

    def climbed(self) -> "Ladder":
        return replace(self, counts=(*self.counts, FEWEST_PICKS))

    def without_base(self) -> "Ladder":
        return replace(self, base=self.base + 1, counts=self.counts[1:])

    def with_extremes(self, predicted: Floats, features: Floats, draw_of: Integers) -> "Ladder":
        """Enough for twice the picks: in turn the highest and lowest `predicted` rows, and the farthest from others.

        Those that some level has solved keep their places.
        """
        chosen = list(self.extremes_of(0).tolist())
        wanted = min(max(2 * self.counts[0] // _PICKS_AN_EXTREME, _FEWEST_EXTREMES), _MOST_EXTREMES)
        draws, rows = np.unique(draw_of, return_index=True)
        x, ranked = features[draws], predicted[rows]
        ranked = ranked[:, np.unique(np.linspace(ranked.shape[1] - 1, 0, _MOST_RANKED_OUTPUTS).astype(int))[::-1]]
        squares = np.einsum("nd,nd->n", x, x)
        apart, is_free = squares.copy(), np.ones(len(rows), dtype=bool)
        for turn in range(min(wanted, len(rows))):
            if turn == len(chosen):
                output = ranked[:, turn // 3 % ranked.shape[1]]
                scores = (output, -output, apart)[turn % 3] if np.ptp(output) else apart
                chosen.append(int(rows[np.where(is_free, scores, -np.inf).argmax()]))
            at = np.searchsorted(draws, draw_of[chosen[turn]])
            apart, is_free[at] = np.minimum(apart, squares - 2 * x @ x[at] + squares[at]), False
        return replace(self, extremes=tuple(chosen))

    def growing(self, variances: Floats, cost: Callable[[int], float], most: int) -> Iterator["Ladder"]:
        """Ever larger ones, up to twice the picks. Each adds where the variance falls most for the cost."""
        counts, costs = np.array(self.counts), np.array([cost(level) for level, _ in self.rows()])
        variances = np.append(variances, np.zeros(len(counts) - len(variances)))
        while counts.sum() < 2 * sum(self.counts) and counts.min() < most:
            step = int(np.where(counts < most, variances / counts**2 / costs, -1.0).argmax())
            counts[: step + 1] = np.maximum(counts[: step + 1], min(counts[step] + 1 + counts[step] // 32, most))
            yield replace(self, counts=tuple(counts.tolist()))


def largest_within(ladders: Iterator[Ladder], start: Ladder, draw_of: Integers, solves: float) -> Ladder:
    """The last of the `ladders` that takes at most so many solves more than `start`."""
    most, last = start.solves(draw_of) + solves, start
    for ladder in ladders:
        if ladder.solves(draw_of) > most:
            break
        last = ladder
    return last
