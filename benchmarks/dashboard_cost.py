"""What an open ubdask page costs a run: its throughput with the page open over that with the page closed.

    python benchmarks/dashboard_cost.py [--pairs 6] [--seconds 15] [--workers 2]

Open and closed runs alternate on one local cluster, and the two runs of a pair draw the same samples. The page is
open in headless Chromium on this machine, so the browser's drawing competes with the workers and counts too.
Needs the `system-test` extra and `chromium` on PATH.
"""

import argparse
import math
import shutil
import statistics
import sys
import time

from distributed import Client
from playwright.sync_api import Page, sync_playwright

import ubdask
from ubdask.cluster.connect import local_cluster
from ubdask.dashboard.install import install_page

QUIET = ["--disable-gpu", "--disable-background-networking", "--disable-component-update", "--disable-sync"]


def throughput(client: Client, samples: int, seed: int) -> float:
    began = time.perf_counter()
    ubdask.estimate("elliptic", 0.3, samples=samples, seed=seed, client=client)
    return samples / (time.perf_counter() - began)


def throughput_watched(client: Client, samples: int, seed: int, page: Page, link: str) -> float:
    page.goto(link)
    page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
    measured = throughput(client, samples, seed)
    page.get_by_text(f"seed {seed}").wait_for()  # the page did follow this run
    page.goto("about:blank")
    return measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pairs", type=int, default=6, help="pairs of runs, at least 2")
    parser.add_argument("--seconds", type=float, default=15, help="rough length of a run")
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    if not (chromium := shutil.which("chromium")):
        sys.exit("This benchmark needs chromium on PATH.")

    with local_cluster(given.workers) as cluster, Client(cluster) as client, sync_playwright() as driver:
        link, trouble = install_page(client)
        if link is None:
            sys.exit(f"There is no page to open, since {trouble}.")
        browser = driver.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        throughput(client, 10_000, 0)  # the workers' imports
        samples = round(given.seconds * throughput(client, 100_000, 0))
        ratios = []
        for seed in range(1, max(given.pairs, 2) + 1):
            if seed % 2:
                closed = throughput(client, samples, seed)
                opened = throughput_watched(client, samples, seed, page, link)
            else:
                opened = throughput_watched(client, samples, seed, page, link)
                closed = throughput(client, samples, seed)
            ratios.append(opened / closed)
            print(
                f"pair {seed}: {closed:,.0f} samples/s closed, {opened:,.0f} open, ratio {ratios[-1]:.3f}", flush=True
            )
        browser.close()
    error = statistics.stdev(ratios) / math.sqrt(len(ratios))
    print(f"throughput open / closed: {statistics.mean(ratios):.3f} ± {error:.3f} (the aim is above 0.95)")


if __name__ == "__main__":
    main()
