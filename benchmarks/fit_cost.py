"""Counted cost of a fit to a given relative error: the default against the paper's Algorithm 4.

    python -m benchmarks.fit_cost

Both start from θ = 1. The default is charged for its pilots. Algorithm 4 is not charged for its pilot or for its
exact draws at level 0, and is projected as if P_max left no bias.
"""

import numpy as np

import ubdask
from ubdask.cli.printing import print_table
from ubdask.experiments.baseline import algorithm_4_cost
from ubdask.experiments.truths import EXAMPLES

FITS = (("elliptic", 1e-4), ("toy", 1e-4), ("toy", 1e-5))


def main() -> None:
    rows = [["", "error", "default", "of it pilots", "reached", "Algorithm 4", "projected", "ratio"]]
    for name, error in FITS:
        results = [ubdask.fit(name, 1.0, tolerance=error, seed=seed) for seed in range(30)]
        reached = np.sqrt(np.mean([(result.theta[0] / EXAMPLES[name].maximiser - 1) ** 2 for result in results]))
        cost = np.mean([result.cost for result in results]) * max(1.0, (reached / error) ** 2)
        pilots = np.mean([result.pilot_cost for result in results])
        paper = algorithm_4_cost(name, error)
        numbers = [f"{number:.2g}" for number in (error, cost, pilots, reached, paper.bare_cost)]
        rows.append([name, *numbers, "yes" if paper.projected else "no", f"{paper.bare_cost / cost:,.0f}"])
    print_table(rows)


if __name__ == "__main__":
    main()
