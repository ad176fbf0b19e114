"""Wall time of the asynchronous fit against the synchronous one, on 32 simulated workers.

python -m benchmarks.async_fit
"""

import time

import numpy as np

import ubdask
from benchmarks.simulated import thread_cluster, timed_problem
from ubdask.cli.printing import print_table
from ubdask.wording import with_error


def main() -> None:
    rows = [["seed", "synchronous s", "θ", "asynchronous s", "θ", "apart, in errors", "ratio"]]
    problem = timed_problem(1e-3, asleep=True)
    with thread_cluster(32):
        for seed in range(3):
            seconds, results, row = [], [], [str(seed)]
            for staleness in (0, None):
                started = time.perf_counter()
                results.append(ubdask.fit(problem, 1.0, samples=4000, seed=seed, staleness=staleness))
                seconds.append(time.perf_counter() - started)
                row += [f"{seconds[-1]:.1f}", with_error(results[-1].theta[0], results[-1].theta_mc_se[0])]
            apart = abs(results[0].theta[0] - results[1].theta[0]) / np.hypot(*(r.theta_mc_se[0] for r in results))
            rows.append([*row, f"{apart:.1f}", f"{seconds[1] / seconds[0]:.2f}"])
    print_table(rows)


if __name__ == "__main__":
    main()
