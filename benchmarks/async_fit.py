"""Wall time of the asynchronous fit against the synchronous one, on 32 simulated workers.

    python -m benchmarks.async_fit

Both go from θ = 1 to the same tolerance, pilots included, with a solver that sleeps for 2 ms × 2^level.
"""

import time

import numpy as np

import ubdask
from benchmarks.simulated import thread_cluster, timed_problem
from ubdask.cli.printing import print_table
from ubdask.wording import with_error

TOLERANCES, SEEDS = (1e-4,), range(3)
# The model is affine, so its free level would leave the workers nothing to do. A given island size rules that out.
OPTIONS = {"island_size": 64}


def compare(tolerance: float, seed: int) -> list[str]:
    seconds, results, row = [], [], [f"{tolerance:g}", str(seed)]
    for staleness in (0, None):
        problem, started = timed_problem(2e-3, asleep=True), time.perf_counter()
        results.append(ubdask.fit(problem, 1.0, tolerance=tolerance, seed=seed, staleness=staleness, options=OPTIONS))
        seconds.append(time.perf_counter() - started)
        row += [f"{seconds[-1]:.1f}", with_error(results[-1].theta[0], results[-1].theta_mc_se[0])]
    apart = abs(results[0].theta[0] - results[1].theta[0]) / np.hypot(*(r.theta_mc_se[0] for r in results))
    return [*row, f"{apart:.1f}", f"{seconds[1] / seconds[0]:.2f}"]


def main() -> None:
    with thread_cluster(32):
        rows = [compare(tolerance, seed) for tolerance in TOLERANCES for seed in SEEDS]
    print_table([["tolerance", "seed", "synchronous s", "θ", "asynchronous s", "θ", "errors apart", "ratio"], *rows])


if __name__ == "__main__":
    main()
