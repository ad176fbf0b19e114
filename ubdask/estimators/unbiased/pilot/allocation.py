"""From the survey's measurements to the base level, the island sizes and the laws of L and P."""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.interface import LEAST_SAMPLES
from ubdask.estimators.laws import ALWAYS_ZERO, Law
from ubdask.estimators.unbiased.pilot.survey import ISLANDS, Survey

# Rarer corrections would be cheaper, but a short run must see enough of them for its error bar to know.
_LEVEL_CHANCES = (0.25, 0.5, 1.0)
_LEAST_DEPTH_CHANCE = 1 / 16
# Variance falls as 4^−p and cost grows as 2^p; the law falls at their geometric mean.
_DEPTH_RATE = 1.5
_LEVELS_SUMMED = 8
_CAUTIOUS_EXCESS = 0.4
_NOT_CONVERGING, _RATE_MARGIN = 0.3, 0.3


class Tail(NamedTuple):
    """How L falls off above the base, how the terms' means shrink, and what to tell the user."""

    rate: float
    heavy: bool
    mean_ratio: float
    warnings: tuple[str, ...] = ()

    @property
    def doubt_ratio(self) -> float:
        return self.mean_ratio or 0.5

    def law(self, last: int | None) -> Law:
        return Law.heavy(self.rate, last) if self.heavy else Law.geometric(self.rate, last)


def is_slow(survey: Survey) -> bool:
    beta, gamma = survey.variance_rate, survey.cost_rate
    return beta is not None and gamma is not None and beta <= gamma + _RATE_MARGIN


def choose_tail(survey: Survey) -> Tail:
    beta, gamma = survey.variance_rate, max(survey.cost_rate or 1.0, 0.5)
    finite = survey.target.problem.max_level is not None
    if survey.level_blind:
        warning = (
            f"the solver ignores its level: levels {survey.level} to {survey.top} give the same output. Unless "
            "it is exact, its discretisation bias stays in this result"
        )
        return Tail(gamma + 2, False, 0.0, (warning,))
    if survey.edge_moves:
        return Tail(gamma + _CAUTIOUS_EXCESS, False, 0.0)
    if beta is None:
        return Tail(gamma + 1, False, 0.0)
    if beta < _NOT_CONVERGING:
        warning = (
            f"the solver does not converge: its level differences do not shrink from level {survey.level} to "
            f"{survey.top} (β = {beta:.1f})"
            + ("" if finite else ". There is no limit to estimate, so neither the result nor its error bar holds")
        )
        return Tail(gamma / 2 if finite else gamma + 1, False, 0.0, (warning,))
    # Solvers have whole orders of accuracy, which extrapolate better than a noisy fit.
    order = round(beta / 2) if abs(beta / 2 - round(beta / 2)) < 0.15 else beta / 2
    mean_ratio = 2.0**-order
    if is_slow(survey) and not finite:
        rate = min(max(beta, 1.0), gamma)
        warning = (
            f"level differences shrink no faster than cost grows (β = {beta:.1f} ≤ γ = {gamma:.1f}, within the "
            "pilot's accuracy), so L follows the paper's heavier-tailed law. The result is unbiased, but the "
            "expected cost of a sample is infinite and a rare one will take very long"
            + ("; with β below 1 the variance may be infinite too, and the error bar too small" * (beta < 0.9))
            + ". A higher-order solver or max_level= avoids this"
        )
        return Tail(rate, True, mean_ratio, (warning,))
    # Between γ and β both cost and variance are finite. Nearer γ, a run sees more of the fine levels, which its
    # error bar needs; all the more where solves fail, since that can make rare, large differences.
    excess = np.clip((beta - gamma) / 3, _CAUTIOUS_EXCESS, _CAUTIOUS_EXCESS if survey.saw_failures else 1.5)
    return Tail(min(gamma + float(excess), (beta + gamma) / 2), False, mean_ratio)


def doubt(survey: Survey, tail: Tail) -> Floats:
    """How far each output's term at the level after the last measured may be from its extrapolation.

    That is twice what the same extrapolation misses by on the measured levels, since there are only one or
    two of those to go by, and never less than a tenth of the term.
    """
    means = np.array([measure.mean for measure in survey.levels[-3:]] or [np.zeros(survey.term.layout.width)])
    misses = 2 * np.abs(means[1:] - tail.mean_ratio * means[:-1])
    shrink = tail.doubt_ratio ** np.arange(len(means), 0, -1)[:, None]
    floor = np.abs(means) * shrink * (0.1 if len(means) > 2 else 0.3)
    return np.vstack([misses * shrink[1:], floor]).max(axis=0)


def choose_depth_law(survey: Survey, particles: int) -> Law:
    chance = np.clip(np.sqrt(survey.nearest_size(particles).correction_share), _LEAST_DEPTH_CHANCE, 0.4)
    return Law.geometric(_DEPTH_RATE).after_zero(float(chance))


@dataclass(frozen=True)
class Allocation:
    base_level: int
    particles: int
    level_particles: int
    level_law: Law


class _LevelTerms(NamedTuple):
    """Given L above the base: its law, and the second moment and cost per particle of the weighted term."""

    law: Law
    noise: float
    misjudged: float
    cost: float


def _level_terms(survey: Survey, tail: Tail, base: int) -> _LevelTerms:
    finest = survey.target.problem.max_level
    law = tail.law(None if finest is None else finest - base - 1)
    one_particle = replace(survey.term.recipe, particles=1)
    beta = max(survey.variance_rate or 0.0, tail.rate)
    first_doubt = float(survey.gradient_square(doubt(survey, tail)))
    noise = misjudged = cost = 0.0
    for level, chance in enumerate(law.probabilities[:_LEVELS_SUMMED], start=base + 1):
        measure = survey.levels[min(level, survey.top) - survey.level - 1]
        shrink = 2.0 ** (-beta * (level - measure.level))
        noise += shrink * measure.variance / chance
        misjudged += shrink * measure.variance / ISLANDS / chance
        if level > survey.top:
            misjudged += first_doubt * 2.0 ** (-beta * (level - survey.top - 1)) / chance
        cost += chance * one_particle.cost(survey.target, (level - 1, level))
    return _LevelTerms(law, noise, misjudged, cost)


def allocate(
    survey: Survey,
    tail: Tail,
    bases: range,
    sizes: list[int],
    level_sizes: list[int],
    tolerance: float | None,
) -> Allocation:
    """The choice that reaches `tolerance` most cheaply, or without one, the least variance × cost."""
    surveyed = survey.term.recipe.particles
    variances = {size: survey.variance(size) + 1e-300 for size in {*sizes, *level_sizes, surveyed}}
    best: tuple[float, Allocation] | None = None
    for base in bases:
        base_cost = replace(survey.term.recipe, particles=1).cost(survey.target, (base,))
        finest = base == survey.target.problem.max_level
        terms = _LevelTerms(ALWAYS_ZERO, 0.0, 0.0, 0.0) if finest else _level_terms(survey, tail, base)
        for size, level_size, chance in product(sizes, level_sizes, _LEVEL_CHANCES):
            level_variance = terms.noise * variances[level_size] / variances[surveyed] + terms.misjudged
            variance = variances[size] + level_variance / chance
            samples = variance if tolerance is None else max(variance / tolerance**2, LEAST_SAMPLES)
            total = samples * (size * base_cost + chance * level_size * terms.cost)
            # All else equal, have enough samples to spread over workers, but not so many as to fill a disk.
            total *= size**0.05 * (1 + samples / 1e4) ** 0.2 if tolerance else 1.0
            if level_size <= size and (best is None or total < best[0]):
                law = ALWAYS_ZERO if finest else terms.law.after_zero(chance)
                best = total, Allocation(base, size, level_size, law)
    assert best is not None
    return best[1]
