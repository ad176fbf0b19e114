"""The experiments' own truths and loops, and `ubdask reproduce`."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import ubdask
from tests.support import exact
from tests.support.processes import ubdask_cli
from ubdask.cli.main import Commands
from ubdask.cli.reproducing import reproduce
from ubdask.estimators.interface import Goal
from ubdask.estimators.methods import METHODS
from ubdask.estimators.paper.algorithm_1 import sample_streams
from ubdask.estimators.streams import Streams
from ubdask.experiments import baseline, claims, measurements, plans
from ubdask.experiments.curves import Curve
from ubdask.experiments.lockstep import START, Schedule, ascend, sample_gradients
from ubdask.experiments.programme import Effort, Outcomes
from ubdask.experiments.reproduce import measure_all, write_report
from ubdask.experiments.truths import ELLIPTIC, TOY
from ubdask.problem.density.target import Target

TINY = Effort("tiny", 2, 32, 2, (1e-2,))
FIGURES = ["1", "2", "3", "4a", "4b", "5", "6", "7"]
# The pilot's choices are given, so that a fit's later plans are like its first.
FIXED = {"paper": {"p_max": 1, "step": 0.5}, "mlsmc": {"level": 1, "particles": 16}}


def fixed_plan(example, method):
    return METHODS[method].make_plan(
        Target(example.problem, [START]), Streams.from_seed(1), Goal(options=FIXED[method])
    )


@pytest.mark.parametrize(("example", "answers"), [(TOY, exact.toy), (ELLIPTIC, exact.elliptic)])
def test_truths_are_the_exact_answers(example, answers):
    best = answers().best(example.maximiser * 1.1)
    assert example.gradient(example.theta) == pytest.approx(answers().at(example.theta)["gradient"][0], abs=1e-8)
    assert example.gradient(example.theta, 9) == pytest.approx(example.gradient(example.theta), abs=1e-5)
    assert example.maximiser == pytest.approx(best["theta"][0], rel=1e-7)
    assert example.curvature == pytest.approx(-best["hessian"][0, 0] * example.maximiser**2, rel=1e-5)


@pytest.mark.parametrize("method", FIXED)
@pytest.mark.parametrize("example", [TOY, ELLIPTIC], ids=["toy", "elliptic"])
def test_samples_at_many_thetas_are_the_products_own(example, method):
    plan, thetas, indices = fixed_plan(example, method), np.repeat([0.2, 1.0, 2.5], 40), np.arange(120)
    gradient, cost, bare_cost = sample_gradients(example, plan, sample_streams(Streams.from_seed(5), indices), thetas)
    for theta in np.unique(thetas):
        own = plan.run(Target(example.problem, [theta]), 5, indices[thetas == theta])
        assert gradient[thetas == theta] == pytest.approx(own.values[:, 0], rel=1e-8, abs=1e-8)
        assert (cost[thetas == theta] == own.cost).all()
    assert bare_cost.min() > 0 and (bare_cost < cost).all()


@pytest.mark.parametrize(
    ("method", "schedule", "batch"),
    [("paper", Schedule(0.1), 1), ("paper", Schedule(0.02, constant=True), 4), ("mlsmc", Schedule(0.05), 1)],
)
def test_realisations_side_by_side_are_the_products_fits(method, schedule, batch):
    paths = ascend(TOY, fixed_plan(TOY, method), [Schedule(0.01), schedule], batch, 16, [7, 8])
    settings = {"step_size": schedule.size, "constant_step": schedule.constant, "batch": batch, "steps": 16}
    fits = [ubdask.fit("toy", START, method=method, options=FIXED[method], seed=seed, **settings) for seed in (7, 8)]
    assert paths.theta[-1, 1] == pytest.approx([fit.theta[0] for fit in fits], rel=1e-9)
    assert paths.theta[-1, 1, 0] != pytest.approx(fits[1].theta[0], rel=1e-5)


def test_a_diverged_realisation_stays_in_the_error():
    (curve,) = measurements.paper_ascent(TOY, [Schedule(5.0)], 1, 0, 8, plans.realisation_seeds(0, 4))
    assert curve.diverged == 4 and np.isfinite(curve.mse).all() and curve.mse[-1] > 1


@pytest.mark.long
def test_the_bias_of_p_max_0_is_as_known_and_shrinks():
    (_, first, first_se), (_, later, later_se) = measurements.truncation_bias(ELLIPTIC, (0, 3), 2**22, 1)
    assert first < -4 * first_se and abs(first + 0.011) < 4 * np.hypot(first_se, 0.003)
    assert abs(later) < abs(first) - 3 * np.hypot(first_se, later_se)


def power_law(scale, slope):
    cost = np.geomspace(1, 1024, 21)
    return Curve("", "paper", 3 * cost, cost, scale * cost**slope, 0 * cost)


def test_curves_are_read_rightly():
    curve = power_law(2.0, -1.0)
    assert (curve.slope(), power_law(1.0, -2.5).late_slope()) == pytest.approx((-1, -2.5))
    assert claims.mse_ratio(power_law(6.0, -1.0), curve) == pytest.approx(3)
    assert baseline.cost_to_reach(curve, 0.02, bare=True) == pytest.approx(100)
    assert baseline.cost_to_reach(curve, 2e-6, bare=False) == pytest.approx(3e6)


def test_algorithm_4s_cost_is_measured_or_else_projected():
    near, far = (baseline.algorithm_4_cost("toy", rmse, steps=32, realisations=8) for rmse in (2e-2, 1e-5))
    assert not near.projected and far.projected and near.reached_rmse < 2e-2
    assert near.bare_cost < near.cost < far.cost / 100


@pytest.fixture(scope="module")
def findings(shared_cluster):
    from distributed import Client

    with Client(shared_cluster, set_as_default=False) as client:
        return measure_all(TINY, 0, client, lambda line: None)


@pytest.mark.system
def test_the_report_has_every_figure_with_the_default_in_it(findings):
    write_report(Path("report.html"), findings, TINY, 0)
    numbers, page = json.loads(Path("report.json").read_text()), Path("report.html").read_text()
    assert [figure["number"] for figure in numbers["figures"]] == FIGURES
    for figure in numbers["figures"]:
        methods = {"paper", "unbiased"} | ({"mlsmc"} if figure["number"] in "1267" else set())
        assert {curve["method"] for curve in figure["curves"]} == methods
        assert f"Figure {figure['number']}." in page
    assert "<script src" not in page and "too short for the verdicts" in page


@pytest.mark.system
def test_a_verdict_follows_the_measurements(findings):
    def verdict(*rates):
        tables = [[[level, *[2.0 ** (-rate * level)] * 2] for level in range(1, 9)] for rate in rates]
        changed = dict(zip(("toy levels", "elliptic levels"), tables, strict=True))
        return claims.judge_claims(Outcomes({**findings.results, **changed}))[0].verdict

    assert [verdict(4, 4), verdict(4, 2), verdict(2, 2)] == ["holds", "holds in part", "does not hold"]


@pytest.mark.parametrize(
    ("output", "message"),
    [("old.html", "old.json exists already"), ("no/new.html", "not a folder"), ("a.pdf", ".html")],
)
def test_a_bad_destination_is_refused_before_any_work(output, message):
    Path("old.json").write_text("kept")
    done = CliRunner().invoke(Commands(commands=[reproduce]), ["reproduce", "--output", output])
    assert done.exit_code == 2 and message in done.stderr
    assert Path("old.json").read_text() == "kept"


@pytest.mark.system
def test_the_report_draws_in_a_browser_with_no_network(findings):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    write_report(Path("report.html"), findings, replace(TINY, name="<b>tiny</b>"), 0)
    with playwright.sync_playwright() as driver:
        page, trouble = driver.chromium.launch(executable_path=chromium).new_page(offline=True), []
        page.on("pageerror", trouble.append)
        page.on("requestfailed", trouble.append)
        page.goto(f"file://{os.path.abspath('report.html')}")
        page.wait_for_function("window.Bokeh?.documents[0]?.is_idle", timeout=120_000)
        assert page.locator(".bk-Figure:visible").count() == len(FIGURES) + 1
        assert "<b>tiny</b>" in page.inner_text("p") and not trouble


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_the_quick_command():
    done = ubdask_cli("reproduce", "--quick", timeout=None)
    assert done.returncode == 0 and "β = 4: holds" in done.stdout
    assert len(json.loads(Path("reproduction.json").read_text())["figures"]) == len(FIGURES)
