"""Wall time of the README's main job against starting and closing a bare LocalCluster.

python -m benchmarks.startup
"""

import statistics
import subprocess
import sys
import tempfile
import time

from ubdask.cli.printing import print_table

BARE = """
from distributed import Client, LocalCluster
with LocalCluster(dashboard_address="127.0.0.1:0") as cluster, Client(cluster):
    pass
"""
COMMANDS = {
    "bare LocalCluster": ["-c", BARE],
    "main job": ["-m", "ubdask", "submit", "pumping", "--theta", "400", "--tolerance", "1e-5"],
    "ubdask --help": ["-m", "ubdask", "--help"],
}


def main() -> None:
    seconds: dict[str, list[float]] = {name: [] for name in COMMANDS}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(5):
            for name, words in COMMANDS.items():
                started = time.perf_counter()
                subprocess.run([sys.executable, *words], cwd=folder, check=True, capture_output=True)
                seconds[name].append(time.perf_counter() - started)
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    print_table([[name, f"{s:.2f} s", f"{s / medians['bare LocalCluster']:.2f}"] for name, s in medians.items()])


if __name__ == "__main__":
    main()
