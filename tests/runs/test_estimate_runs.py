"""The estimate loop: one answer for one seed wherever it runs, and no bias from the order of completion."""

import time

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from scipy import stats

import ubdask
from tests.support import exact, problems
from ubdask.cluster.connect import local_cluster
from ubdask.estimators.levels.discrepancy import CorrectedSolves
from ubdask.estimators.levels.regression import Regression
from ubdask.estimators.sampling.plan import UnbiasedPlan
from ubdask.runs.loops import packing
from ubdask.runs.loops.estimate import EstimateLoop

NUMBERS = [*exact.OUTPUTS, *(f"{name}_se" for name in exact.OUTPUTS), "samples", "cost"]


def assert_same_answer(result, expected):
    for name in NUMBERS:
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), rtol=1e-10, atol=1e-10, err_msg=name)


RUNS = {
    "heat": {"problem": "heat", "theta": [100, 1], "tolerance": 0.03},
    "tempered": {"problem": "elliptic", "theta": 3.0, "samples": 48, "options": {"start": "prior", "island_size": 8}},
}


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
@pytest.mark.system
def test_one_seed_gives_one_answer(run, client):
    expected = ubdask.estimate(**run, seed=7)
    for where, size in [(None, 1), (None, 37), (client, None), (client, 1 if "samples" in run else 9), (client, 50)]:
        assert_same_answer(ubdask.estimate(**run, seed=7, client=where, samples_per_task=size), expected)
    assert ubdask.estimate(**run, seed=8).gradient != pytest.approx(expected.gradient, rel=1e-8)


@pytest.mark.system
def test_one_worker_gives_that_answer_too_as_the_current_client():
    expected = ubdask.estimate(**RUNS["heat"], seed=7)
    with local_cluster(1) as cluster, Client(cluster), get_task_stream() as stream:
        assert_same_answer(ubdask.estimate(**RUNS["heat"], seed=7), expected)
    assert any("sample" in str(task["key"]) for task in stream.data)


def task_names(stream):
    return [task["key"][0].partition("-")[0] for task in stream.data if isinstance(task["key"], tuple)]


@pytest.mark.system
def test_cheap_samples_share_tasks_unless_told_not_to(client):
    with get_task_stream(client) as shared:
        ubdask.estimate("toy", samples=3000, seed=1, client=client)
    with get_task_stream(client) as single:
        ubdask.estimate("toy", samples=25, seed=1, client=client, samples_per_task=1)
    assert task_names(single).count("sample") == 25
    assert 0 < task_names(shared).count("sample") < 1000


@pytest.mark.system
def test_a_sample_of_many_islands_is_a_tree_of_tasks(client, monkeypatch):
    run = {**RUNS["tempered"], "samples": 300, "seed": 1}
    expected = ubdask.estimate(**run, store="whole.zarr")
    deepest = int(ubdask.open_run("whole.zarr").to_xarray().P.max())
    monkeypatch.setattr(packing, "_ALWAYS_SPLIT_DEPTH", deepest - 1)
    monkeypatch.setattr("ubdask.runs.loops.jobs._FAN_IN", 2)
    with get_task_stream(client) as stream:
        assert_same_answer(ubdask.estimate(**run, client=client), expected)
    assert {"islands", "merge"} <= set(task_names(stream))


@pytest.mark.system
def test_late_fine_levels_do_not_bias_the_running_estimate(monkeypatch, tmp_path):
    """Fine levels are held back until 32 samples are in. The control averages in the order of finishing."""
    finished, gate = [], tmp_path / "gate"
    arrive, adopt_plan = EstimateLoop._arrive, EstimateLoop.adopt_plan

    def note_arrival(loop, plan, first, samples):
        finished.append(samples)
        if len(finished) == 32:
            gate.unlink()
        arrive(loop, plan, first, samples)

    def hold_back(u, level):
        while level > 0 and gate.exists():
            time.sleep(0.02)

    monkeypatch.setattr(EstimateLoop, "_arrive", note_arrival)
    monkeypatch.setattr(EstimateLoop, "adopt_plan", lambda *given: (gate.touch(), adopt_plan(*given)))
    monkeypatch.setattr(UnbiasedPlan, "_expected_terms", no_guesses)
    monkeypatch.setattr(CorrectedSolves, "_added_to", lambda solves, solved, u, level: solved)
    monkeypatch.setattr(Regression, "with_free_level", lambda regression, corrections: corrections)
    monkeypatch.setattr("ubdask.estimators.survey.allocation._LEVEL_CHANCES", (0.5,))
    threads = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=128, **threads) as cluster, Client(cluster) as client:
        settings = {"options": {"base_level": 0}, "client": client, "samples_per_task": 1, "store": "a"}
        ubdask.estimate(problems.line(hold_back), 4.0, samples=120, seed=1, **settings)
    truth = problems.line_exact().at(4.0)["gradient"][0]
    trace = ubdask.open_run("a").to_xarray().set_coords("trace_samples").isel(parameter=0)
    trace = trace.where(trace.trace_samples >= 32, drop=True)
    assert (np.abs(trace.trace_gradient - truth) < 4 * trace.trace_gradient_se).all()
    by_completion = np.array([samples.values[0, 0] for samples in finished[:32]])
    assert abs(by_completion.mean() - truth) > 4 * by_completion.std() / np.sqrt(32)


def no_guesses(plan):
    """With the pilot's guesses in every sample, even the coarse ones would be nearly right."""
    return np.zeros((len(plan.level_law.probabilities) - 1, len(plan.fallback)))


@pytest.mark.system
def test_a_budget_ends_a_run_with_every_started_sample(client):
    ubdask.estimate("toy", samples=8, seed=1, store="a.zarr")  # a pilot that no clock has hurried
    result = ubdask.resume("a.zarr", budget="1s", samples=10**9, tolerance=1e-14, client=client)
    assert result.state == "finished"
    assert any("before it reached its tolerance" in warning for warning in result.warnings)
    assert_same_answer(ubdask.estimate("toy", samples=result.samples, seed=1), result)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"problem": 3}, "must be a ubdask.Problem"),
        ({"options": "island_size=8"}, "must be a dict"),
        ({"store": 5}, "must be a path"),
        ({"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
        ({"theta": {"precison": 1}}, "must name exactly precision"),
    ],
)
def test_a_wrong_argument_is_named(arguments, cause):
    with pytest.raises(ubdask.InputError, match=cause):
        ubdask.estimate(**{"problem": "toy", **arguments})


def test_submit_suggests_a_misspelt_argument():
    with pytest.raises(TypeError, match="did you mean 'tolerance'"):
        ubdask.submit("toy", tolerence=1e-2)


@pytest.mark.system
def test_the_first_rule_met_ends_a_run():
    assert ubdask.estimate("toy", samples=100, tolerance=1e-12, seed=1).samples == 100
    assert ubdask.estimate("toy", samples=10**9, tolerance=1.0, seed=1).samples == 256
    assert ubdask.estimate("toy", seed=1).samples == 1000


@pytest.mark.system
@pytest.mark.parametrize("fault", ["nan", "raise"])
def test_a_failing_solver_stops_the_run_and_what_was_committed_is_kept(fault, client):
    def forward(u, level):
        if level == 7 and fault == "raise":
            raise RuntimeError("mesh too fine")
        return u * [1.0, 2.0, -1.0] + (np.nan if level == 7 else 0.5 * 4.0**-level)

    problem = ubdask.Problem(forward, stats.norm(0, 1), [0.3, 1.4, -1.2])
    with pytest.raises(ubdask.SolverError, match=r"level 7, u = \[") as caught:
        ubdask.estimate(
            problem,
            1.0,
            samples=10**6,
            seed=1,
            client=client,
            store="a.zarr",
            samples_per_task=400,
            options={"base_level": 0},
        )
    assert ("mesh too fine" if fault == "raise" else "NaN") in str(caught.value)
    kept = ubdask.open_run("a.zarr").status()
    assert (kept.state, kept.error) == ("failed", str(caught.value))
    assert kept.samples == ubdask.open_run("a.zarr").to_xarray().sizes["sample"] > 0
    with pytest.raises(ubdask.SolverError, match="level 7"):
        ubdask.open_run("a.zarr").result()
