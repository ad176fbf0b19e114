"""`predict` as users meet it: the forms of a scenario, stores, the command, exports, and what it refuses."""

import csv
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray

import ubdask
from tests.solvers.pest import tank
from tests.support import tracer
from tests.support.commands import invoke, invoke_json
from tests.support.tracer import GRID, LATER, LIMIT, Exact, euler
from ubdask.problem.calls import clock

SEED, HOSTILE = 40000, "=<img src=x>\x1b[2J"
SCENARIOS = """
from tests.support.tracer import LIMIT, euler, problem
def early(u): return euler(u, LIMIT)
def doubled(u): return 2 * early(u)
"""
RUN_FILE = """
forward = "scenarios.py:early"
exact = true
data = "later.csv"
[[prior]]
name = "start"
distribution = "normal"
mean = 0
sd = 1
[[prior]]
name = "ln_rate"
distribution = "normal"
mean = 0
sd = 1
"""


@pytest.fixture(scope="module")
def run():
    return tracer.fitted(SEED)


def right(run):
    return Exact(euler(GRID, LIMIT), tracer.weights(run.theta[0]))


def test_an_interrupted_forecast_keeps_its_solves_and_goes_on_to_the_same_answer(run):
    solved, most = [], [45]

    def scenario(u, level):
        if len(solved) >= most[0]:
            raise KeyboardInterrupt
        solved.extend((level, *row) for row in u)
        return euler(u, level)

    with pytest.raises(KeyboardInterrupt):
        ubdask.predict(run, scenario, tolerance=0.04, store="forecast.zarr")
    most[0] = np.inf
    found = ubdask.predict(run, scenario, store="forecast.zarr")
    whole = ubdask.predict(run, euler, tolerance=0.04)
    assert found.mean == pytest.approx(whole.mean, rel=1e-9) and found.solves == len(solved)
    assert len(solved) - len(set(solved)) <= 5  # the first solve, and one of each level to see that nothing changed
    more = ubdask.predict(run, scenario, solves=30, store="forecast.zarr")
    assert found.solves + 20 < more.solves == len(solved) <= found.solves + 30
    with pytest.raises(ubdask.InputError, match="not the scenario that the store was made for"):
        ubdask.predict(run, lambda u, level: 1.01 * euler(u, level), store="forecast.zarr")
    with pytest.raises(ubdask.InputError, match="holds another forecast"):
        ubdask.predict(tracer.fitted(SEED + 1), euler, store="forecast.zarr")
    with pytest.raises(ubdask.InputError, match="holds a forecast, not a run"):
        ubdask.resume("forecast.zarr")


@pytest.mark.parametrize(
    ("scenario", "settings", "message"),
    [
        (3, {}, "a scenario must be a function"),
        ({}, {}, "no scenario"),
        (euler, {"solves": 10}, "at least 20 solves"),
        (euler, {"tolerance": -1}, "positive number"),
        (lambda u: "text", {}, "array of real numbers"),
        (lambda u, level, flow: u, {}, "'flow', which is not a component"),
        (ubdask.load_problem("toy"), {}, "must have the run's unknowns"),
        ({"a b": euler, "a/b": euler}, {"store": "both"}, "names must differ"),
    ],
)
def test_bad_input_is_named(run, scenario, settings, message):
    with pytest.raises(ubdask.InputError, match=message):
        ubdask.predict(run, scenario, **settings)


def test_a_scenario_that_never_solves_or_has_no_time_says_so(run):
    with pytest.raises(ubdask.SolverError, match=r"(?s)solved none of the first 3 draws.*ZeroDivisionError"):
        ubdask.predict(run, lambda u: 1 / 0)
    with pytest.raises(ubdask.UbdaskError, match="before its first round ended"):
        ubdask.predict(run, euler, budget=1e-12)


def test_a_run_with_no_draws_is_refused_with_advice():
    early = ubdask.estimate(tracer.problem(), theta=400, solves=3, seed=SEED)
    with pytest.raises(ubdask.InputError, match=r"no forecast can be made from this run.*solves"):
        ubdask.predict(early, euler)


def test_unknowns_go_by_name_and_the_runs_own_data_are_no_score(run):
    swapped = dict(reversed(tracer.PRIOR.items()))
    found = ubdask.predict(run, ubdask.Problem(lambda u: u[:, [1] * 8], swapped, tracer.DATA, exact=True), solves=30)
    assert abs(found.mean[0] - run.posterior_mean[0]) < found.mean_se[0] and found.scores is None


def test_a_quantity_that_takes_as_long_as_a_slow_solve_is_pointed_to_predict(monkeypatch):
    now = [0.0]

    def solving(u):
        now[0] += 200.0 * len(u)
        return u[:, 0]

    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setenv("UBDASK_DEAR_SECONDS", "100")
    problem = tracer.problem(quantities={"later": solving, "quick": lambda u: u[:, 1]})
    result = ubdask.estimate(problem, theta=400, samples=8, seed=SEED, options={"emulator": "off"})
    (warning,) = [each for each in result.warnings if "ubdask predict" in each]
    assert warning.startswith("quantity later ")


@pytest.mark.system
def test_the_command_its_store_and_its_exports_agree(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("scenarios.py").write_text(SCENARIOS)
    Path("later.toml").write_text(RUN_FILE)
    Path("later.csv").write_text("y\n0.3\n0.15\n0.5\n")
    run = ubdask.estimate("scenarios.py:problem", theta=900, samples=400, seed=SEED, store="run.zarr")
    quick = "--workers", 0, "--solves", 40
    found = invoke_json("predict", "run.zarr", "later.toml", *quick, "--store", "later.zarr")
    assert found["reliable"], found["warnings"]
    assert found["scores"]["coverage"] == pytest.approx(2 / 3)
    assert (np.abs(found["mean"] - right(run).mean) < 4 * np.array(found["mean_se"])).all()
    assert invoke_json("status", "later.zarr") == found
    for name in ("out.csv", "out.json", "out.nc"):
        assert invoke("export", "later.zarr", "-o", name).exit_code == 0
    assert [float(row["mean"]) for row in csv.DictReader(Path("out.csv").read_text().splitlines())] == found["mean"]
    assert json.loads(Path("out.json").read_text())["result"] == found
    assert xarray.load_dataset("out.nc").draws.mean("draw").values == pytest.approx(found["mean"], rel=0.01)
    assert invoke("report", "later.zarr").exit_code == 0 and "95% with noise" in Path("later.html").read_text()

    two = "predict", "run.zarr", "scenarios.py:early", "scenarios.py:doubled", *quick, "--above", 0.1
    several = invoke_json(*two)
    assert several["differences"][0]["mean"] == pytest.approx(several["scenarios"][0]["mean"], rel=1e-3)
    assert several["scenarios"][0]["chance"] == [1, 1, 0] and min(several["scenarios"][0]["chance_se"]) > 0
    assert invoke(*two).stdout.count("chance") == 3
    for store in ("run.zarr", "run.zarr/inside"):
        refused = invoke("predict", "run.zarr", "later.toml", *quick, "--store", store)
        assert refused.exit_code == 2 and "store of its own" in refused.stderr


@pytest.mark.system
def test_names_stay_text(run):
    scenario = ubdask.Problem(lambda u: u, tracer.PRIOR, [1, 2], exact=True, quantities={HOSTILE: lambda u: u[:, 0]})
    found = ubdask.predict(run, {HOSTILE: scenario}, solves=20)[HOSTILE]
    found.export("out.csv")
    assert "\x1b" not in str(found) and "<img src=x>" not in found.report("out.html").read_text()
    assert f'"\'{HOSTILE}"' in Path("out.csv").read_text()


@pytest.mark.system
def test_an_ode_is_solved_on_the_cluster(run, client):
    ode = ubdask.ODE(lambda t, y, u: [-np.exp(u[1]) * y[0]], LATER, lambda u: [u[0]], start=0)
    found = ubdask.predict(run, ode, solves=80, client=client)
    assert found.reliable and (np.abs(found.mean - right(run).mean) < 4 * found.mean_se).all()
    assert found.solves <= 80 and "time = 6" in str(found)


@pytest.mark.system
def test_a_program_is_a_scenario(run):
    program = ubdask.Executable(["awk", "BEGIN {print {{u[0]}} * exp(-3 * exp({{u[1]}})) + 0.1 / 2 ^ {{level}}}"])
    found = ubdask.predict(run, program, solves=100)
    assert found.reliable and abs(found.mean - right(run).mean[0]) < 4 * found.mean_se < 0.3 * found.sd


@pytest.mark.long
def test_a_pest_case_is_a_scenario():
    ubdask.estimate(tank.write(), solves=200, seed=SEED, store="run.zarr")
    found = ubdask.predict("run.zarr", tank.write("other"), solves=60)
    (forecast,) = (each for name, each in found.quantities.items() if name in str(found.to_dict()["names"]))
    assert abs(forecast.mean - tank.exact()[3]) < 4 * forecast.mean_se < forecast.sd
