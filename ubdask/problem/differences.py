"""Derivatives in θ by central differences, for the parts of a model that bring none."""

from collections.abc import Callable, Mapping
from itertools import combinations

import numpy as np

from ubdask.arrays import Floats
from ubdask.problem.parameters import Theta

Function = Callable[[Theta], Floats]


def central(function: Function, theta: Theta, steps: Mapping[str, float], centre: Floats) -> list[Floats]:
    """Gradient (k, n) and Hessian (k, k, n) to second order; zero for components without a step."""
    names = list(theta)
    gradient = np.zeros((len(names), *centre.shape))
    hessian = np.zeros((len(names), *gradient.shape))

    def both_ways(*moved: str) -> list[Floats]:
        return [
            function({**theta, **{name: theta[name] + sign * steps[name] for name in moved}}) - centre
            for sign in (1, -1)
        ]

    bend = {}
    for name, step in steps.items():
        up, down = both_ways(name)
        i = names.index(name)
        bend[name] = up + down
        gradient[i], hessian[i, i] = (up - down) / (2 * step), bend[name] / step**2
    for first, second in combinations(steps, 2):
        up, down = both_ways(first, second)
        i, j = names.index(first), names.index(second)
        mixed = (up + down - bend[first] - bend[second]) / (2 * steps[first] * steps[second])
        hessian[i, j] = hessian[j, i] = mixed
    return [gradient, hessian]


def extrapolated(function: Function, theta: Theta, steps: Mapping[str, float], centre: Floats) -> list[Floats]:
    """The same to fourth order, by Richardson's rule, for twice the calls."""
    near = central(function, theta, steps, centre)
    far = central(function, theta, {name: 2 * step for name, step in steps.items()}, centre)
    return [(4 * fine - coarse) / 3 for fine, coarse in zip(near, far, strict=True)]
