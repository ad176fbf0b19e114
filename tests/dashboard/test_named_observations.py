"""Plots of a PEST case, whose observations have names, no coordinate, and sometimes no weight."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ubdask
from tests.solvers.pest import tank
from tests.support.browsing import Tab, model_value
from ubdask.api import make_job
from ubdask.dashboard.charts import make_charts
from ubdask.runs.snapshot import make_snapshot

CONTROL = tank.CONTROL.replace("h2 4.95 10.0", "h2 0.0 0.0")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("named")
    ubdask.estimate(ubdask.load_problem(tank.write(folder / "case", CONTROL)), solves=20, seed=1, store=folder / "run")
    return ubdask.open_run(folder / "run")


def first_charts(problem):
    job = make_job(problem, None)
    json.dumps(job.description, allow_nan=False)
    return make_charts(make_snapshot(job.description, job.progress, None, None))["fit"]


def test_values_of_weight_0_are_no_data_and_a_group_of_forecasts_has_no_plot(run):
    heads, *_, residuals = charts = make_charts(run._snapshot())["fit"]
    assert [chart.title.split()[0] for chart in charts] == ["heads", "flows", "regul", "Residuals"]
    assert (heads.marks[-1].x, heads.marks[-1].y) == ([1, 3], [3.25, 7.15])
    assert [mark.legend for mark in residuals.marks if mark.legend] == ["heads", "flows", "regul"]
    assert residuals.x_names == ("h1", "h3", "q1", "q2", "q3", "p1")
    assert [x for mark in residuals.marks if mark.legend for x in mark.x] == [1, 2, 3, 4, 5, 6]


def test_nor_are_they_data_before_the_first_draws():
    charts = first_charts(ubdask.load_problem(tank.write(control=CONTROL)))
    assert [chart.title for chart in charts] == ["heads", "flows", "regul"] and charts[0].marks[0].y == [3.25, 7.15]


def test_named_observations_are_not_joined(run):
    heads = make_charts(run._snapshot())["fit"][0]
    assert heads.x_names == ("h1", "h2", "h3")
    assert [mark.kind for mark in heads.marks] == ["ranges", "ranges", "dashes", "dots"]
    _, interval, median, _ = heads.marks
    assert len(median.y) == 3 and (np.diff([interval.y, median.y, interval.values], axis=0) > 0).all()


@pytest.mark.parametrize(("count", "named"), [(36, 36), (100, 0)])
def test_only_a_few_dozen_are_named(count, named):
    data = pd.Series(np.ones(count), [f"well {number}" for number in range(count)])
    (chart,) = first_charts(ubdask.Problem(lambda u, level: u * np.ones(count), stats.norm(), data, theta=1))
    assert len(chart.x_names) == named


def test_the_report_counts_those_of_weight_0_apart(run):
    assert run.status().observations == 6 and "6, and 2 of weight 0" in run.report().read_text(encoding="utf-8")


@pytest.mark.system
def test_a_browser_shows_the_names(browser, run):
    with Tab(browser, run.report().resolve().as_uri()) as tab:
        tab.page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
        assert model_value(tab.page, "fit.0 x", "[...model.major_label_overrides.values()]") == ["h1", "h2", "h3"]
        assert not tab.errors
