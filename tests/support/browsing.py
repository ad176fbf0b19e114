"""Headless Chromium, and what the tests of pages share."""

import contextlib
import itertools
import os
import shutil

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from scipy import stats

import ubdask
from tests.support.processes import PATIENCE_SECONDS

_QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update "
    "--disable-sync"
)
# Every model that a page draws from has a name: see ubdask/dashboard/panels.py.
ESTIMATE_LINE, FIRST_Y_AXIS = "progress.0 mark 1", "progress.0 y"
SCRIPT = "<script>alert(1)</script>"
IMAGE = "\"'></option></iframe><img src=x onerror=alert(2)> $$x$$ {{ 7 * 7 }}"
_SHOTS = itertools.count()


def oddly_named_problem():
    """Markup in the name of the problem, of both parameters, of the unknown, of a quantity and of the data."""
    first, second = SCRIPT, IMAGE
    times = np.linspace(0.1, 1, 12)

    def likelihood(predicted, data, theta):
        squares = ((predicted + theta[second] - data) ** 2).sum(axis=1)
        return 0.5 * len(data) * np.log(theta[first]) - 0.5 * theta[first] * squares

    return ubdask.Problem(
        lambda u, level: u * times * (1 + 4.0 ** -(level + 1)),
        {IMAGE: stats.norm(0, 1)},
        pd.Series(1 + times + 0.3 * np.sin(40 * times), pd.Index(times, name=IMAGE), name=SCRIPT),
        parameters={first: (0, None), second: (None, None)},
        likelihood=likelihood,
        quantities={SCRIPT: lambda u: u[:, 0] ** 2},
        theta=[10, 1],
        name=SCRIPT,
    )


def small_cluster(**scheduler):
    given = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=1, threads_per_worker=1, scheduler_kwargs=scheduler, **given)


@contextlib.contextmanager
def chromium():
    playwright = pytest.importorskip("playwright.sync_api")
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("there is no Chromium on PATH")
    with playwright.sync_playwright() as driver:
        # Chromium puts a socket in TMPDIR, and a test's own folder makes too long a path for one.
        environment = {name: value for name, value in os.environ.items() if name != "TMPDIR"}
        browser = driver.chromium.launch(executable_path=path, args=_QUIET.split(), env=environment)
        yield browser
        browser.close()


class Tab(contextlib.AbstractContextManager):
    """A page that records its errors, its dialogs and its requests."""

    def __init__(self, browser, url, offline=False, height=900, width=1280):
        self._context = browser.new_context(viewport={"width": width, "height": height}, offline=offline)
        self._context.set_default_timeout(1000 * PATIENCE_SECONDS)
        self.page = page = self._context.new_page()
        self.errors, self.dialogs, self.requests = [], [], []
        page.on("console", lambda message: message.type in ("error", "warning") and self.errors.append(message.text))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("dialog", lambda dialog: (self.dialogs.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: self.requests.append(request.url))
        page.goto(url)

    def __exit__(self, failure, *_):
        if failure:  # into the test's scratch folder, for whoever has to find out why
            self.page.screenshot(path=f"tab-{next(_SHOTS)}.png", full_page=True)
        self._context.close()

    def see(self, text):
        self.page.get_by_text(text).locator("visible=true").first.wait_for()

    def figure(self, label):
        """The number that a run's card shows under `label`."""
        return self.page.locator(f".ubdask .quiet:text-is('{label}') + .figure:visible").last.inner_text()

    def count(self, label):
        return int(self.figure(label).replace(",", ""))


def model_value(page, name, expression):
    """A value from the browser's copy of a Bokeh model, which is `model` in `expression`; None until it is there."""
    return page.evaluate(
        f"""name => {{
            // From the roots, since a document keeps replaced models for a while.
            const shown = (window.Bokeh?.documents[0]?.roots() ?? []).flatMap(root => [...root.references()]);
            const model = shown.find(model => model.name === name);
            return model ? {expression} : null;
        }}""",
        name,
    )


def last_plotted(page):
    """The samples or steps at which the line of the first panel of progress ends."""
    return model_value(page, ESTIMATE_LINE, "model.data.x.at(-1)") or 0
