"""Algorithms 1-3 of the paper in plain loops, on a linear model. Nothing here uses ubdask or arrays.

The level-0 posterior is Gaussian, so the start is drawn from it directly, where ubdask draws by rejection.
"""

import math
import random
from dataclasses import dataclass

SLOPES, DATA, THETA = (1.0, 2.0, -1.0), (0.3, 1.4, -1.2), 1.0
# Short steps, so that the moves do not hide a fault in the resampling.
STEP, MOVES = 0.15, 3


def offset(level):
    return 1.5 * 2.0**-level


def gain(level):
    """It changes the posterior's width. A shift alone would cancel in every increment, and hide faults."""
    return 1 - 0.7 * 2.0**-level


def misfit(u, level):
    total, shift, u = 0.0, offset(level), gain(level) * u
    for slope, y in zip(SLOPES, DATA, strict=True):
        total += (slope * u + shift - y) ** 2
    return total


def likelihood(u, level):
    return math.exp(-THETA / 2 * misfit(u, level))


def phi(u, level):
    return len(DATA) / (2 * THETA) - misfit(u, level) / 2


def g(u, level):
    return likelihood(u, level + 1) / likelihood(u, level)


def normalised(weights):
    return [weight / sum(weights) for weight in weights]


def piecewise_law(p_max):
    return normalised([2.0 ** (-p + 4) if p < 4 else 2.0**-p * p * math.log2(p) ** 2 for p in range(p_max + 1)])


def theory_law(last):
    return normalised([2.0**-k * (k + 1) * math.log2(k + 2) ** 2 for k in range(last + 1)])


def geometric_law(rate, last=40):
    return normalised([2.0 ** (-rate * level) for level in range(last + 1)])


@dataclass
class ByHand:
    """`fault` names a step to get wrong, for controls."""

    level_law: list
    depth_law: list
    first_size: int = 8
    fault: str = ""

    def __post_init__(self):
        self.random = random.Random(0)

    def n(self, p):
        return self.first_size * 2**p if p >= 0 else 0

    def exact_draw(self):
        precision = 1 + THETA * sum((gain(0) * slope) ** 2 for slope in SLOPES)
        mean = THETA * gain(0) * sum(slope * (y - offset(0)) for slope, y in zip(SLOPES, DATA, strict=True)) / precision
        return self.random.gauss(mean, precision**-0.5)

    def kernel(self, u, level):
        height = likelihood(u, level)
        for _ in range(MOVES):
            proposal = math.sqrt(1 - STEP**2) * u + STEP * self.random.gauss(0, 1)
            if self.random.random() * height < (proposed := likelihood(proposal, level)):
                u, height = proposal, proposed
        return u

    def algorithm_1(self, size, level):
        particles = [self.exact_draw() for _ in range(size)]
        for s in range(1, level + 1):
            ancestors = self.random.choices(particles, [g(u, s - 1) for u in particles], k=size)
            particles = [self.kernel(u, s) for u in (particles if self.fault == "no resampling" else ancestors)]
        return particles

    def algorithm_2(self, level, depth):
        runs = [self.algorithm_1(self.n(p) - self.n(p - 1), max(level - 1, 0)) for p in range(depth + 1)]

        def xi(p):
            if p < 0:
                return 0.0
            pooled = runs[p : p + 1] if self.fault == "no pooling" else runs[: p + 1]

            def eta(function):
                return sum(function(u) for run in pooled for u in run) / sum(map(len, pooled))

            if level == 0:
                return eta(lambda u: phi(u, 0))
            fine = eta(lambda u: g(u, level - 1) * phi(u, level)) / eta(lambda u: g(u, level - 1))
            return fine - eta(lambda u: phi(u, level - 1))

        estimates = [xi(p) for p in range(-1, depth + 1)]
        return [estimates[p + 1] - estimates[p] for p in range(depth + 1)]

    def algorithm_3(self, count):
        """Rows of L, P and the term that the estimate averages."""
        rows = []
        for _ in range(count):
            (level,) = self.random.choices(range(len(self.level_law)), self.level_law)
            (depth,) = self.random.choices(range(len(self.depth_law)), self.depth_law)
            tails = [1.0 if self.fault == "no tail" else sum(self.depth_law[p:]) for p in range(depth + 1)]
            total = sum(term / tail for term, tail in zip(self.algorithm_2(level, depth), tails, strict=True))
            rows.append((level, depth, total / self.level_law[level]))
        return rows
