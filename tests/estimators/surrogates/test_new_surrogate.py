"""A new surrogate takes one file and one line, and gets the whole engine: levels, fits, stores and resuming."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.estimators.surrogates.quadratic import QuadraticLearner, TrainedQuadratic
from tests.support import exact
from ubdask.estimators.planning.pipeline import GUESSES
from ubdask.estimators.surrogates import learners

TIMES, DATA, ON = np.linspace(0.2, 1, 5), [1.25, 1.05, 1.0, 0.8, 0.85], {"options": {"emulator": "on"}, "seed": 1}


def forward(u, level):
    return (1 + 0.3 * u[:, :1]) * (1 - (0.4 + 0.6 * np.sin(u[:, 1:] / 8)) * TIMES) + 0.03 * 8.0**-level


def answer(level):
    u, logs = exact.grid((-6, 6), (-6, 6), points=100)
    return exact.Exact.with_gaussian_noise(u, logs + stats.norm.logpdf(u).sum(axis=1), forward(u, level), DATA)


@pytest.fixture
def problem(monkeypatch):
    monkeypatch.setattr(learners, "LEARNERS", {"quadratic": QuadraticLearner()} | learners.LEARNERS)
    return ubdask.Problem(forward, [stats.norm()] * 2, DATA)


def test_its_estimate_is_stored_resumes_and_has_no_bias_from_the_mesh_that_it_was_fitted_on(problem):
    ubdask.estimate(problem, 200.0, samples=8, store="run.zarr", seed=1, options={"emulator": "on", "base_level": 1})
    result = ubdask.resume("run.zarr", problem, samples=400)
    assert "quadratic" in ubdask.open_run("run.zarr")._snapshot()["plan"]["summary"]
    assert result.reliable and exact.largest_z(result, answer(30).at(200.0)) < 4 < exact.largest_z(
        result, answer(0).at(200.0)
    )


def test_it_serves_a_fit(problem):
    result = ubdask.fit(problem, 200.0, solves=300, **ON)
    assert result.reliable and abs(result.theta[0] - answer(30).best(200.0)["theta"][0]) < 4 * result.theta_mc_se[0]


@dataclass(frozen=True)
class UnsureBeyond(TrainedQuadratic):
    edge: float

    def errors_at(self, target, inputs, level):
        return np.where(inputs[:, 1] > self.edge, 2.0, 0.01)


def test_where_its_learner_only_guesses_the_error_bar_widens_or_is_not_believed(problem):
    def unsure_beyond(edge):
        class Unsure(QuadraticLearner):
            def step(self, *given):
                learnt = super().step(*given)
                if trained := getattr(learnt, "trained", None):
                    return learnt._replace(trained=UnsureBeyond(**vars(trained), edge=edge))
                return learnt

        learners.LEARNERS["quadratic"] = Unsure()
        return ubdask.estimate(on_one_mesh, 200.0, samples=32, **ON)

    on_one_mesh = ubdask.Problem(lambda u: forward(u, 0), [stats.norm()] * 2, DATA, exact=True)
    right = answer(0).at(200.0)
    nowhere, far, near = (unsure_beyond(right["posterior_mean"][1] + k * right["posterior_sd"][1]) for k in (9, 1.9, 1))
    assert far.log_evidence_se > 3 * nowhere.log_evidence_se
    assert GUESSES not in far.warnings and GUESSES in near.warnings
