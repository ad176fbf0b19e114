"""Fits of many components, maxima on a bound, and moves that must be taken back."""

import json

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import problems
from tests.support.mixed_model import MixedModel
from ubdask.errors import SolverError
from ubdask.store.reader import StoreReader


def assert_matches_closed_form(result, model):
    best, errors = model.best()
    inside = np.isfinite(errors)
    assert result.converged and result.reliable
    assert result.at_bound == [name for name, free in zip(model.names, inside, strict=True) if not free]
    mc_error, statistical = np.array(result.theta_mc_se, float), np.array(result.theta_se, float)
    assert np.isnan(mc_error[~inside]).all() and np.isnan(statistical[~inside]).all()
    assert np.abs((result.theta - best) / mc_error)[inside].max() < 4
    assert np.abs((result.theta - 1.03 * best) / mc_error)[inside].max() > 8
    np.testing.assert_allclose(statistical[inside], errors[inside], rtol=0.1)
    assert abs(result.log_evidence - model.log_evidence(result.theta)) < 4 * result.log_evidence_se


@pytest.mark.system
@pytest.mark.parametrize(("seed", "slope_sd"), [(1, 0.5), (2, 0.0)], ids=["inside", "an sd of 0"])
def test_a_linear_mixed_model_matches_its_closed_form(seed, slope_sd):
    model = MixedModel(seed, [1, slope_sd])
    assert_matches_closed_form(ubdask.fit(model.problem(), model.guess, tolerance=3e-3, seed=1), model)


def test_an_sd_that_starts_near_0_is_not_taken_for_a_bound():
    model = MixedModel(1, [1, 0.5])
    assert_matches_closed_form(ubdask.fit(model.problem(), [1, 2, 1, 1e-4, 4], tolerance=3e-3, seed=1), model)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(10, 18))
def test_an_sd_that_is_barely_above_0_or_barely_not(seed):
    model = MixedModel(seed, [1, 0.07])
    assert_matches_closed_form(ubdask.fit(model.problem(), model.guess, tolerance=3e-3, seed=seed), model)


@pytest.mark.long
def test_twenty_components_and_the_size_of_their_state():
    model = MixedModel(4, [1, 0.5, 0.3, 0.7, 1, 2, 0.4, 0.6, 0], groups=15, observations=20, precisions=2)
    assert_matches_closed_form(ubdask.fit(model.problem(), model.guess, tolerance=3e-3, seed=1, store="a.zarr"), model)
    assert len(json.dumps(StoreReader("a.zarr").record["progress"]["loop"])) < 1e6


@pytest.mark.system
def test_a_fit_ends_where_a_vanishing_sd_drowns_its_score():
    """With `derivatives=`, which are at fixed u, the score's noise grows as one over the sd."""

    def derivatives(u, level, mean, sd):
        z, ones = (u - mean) / sd, np.ones_like(u)
        gradient, hessian = np.array([z, z**2 - 1]), np.array([[-ones, -2 * z], [-2 * z, 1 - 3 * z**2]])
        return gradient.sum(axis=-1).T / sd, hessian.sum(axis=-1).T / sd**2

    settings = {"parameters": {"mean": (None, None), "sd": (0, None)}, "likelihood": ubdask.GaussianNoise(1.0)}
    prior = lambda mean, sd: [stats.norm(mean, sd)] * 4  # noqa: E731
    problem = ubdask.Problem(
        lambda u, level: u, prior, [1.1, 0.9, 1.2, 0.8], max_level=0, derivatives=derivatives, **settings
    )
    result = ubdask.fit(problem, [1, 0.01], seed=1)
    assert not result.converged and "too noisy" in result.warnings[0]


def heavy_tailed():
    """The objective is convex far from its peak at a shift of 3, so that Newton's steps overshoot."""
    return ubdask.Problem(
        lambda u, level, shift: 0.02 * u + shift,
        stats.norm(0, 1),
        [3.0],
        parameters={"shift": (0, None)},
        likelihood=lambda predicted, data: stats.cauchy.logpdf(data, predicted, 0.2).sum(axis=1),
        max_level=0,
    )


@pytest.mark.parametrize("start", [2.4, 3.6])
@pytest.mark.parametrize("method", ["unbiased", "paper"])
def test_a_fit_that_stops_early_is_no_worse_than_its_start(method, start):
    """The paper's pilot leaves θ to the steps, whose first move is to a worse θ."""
    for steps in (1, 2, 3):
        result = ubdask.fit(heavy_tailed(), start, method=method, steps=steps, seed=1, store=f"{steps}.zarr")
        assert abs(result.theta[0] - 3) <= abs(start - 3) + 1e-9
    misses = np.abs(ubdask.open_run("3.zarr").to_xarray().step_taken_at.values[:, 0] - 3)
    assert misses.max() < 0.02 if method == "unbiased" else misses[1] > 1.5 * max(misses[0], misses[2])


def peak(wall, gain=0.1):
    """The best shift is 3. The model fails beyond the wall."""

    def forward(u, level, shift):
        if shift > wall:
            raise RuntimeError("too far")
        return gain * u + shift + np.zeros(3)

    settings = {"parameters": {"shift": (0, None)}, "likelihood": ubdask.GaussianNoise(1.0), "max_level": 0}
    return ubdask.Problem(forward, stats.norm(0, 1), [2.0, 3.0, 4.0], **settings)


@pytest.mark.parametrize("gain", [0.1, 1.0])
@pytest.mark.parametrize("method", ["unbiased", "paper"])
def test_a_move_to_where_the_model_fails_is_taken_back(method, gain):
    """By the pilot, or by the steps. With the larger gain the posterior moves so far that a step needs a new plan."""
    result = ubdask.fit(peak(3.5, gain), 1.45, method=method, tolerance=0.01, seed=1)
    assert result.converged and abs(result.theta[0] - 3) < 4 * result.theta_mc_se[0]
    took_back = any("took back one move" in warning and "θ = (3.94" in warning for warning in result.warnings)
    assert took_back == (method == "paper")


def test_a_pilot_that_fails_at_a_theta_of_its_own_choice_leaves_the_way_to_the_steps():
    tried, bad = [], []

    def fail_at_one_point(u, level):
        """The first draw that is solved once the pilot has looked beyond its start."""
        if not bad and max(tried, default=0) > 1 and len(u) > 16:
            bad.append(u[0, 0])
        if np.isin(u, bad).any():
            raise RuntimeError("not there")

    problem = problems.line(
        fail_at_one_point, on_failure="raise", hyperprior=lambda precision: tried.append(precision) or 0.0
    )
    result = ubdask.fit(problem, 0.5, seed=1, store="a.zarr")
    assert bad and result.reliable
    assert abs(result.theta[0] - problems.line_exact().best(5.0)["theta"][0]) < 4 * result.theta_mc_se[0]
    assert ubdask.open_run("a.zarr").to_xarray().step_taken_at.values[0, 0] == pytest.approx(0.5)


def test_a_model_that_fails_short_of_the_maximum_fails_the_fit():
    with pytest.raises(SolverError, match="too far"):
        ubdask.fit(peak(wall=2.0), 1.45, seed=1)


def test_a_fit_whose_plan_has_an_alarm_is_not_converged():
    noise = np.random.default_rng(1)
    random = ubdask.Problem(
        lambda u, level: u * [1, 2, -1] + 0.01 * noise.normal(size=(len(u), 3)),
        stats.norm(),
        [0.3, 1.4, -1.2],
        max_level=0,
    )
    result = ubdask.fit(random, 4.0, seed=1)
    assert (result.converged, result.reliable, result.theta_mc_se, result.theta_se) == (False, False, [None], [None])
    assert "the solver is random" in result.warnings[0] and "is not met" in result.warnings[-1]


@pytest.mark.system
def test_a_mode_that_only_the_samples_meet_is_an_alarm_that_a_new_plan_mends():
    """No slope leads to the narrow mode, which has 95% of the mass at the θ that the hyperprior holds."""

    def forward(u):
        return np.where(np.abs(u - 0.8) < 5e-4, 3 + 12_000 * (u - 0.8), 0.1 * u)

    hyperprior = lambda precision: stats.norm.logpdf(precision, 3, 0.05)  # noqa: E731
    problem = ubdask.Problem(forward, stats.norm(), [3.0], exact=True, hyperprior=hyperprior)
    results = [ubdask.fit(problem, 3.0, samples=4000, seed=seed) for seed in (1, 2, 3)]
    for result in results:
        evidence = stats.norm.pdf(0.8) / 12_000 + stats.norm.pdf(3, 0, np.sqrt(0.01 + 1 / result.theta[0]))
        assert result.reliable and abs(result.log_evidence - np.log(evidence)) < 4 * result.log_evidence_se
    assert any("planned again" in warning for result in results for warning in result.warnings)
