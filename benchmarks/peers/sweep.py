"""What the peers share: the sweep over settings, and the score from a particle's log-likelihood."""

import json
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks.cases import CASES, Case

# From a seed to one estimate of the gradient.
Runner = Callable[[int], Any]
_SWEEP_RUNS, _FINAL_RUNS = 10, 30


def scores(case: Case, observations: int, z: Any, log_likelihood: Any) -> list[Any]:
    """For the log-likelihood −θ/2 × squared misfit, so that the score costs a peer no further solve."""
    precision = case.theta[0]
    found = [observations / (2 * precision) + log_likelihood / precision]
    return found + [(z**2 - 1).sum(axis=-1) / amplitude for amplitude in case.theta[1:]]


def seconds_per_run(run: Runner) -> float:
    """The best of a few runs, after one that compiles and fills the solver's caches."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 5 and sum(times[1:]) < 1.0):
        started = time.process_time()
        run(len(times))
        times.append(time.process_time() - started)
    return min(times[1:])


def sweep(make_runner: Callable[[Case, int, dict], Runner], settings: Sequence[dict]) -> None:
    """For `CASE LEVEL...` on the command line, print the best setting's variance and its time on each level."""
    case, levels = CASES[sys.argv[1]], [int(word) for word in sys.argv[2:]]
    tried = []
    for setting in settings:
        run = make_runner(case, case.cheap_level, setting)
        try:
            variance = np.var([run(seed) for seed in range(_SWEEP_RUNS)], axis=0, ddof=1).max()
        except np.linalg.LinAlgError:  # the particles collapsed
            continue
        if np.isfinite(variance):
            tried.append((variance * seconds_per_run(make_runner(case, levels[0], setting)), len(tried), setting, run))
    # Ten runs rank the settings only roughly, so the best two are both measured again.
    finalists = []
    for *_, setting, run in sorted(tried)[:2]:
        estimates = np.array([run(_SWEEP_RUNS + seed) for seed in range(_FINAL_RUNS)])
        finalists.append(
            {
                "setting": setting,
                "mean": estimates.mean(axis=0).tolist(),
                "variance": estimates.var(axis=0, ddof=1).tolist(),
                "seconds": {level: seconds_per_run(make_runner(case, level, setting)) for level in levels},
            }
        )
    print(json.dumps(min(finalists, key=lambda found: max(found["variance"]) * found["seconds"][levels[0]])))
