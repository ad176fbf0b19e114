"""What the panels and cards show, the page's installation and the metrics, without a browser."""

import copy
import json
import time
import zipfile
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace
from urllib.request import urlopen

import numpy as np
import pytest
from bokeh.embed.util import contains_tex_string
from click.testing import CliRunner
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families
from scipy import stats

import ubdask
from tests.support import exact
from tests.support.browsing import IMAGE, SCRIPT, oddly_named_problem, small_cluster
from ubdask.api import make_job
from ubdask.cli.reporting import report
from ubdask.cluster.registry import SNAPSHOTS
from ubdask.dashboard.charts import make_charts
from ubdask.dashboard.feeds import SchedulerFeed, StoreFeed
from ubdask.dashboard.install import install_page, page_link
from ubdask.dashboard.marks import plain_label
from ubdask.dashboard.panels import Panels, frame_of
from ubdask.dashboard.report import report_html
from ubdask.errors import InputError
from ubdask.runs.html_view import run_card
from ubdask.runs.snapshot import make_snapshot
from ubdask.wording import with_error, with_spread


@pytest.fixture(scope="module")
def estimate(tmp_path_factory):
    store = tmp_path_factory.mktemp("stores") / "estimate.zarr"
    ubdask.estimate("elliptic", 0.3, samples=5003, seed=1, store=store)
    return ubdask.open_run(store)


@pytest.fixture(scope="module")
def odd_fit(tmp_path_factory):
    store = tmp_path_factory.mktemp("stores") / "fit.zarr"
    ubdask.fit(oddly_named_problem(), steps=10, seed=1, store=store)
    return ubdask.open_run(store)


def unstarted(**given):
    job = make_job("heat", [50, 1], **given)
    return make_snapshot(job.description, job.progress, None, None)


def chart(snapshot, title):
    return next(chart for row in make_charts(snapshot).values() for chart in row if chart.title.startswith(title))


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.attributes = [], [], {}
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= dict(attributes)

    def handle_data(self, text):
        self.texts.append(text)


def test_the_running_estimate_ends_at_the_result_with_a_95_percent_band(estimate):
    result = estimate.status()
    band, line, _ = chart(estimate._snapshot(), "Running estimate").marks
    assert (line.x[-1], line.y[-1]) == (5003, result.gradient[0])
    ends = [y for x, y in zip(band.x[0], band.y[0], strict=True) if x == 5003]
    assert (np.array(ends) - result.gradient[0]) / result.gradient_se[0] == pytest.approx([-1.96, 1.96])


def test_the_guide_falls_as_the_root_of_the_cost_without_the_pilot(estimate):
    result = estimate.status()
    guide = chart(estimate._snapshot(), "Error against cost").marks[-1]
    assert (guide.x[-1], guide.y[-1]) == pytest.approx((result.cost - result.pilot_cost, result.gradient_se[0]))
    assert np.diff(np.log(guide.y)) / np.diff(np.log(guide.x)) == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("counts", "fit", "ending"),
    [
        ([0, 900, 300, 80, 30, 1], False, "2^(−2.0 L)"),
        ([0, 900, 300, 80, 29, 1], False, "level"),
        ([0, 900, 300, 80, 30, 1], True, "level"),
    ],
)
def test_a_rate_needs_three_well_sampled_levels_of_one_plan(counts, fit, ending):
    rows = [[n, n * 8.0**level, n * (4.0**-level if n > 1 else 9)] for level, n in enumerate(counts)]
    snapshot = {**unstarted(fit=fit), "by_level": rows, "plan": {"base_level": 1}}
    variance = chart(snapshot, "Variance by level")
    assert variance.title.endswith(ending) and chart(snapshot, "Cost by level").title == "Cost by level"
    assert variance.marks[1].x + variance.marks[2].x == [2, 3, 4, 5] and 5 in variance.marks[2].x


def test_the_answer_comes_before_the_algorithm_with_a_panel_for_each_well():
    ubdask.estimate("pumping", samples=40, seed=1, store="wells.zarr")
    rows = make_charts(ubdask.open_run("wells.zarr")._snapshot())
    assert list(rows) == ["fit", "marginals", "pairs", "progress", "rates"]
    assert [each.title for each in rows["fit"]] == ["distance_m = 25", "distance_m = 80", "Residuals"]
    distance, minutes, drawdown = exact.shipped("pumping")
    far = rows["fit"][1]
    assert (far.x_label, far.x_scale, far.y_label) == ("time_min", "log", "drawdown_m")
    assert (far.marks[-1].x, far.marks[-1].y) == (minutes[distance == 80].tolist(), drawdown[distance == 80].tolist())
    assert [each.x_label for each in rows["marginals"]] == ["T (m²/day)", "S", "ln T", "ln S"]
    prior = rows["marginals"][2].marks[1]
    assert prior.y == pytest.approx(stats.norm.pdf(prior.x, np.log(1e3), 1.5), rel=1e-3)


def test_a_store_of_the_first_release_is_drawn_and_called_unchecked():
    zipfile.ZipFile(Path(__file__).parents[1] / "data" / "stores-format-1.zip").extractall()
    run = ubdask.open_run("unbiased.zarr")
    assert len(make_charts(run._snapshot())["fit"][0].marks[-1].y) == 50
    assert {"Not checked", "u[0]"} <= set(Parsed(run.report().read_text(encoding="utf-8")).texts)


def test_a_card_names_the_pilots_stage():
    assert "(stage: modes)" in run_card({**unstarted(), "pilot": {"stage": "modes", "solves": 1200}})


def test_the_band_has_a_gap_where_a_fit_has_no_error_bar(odd_fit):
    snapshot = odd_fit._snapshot()
    snapshot["series"]["theta_mc_se"] = [[None, None] if step in (1, 5, 6) else [0.1, 0.1] for step in range(1, 11)]
    band = chart(snapshot, "Path of θ").marks[0]
    assert [sorted(set(polygon)) for polygon in band.x] == [[2, 3, 4], [7, 8, 9, 10]]


@pytest.mark.parametrize("fit", [False, True])
def test_a_run_that_has_not_begun_shows_its_data_and_no_empty_plot(fit):
    job = make_job("pumping", 400, fit=fit)
    rows = make_charts(make_snapshot(job.description, job.progress, None, None))
    distance, minutes, drawdown = exact.shipped("pumping")
    assert list(rows) == ["fit"] and [each.title for each in rows["fit"]] == ["distance_m = 25", "distance_m = 80"]
    for each, well in zip(rows["fit"], (25, 80), strict=True):
        assert [(mark.x, mark.y) for mark in each.marks] == [
            (minutes[distance == well].tolist(), drawdown[distance == well].tolist())
        ]


@pytest.mark.system
def test_a_run_of_an_earlier_release_with_nothing_to_draw_has_a_report(caplog):
    job = make_job("heat", [50, 1])
    del job.description["data"]
    snapshot = make_snapshot(job.description, job.progress, None, None)
    assert make_charts(snapshot) == {} and "Where it came from" in report_html(snapshot, job.description)
    assert not caplog.records


def test_a_card_counts_solves_towards_their_limit():
    snapshot = unstarted(solves=200)
    snapshot["status"] |= {"solves": 86, "seconds": 860.0}
    card = run_card(snapshot)
    assert {"86 of 200", "about 19 min"} <= set(Parsed(card).texts) and "width: 43.0%" in card


@pytest.mark.parametrize(
    "pattern",
    [
        "zone {} of the upper aquifer, horizontal hydraulic conductivity",
        "horizontal hydraulic conductivity of the upper aquifer in zone {}",
        "horizontal hydraulic conductivity in zone {} of the upper aquifer (metres a day)",
    ],
)
@pytest.mark.parametrize("longest", [22, 32])
def test_long_names_keep_what_tells_them_apart(pattern, longest):
    names = [pattern.format(number) for number in (1, 2, 3, 10, 11, 12)]
    labels = [plain_label(name, longest, names) for name in names]
    assert len(set(labels)) == 6 and max(map(len, labels)) <= longest
    assert all(f"zone {number}" in label for number, label in zip((1, 2, 3, 10, 11, 12), labels, strict=True))


@given(st.lists(st.text("ab", min_size=1, max_size=6), min_size=2, max_size=5, unique=True), st.integers(0, 60))
def test_names_that_differ_anywhere_have_different_labels(differences, place):
    names = ["x" * place + difference + "y" * (60 - place) for difference in differences]
    assert len({plain_label(name, 22, names) for name in names}) == len(names)


@pytest.mark.parametrize(
    ("given", "kind"),
    [
        ({"theta": 400}, "estimate"),
        ({"theta": 400, "fit": True}, "fit"),
        ({"theta": None, "integrate": True, "hyperprior": {"precision": "loguniform(1, 1e5)"}}, "integrate"),
    ],
)
def test_a_run_is_listed_as_what_it_is(given, kind):
    job = make_job("pumping", **given)
    text = json.dumps(make_snapshot(job.description, job.progress, None, None) | {"published": time.time()})
    scheduler = SimpleNamespace(get_metadata=lambda *_: {"run": text})
    assert SchedulerFeed(scheduler).choices()["run"].startswith(f"pumping: {kind}, ")


@pytest.mark.parametrize(
    "given",
    [
        {"samples": 1},
        {"samples": 2, "tolerance": 1.0},
        {"fit": True, "steps": 1},
        {"fit": True, "steps": 3, "step_size": 0.1},
    ],
)
def test_the_shortest_runs_can_be_drawn(given):
    result = make_job("toy", 2.0, seed=1, store="short.zarr", **given).run(None)
    snapshot = StoreFeed("short.zarr").snapshot()
    spans = [value["data"] for name, value in frame_of(make_charts(snapshot)).items() if name.endswith("span")]
    assert all(low < high for span in spans for low, high in span.values())
    assert make_charts(snapshot)["progress"][0].marks[-1].x == [result.steps or result.samples]
    assert "finished" in Parsed(result._repr_html_()).texts


def test_figures_are_kept_while_their_row_keeps_its_shape(estimate):
    snapshot = estimate._snapshot()
    panels = Panels(make_charts({**snapshot, "picture": None}))
    before = list(panels.root.children)
    panels.show(make_charts(snapshot))
    assert panels.root.children[-2:] == before[-2:]
    assert panels.root.select_one({"name": "fit.0 mark 3"}).data["y"] == [25, 30]
    for plot in (plot for row in panels.root.children for plot in row.children):
        assert plot.title.text and plot.xaxis[0].axis_label and plot.yaxis[0].axis_label


def test_names_and_messages_stay_text(odd_fit):
    failed = copy.deepcopy(odd_fit._snapshot())
    failed["status"].update(state=IMAGE, error=SCRIPT, warnings=[IMAGE], store=SCRIPT, method=SCRIPT)
    shown = [oddly_named_problem(), odd_fit, odd_fit.status(), odd_fit.plot()]
    for html in [*(thing._repr_html_() for thing in shown), run_card(failed)]:
        page = Parsed(html)
        assert SCRIPT in page.texts and IMAGE in page.texts
        assert not {"script", "img"} & set(page.tags)
    assert {"script", "img"} <= set(Parsed(SCRIPT + IMAGE).tags)


def test_a_name_is_not_read_as_tex(odd_fit):
    snapshot = odd_fit._snapshot() | {"picture": None}
    snapshot["status"]["parameters"] = names = ["$$x$$", r"\(y\)"]
    assert all(map(contains_tex_string, names))
    assert not any(contains_tex_string(chart.y_label) for chart in make_charts(snapshot)["progress"])


def test_a_result_shows_its_numbers_with_their_errors(estimate):
    result = estimate.status()
    texts = Parsed(result._repr_html_()).texts
    assert with_error(result.gradient[0], result.gradient_se[0]) in texts
    assert with_error(result.hessian[0][0], result.hessian_se[0][0]) in texts
    assert with_spread(result.posterior_mean[1], result.posterior_sd[1]) in texts


@pytest.mark.system
def test_a_notebook_frame_is_strict_json(odd_fit):
    text = Parsed(odd_fit.plot()._repr_html_()).attributes["data-frame"]
    assert json.loads(text, parse_constant=pytest.fail)["progress.0 mark 1"]["data"]["x"][-1] == 10


@pytest.mark.system
def test_a_report_is_named_after_its_store_and_links_to_nothing(estimate):
    assert CliRunner().invoke(report, [estimate.store]).output == "Wrote estimate.html\n"
    page = Parsed(Path("estimate.html").read_text(encoding="utf-8"))
    assert "5,003" in page.texts
    assert {"seed", "started", "versions", "mode 2"} <= set(page.texts)
    assert "src" not in page.attributes and page.attributes["href"] == "data:,"


@pytest.mark.parametrize(
    ("store", "output", "cause"),
    [
        ("missing.zarr", "page.html", "no such store"),
        ("{}", "missing/page.html", "cannot write missing/page.html: No such file"),
        ("{}", "{}/zarr.json", "inside the store"),
    ],
)
def test_a_report_that_cannot_be_made_says_why(estimate, store, output, cause):
    arguments = [word.format(estimate.store) for word in (store, "--output", output)]
    with pytest.raises(InputError, match=cause):
        CliRunner().invoke(report, arguments, catch_exceptions=False)
    assert estimate.status().samples == 5003 and not Path("page.html").exists()


@pytest.mark.parametrize(
    ("link", "prefix", "page"),
    [
        ("http://host:8787/status", "", "http://host:8787/ubdask"),
        ("http://host:8787/status", "/dask", "http://host:8787/dask/ubdask"),
        ("/user/a/proxy/8787/status?token=1", "", "/user/a/proxy/8787/ubdask?token=1"),
    ],
)
def test_the_link_follows_dasks_own(link, prefix, page):
    assert page_link(link, prefix) == page


def metrics(client):
    text = urlopen(client.dashboard_link.replace("/status", "/metrics")).read().decode()
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def test_the_tab_is_added_once_also_behind_a_prefix():
    with small_cluster(http_prefix="/dask") as cluster, Client(cluster, set_as_default=False) as client:
        first, second = install_page(client), install_page(client)
        assert first == second and first.link.endswith("/dask/ubdask")
        assert urlopen(first.link).read().decode().count('href="ubdask"') == 1


def test_without_a_dashboard_a_run_says_why_goes_on_and_exports_metrics(caplog):
    with small_cluster(dashboard=False) as cluster, Client(cluster, set_as_default=False) as client:
        result = ubdask.estimate(oddly_named_problem(), samples=40, seed=1, client=client)
        assert result.state == "finished" and "serves no dashboard" in caplog.text
        ours = [sample for sample in metrics(client) if sample.labels.get("problem") == SCRIPT]
    assert [sample.value for sample in ours if sample.name == "ubdask_samples"] == [40]
    assert [sample.labels["state"] for sample in ours if sample.name == "ubdask_state" and sample.value] == ["finished"]
    gradient = {sample.labels["parameter"]: sample.value for sample in ours if sample.name == "ubdask_gradient"}
    assert gradient == dict(zip(result.parameters, result.gradient, strict=True))


def test_a_scheduler_whose_internals_differ_gives_a_reason():
    with (
        small_cluster() as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.delattr("distributed.dashboard.scheduler.template_variables")
        page = install_page(client)
    assert page.link is None and "template_variables" in page.trouble


def test_a_run_that_has_gone_silent_is_shown_so():
    with small_cluster(dashboard=False) as cluster, Client(cluster, set_as_default=False) as client:
        for silence, state, warnings in [(0, "running", 0), (30, "running", 1), (1e5, "interrupted", 1)]:
            client.set_metadata([SNAPSHOTS, "run"], json.dumps({**unstarted(), "published": time.time() - silence}))
            status = SchedulerFeed(cluster.scheduler).snapshot("run")["status"]
            assert (status["state"], len(status["warnings"])) == (state, warnings)
