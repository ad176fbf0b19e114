"""Lynx and hare: the Lotka–Volterra equations from their right-hand side, with log-normal noise on each species.

The data file has the columns year, hare and lynx. The one here is synthetic.

    ubdask submit examples/predators.py:build
"""

from pathlib import Path

import numpy as np
from scipy import stats

import ubdask


def rhs(t, y, u):
    (hare, lynx), (birth, predation, death, growth) = y, u[:4]
    return [(birth - predation * lynx) * hare, (growth * hare - death) * lynx]


def build(data=Path(__file__).parent / "data" / "predators.csv"):
    table = np.genfromtxt(data, delimiter=",", names=True)
    model = ubdask.ODE(rhs, table["year"], initial=lambda u: u[4:], start=table["year"][0])
    rate, contact = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
    prior = [rate, contact, rate, contact, *[stats.lognorm(1, scale=10)] * 2]
    noise = ubdask.LogNormalNoise(["hare_sd", "lynx_sd"])
    counts = np.column_stack([table["hare"], table["lynx"]])
    return ubdask.Problem(model, prior, counts, likelihood=noise, theta=[0.25, 0.25])
