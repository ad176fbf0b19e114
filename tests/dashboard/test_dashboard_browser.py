"""The scheduler's tab, the report and the page for a folder, in a real browser."""

import contextlib
import json
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import pytest

import ubdask
from tests.support.browsing import (
    FIRST_Y_AXIS,
    IMAGE,
    SCRIPT,
    Tab,
    last_plotted,
    model_value,
    oddly_named_problem,
)
from tests.support.processes import StockCluster, free_port, kill_tree, ubdask_cli, wait_until
from ubdask.dashboard.charts import make_charts
from ubdask.dashboard.explanation_charts import explanation_charts
from ubdask.wording import with_error, with_spread

pytestmark = pytest.mark.system
DASHBOARDS = Path(__file__).parents[2] / "dashboards"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with StockCluster(tmp_path_factory.mktemp("cluster"), workers=1, dashboard=True) as cluster:
        cluster.connect(workers=1).close()
        yield cluster


def watch_grow(tab, label):
    """Both the card's count and the plotted line, twice over."""
    for _ in range(2):
        counted, plotted = tab.count(label), last_plotted(tab.page)
        wait_until(lambda: tab.count(label) > counted and last_plotted(tab.page) > plotted)  # noqa: B023


def test_the_tab_follows_an_estimate_and_then_a_fit_on_a_stock_scheduler(browser, cluster):
    home = f"http://127.0.0.1:{cluster.dashboard_port}"
    assert "ubdask" not in urlopen(f"{home}/individual-plots.json").read().decode()
    flags = ["--scheduler", cluster.address, "--detach", "--budget", "5m", "--store", "first.zarr"]
    submitted = ubdask_cli("submit", "elliptic", "--theta", 0.3, *flags)
    assert f"Dashboard: {home}/ubdask\n" in submitted.stderr

    with Tab(browser, f"{home}/workers") as tab, cluster.connect() as client:
        tab.page.get_by_role("link", name="ubdask", exact=False).click()
        tab.page.wait_for_url(f"{home}/ubdask")
        tab.errors.clear()  # those of Dask's own page
        tab.see("gradient ± standard error")
        watch_grow(tab, "samples")
        estimate = ubdask.open_run("first.zarr").cancel()
        tab.see(with_error(estimate.gradient[0], estimate.gradient_se[0]))
        wait_until(lambda: last_plotted(tab.page) == estimate.samples)

        run = ubdask.submit(oddly_named_problem(), fit=True, budget="5m", seed=1, client=client)
        tab.see("best value ± statistical error")
        watch_grow(tab, "steps")
        fit = run.cancel()
        tab.see(with_spread(fit.theta[0], fit.theta_se[0]))
        tab.see(IMAGE)
        assert tab.page.locator(".ubdask .name").inner_text() == SCRIPT
        assert model_value(tab.page, FIRST_Y_AXIS, "model.axis_label") == SCRIPT
        tab.page.screenshot(path="fit.png", full_page=True)

        labels = tab.page.locator("select option").all_inner_texts()
        assert [label.partition(",")[0] for label in labels[1:]] == [f"{SCRIPT}: fit", "elliptic: estimate"]
        tab.page.locator("select").select_option(label=labels[2])
        wait_until(lambda: last_plotted(tab.page) == estimate.samples)
        assert (tab.errors, tab.dialogs) == ([], [])

        names = client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.task_prefixes))
        assert {"driver", "pilot", "sample", "posterior-draws"} <= names
        assert all(name.replace("-", "").isalpha() for name in names), names
    assert json.load(urlopen(f"{home}/individual-plots.json"))["Individual Ubdask"] == "/individual-ubdask"


def test_the_report_needs_no_network(browser):
    result = ubdask.fit(oddly_named_problem(), steps=12, seed=1, store="odd.zarr")
    assert ubdask_cli("report", "odd.zarr", "--output", "page.html").returncode == 0
    charts = make_charts(ubdask.open_run("odd.zarr")._snapshot()) | explanation_charts(ubdask.explain("odd.zarr"))
    address = Path("page.html").resolve().as_uri()
    with Tab(browser, address, offline=True) as tab:
        wait_until(lambda: last_plotted(tab.page) == 12)
        tab.page.wait_for_function("Bokeh.documents[0].is_idle")
        tab.see(with_spread(result.theta[0], result.theta_se[0]))
        tab.see(IMAGE)
        assert tab.page.title() == f"ubdask: {SCRIPT}"
        assert tab.page.locator(".bk-Figure").count() == sum(map(len, charts.values())) > 10
        assert (tab.errors, tab.dialogs) == ([], [])
        assert [url for url in tab.requests if not url.startswith("data:")] == [address]


def test_the_checks_on_a_page_can_fail(browser):
    Path("raw.html").write_text(SCRIPT + IMAGE)
    with Tab(browser, Path("raw.html").resolve().as_uri(), offline=True) as tab:
        wait_until(lambda: tab.page.title() == "" and len(tab.dialogs) == 2)
        assert tab.errors


@contextlib.contextmanager
def serving(folder):
    port = free_port()
    flags = ["--address", "127.0.0.1", "--port", str(port), "--args", folder]
    with open("bokeh.log", "w") as log:
        words = [sys.executable, "-m", "bokeh", "serve", DASHBOARDS / "stores.py", *flags]
        server = subprocess.Popen(words, stdout=log, stderr=log)
    try:
        wait_until(lambda: "Bokeh app running" in Path("bokeh.log").read_text())
        yield f"http://localhost:{port}/stores"
    finally:
        kill_tree(server)


def test_a_folder_of_stores_is_served_without_a_cluster(browser):
    Path("runs").mkdir()
    with serving("runs") as address, Tab(browser, address) as tab:
        tab.see("There are no stores in")
        Path("runs/broken.zarr/segments").mkdir(parents=True)
        tab.see("is damaged")
        ubdask.estimate("pumping", 400, samples=300, seed=1, store="runs/good.zarr")
        wait_until(lambda: last_plotted(tab.page) == 300)
        ubdask.resume("runs/good.zarr", samples=500)
        wait_until(lambda: last_plotted(tab.page) == 500)
        assert tab.page.locator("select option").all_inner_texts()[1:] == ["good.zarr", "broken.zarr"]
        assert (tab.errors, tab.dialogs) == ([], [])
