"""CPU time and peak memory when the samples, the observations or the unknowns grow tenfold.

    python -m benchmarks.growth

The model is linear with five informed directions, and its solver costs unknowns + observations.
"""

import time
import tracemalloc

import numpy as np

import ubdask
from ubdask.cli.printing import print_table
from ubdask.problem.priors import Normal

BASE = {"samples": 300, "observations": 100, "unknowns": 20}


def measure(samples: int, observations: int, unknowns: int) -> tuple[float, float]:
    generator = np.random.default_rng(1)
    inward = np.cos(np.outer(np.arange(1, unknowns + 1), np.arange(1, 6))) / np.arange(1, unknowns + 1)[:, None] ** 2
    outward = np.sin(np.pi * np.outer(np.arange(1, 6), np.linspace(0, 1, observations))) * 5 / observations**0.5
    data = generator.normal(size=unknowns) @ inward @ outward + generator.normal(size=observations)
    problem = ubdask.Problem(
        lambda u, level: (u @ inward * (1 + 0.01 * 4.0**-level)) @ outward, Normal(np.zeros(unknowns), 1.0), data
    )
    started = time.process_time()
    ubdask.estimate(problem, 1.0, samples=samples, seed=1)
    seconds = time.process_time() - started
    tracemalloc.start()
    ubdask.estimate(problem, 1.0, samples=samples, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main() -> None:
    measure(10, 10, 10)
    base = measure(**BASE)
    label = ", ".join(f"{value:,} {name}" for name, value in BASE.items())
    rows = [["", "CPU s", "times", "peak MB", "times"], [label, f"{base[0]:.2f}", "", f"{base[1]:.1f}", ""]]
    for name, value in BASE.items():
        before = base
        for factor in (10, 100):
            now = measure(**BASE | {name: value * factor})
            cells = [f"{now[0]:.2f}", f"{now[0] / before[0]:.1f}", f"{now[1]:.1f}", f"{now[1] / before[1]:.1f}"]
            rows.append([f"{value * factor:,} {name}", *cells])
            before = now
    print_table(rows)


if __name__ == "__main__":
    main()
