"""What an open ubdask page costs a run: its throughput with the page open over that with the page closed.

    python -m benchmarks.dashboard_cost

Open and closed runs alternate on one local cluster, and the two runs of a pair draw the same samples. The page is
open in headless Chromium on this machine, so the browser's drawing competes with the workers and counts too.
The solver burns a fixed CPU time, so that a machine whose speed drifts does not hide a few per cent.
Needs the `system-test` extra and `chromium` on PATH.
"""

import math
import shutil
import statistics
import sys
import time

from distributed import Client
from playwright.sync_api import Page, sync_playwright

import ubdask
from benchmarks.simulated import timed_problem
from ubdask.cli.printing import print_table
from ubdask.cluster.connect import local_cluster
from ubdask.dashboard.install import install_page

QUIET = ["--disable-gpu", "--disable-background-networking", "--disable-component-update", "--disable-sync"]
RUN_SECONDS, PAIRS = (15, 60), 3
LOADING_MILLISECONDS = 3000


def run_seconds(client: Client, samples: int, seed: int) -> float:
    began = time.perf_counter()
    ubdask.estimate(timed_problem(2e-5, asleep=False), 4.0, samples=samples, seed=seed, client=client)
    return time.perf_counter() - began


def watched_run_seconds(client: Client, samples: int, seed: int, page: Page, link: str) -> float:
    page.goto(link)
    page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
    page.wait_for_timeout(LOADING_MILLISECONDS)
    seconds = run_seconds(client, samples, seed)
    page.get_by_text(f"seed {seed}").wait_for()  # the page did follow this run
    page.goto("about:blank")
    page.wait_for_timeout(LOADING_MILLISECONDS)
    return seconds


def compare(client: Client, samples: int, seeds: range, page: Page, link: str) -> list[str]:
    closed, opened = [], []
    for seed in seeds:
        for is_open in (seed % 2, not seed % 2):
            if is_open:
                opened.append(watched_run_seconds(client, samples, seed, page, link))
            else:
                closed.append(run_seconds(client, samples, seed))
    ratios = [without / watched for without, watched in zip(closed, opened, strict=True)]
    ratio = f"{statistics.mean(ratios):.3f} ± {statistics.stdev(ratios) / math.sqrt(len(ratios)):.3f}"
    return [f"{statistics.mean(closed):.1f}", f"{statistics.mean(opened):.1f}", ratio]


def main() -> None:
    if not (chromium := shutil.which("chromium")):
        sys.exit("This benchmark needs chromium on PATH.")
    with local_cluster(2) as cluster, Client(cluster) as client, sync_playwright() as driver:
        link, trouble = install_page(client)
        if link is None:
            sys.exit(f"There is no page to open, since {trouble}.")
        browser = driver.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        run_seconds(client, 100, 0)  # the workers' imports
        rate = 4000 / run_seconds(client, 4000, 0)
        rows = [
            compare(client, round(seconds * rate), range(seconds, seconds + PAIRS), page, link)
            for seconds in RUN_SECONDS
        ]
        browser.close()
    print_table([["closed s", "open s", "throughput, open / closed"], *rows])


if __name__ == "__main__":
    main()
