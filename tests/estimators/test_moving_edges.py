"""Solvers that fail beyond an edge, which moves with the mesh."""

import numpy as np
import pytest
from scipy import stats

import ubdask
from benchmarks.problems.uneven import cut_off, moving_edge
from tests.support import exact
from ubdask.estimators.interface import Goal
from ubdask.estimators.planning.stages import run_pilot
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked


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


def test_slivers_too_thin_for_any_particle_are_measured():
    target = Target(checked(walled(lambda level: 0.5 + 1e-3 * 2.0**-level)), [1.0])
    survey = run_pilot(target, Streams.from_seed(1), Goal())[1]
    masses = 1e-3 * 2.0 ** -np.arange(1, len(survey.slivers) + 1) * stats.norm.pdf(0.5) / stats.norm.cdf(0.5)
    assert (masses < survey.slivers).all() and (survey.slivers < 4 * masses).all()
    assert survey.sliver_ratio == pytest.approx(0.5, abs=0.05) and not survey.tail.alarming


def test_an_edge_that_never_settles_raises_an_alarm():
    result = ubdask.estimate(walled(lambda level: 0.5 + 0.01 * (-1) ** level), 1.0, samples=256, seed=1)
    assert result.reliable is False and "does not settle" in result.warnings[0]
