"""Pilots under budgets of solves and of time, pilots that are interrupted, and estimates that plan again."""

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.runs.test_estimate_runs import assert_same_answer
from tests.support import exact, problems
from ubdask.estimators.levels.regression import Regression
from ubdask.estimators.solves import OutOfBudget
from ubdask.estimators.survey.prices import TimedPrices
from ubdask.runs.journal import Journal
from ubdask.runs.loops import jobs, pilots
from ubdask.runs.loops.packing import Packer

NO_EMULATOR = {"emulator": "off"}


@pytest.mark.system
@pytest.mark.parametrize("store", [None, "run.zarr"])
def test_a_budget_of_solves_is_kept_counted_and_enough_for_a_reliable_result(store):
    asked = []
    problem = problems.line(lambda u, level: asked.append(len(u)))
    result = ubdask.estimate(problem, 4.0, solves=2500, seed=1, store=store)
    assert 2000 < result.solves == sum(asked) <= 2500
    answer = problems.line_exact()
    assert result.reliable and exact.largest_z(result, answer.at(4.0)) < 4 < exact.largest_z(result, answer.at(4.1))


def test_too_few_solves_for_a_pilot_give_no_number_and_resume_goes_on():
    stopped = ubdask.estimate("heat", solves=60, seed=1, store="run.zarr", options=NO_EMULATOR)
    assert (stopped.gradient, stopped.reliable) == (None, False) and "before the pilot" in stopped.warnings[0]
    resumed = ubdask.resume("run.zarr", samples=300)
    assert resumed.reliable and exact.largest_z(resumed, exact.heat().at(100, 1)) < 4


def test_solves_that_the_pilot_nearly_uses_up_are_kept_to_and_explained():
    for solves in (200, 260, 320):
        result = ubdask.estimate("toy", solves=solves, seed=1, store=f"{solves}.zarr", options=NO_EMULATOR)
        assert result.solves <= solves and result.reliable is False
        assert any(words in result.warnings[0] for words in ("ran out", "a few samples"))


def test_a_budget_too_small_to_find_every_mode_is_not_reliable():
    result = ubdask.estimate(problems.many_modes()[0], 400, solves=12_000, seed=1, options=NO_EMULATOR)
    assert result.reliable is False and any("search for modes" in warning for warning in result.warnings)


def test_a_linear_model_of_many_unknowns_takes_few_solves():
    generator = np.random.default_rng(1)
    matrix = generator.normal(size=(100, 12)) / np.arange(1, 101)[:, None]
    data = generator.normal(size=12)
    problem = ubdask.Problem(lambda u, level: u @ matrix * (1 + 0.1 * 4.0**-level), [stats.norm()] * 100, data)
    result = ubdask.estimate(problem, 50.0, tolerance=1e-4, seed=1)

    def evidence(scale):
        return stats.multivariate_normal(cov=scale**2 * matrix.T @ matrix + np.eye(12) / 50).logpdf(data)

    assert result.reliable and result.solves < 15_000
    assert abs(result.log_evidence - evidence(1)) < 4 * result.log_evidence_se < abs(evidence(1.1) - evidence(1)) / 4
    assert len(result.by_mesh) > 2
    for row in result.by_mesh[:2]:
        shift = evidence(1 + 0.1 * 4.0 ** -row["level"]) - evidence(1)
        assert abs(row["log_evidence_shift"] - shift) < 4 * row["log_evidence_shift_se"] < 2 * abs(shift)


def test_an_interrupted_pilot_shows_its_stage_and_goes_on_from_its_last_step(monkeypatch):
    monkeypatch.setattr(pilots, "_PAUSE_SECONDS", 0.0)
    problem, _ = problems.many_modes(3)
    expected = ubdask.estimate(problem, 400, samples=64, seed=1, store="whole.zarr")
    shown, take = [], pilots.Pilots._take

    def interrupt_once_shaping(self, planned, stores):
        take(self, planned, stores)
        shown.append(self.display()["pilot"])
        if shown[-1]["stage"] == "shaping":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pilots.Pilots, "_take", interrupt_once_shaping)
        ubdask.estimate(problem, 400, samples=64, seed=1, store="run.zarr")
    assert shown[0]["stage"] == "multistart" and 0 < shown[0]["solves"] < shown[-1]["solves"]
    assert ubdask.open_run("run.zarr").status().solves >= shown[-1]["solves"]
    assert_same_answer(ubdask.resume("run.zarr", problem), expected)  # its cost too: no step ran twice


@pytest.mark.system
def test_resume_with_a_much_tighter_tolerance_plans_for_it():
    fresh = ubdask.estimate("elliptic", tolerance=3e-5, seed=1)
    first = ubdask.estimate("elliptic", tolerance=1e-2, seed=1, store="run.zarr")
    resumed = ubdask.resume("run.zarr", tolerance=3e-5)
    assert resumed.first_sample == first.samples and resumed.reliable and resumed.warnings == []
    assert resumed.cost < 4 * fresh.cost < first.cost * (first.gradient_se[0] / 3e-5) ** 2 / 10
    assert exact.largest_z(resumed, exact.elliptic().at(0.3)) < 4


@pytest.mark.system
def test_a_budget_alone_buys_about_what_a_tolerance_of_the_same_cost_does(monkeypatch):
    """On a clock that only solves advance."""
    spent = [0.0]

    def forward(u, level):
        spent[0] += 1e-2 * len(u) * 2**level
        return np.column_stack([np.exp(u[:, 0]) + u[:, 1], np.sinh(u[:, 1])]) * (1 + 0.02 * 4.0**-level)

    monkeypatch.setattr(Journal, "seconds", property(lambda journal: spent[0]))
    monkeypatch.setattr(Packer, "seconds", lambda packer, cost: 1e-2 * cost)
    monkeypatch.setattr(jobs, "work_seconds", lambda workplace: spent[0])
    # A quantity of the predictions rules out the free level, whose time this clock would not see.
    problem = ubdask.Problem(
        forward, [stats.norm()] * 2, [1.5, 0.3], quantities={"first": lambda u, predicted: predicted[:, 0]}
    )
    aimed = ubdask.estimate(problem, 30.0, tolerance=3e-7, seed=1, samples_per_task=64)
    budget, spent[0] = spent[0], 0.0
    timed = ubdask.estimate(problem, 30.0, budget=budget, seed=1, samples_per_task=64)
    small = ubdask.estimate(problem, 30.0, samples=256, seed=1)
    assert timed.reliable and spent[0] < 2 * budget
    assert timed.gradient_se[0] < 2.5 * aimed.gradient_se[0] < small.gradient_se[0] * np.sqrt(small.cost / timed.cost)


@pytest.mark.system
def test_a_free_level_is_given_up_where_a_lattice_gains_nothing_on_what_it_leaves():
    """Many weak unknowns are outside its fit. Sized as if they were not, this run takes over 9,000 samples."""
    result = ubdask.estimate(ubdask.load_problem("elliptic", modes=64), 0.3, tolerance=2e-4, samples=2000, seed=2)
    assert result.reliable and result.gradient_se[0] <= 2e-4


def test_a_budget_that_ends_while_solves_are_timed_is_no_failure(monkeypatch):
    def out_of_time(prices, level):
        raise OutOfBudget

    monkeypatch.setattr(TimedPrices, "_timed", out_of_time)
    monkeypatch.setattr(Regression, "with_free_level", lambda regression, corrections: corrections)
    result = ubdask.estimate(problems.line(), 4.0, budget="1h", seed=1)
    assert result.state == "finished" and "before the pilot" in result.warnings[0]
