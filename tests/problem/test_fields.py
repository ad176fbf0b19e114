"""Karhunen–Loève fields against their covariance, known eigenvalues, and Gaussian-process regression."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import ubdask
from tests.support.decay import assert_matches
from tests.support.exact import Exact, grid, linear_gaussian
from ubdask import GaussianField, InputError
from ubdask.problem import fields


def correlation(points, smoothness):
    distance = cdist(points, points) + 1e-12
    if smoothness == np.inf:
        return np.exp(-(distance**2) / 2)
    scaled = np.sqrt(2 * smoothness) * distance
    return 2 ** (1 - smoothness) / gamma(smoothness) * scaled**smoothness * kv(smoothness, scaled)


@pytest.mark.parametrize(
    ("smoothness", "modes", "error"), [(0.5, 200, 1e-2), (1, 100, 2e-3), (1.5, 100, 1e-4), (np.inf, 12, 1e-6)]
)
def test_modes_on_an_interval_add_up_to_the_covariance(smoothness, modes, error):
    field, x = GaussianField((2, 5), 0.8, modes, smoothness=smoothness), np.linspace(2, 5, 41)
    covariance = field.basis(x).T @ field.basis(x)
    assert np.abs(covariance - correlation(x[:, None] / 0.8, smoothness)).max() < error
    assert np.abs(covariance - correlation(x[:, None] / 0.9, smoothness)).max() > 2 * error
    assert 1 - error < field.variance_share <= 1


def test_modes_on_a_rectangle_add_up_to_the_covariance():
    field = GaussianField([(0, 2), (-1, 0)], (1.0, 0.7), 120, smoothness=2.5)
    points = np.random.default_rng(1).uniform((0, -1), (2, 0), (300, 2))
    covariance = field.basis(points.T).T @ field.basis(points.T)
    assert np.abs(covariance - correlation(points / (1.0, 0.7), 2.5)).max() < 2e-3
    assert np.abs(covariance - correlation(points / (0.7, 1.0), 2.5)).max() > 0.1


def test_the_exponential_covariance_has_its_known_eigenvalues():
    """On [0, 1] with correlation exp(−c r) they are 2c / (c² + ω²), where ω + 2 atan(ω / c) = kπ."""
    frequencies = np.array([brentq(lambda w, k=k: w + 2 * np.arctan(w / 4) - k * np.pi, 0, 99) for k in range(1, 9)])
    x, logs = grid((0, 1), points=500)
    basis = GaussianField((0, 1), 0.25, 8, smoothness=0.5).basis(x[:, 0])
    np.testing.assert_allclose((basis * np.exp(logs)) @ basis.T, np.diag(8 / (16 + frequencies**2)), atol=2e-5)


def test_modes_do_not_depend_on_the_eigensolvers_choices(monkeypatch):
    """A square has pairs of equal eigenvalues, and two modes cut the first pair."""
    points, eigh = np.random.default_rng(1).random((2, 20)), fields.eigh
    before = GaussianField([(0, 1), (0, 1)], 0.4, 2).basis(points)

    def turned(*arguments, **more):
        values, vectors = eigh(*arguments, **more)
        vectors[:, -3:-1] = vectors[:, -3:-1] @ [[0.6, 0.8], [-0.8, 0.6]]
        return values, -vectors

    monkeypatch.setattr(fields, "eigh", turned)
    np.testing.assert_allclose(GaussianField([(0, 1), (0, 1)], 0.4, 2).basis(points), before, atol=1e-9)
    assert (before[0] > 0).all()


def test_the_field_is_the_same_on_any_mesh():
    field, u = GaussianField([(0, 1), (0, 1)], 0.4, 6), np.random.default_rng(1).normal(size=(3, 6))
    fine, coarse = (np.meshgrid(*[np.linspace(0, 1, count)] * 2) for count in (33, 5))
    assert field(u, fine).shape == (3, 33, 33)
    np.testing.assert_allclose(field(u[1], coarse), field(u, fine)[1, ::8, ::8], atol=1e-12)


def test_a_scale_that_depends_on_theta_matches_the_gaussian_formula():
    field, x = GaussianField((0, 1), 0.3, 12, sd="amplitude"), np.linspace(0.1, 0.9, 7)
    data = np.sin(5 * x) + 1

    def forward(u, level):
        return field(u[:, :-1], x) * (1 + 0.2 * 4.0**-level) + u[:, -1:]

    def answer(gain):
        matrix = np.column_stack([gain * field.basis(x).T, np.ones(7)])
        return Exact(lambda t: linear_gaussian(matrix, np.append(np.full(12, t[1] ** 2), 4), t[0], data)).at(25, 0.8)

    problem = ubdask.Problem(forward, [field, stats.norm(0, 2)], data)
    assert problem.names == ("precision", "amplitude")
    assert_matches(ubdask.estimate(problem, [25, 0.8], seed=1), answer(1), answer(1.2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GaussianField((1, 0), 0.3, 4), "domain must be"),
        (lambda: GaussianField([(0, 1)] * 3, 0.3, 4), "domain must be"),
        (lambda: GaussianField((0, 1), 0, 4), "length must be a positive"),
        (lambda: GaussianField((0, 1), ["a", "b"], 4), "one for each axis"),
        (lambda: GaussianField((0, 1), 0.3, 513), "from 1 to 512"),
        (lambda: GaussianField((0, 1), 0.3, 4, smoothness=0.1), "smoothness must be"),
        (lambda: GaussianField((0, 1), 0.3, 4, sd=-1), "sd must be"),
        (lambda: GaussianField((0, 1), 1, 40, smoothness=np.inf), "hold all its variance"),
        (lambda: GaussianField([(0, 1), (0, 1)], 0.001, 4), "correlation lengths across"),
        (lambda: GaussianField((0, 1), 0.3, 4).basis([0.5, 1.1]), r"\[1.1\] is outside"),
        (lambda: GaussianField((0, 1), 0.3, 4)(np.zeros(5), [0.5]), "has 4 modes"),
        (lambda: GaussianField([(0, 1), (0, 1)], 0.3, 4).basis(np.zeros((5, 2))), r"must be \(x, y\)"),
    ],
)
def test_bad_fields(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("domain", [(0, 2), [(0, 1), (0, 1)]])
def test_a_length_from_theta_gives_that_lengths_covariance(domain):
    field = GaussianField(domain, "length", 60, smoothness=2.5)
    points = np.random.default_rng(1).uniform(size=(np.ndim(domain), 20))
    basis, distance = (
        field.basis(points.squeeze()),
        np.sqrt(5) * np.linalg.norm(points[:, None] - points[..., None], axis=0),
    )
    for length, other in ((0.4, 0.8), (0.8, 0.4)):
        root = basis.T @ field._at({"length": length}).transform(np.eye(60))
        gaps = [
            np.abs(root @ root.T - (1 + r + r**2 / 3) * np.exp(-r)).max() for r in (distance / length, distance / other)
        ]
        assert gaps[0] < 0.03 and gaps[1] > 0.2


def test_the_gradient_in_a_length_matches_the_gaussian_process():
    field, x = GaussianField((0, 1), "length", 24, smoothness=2.5), np.linspace(0.1, 0.9, 7)
    data, basis = np.sin(5 * x) + 1, field.basis(x)

    def log_evidence(precision, length):
        r = np.sqrt(5) * np.abs(np.subtract.outer(x, x)) / length
        return stats.multivariate_normal.logpdf(data, cov=(1 + r + r**2 / 3) * np.exp(-r) + np.eye(7) / precision)

    answer = Exact(lambda t: (log_evidence(*t),))
    result = ubdask.estimate(
        ubdask.Problem(lambda u: u @ basis, field, data, exact=True), [25, 0.3], samples=256, seed=1
    )
    right, wrong = (np.abs(result.gradient - answer.gradient(np.array([25, at])))[1] for at in (0.3, 0.5))
    assert result.parameters == ["precision", "length"] and right < 4 * result.gradient_se[1] < wrong
