"""Each quantity has its own checks: it is right, or the result says that it cannot vouch for it."""

import csv
from functools import partial

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import ubdask
from benchmarks.problems.forecasts import forecasting
from benchmarks.trials import trial
from tests.support.schur import Schur
from ubdask.cli.main import main
from ubdask.runs.result import weighted_draws

BUDGET = {"solves": 500, "tolerance": 0.01}


def vouched(seeds, **settings):
    trials = [trial(partial(forecasting, seed), seed, BUDGET | settings) for seed in seeds]
    return np.abs([z for one in trials for z in one.vouched]), sum(len(one.z["quantities"]) for one in trials)


@pytest.mark.system
def test_rare_events_jumps_and_slow_mesh_errors_are_right():
    z, count = vouched(range(100, 109))
    assert len(z) >= 0.85 * count
    assert z.max() < 4


@pytest.mark.long
def test_their_errors_cover_and_those_of_a_run_that_does_not_look_fail():
    z, count = vouched(range(200, 260))
    assert len(z) >= 0.9 * count
    assert z.max() < 5
    assert np.mean(z <= 1.96) >= 0.9
    assert vouched(range(202, 260, 3), options={"exploration": "none"})[0].max() > 5


def line(quantities, forecast=lambda u: u[:, 1]):
    """The datum says nothing of the second unknown, so its posterior is its standard normal prior."""
    return ubdask.Problem(
        lambda u: np.column_stack([u[:, 0], forecast(u)]),
        [stats.norm(), stats.norm()],
        [0.3, np.nan],
        likelihood=ubdask.GaussianNoise(sd=0.1),
        missing="predict",
        quantities=quantities,
        exact=True,
    )


@pytest.mark.system
def test_a_chance_of_one_in_two_thousand_is_found_from_a_sharp_front():
    limit = stats.norm.isf(5e-4)
    problem = line({"floods": lambda u, out: out[:, 1] > 0.5}, lambda u: stats.norm.cdf((u[:, 1] - limit) / 0.3))
    result = ubdask.estimate(problem, seed=1, store="run.zarr", **BUDGET)
    chance, error = result.quantities["floods"], result.quantities_se["floods"]
    assert result.reliable
    assert not result.doubtful_quantities
    assert abs(chance - 5e-4) < 4 * error < chance
    assert result.quantities_sd["floods"] == pytest.approx(np.sqrt(chance * (1 - chance)))
    assert ubdask.resume("run.zarr", problem=problem, samples=40).quantities["floods"] == pytest.approx(chance, 0.3)


@pytest.mark.parametrize("settings", [BUDGET, {"samples": 256, "options": {"emulator": "off"}}])
def test_an_event_that_is_never_met_gets_a_bound_and_is_marked(settings):
    problem = line({"never": lambda u, out: out[:, 1] > 50, "level": lambda u, out: out[:, 1]})
    result = ubdask.estimate(problem, seed=1, store="run.zarr", **settings)
    assert result.reliable
    assert result.doubtful_quantities == ["never"]
    assert result.quantities["never"] == 0 < result.quantities_se["never"] < 0.05
    assert any("never as exactly 0" in warning and "below about" in warning for warning in result.warnings)
    for shown in (str(result), result._repr_html_()):
        assert "never (doubtful)" in shown
        assert "level (doubtful)" not in shown
        assert "reliable, except for never" in shown
    assert CliRunner().invoke(main, ["export", "run.zarr", "-o", "result.csv"]).exit_code == 0
    with open("result.csv") as file:
        assert ["doubtful_quantity", "", "never", ""] in list(csv.reader(file))


@pytest.mark.parametrize("settings", [BUDGET, {"samples": 256, "options": {"emulator": "off"}}])
def test_a_mean_that_rests_on_a_heavy_tail_is_not_vouched_for(settings):
    problem = line({"wild": lambda u: np.exp(5 * u[:, 1]), "tame": lambda u: np.exp(0.5 * u[:, 1])})
    result = ubdask.estimate(problem, seed=1, **settings)
    assert result.doubtful_quantities == ["wild"]
    assert abs(result.quantities["tame"] - np.exp(0.125)) < 4 * result.quantities_se["tame"]


def test_a_chance_is_shown_within_0_and_1_and_the_estimate_is_named():
    """Only the finest level leaves the event out, so each sample that draws it takes off many times the chance."""
    problem = ubdask.Problem(
        lambda u, level: np.column_stack([u[:, 0], u[:, 1] - 9.0 * (level > 0) * (u[:, 1] > 1.5)]),
        [stats.norm(), stats.norm()],
        [0.3, np.nan],
        likelihood=ubdask.GaussianNoise(sd=0.1),
        missing="predict",
        quantities={"floods": lambda u, out: out[:, 1] > 1.5},
        max_level=1,
    )
    results = [ubdask.estimate(problem, seed=seed, samples=16, options={"emulator": "off"}) for seed in range(6)]
    assert all(0 <= result.quantities["floods"] <= 1 for result in results)
    assert all(result.doubtful_quantities == ["floods"] for result in results)
    assert any("estimate of -" in warning for result in results for warning in result.warnings)


def test_forecasts_that_no_quantity_reads_are_emulated_well_too():
    right = Schur.random(4, 3, 6, 0.05)
    draws = weighted_draws(ubdask.estimate(right.problem(), samples=8, seed=2, options={"emulator": "on"}))
    exact = draws.u @ right.gaps.T
    assert (np.abs(draws.outputs[:, 3:] - exact).mean(axis=0) < 0.01 * exact.std(axis=0)).all()
