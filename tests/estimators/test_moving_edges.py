"""Solvers that fail beyond an edge, which moves with the mesh."""

import numpy as np
import pytest
from scipy import stats

import ubdask
from benchmarks.problems.uneven import cut_off, moving_edge
from tests.support import exact


def walled(wall):
    """The posterior is a standard normal in the one unknown, cut off at the wall."""

    def forward(u, level):
        return np.where(u > wall(level), np.nan, 0 * u)

    return ubdask.Problem(forward, stats.norm(), [0.0], on_failure="reject")


@pytest.mark.parametrize(
    ("make", "seed"),
    [
        (lambda: cut_off(3), 1),
        pytest.param(lambda: cut_off(None), 1, marks=pytest.mark.system),
        pytest.param(lambda: moving_edge(1), 1, marks=pytest.mark.system),
        pytest.param(lambda: moving_edge(5), 5, marks=pytest.mark.system),
    ],
)
def test_a_result_is_right_and_reliable(make, seed):
    problem, theta, answer = make()
    result = ubdask.estimate(problem, theta, samples=256, seed=seed)
    assert result.reliable and exact.largest_z(result, answer, list(answer)) < 4
    assert result.log_evidence_se < 0.05


def test_an_edge_that_moves_too_little_for_any_particle_is_in_the_error_bar():
    result = ubdask.estimate(walled(lambda level: 0.5 + 1e-3 * 2.0**-level), 1.0, samples=256, seed=1)
    assert result.reliable and result.error_budget["log_evidence"]["moving_edge"] > 0
    assert abs(result.log_evidence - stats.norm.logpdf(0) - stats.norm.logcdf(0.5)) < 4 * result.log_evidence_se < 0.05


def test_an_edge_that_never_settles_raises_an_alarm():
    result = ubdask.estimate(walled(lambda level: 0.5 + 0.2 * (-1) ** level), 1.0, samples=256, seed=1)
    assert result.reliable is False and "does not settle" in result.warnings[0]


@pytest.mark.system
def test_an_edge_that_only_the_finest_levels_bring_into_the_posterior_is_in_an_emulated_error_bar():
    problem, theta, answer = moving_edge(21022)
    result = ubdask.estimate(problem, theta, solves=1000, seed=21022)
    assert not result.reliable or exact.largest_z(result, answer, list(answer)) < 5
