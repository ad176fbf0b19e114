"""What people see of a run with many unknowns: its verdict, its groups, its realisations, and what `check` foresees."""

import csv
import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ubdask
from tests.solvers.pest import tank
from tests.support.browsing import Tab, chromium, model_value
from tests.support.commands import invoke, invoke_json
from ubdask.checks.checker import check_problem
from ubdask.cli.printing import Progress
from ubdask.dashboard.charts import make_charts
from ubdask.problem.problem import checked
from ubdask.runs.summary.text import as_text

NOISE, RANDOM = 0.5, np.random.default_rng(3)
# Linear in ln k and in the sources. Nothing depends on the last group.
SIZES = {"k": 10, "<b>source": 24, "idle": 6}
PRIOR_SDS = np.repeat([1.0, 2.0, 3.0], list(SIZES.values()))
DESIGN = RANDOM.normal(size=(40, 16)) / 4 * (PRIOR_SDS < 3)[:, None]
DATA = (PRIOR_SDS * RANDOM.normal(size=40)) @ DESIGN + NOISE * RANDOM.normal(size=16)


def forward(u, level):
    return np.hstack([np.log(u[:, :10]), u[:, 10:]]) @ DESIGN


def make(forward=forward, **more):
    laws = [stats.lognorm(np.ones(10)), stats.norm(np.zeros(24), 2), stats.norm(np.zeros(6), 3)]
    data = pd.Series(DATA, pd.MultiIndex.from_product([["head", "flow"], range(8)], names=["kind", "day"]))
    # With two meshes, no small budget gives a reliable answer.
    settings = {"theta": NOISE**-2, **(more or {"max_level": 1})}
    return ubdask.Problem(forward, dict(zip(SIZES, laws, strict=True)), data, **settings)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("many") / "run.zarr")
    assert ubdask.estimate(make(), solves=240, seed=1, store=path).approximate
    return path


def test_an_approximate_answer_is_called_that_everywhere(store):
    run, shown = ubdask.open_run(store), invoke("status", store, "--verbose")
    assert shown.exit_code == 0 and shown.stdout.startswith("Approximate: this answer is not unbiased.")
    for text in (shown.stdout, run.status()._repr_html_()):
        assert "more solves should make it reliable" in text and "error with bias" in text
        assert not any(wrong in text for wrong in ("Monte Carlo", "are unbiased", "no answer", "rough", "Warning"))
    assert invoke_json("list", store)["runs"][0]["verdict"] == "approximate"
    titles = [chart.title.lower() for row in make_charts(run._snapshot()).values() for chart in row]
    assert {"approximate posterior", "phi by round"} <= set(titles) and "rough" not in " ".join(titles)
    compared = ubdask.compare(store, store)
    assert compared.verdicts == ["approximate"] * 2 and not compared.reliable
    assert "not unbiased" in compared.notes[0] and "Do not quote" not in str(compared)


def test_an_answer_that_cannot_become_reliable_asks_for_no_more_solves(store):
    text = as_text(ubdask.open_run(store).status()._shown() | {"solves_left": None})
    assert "out of reach" in text and "Next:" not in text


@pytest.mark.parametrize(("kind", "more"), [("approximate", 110_000), ("rough", 180_000)])
def test_all_advice_names_one_number_of_solves(store, capsys, kind, more):
    status = ubdask.open_run(store).status()._shown() | {"approximate": False, kind: True, "solves_left": 87_000}
    text = " ".join(as_text(status).split())
    assert f"About {more:,} more solves should make it reliable" in text and f"solves={more})" in text
    assert f"For a reliable answer, which {more:,} more solves should give" in text
    Progress().show({"status": status})
    assert f"{kind} answer, reliable in about {more:,} more solves" in capsys.readouterr().err


def test_a_rough_answer_gives_its_reasons_once():
    result = ubdask.estimate(make(), solves=70, seed=1)
    first, *rest = str(result).splitlines()
    assert result.rough and result.warnings[0][1:] in first and result.warnings[0][1:] not in "".join(rest)


def test_a_rough_answer_is_nowhere_called_unbiased_or_fit_to_quote():
    bent = make(lambda u, level: forward(u, level) + 3 * np.sin(u[:, 10:26]))
    assert ubdask.estimate(bent, solves=240, seed=1, store="rough").rough
    told = invoke("export", "rough", "-o", "post.csv", "--part", "ensemble").stderr
    assert "really solved" in told and "do not quote it" in told and told.count("quote") == 1
    shown = invoke("status", "rough", "--verbose").stdout
    assert "its errors are unknown" in shown and "pilot only" in shown and "unbiased" not in shown


@pytest.mark.system
def test_an_approximate_fit_shows_its_best_theta():
    result = ubdask.fit(make(), solves=240, seed=1)
    assert result.approximate and "best value ± statistical error" in str(result) and "starting" not in str(result)


def test_groups_have_the_exact_prior_and_posterior(store):
    covariance = np.linalg.inv(np.diag(PRIOR_SDS**-2) + DESIGN @ DESIGN.T / NOISE**2)
    shifts, sds = covariance @ DESIGN @ DATA / NOISE**2 / PRIOR_SDS, np.sqrt(np.diag(covariance))
    groups = invoke_json("status", store)["unknown_groups"]
    assert {name: group["count"] for name, group in groups.items()} == SIZES
    assert [group["scale"] for group in groups.values()] == ["log10", "linear", "linear"]
    for group, own, unit in zip(groups.values(), np.split(np.arange(40), [10, 34]), (np.log(10), 1, 1), strict=True):
        # A thousand pairs of draws give an sd to 2.2%.
        assert unit * group["prior_sd"] == pytest.approx(PRIOR_SDS[own][0], rel=0.07)
        assert unit * group["posterior_sd"] == pytest.approx(np.median(sds[own]), rel=0.07)
        assert group["largest_shift"] == pytest.approx(max(shifts[own], key=abs), rel=0.07, abs=0.05)


@pytest.mark.system
def test_the_ensemble_is_of_draws_that_were_solved(store):
    told = invoke("export", store, "-o", "post.par.csv", "--part", "ensemble")
    assert "really solved" in told.stderr and "Approximate" in told.stderr
    u, outputs = (pd.read_csv(f"post.{end}.csv", index_col="real_name") for end in ("par", "obs"))
    np.testing.assert_allclose(outputs, forward(u.values, 0), atol=1e-12)
    squares = ((outputs.values - DATA) / NOISE) ** 2
    by_group, in_all = pd.read_csv("post.phi.group.csv"), pd.read_csv("post.phi.actual.csv")
    np.testing.assert_allclose(by_group[["head", "flow"]], squares.reshape(-1, 2, 8).sum(axis=2))
    np.testing.assert_allclose(in_all.iloc[0, 6:], squares.sum(axis=1))
    summary = ubdask.open_run(store).status().realisations
    assert (summary["count"], summary["phi"][1]) == (len(u), pytest.approx(np.median(squares.sum(axis=1))))


@pytest.mark.system
def test_pyemu_reads_the_realisations_of_a_pest_case():
    pyemu = pytest.importorskip("pyemu")
    names = [f"idle{number}" for number in range(32)]
    lines = "".join(f"{name} none relative 2.0 1.0 3.0 all 1.0 0.0 1\n" for name in names)
    control = tank.CONTROL.replace("4 7 1 1 4", "36 7 1 1 4").replace("k2 k\n", f"{lines}k2 k\n")
    template = tank.TEMPLATE + "".join(f"~{name:<14}~\n" for name in names)
    case = tank.write("case", control, template, program=f"NR == 1 {tank.PROGRAM}")
    assert ubdask.estimate(ubdask.load_problem(case, coarser=[case]), solves=200, seed=1, store="run").approximate
    assert invoke("export", "run", "-o", "post.csv", "--part", "ensemble").exit_code == 0
    u = pyemu.ParameterEnsemble.from_csv(pyemu.Pst(case), "post.csv")._df
    outputs = pyemu.ObservationEnsemble.from_csv(pyemu.Pst(case), "post.obs.csv")
    np.testing.assert_allclose(u.k2, 3 * u.k)
    np.testing.assert_allclose(outputs._df, tank.outputs(u.k.values, u.s.values)[:, :7], rtol=1e-6)
    phi = pd.read_csv("post.phi.group.csv")
    np.testing.assert_allclose(phi.heads + phi.flows, outputs.phi_vector)


@pytest.mark.system
def test_an_ensemble_replaces_no_file_unasked(store):
    Path("post.phi.group.csv").write_text("mine")
    assert "post.phi.group.csv exists" in invoke("export", store, "-o", "post.csv", "--part", "ensemble").stderr
    assert {path.name: path.read_text() for path in Path().glob("*.*") if path.is_file()} == {
        "post.phi.group.csv": "mine"
    }


@pytest.mark.system
def test_other_exports_say_that_the_draws_were_not_solved(store):
    told = invoke("export", store, "-o", "predictions.csv", "--part", "predictions").stderr
    assert "not solved" in told and "consistent" not in told and "level" not in told
    assert invoke("export", store, "-o", "result.csv").exit_code == 0
    labels = {tuple(row[:2]) for row in csv.reader(Path("result.csv").read_text().splitlines())}
    assert {("unknown_groups", "k prior_sd"), ("phi_by_round", "round 6 50%"), ("realisations", "phi 90%")} <= labels


@pytest.mark.parametrize(
    ("solves", "exact", "verdict", "reliable_from"),
    [(100, True, "rough", 3000), (500, True, "approximate", 3000), (2400, False, "approximate", 2500)],
)
def test_check_foresees_the_verdict_in_a_few_solves(solves, exact, verdict, reliable_from):
    report = check_problem(checked(make(exact=exact)), solves=solves)
    assert (report["reach"]["verdict"], report["reach"]["reliable_from"]) == (verdict, reliable_from)
    assert (report["status"], report["reliable"]) == ("ok", None) and report["solves"] < 30
    assert report["reach"]["message"].startswith(f"a run with a budget of {solves:,} solves")


def test_what_a_linearisation_does_not_serve_is_said_before_and_after():
    reading = make(lambda u, level, theta: forward(u, level) + 0 * theta["precision"])
    for problem, integrate, cause in ((reading, False, "reads θ"), (make(), True, "--integrate")):
        foreseen = check_problem(checked(problem), solves=100, integrate=integrate)["reach"]
        assert foreseen["verdict"] == "none" and cause in foreseen["message"]
    assert "reads θ" in str(ubdask.estimate(reading, solves=100, seed=1)).splitlines()[0]
    whole = ubdask.integrate(make(), hyperprior={"precision": stats.expon()}, solves=100, seed=1)
    assert "--integrate" in str(whole).splitlines()[0]


def test_check_shows_the_warnings_of_the_prior():
    prior = ubdask.Ensemble(np.random.default_rng(0).normal(size=(10, 40)))
    problem = ubdask.Problem(lambda u, level: u @ DESIGN, prior, DATA, theta=4, exact=True)
    (warning,) = check_problem(checked(problem), solves=100)["warnings"]
    assert warning in ubdask.estimate(problem, solves=40, seed=1).warnings


@pytest.mark.system
def test_the_next_step_makes_an_approximate_answer_reliable(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text(f"from {__name__} import make\nproblem = make(exact=True)\n")
    first = invoke("submit", "model.py:problem", "--solves", 200, "--seed", 1, "--workers", 0, "--store", "run").stdout
    assert first.startswith("Approximate")
    assert invoke_json(*shlex.split(first.splitlines()[-1])[1:], "--workers", 0)["reliable"]


@pytest.mark.system
def test_check_takes_a_few_solves_of_100_000_unknowns():
    Path("model.py").write_text(
        "import numpy as np, ubdask\nfrom scipy import stats\n"
        "problem = ubdask.Problem(lambda u, level: u[:, :9], stats.norm(np.zeros(100_000)), np.ones(9), theta=1)\n"
    )
    report = invoke_json("check", "model.py:problem")
    assert report["solves"] < 30 and "out of reach" in report["reach"]["message"] and len(json.dumps(report)) < 5000


@pytest.mark.system
def test_a_browser_shows_the_groups_and_phi(store):
    with chromium() as browser, Tab(browser, ubdask.open_run(store).report("run.html").resolve().as_uri()) as tab:
        for text in ("Approximate: this answer is not unbiased", "k (log10)", "<b>source", "solved realisations"):
            tab.see(text)
        tab.page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
        assert model_value(tab.page, "phi.0 mark 1", "Array.from(model.data.x)") == [1, 2, 3, 4, 5, 6]
        assert not tab.errors
