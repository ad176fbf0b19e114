"""Peak memory of the client and of a worker, at 1 million and at 10 million samples.

python -m benchmarks.memory
"""

import contextlib
import subprocess
import sys
import tempfile
import time

import psutil

from ubdask.cli.printing import print_table


def peaks(samples: int) -> tuple[float, float, float]:
    """Megabytes of the client, which holds the scheduler too, and of the largest worker; and seconds."""
    with tempfile.TemporaryDirectory() as folder:
        words = ["submit", "elliptic", "--samples", str(samples), "--option", "island_size=8", "--seed", "1"]
        started = time.perf_counter()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = psutil.Popen([sys.executable, "-m", "ubdask", *words], cwd=folder, **quiet)
        client = worker = 0
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                client = max(client, process.memory_info().rss)
                worker = max([worker, *(child.memory_info().rss for child in process.children(recursive=True))])
            time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"the run of {samples} samples failed")
    return client / 1e6, worker / 1e6, time.perf_counter() - started


def main() -> None:
    small, large = peaks(10**6), peaks(10**7)
    rows = [
        [name, f"{before:.0f}", f"{after:.0f}", f"{after / before:.2f}"]
        for name, before, after in zip(("client MB", "worker MB", "seconds"), small, large, strict=True)
    ]
    print_table([["", "1 million", "10 million", "ratio"], *rows])


if __name__ == "__main__":
    main()
