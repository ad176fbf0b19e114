"""The toy problem, which cannot end until the file `release` exists. A test acts in the meantime.

Until then its sampling tasks are slow, which gives an adaptive cluster a backlog, and the last ones wait.
"""

import os
import time
import traceback

import ubdask
from ubdask.models import toy
from ubdask.models.datasets import read_profile
from ubdask.problem.priors import Uniform

HELD_FROM = 1900


def build(release=""):
    x, y = read_profile("toy", None)
    solve, seen = toy.ToySolver(x), set()

    def forward(u, level):
        if release and not os.path.exists(release):
            stack = (frame for frame, _ in traceback.walk_stack(None) if frame.f_code.co_name == "_run")
            for first in {frame.f_locals["first"] for frame in stack if "sampler" in frame.f_locals} - seen:
                seen.add(first)
                time.sleep(1)
                while first >= HELD_FROM and not os.path.exists(release):
                    time.sleep(0.1)
        return solve(u, level)

    return ubdask.Problem(forward, Uniform(-1, 1), y, cost=toy.cells, theta=2.0)
