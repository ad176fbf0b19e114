"""How well workers are used, and what a task and a commit cost the driver.

    python -m benchmarks.scaling

Every figure is for a whole run, pilot and store included, on a cluster that has already started.
"""

import tempfile
import time
import uuid

import numpy as np
from distributed import Client

import ubdask
from benchmarks.simulated import thread_cluster, timed_problem
from ubdask.cli.printing import print_table
from ubdask.cluster.connect import local_cluster
from ubdask.runs.journal import Journal


def timed_run(client: Client, folder: str, samples: int, solve: float, asleep: bool) -> tuple[float, float]:
    """Wall seconds, and the share of all the workers' time that went to the solver."""
    store, started = f"{folder}/{uuid.uuid4().hex}", time.perf_counter()
    # At level 0 most solves are the shortest that the model has, which is the hardest case.
    settings = {"seed": 1, "options": {"base_level": 0, "island_size": 64}, "store": store}
    ubdask.estimate(timed_problem(solve, asleep, f"{store}.log"), 4.0, samples=samples, client=client, **settings)
    seconds = time.perf_counter() - started
    return seconds, np.loadtxt(f"{store}.log").sum() / (seconds * sum(client.nthreads().values()))


def overheads(client: Client, folder: str) -> tuple[float, float]:
    """CPU seconds of the driver and the scheduler for one task, and wall seconds for one commit."""
    commits, commit = [], Journal.commit

    def timed_commit(journal: Journal) -> None:
        started = time.perf_counter()
        commit(journal)
        commits.append(time.perf_counter() - started)

    Journal.commit = timed_commit
    started = time.process_time()
    ubdask.estimate("toy", samples=2000, samples_per_task=1, seed=1, client=client, store=f"{folder}/overheads")
    Journal.commit = commit
    return (time.process_time() - started - sum(commits)) / 2000, sorted(commits)[len(commits) // 2]


def main() -> None:
    rows, seconds = [], {}
    with tempfile.TemporaryDirectory() as folder:
        for workers in (1, 2):
            with local_cluster(workers) as cluster, Client(cluster) as client:
                ubdask.estimate("toy", samples=2000, store=f"{folder}/warm-{workers}")
                seconds[workers], share = timed_run(client, folder, 256, 1e-3, asleep=False)
                rows.append(
                    [f"{workers} worker(s), 1 ms solver", f"{seconds[workers]:.1f} s", f"{share:.1%} in the solver"]
                )
                if workers == 2:
                    task, commit = overheads(client, folder)
        rows.append(["two workers against one", f"{seconds[1] / seconds[2]:.2f} times", ""])
        with thread_cluster(64) as client:
            for samples in (3000, 9000):  # the pilot's few seconds weigh less in the longer run
                wall, share = timed_run(client, folder, samples, 5e-3, asleep=True)
                rows.append([f"64 simulated workers, {samples} samples", f"{wall:.1f} s", f"{share:.1%} efficient"])
    print_table([*rows, ["a task", f"{task * 1e3:.1f} ms", "of CPU"], ["a commit", f"{commit * 1e3:.0f} ms", ""]])


if __name__ == "__main__":
    main()
