"""The toy problem, whose sampling tasks are slow until the file `release` exists. A test acts in the meantime."""

import os
import time

import ubdask
from ubdask.models import toy
from ubdask.models.datasets import read_profile
from ubdask.problem.priors import Uniform


def build(release=""):
    x, y = read_profile("toy", None)
    solve, seen = toy.ToySolver(x), set()

    def forward(u, level):
        if release and not os.path.exists(release):
            from distributed import get_worker

            task = get_worker().get_current_task()
            if task[0].startswith("sample") and task not in seen:
                seen.add(task)
                time.sleep(1)
        return solve(u, level)

    return ubdask.Problem(forward, Uniform(-1, 1), y, cost=toy.cells, theta=2.0)
