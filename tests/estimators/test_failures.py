"""Failed solves: a run goes on where they have no weight, stops where they may, and never blames a point wrongly."""

import os
import re

import numpy as np
import pytest
from scipy import stats

import ubdask
from benchmarks.problems import dear
from tests.support import decay
from tests.support.decay import assert_matches, problem
from tests.support.exact import largest_z
from ubdask.problem.calls import outages

THETA = 40
WHOLE = decay.exact().at(THETA)


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(outages, "pause_after", lambda tries: 0)


def failing_where(fails, raises=False, **changes):
    def forward(u, level):
        if raises and fails(u).any():
            raise ArithmeticError("Newton diverged")
        return np.where(fails(u)[:, None], np.nan, decay.forward(u, level))

    return problem(forward=forward, **changes)


def starts_low(u):
    """A tenth of the prior, and 1e-4 of the posterior."""
    return u[:, 0] < 1.35


def is_fast(u):
    """Half of the posterior."""
    return u[:, 1] > 1.2


def if_slow():
    return decay.exact(ranges=[(-1, 5), (0.5, 1.2)]).at(THETA)


def about(result, words):
    return [warning for warning in result.warnings if words in warning]


@pytest.mark.system
@pytest.mark.parametrize("raises", [False, True])
def test_a_run_goes_on_past_failures_of_no_weight_and_says_so(raises):
    result = ubdask.estimate(failing_where(starts_low, raises), THETA, samples=300, seed=1)
    assert_matches(result, WHOLE, if_slow())
    assert result.reliable and re.search(r"level \d, u = \[", about(result, "the pilot met failed solves")[0])


def test_raise_still_stops_at_a_failure_of_no_weight():
    with pytest.raises(ubdask.SolverError, match="returned NaN"):
        ubdask.estimate(failing_where(starts_low, on_failure="raise"), THETA, samples=300, seed=1)


@pytest.mark.system
def test_the_mass_that_failures_leave_out_is_measured_and_is_in_the_error_bar():
    edge = 1.6
    cut = decay.exact(ranges=[(edge, 5), (0.5, 2)]).at(THETA)
    lost = -np.expm1(cut["log_evidence"] - WHOLE["log_evidence"])
    settings = {"samples": 2000, "seed": 1}
    weighed = ubdask.estimate(failing_where(lambda u: u[:, 0] < edge), THETA, **settings)
    rejected = ubdask.estimate(failing_where(lambda u: u[:, 0] < edge, on_failure="reject"), THETA, **settings)
    stated = float(re.search(r"had about (\S+) of the posterior", about(weighed, "the error bars include")[0])[1])
    assert stated == pytest.approx(lost, rel=0.3)
    assert about(rejected, f"{rejected.failed_solves:,} of the samples' ")
    assert weighed.reliable and largest_z(weighed, WHOLE) < 3 < 8 < largest_z(rejected, WHOLE)


def test_a_run_that_stops_where_failures_matter_can_be_resumed_as_it_advises():
    for store in ("rejected.zarr", "mended.zarr"):
        with pytest.raises(ubdask.SolverError, match=r"(?s)u = \[.*may matter: perhaps [3-8]\d% of the posterior"):
            ubdask.estimate(failing_where(is_fast), THETA, samples=300, seed=1, store=store)
    rejecting = failing_where(is_fast, on_failure="reject")
    assert_matches(ubdask.resume("rejected.zarr", rejecting), if_slow(), WHOLE)
    assert_matches(ubdask.resume("mended.zarr", problem()), WHOLE, if_slow())


def test_a_run_stopped_among_its_samples_takes_a_laxer_policy_and_no_stricter_one():
    def fails(u):
        return np.abs(u[:, 0] - 2.3) < 2e-6

    with pytest.raises(ubdask.SolverError, match="on_failure"):
        ubdask.estimate(
            failing_where(fails, on_failure="raise"),
            THETA,
            samples=10**5,
            seed=1,
            store="a.zarr",
            samples_per_task=1000,
        )
    kept = ubdask.open_run("a.zarr").status().samples
    result = ubdask.resume("a.zarr", failing_where(fails, on_failure="reject"), samples=kept + 5000)
    assert kept > 0 and result.failed_solves > 0 and largest_z(result, WHOLE) < 4
    with pytest.raises(ubdask.InputError, match="on_failure was reject"):
        ubdask.resume("a.zarr", failing_where(fails))


def test_a_better_fit_that_lies_wholly_where_solves_fail_stops_the_run():
    def forward(u):
        return np.where(u > 1, np.nan, np.hstack([u**2, 0.02 * u]))

    with pytest.raises(ubdask.SolverError, match="This failure may matter"):
        ubdask.estimate(ubdask.Problem(forward, stats.norm(), [2.25, 0.03], exact=True), 2500, seed=1)


@pytest.mark.system
def test_a_plate_with_no_solution_far_out_in_its_prior_needs_no_option():
    """The answers are by importance sampling, with 131,072 Sobol points on level 9. Few runs meet a failure."""
    plate, failures = dear.hot_plate(), []

    def forward(u, level):
        predicted = plate.solver(u, level)
        failures[-1] |= bool(np.isnan(predicted).any())
        return predicted

    answer = {"log_evidence": 34.87328, "posterior_mean": [1.15623, 0.68178, 3.51952]}
    for seed in range(6):
        failures.append(False)
        result = ubdask.estimate(plate._replace(solver=forward).problem(), 1e4, samples=300, seed=seed)
        assert result.reliable and largest_z(result, answer, list(answer)) < 4
        assert bool(about(result, "failed")) == failures[-1]


def test_a_fit_goes_on_past_failures_of_no_weight():
    result = ubdask.fit(failing_where(starts_low), THETA, tolerance=0.01, seed=1)
    assert result.converged and result.reliable
    assert abs(result.theta[0] - decay.exact().best(THETA)["theta"][0]) < 4 * result.theta_mc_se[0]


@pytest.mark.system
@pytest.mark.parametrize("on_failure", ["auto", "reject"])
@pytest.mark.parametrize("raises", [False, True])
def test_a_solver_that_fails_on_a_quarter_of_its_calls_blames_no_point(raises, on_failure):
    random = np.random.default_rng(1)

    def forward(u, level):
        if random.random() >= 0.25:
            return decay.forward(u[None], level)[0]
        if raises:
            raise FileNotFoundError("mesh.msh")
        return np.nan

    flaky = problem(forward=forward, vectorized=False, on_failure=on_failure)
    result = ubdask.estimate(flaky, THETA, solves=4000, seed=1)
    assert result.failed_solves == 0
    assert_matches(result, WHOLE, if_slow())


@pytest.mark.system
@pytest.mark.parametrize("on_failure", ["auto", "reject"])
def test_a_worker_that_lacks_a_file_stops_the_run_and_is_named(client, on_failure):
    unlucky = str(min(worker["name"] for worker in client.scheduler_info()["workers"].values()))

    def forward(u, level):
        if os.environ.get("UBDASK_WORKER") == unlucky:
            raise FileNotFoundError("mesh.msh")
        return u * [1.0, 2.0] + 4.0**-level

    lacking = ubdask.Problem(forward, stats.norm(), [0.3, 0.5], on_failure=on_failure)
    with pytest.raises(ubdask.UbdaskError, match=rf"(?s)(?=.*mesh\.msh)(?=.*on worker {unlucky} )"):
        ubdask.estimate(lacking, 4, samples=4000, samples_per_task=50, seed=1, client=client)


def test_a_nan_likelihood_is_reported_with_every_unknown_and_the_true_count_of_outputs():
    outputs = ubdask.Problem(
        lambda u: np.tile(u, 5),
        [stats.norm(1, 1)] * 5,
        np.ones(25),
        likelihood=ubdask.LogNormalNoise(0.5),
        exact=True,
        on_failure="raise",
    )
    with pytest.raises(ubdask.SolverError, match=r"log-likelihood is nan .* u = \[[^,]+(, [^,]+){4}\], .* 25 outputs"):
        ubdask.estimate(outputs, seed=1)
