"""Fits against exact maximisers."""

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import exact, problems
from ubdask.cluster.work import InProcess

NEAR = {"toy": [1.9], "elliptic": [0.18], "heat": [95.0, 1.6], "pumping": [400.0]}


def assert_at_best(result, best):
    assert result.converged and result.reliable
    assert np.abs((np.array(result.theta) - best["theta"]) / result.theta_mc_se).max() < 4
    np.testing.assert_allclose(result.theta_se, best["standard_error"], rtol=0.05)
    assert exact.largest_z(result, best, exact.OUTPUTS[1:]) < 4


@pytest.mark.parametrize("factor", [0.01, 100])
@pytest.mark.parametrize("name", [*NEAR, "field"])
def test_built_in_from_far_away(name, factor):
    if name == "field":
        problem = ubdask.load_problem("pumping", exact.reference_file("oude_korendijk.csv"), rate=788)
        best = exact.pumping(True).best(390)
    else:
        problem, best = name, getattr(exact, name)().best(*NEAR[name])
    result = ubdask.fit(problem, best["theta"] * factor, tolerance=1e-3, seed=1)
    assert_at_best(result, best)
    assert (np.array(result.theta_mc_se) <= 1e-3 * np.array(result.theta)).all()
    assert result.warnings == []


@pytest.mark.system
@pytest.mark.parametrize("name", NEAR)
def test_the_first_step_is_already_at_the_maximum(name):
    """The control takes plain steps, which start where they are told to."""
    best = getattr(exact, name)().best(*NEAR[name])
    for factor, settings in ((20, {}), (20, {"step_size": 1e-9})):
        store = f"{factor}-{len(settings)}.zarr"
        ubdask.fit(name, best["theta"] * factor, steps=1, seed=2, store=store, **settings)
        misses = (ubdask.open_run(store).to_xarray().step_taken_at.values[0] - best["theta"]) / best["standard_error"]
        assert (np.abs(misses).max() < 0.5) == (not settings)


def test_a_fit_without_the_level_correction_misses():
    problem = ubdask.load_problem("elliptic")
    problem.max_level = 1
    result = ubdask.fit(problem, 1.0, seed=1)
    assert abs(result.theta[0] - exact.elliptic().best(0.18)["theta"][0]) > 4 * result.theta_mc_se[0]


def covered(results, best):
    return np.mean([np.abs(result.theta - best["theta"]) < 1.96 * np.array(result.theta_mc_se) for result in results])


@pytest.mark.long
@pytest.mark.timeout(1200)  # a hundred fits, on a machine that may be very busy
def test_monte_carlo_intervals_cover():
    problem = ubdask.load_problem("elliptic")
    assert (
        covered(
            [ubdask.fit(problem, 0.3, tolerance=5e-3, seed=seed) for seed in range(100)], exact.elliptic().best(0.18)
        )
        >= 0.88
    )


@pytest.mark.long
@pytest.mark.parametrize("name", NEAR)
def test_monte_carlo_intervals_cover_on_a_cluster(name, client):
    best = getattr(exact, name)().best(*NEAR[name])
    results = [ubdask.fit(name, 3 * best["theta"], seed=seed, client=client) for seed in range(100)]
    assert covered(results, best) >= 0.88


TIMES = np.linspace(0.2, 3, 12)
DECAY_DATA = 2 * np.exp(-0.7 * TIMES) + 0.1 * np.random.default_rng(3).normal(size=12)


def test_theta_in_the_forward_map():
    def forward(u, level, decay):
        steps = 2 ** (level + 2)
        h = decay * TIMES / steps
        return u * ((1 - h / 2) / (1 + h / 2)) ** steps

    bounds = {"precision": (0, None), "decay": (0, 5)}
    problem = ubdask.Problem(forward, stats.norm(0, 2), DECAY_DATA, parameters=bounds)
    truth = exact.Exact(
        lambda t: exact.linear_gaussian(np.exp(-t[1] * TIMES)[:, None], np.array([4.0]), t[0], DECAY_DATA)
    )
    assert_at_best(ubdask.fit(problem, [1.0, 2.5], seed=1), truth.best(60, 0.7))


def test_data_in_tiny_units_from_the_default_start():
    slopes, data = np.array([1e-6, 2e-6, -1e-6]), np.array([0.3e-6, 1.4e-6, -1.2e-6])
    problem = ubdask.Problem(lambda u, level: u * slopes + 5e-7 * 4.0**-level, stats.norm(0, 1), data)
    result = ubdask.fit(problem, seed=1)
    assert abs(result.theta[0] - 1e12 * problems.line_exact().best(5.0)["theta"][0]) < 4 * result.theta_mc_se[0]


def test_an_unbounded_theta_far_from_its_start():
    data = DECAY_DATA - 300
    problem = ubdask.Problem(
        lambda u, level, shift: u * TIMES * (1 + 0.1 * 4.0**-level) + shift,
        stats.norm(0, 100),
        data,
        parameters={"shift": (None, None)},
        likelihood=ubdask.GaussianNoise(1.0),
    )
    weights = np.linalg.solve(1e4 * np.outer(TIMES, TIMES) + np.eye(12), np.ones(12))
    result = ubdask.fit(problem, 0.0, seed=1)
    assert abs(result.theta[0] - weights @ data / weights.sum()) < 4 * result.theta_mc_se[0]
    assert result.theta_se[0] == pytest.approx(weights.sum() ** -0.5, rel=0.05)


def assert_no_confident_theta(result, cause):
    assert (result.state, result.converged) == ("finished", False)
    assert result.reliable is False
    assert set(result.theta_mc_se) == set(result.theta_se) == {None}
    assert cause in result.warnings[0]


def test_a_maximum_at_a_bound_is_reported():
    result = ubdask.fit(problems.line(parameters={"precision": (0, 2)}), 1.0, seed=1)
    assert_no_confident_theta(result, "on the boundary")
    assert 1.9 < result.theta[0] < 2


def test_a_prior_scale_that_goes_to_zero_is_named_and_the_rest_has_errors():
    problem = ubdask.Problem(
        lambda u, level: u * [1.0, 1.0, 1.0, 1.0] * (1 + 4.0**-level / 10),
        lambda scale: stats.norm(0, scale),
        [1.0, -1.0, 0.6, -0.5],
        parameters=["precision", "scale"],
    )
    result = ubdask.fit(problem, [1.0, 1.0], seed=1)
    assert (result.converged, result.at_bound, result.theta_mc_se[1], result.theta_se[1]) == (
        True,
        ["scale"],
        None,
        None,
    )
    assert "as scale goes to 0" in result.warnings[0]
    assert abs(result.theta[0] - 4 / 2.61) < 4 * result.theta_mc_se[0]  # the data are then noise alone
    assert result.theta_se[0] == pytest.approx(4 / 2.61 / np.sqrt(2), rel=0.01)


def test_a_flat_direction_is_reported():
    problem = ubdask.Problem(
        lambda u, level: u * [1.0, 2.0, -1.0] + 4.0**-level / 10,
        stats.norm(0, 1),
        [0.3, 1.4, -1.2],
        parameters=["a", "b"],
        likelihood=lambda predicted, data, a, b: stats.norm.logpdf(data, predicted, a * b).sum(axis=1),
    )
    assert_no_confident_theta(ubdask.fit(problem, [1.0, 2.0], seed=1), "flat along a combination of a and b")


def test_a_fit_that_is_stopped_early_is_reported():
    result = ubdask.fit("elliptic", 18.0, steps=2, seed=1)
    assert result.steps == 2
    assert_no_confident_theta(result, "not converged")


def test_a_budget_ends_a_fit_short_of_its_tolerance():
    result = ubdask.fit("toy", 1.0, tolerance=1e-14, budget="0.5s", seed=1)
    assert result.state == "finished"
    assert any("tolerance" in warning or "not converged" in warning for warning in result.warnings)


@pytest.mark.parametrize("constant", [False, True])
def test_algorithm_4_takes_the_papers_steps(constant):
    result = ubdask.fit("toy", 1.0, step_size=0.03, constant_step=constant, batch=2, steps=25, seed=1, store="a.zarr")
    path = ubdask.open_run("a.zarr").to_xarray()
    before, after, gradient = (path[name].values[:, 0] for name in ("step_taken_at", "step_theta", "step_gradient"))
    sizes = 0.03 if constant else 0.03 / np.arange(1, 26)
    np.testing.assert_allclose(np.log(after), np.log(before) + sizes * gradient * before, atol=1e-12)
    assert (result.theta[0], result.samples) == (after[-1], 50)


@pytest.mark.system
def test_algorithm_4_reaches_the_maximum():
    result = ubdask.fit("toy", 1.0, step_size=0.1, steps=600, seed=1)
    assert abs(result.theta[0] - exact.toy().best(1.9)["theta"][0]) < 4 * result.theta_mc_se[0] < 0.02


def test_algorithm_4_says_when_it_diverges():
    assert_no_confident_theta(ubdask.fit("toy", 1.0, step_size=50, steps=20, seed=1), "diverged")


@pytest.mark.system
def test_a_synchronous_fit_repeats(client):
    first, second = (ubdask.fit("elliptic", 1.0, staleness=0, seed=5, client=client) for _ in range(2))
    # Sums are rounded by task, and the clock sizes the tasks.
    assert [*first.theta, *first.theta_mc_se] == pytest.approx([*second.theta, *second.theta_mc_se], rel=1e-10)
    assert first.steps == second.steps
    assert ubdask.fit("elliptic", 1.0, staleness=0, seed=5).theta == pytest.approx(first.theta, rel=1e-10)


def assert_every_step_was_applied_once(result, store):
    path = ubdask.open_run(store).to_xarray()
    assert sorted(path.step_number.values) == list(range(result.steps))
    assert sorted(path["index"].values) == list(range(result.samples))
    assert path.step_cost.sum() + result.pilot_cost == result.cost
    assert_at_best(result, problems.line_exact().best(5.0))
    return path


@pytest.mark.parametrize("bound", [3, 12])
def test_an_asynchronous_fit_applies_every_step_once_within_its_staleness(monkeypatch, bound):
    """The newest task always ends first, so the oldest step waits for as long as the bound lets it."""
    in_order = InProcess.finished

    def newest_first(backend, timeout):
        backend._waiting[:] = backend._waiting[-1:] + backend._waiting[:-1]
        return in_order(backend, timeout)

    monkeypatch.setattr(InProcess, "finished", newest_first)
    monkeypatch.setattr(InProcess, "window", lambda backend: 3)
    settings = {"steps": 60, "batch": 16, "samples_per_task": 16, "staleness": bound}
    result = ubdask.fit(problems.line(), 1.0, seed=1, store="a.zarr", **settings)
    assert assert_every_step_was_applied_once(result, "a.zarr").step_staleness.max() == bound


def test_a_fit_on_a_cluster_applies_every_step_once(client):
    result = ubdask.fit(problems.line(), 1.0, seed=1, client=client, store="a.zarr")
    assert assert_every_step_was_applied_once(result, "a.zarr").step_staleness.max() <= 64
