"""The benchmarks' exact answers against others' figures and brute force, and the verdicts that rest on them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

import ubdask
from benchmarks import trials
from benchmarks.problems import generated, hard, references, separable
from benchmarks.problems.cubature import NotConverged, integrate
from benchmarks.problems.known import z_scores
from tests.support.exact import reference_file
from ubdask.problem.problem import checked

# From separate computations, on fixed grids and by Gauss-Hermite rules: (log evidence, first gradient).
SEPARATELY = {
    "two-decays": (139.287427, 8.7676e-8),
    "mirrored": (138.561454, 8.7676e-8),
    "enzyme": (21.11940, -2.55385e-4),
    "theophylline": (-180.13502, 0.7391),
    "blur": (158.84276, 1.633213e-3),
}


@pytest.mark.parametrize("name", SEPARATELY)
def test_the_stored_answers_agree_with_separate_computations(name):
    answer = json.loads(hard.ANSWERS.read_text())[name]
    assert answer["log_evidence"] == pytest.approx(SEPARATELY[name][0], abs=2e-5)
    assert answer["gradient"][0] == pytest.approx(SEPARATELY[name][1], rel=2e-5)


@pytest.mark.parametrize("name", ["two-decays", "mirrored", "blur"])
def test_the_stored_answers_are_what_the_code_gives(name):
    reference_file("mgh17.csv")
    for output, value in references.REFERENCES[name]().items():
        np.testing.assert_allclose(hard.HARD[name]().answer[output], value, rtol=1e-6, atol=1e-9)


def test_cubature_finds_a_ring_that_is_far_thinner_than_its_first_cells():
    def ring(w):
        return -0.5 * ((np.hypot(w[:, 0] - 0.3, w[:, 1]) - 1) / 2e-3) ** 2, w

    log_mass, mean = integrate(ring, [np.array([-3.0, 4.0])] * 2, 1e-4, -1e6)
    assert log_mass == pytest.approx(np.log((2 * np.pi) ** 1.5 * 2e-3), abs=1e-6)
    np.testing.assert_allclose(mean, [0.3, 0], atol=1e-6)


def test_an_answer_that_does_not_settle_is_refused(monkeypatch):
    monkeypatch.setattr(separable, "AGREEMENT", 0.0)
    with pytest.raises(NotConverged, match="do not agree"):
        generated.draw(6).answer()


def by_brute_force(problem, theta, centre, frame, points=400):
    """The trapezium rule through the problem's own prior and solver, on a level that stands for the limit."""
    inner, (precision,) = checked(problem), theta
    axis, step = np.linspace(-1, 1, points, retstep=True)
    z = centre[:, None] + frame @ np.reshape(np.meshgrid(axis, axis), (2, -1))
    u = inner.prior.transform(z).T
    squares = ((inner.solver.forward.function(u, 0 if problem.max_level == 0 else 30) - problem.data) ** 2).sum(axis=1)
    logs = len(problem.data) / 2 * np.log(precision / (2 * np.pi)) - (precision * squares + (z**2).sum(axis=0)) / 2
    weights = np.exp(logs - logsumexp(logs))
    answer = {
        "gradient": [len(problem.data) / (2 * precision) - weights @ squares / 2],
        "log_evidence": logsumexp(logs) + np.log(step**2 * np.linalg.det(frame) / (2 * np.pi)),
        "posterior_mean": weights @ u,
    }
    return answer, z @ weights, np.cov(z, aweights=weights, bias=True)


@pytest.mark.parametrize("seed", [6, 30, 34, 54])
def test_a_generated_answer_belongs_to_its_problem(seed, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    problem, theta, answer = generated.generate(seed)
    assert generated.generate(seed).answer == answer
    _, centre, covariance = by_brute_force(problem, theta, np.zeros(2), 4 * np.eye(2))
    frame = 12 * np.linalg.cholesky(covariance + 1e-4 * np.eye(2))
    for output, value in by_brute_force(problem, theta, centre, frame)[0].items():
        np.testing.assert_allclose(answer[output], value, rtol=1e-4)


@pytest.mark.parametrize("seed", range(2 * len(generated.FAMILIES)))
def test_every_family_repeats_and_its_levels_converge(seed):
    problem, theta, _ = generated.draw(seed)
    np.testing.assert_array_equal(problem.data, generated.draw(seed).problem.data)
    inner = checked(problem)
    u = inner.prior_at(inner.named(theta)).transform(np.full((problem.unknowns, 1), 0.1)).T
    fine, finer = (inner.solver.forward.function(u, level) for level in (30, 40))
    assert fine.shape == (1, len(problem.data))
    np.testing.assert_allclose(fine, finer, atol=1e-6)


def test_a_miss_counts_against_a_run_only_if_it_is_reliable():
    result = ubdask.Result(
        state="done", problem="p", method="m", parameters=["a"], theta=[1.0], seed=0, reliable=True,
        gradient=[1.6], gradient_se=[0.1], posterior_mean=[0.0, 2.1], posterior_mean_se=[0.1, 0.03],
    )  # fmt: skip
    answer = {"gradient": [1.0], "posterior_mean": [np.nan, 2.0], "posterior_mean_se": [np.nan, 0.04]}
    z = z_scores(result, answer)
    np.testing.assert_allclose([*z["gradient"], *z["posterior_mean"]], [6, 2])
    trusted, flagged = (trials.Trial("p", 0, replace(result, reliable=flag), z, 0.0) for flag in (True, False))
    assert trials.coverage([trusted, flagged], "gradient") == 0
    assert np.isnan(trials.coverage([flagged], "gradient"))
    withheld = z_scores(result, {"log_evidence": 1.0})
    assert (trusted._replace(z=withheld).worst, flagged._replace(z=withheld).worst) == (np.inf, 0)
