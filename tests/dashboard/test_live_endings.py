"""The page of a run on a local cluster, which closes as soon as the run ends."""

import contextlib
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import pytest
from distributed import Client

import ubdask
from tests.support.browsing import Tab, model_value, small_cluster
from tests.support.processes import command, kill_tree, wait_until
from ubdask.dashboard.install import install_page

pytestmark = pytest.mark.system

# After five solves it waits until the file `ending` says how to go on.
MODEL = """
import time
from pathlib import Path
import ubdask
from scipy import stats

ending, solves = Path("ending").resolve(), []

def forward(u, level):
    solves.append(level)
    while len(solves) > 5 and not ending.exists():
        time.sleep(0.05)
    if ending.exists() and ending.read_text() == "failed":
        raise ArithmeticError("no licence")
    return u * [1.0, 2.0, -1.0] + 0.5 * 4.0**-level

problem = ubdask.Problem(forward, stats.norm(0, 1), [0.3, 1.4, -1.2], vectorized=False, theta=4, on_failure="raise")
"""


@contextlib.contextmanager
def submitted():
    """The process, and its page's address. Dask's usual port is kept from it: another cluster may take that next."""
    Path("model.py").write_text(MODEL)
    words = command("submit", "model.py:problem", "--solves", 80, "--seed", 1, "--workers", 1, "--store", "run.zarr")
    with socket.socket() as usual, open("log", "w") as log:
        with contextlib.suppress(OSError):
            usual.bind(("127.0.0.1", 8787))
        process = subprocess.Popen(words, stdout=log, stderr=log)
        try:
            yield process, wait_until(lambda: re.search(r"Dashboard: (\S+)\n", Path("log").read_text()))[1]
        finally:
            kill_tree(process)


def see_it_running(tab):
    tab.see(re.compile(r"\b[0-5] of 80"))
    assert model_value(tab.page, "fit.0 mark 0", "model.data.y") == [0.3, 1.4, -1.2]
    assert tab.page.locator(".ubdask .state").inner_text() == "running"
    assert not tab.page.locator(".if-lost").is_visible()


def see_its_end(tab, ending):
    notice, store = tab.page.locator(".if-lost"), ubdask.open_run("run.zarr").store
    notice.wait_for()
    assert tab.page.locator(".ubdask .state").inner_text() == ending
    assert f"ubdask report {store}" in notice.inner_text()
    tab.see("The computation is reliable" if ending == "finished" else f"ubdask resume {store} --solves")


@pytest.mark.parametrize("ending", ["finished", "failed", "cancelled"])
def test_the_page_says_how_the_run_ended(browser, ending, monkeypatch):
    """The cluster is in this process, which saves starting three."""
    Path("model.py").write_text(MODEL)
    monkeypatch.setattr(sys, "path", list(sys.path))
    given = {"solves": 80, "seed": 1, "store": "run.zarr"}
    with contextlib.ExitStack() as tabs, ThreadPoolExecutor() as threads:
        with small_cluster() as cluster, Client(cluster, set_as_default=False) as client:
            address = install_page(client).link
            run = threads.submit(ubdask.estimate, "model.py:problem", client=client, **given)
            try:
                see_it_running(tab := tabs.enter_context(Tab(browser, address)))
                if ending == "cancelled":
                    ubdask.open_run("run.zarr").cancel()
            finally:
                Path("next").write_text(ending)
                Path("next").rename("ending")
            wait([run])
        see_its_end(tab, ending)


def test_the_page_says_that_a_signal_ended_the_run(browser):
    with submitted() as (process, address), Tab(browser, address) as tab:
        see_it_running(tab)
        process.terminate()
        see_its_end(tab, "interrupted")


def test_the_page_of_a_killed_run_says_that_its_connection_is_lost(browser):
    with submitted() as (process, address), Tab(browser, address) as tab:
        see_it_running(tab)
        kill_tree(process)
        tab.see("The connection is lost")
        tab.see(f"ubdask status {ubdask.open_run('run.zarr').store}")
        assert not tab.page.locator(".ubdask .state").is_visible()
