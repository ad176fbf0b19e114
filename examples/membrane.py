"""The stiffness of a membrane on 8 × 8 blocks, from its deflection under a uniform load.

This is the problem of Aristoff and Bangerth, "A benchmark for the Bayesian inversion of coefficients in partial
differential equations" (arXiv 2102.07263). The unknowns are ln a, each N(4, 2²). The benchmark is defined on 32 × 32
cells, which is level 2, and its posterior means are of `a` itself, so those are asked for as quantities.

Its 169 measurements do not ship with ubdask. Put them in a file with the columns x, y and deflection:

    ubdask submit examples/membrane.py:build --data membrane.csv --budget 30m
"""

import numpy as np
from scipy import stats

import ubdask
from ubdask.models.darcy_solver import Expansion, PressureSolver, cost, read_points

BLOCKS = np.arange(64)


def in_strip(index, x):
    return np.floor(8 * x) == index


def build(data):
    x, y, deflection = read_points("membrane", data, "deflection")
    solver = PressureSolver(Expansion(in_strip, BLOCKS % 8, BLOCKS // 8, np.ones(64)), x, y)
    return ubdask.Problem(
        forward=solver,
        prior={"ln a": [stats.norm(4, 2)] * 64},
        data=deflection,
        vjp=solver.with_pullback,
        quantities={f"a[{block}]": lambda u, block=block: np.exp(u[:, block]) for block in BLOCKS},
        cost=cost,
        max_level=2,
        theta=400.0,
        name="membrane",
    )
