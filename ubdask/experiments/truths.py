"""Mesh-free answers for the paper's two examples, by quadrature over the unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import roots_sh_legendre, softmax

from ubdask.arrays import Floats
from ubdask.loading.load import load_problem
from ubdask.models.datasets import read_profile
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.problem import checked

_NODES = 96


def _toy_solution(u: Floats, x: Floats) -> Floats:
    return u * x * (x - 1) / 2


def _elliptic_solution(u: Floats, x: Floats) -> Floats:
    """The flux is a p' = c − 50 x², so p is an integral of 1/a, and p(1) = 0 gives c."""
    nodes, weights = roots_sh_legendre(_NODES)
    s = np.append(x, 1.0)[:, None] * nodes
    a = 0.15 + 0.1 * u[:, 0, None, None] * np.sin(np.pi * s) + 0.025 * u[:, 1, None, None] * np.cos(2 * np.pi * s)
    resistance, drop = ((np.append(x, 1.0) * ((factor / a) @ weights)) for factor in (1.0, 50 * s**2))
    return (drop[:, -1:] / resistance[:, -1:] * resistance - drop)[:, :-1]


@dataclass(frozen=True)
class Example:
    """`theta` is where the paper estimates the gradient, and `step_size` its α₁."""

    name: str
    theta: float
    step_size: float
    solution: Callable[[Floats, Floats], Floats]
    log_normal_hyperprior: bool

    @property
    def problem(self) -> CheckedProblem:
        return _problem(self.name)

    def hyperprior_gradient(self, theta: Floats | float) -> Floats:
        return -(1 + np.log(theta)) / theta * self.log_normal_hyperprior

    def gradient(self, theta: float, level: int | None = None) -> float:
        """With a `level`, the gradient that its mesh gives."""
        log_weights, misfits = _misfits(self, level)
        mean_misfit = softmax(log_weights - theta / 2 * misfits) @ misfits
        return float((len(self.problem.data) / theta - mean_misfit) / 2 + self.hyperprior_gradient(theta))

    @property
    def maximiser(self) -> float:
        return float(brentq(self.gradient, 0.01, 10.0, xtol=1e-14))

    @property
    def curvature(self) -> float:
        """Minus the objective's second derivative in ξ = log θ, at the maximiser."""
        best, step = self.maximiser, 1e-4
        return best * (self.gradient(best * (1 - step)) - self.gradient(best * (1 + step))) / (2 * step)


@cache
def _problem(name: str) -> CheckedProblem:
    return checked(load_problem(name))


@cache
def _misfits(example: Example, level: int | None) -> tuple[Floats, Floats]:
    """Log quadrature weights over the uniform prior, and ‖G(u) − y‖² at their nodes."""
    problem = example.problem
    nodes, weights = roots_sh_legendre(_NODES)
    indices = np.indices([_NODES] * problem.unknowns).reshape(problem.unknowns, -1).T
    u = 2 * nodes[indices] - 1
    if level is None:
        predicted = example.solution(u, read_profile(example.name, None)[0])
    else:
        predicted = problem.solver(u, level, {"precision": example.theta})
    return np.log(weights)[indices].sum(axis=1), ((predicted - problem.data) ** 2).sum(axis=1)


TOY = Example("toy", 2.0, 0.1, _toy_solution, True)
ELLIPTIC = Example("elliptic", 0.3, 0.5, _elliptic_solution, False)
EXAMPLES = {example.name: example for example in (TOY, ELLIPTIC)}
