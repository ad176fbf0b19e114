"""The tour in a real kernel, and the live view and the Dask extension's layout in a real JupyterLab."""

import contextlib
import json
import os
import secrets
import subprocess
import sys
from pathlib import Path

import pytest

import ubdask
from tests.support.browsing import IMAGE, SCRIPT, Tab, chromium, last_plotted
from tests.support.processes import free_port, kill_tree, wait_until
from ubdask.wording import with_error

pytestmark = pytest.mark.system
ROOT = Path(__file__).parents[2]

START = f"""
import sys
sys.path.insert(0, {str(ROOT)!r})
import ubdask
from distributed import Client, LocalCluster
from tests.support.browsing import oddly_named_problem
client = Client(LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:PORT"))
problem = oddly_named_problem()
problem
"""


@pytest.fixture(autouse=True)
def own_jupyter_folders(tmp_path, monkeypatch):
    for name in ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR", "TMPDIR"):
        (tmp_path / name).mkdir()
        monkeypatch.setenv(name, str(tmp_path / name))


def test_the_tour_runs_in_a_real_kernel():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    tour = nbformat.read(ROOT / "dashboards" / "tour.ipynb", as_version=4)
    nbclient.NotebookClient(tour, timeout=240).execute()

    outputs = [output for cell in tour.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    pages = [output.data["text/html"] for output in outputs if "data" in output]
    problem, estimate, live, live_panels, result, fit, fit_panels = pages
    assert "decay" in problem and "Hessian" in estimate and "best value ± statistical error" in fit
    assert live_panels.startswith("<iframe") and fit_panels.startswith("<iframe")
    # The live view was shown before there was any sample, and later updates have replaced it.
    assert "log evidence" in live and "finished" in result


@contextlib.contextmanager
def jupyterlab(settings):
    pytest.importorskip("jupyterlab")
    overrides = Path(os.environ["JUPYTER_CONFIG_DIR"], "labconfig", "default_setting_overrides.json")
    overrides.parent.mkdir()
    quiet = {"@jupyterlab/apputils-extension:notification": {"fetchNews": "false", "checkForUpdates": False}}
    overrides.write_text(json.dumps(settings | quiet))
    port, token = free_port(), secrets.token_hex()
    flags = ["--no-browser", "--allow-root", "--ip=127.0.0.1", f"--port={port}", f"--IdentityProvider.token={token}"]
    flags += ["--expose-app-in-browser", "--LabApp.extension_manager=readonly", "--LabApp.news_url=None"]
    with open("lab.log", "w") as log:
        server = subprocess.Popen([sys.executable, "-m", "jupyterlab", *flags], stdout=log, stderr=log)
    try:
        wait_until(lambda: "is running at" in Path("lab.log").read_text())
        yield f"http://127.0.0.1:{port}/lab/tree/live.ipynb?token={token}"
    finally:
        kill_tree(server)


def command(tab, name):
    tab.page.evaluate("name => { jupyterapp.commands.execute(name) }", name)


def run_next_cell(tab):
    command(tab, "notebook:run-cell-and-select-next")


def plotted_in(tab, which):
    """Nothing is plotted while the iframe is being loaded or replaced."""
    from playwright.sync_api import Error

    with contextlib.suppress(Error):
        frame = tab.page.locator(f"iframe{which}").element_handle().content_frame()
        return last_plotted(frame) if frame else 0
    return 0


def test_a_run_is_live_in_jupyterlab_and_survives_an_interrupt():
    nbformat, port = pytest.importorskip("nbformat"), free_port()
    pytest.importorskip("dask_labextension")
    cells = [
        START.replace("PORT", str(port)),
        'run = ubdask.submit(problem, budget="5m", store="live.zarr")\nrun.plot()',
        'print("the kernel is", "free")',
        'ubdask.estimate(problem, samples=10**9, store="stopped.zarr")',
        'more = ubdask.open_run("stopped.zarr").status().samples + 100\n'
        'ubdask.resume("stopped.zarr", problem, samples=more)',
    ]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)), metadata=kernel)
    # Without this tag the kernel drops a cell that arrives just after the interrupted one has shown its error.
    notebook.cells[3].metadata.tags = ["raises-exception"]
    nbformat.write(notebook, "live.ipynb")
    settings = json.loads((ROOT / "dashboards" / "jupyterlab-layout.json").read_text())
    settings["dask-labextension:plugin"]["defaultURL"] = f"http://127.0.0.1:{port}"

    with jupyterlab(settings) as address, chromium() as browser, Tab(browser, address, height=1500) as tab:
        tab.see("| Idle")
        command(tab, "application:toggle-left-area")
        run_next_cell(tab)
        tab.see("observations")
        run_next_cell(tab)
        tab.see("log evidence")
        run_next_cell(tab)
        tab.see("the kernel is free")
        for _ in range(2):
            counted, plotted = tab.count("samples"), wait_until(lambda: plotted_in(tab, "[title=ubdask]"))
            wait_until(lambda: tab.count("samples") > counted and plotted_in(tab, "[title=ubdask]") > plotted)  # noqa: B023
        ended = ubdask.open_run("live.zarr").cancel()
        tab.see(with_error(ended.gradient[0], ended.gradient_se[0]))
        wait_until(lambda: plotted_in(tab, "[title=ubdask]") == ended.samples)
        assert tab.page.locator(".ubdask .name").all_inner_texts() == [SCRIPT, SCRIPT]
        assert tab.page.locator(".ubdask td").all_inner_texts().count(IMAGE) == 3
        tab.page.locator(".ubdask").first.scroll_into_view_if_needed()
        tab.page.screenshot(path="live.png")

        run_next_cell(tab)
        wait_until(lambda: Path("stopped.zarr/segments").exists() and ubdask.open_run("stopped.zarr").status().samples)
        command(tab, "notebook:interrupt-kernel")
        stopped = ubdask.open_run("stopped.zarr").result(timeout=90)
        assert stopped.state == "interrupted"
        tab.see("KeyboardInterrupt")
        run_next_cell(tab)
        wait_until(lambda: ubdask.open_run("stopped.zarr").status().state == "finished")
        assert ubdask.open_run("stopped.zarr").status().samples == stopped.samples + 100

        wait_until(lambda: tab.page.evaluate("jupyterapp.commands.isEnabled('dask:launch-layout')"))
        command(tab, "dask:launch-layout")
        wait_until(lambda: plotted_in(tab, "[src*=individual-ubdask]") == stopped.samples + 100)
        tab.see("Task Stream")
        assert tab.dialogs == []
