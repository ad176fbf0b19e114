"""A result says what each of its error bars is made of."""

import numpy as np
import pytest

import ubdask
from tests.estimators.test_failures import failing_where
from tests.support import decay
from tests.support.commands import invoke_json


def total(shares):
    return np.sum([list(each.values()) if isinstance(each, dict) else each for each in shares.values()], axis=0)


@pytest.mark.parametrize("emulator", ["on", "off"])
def test_the_samples_share_is_that_of_their_own_spread(emulator):
    problem = decay.problem(quantities={"sum": lambda u: u.sum(axis=1)})
    result = ubdask.estimate(problem, 50.0, samples=40, seed=1, store="run.zarr", options={"emulator": emulator})
    spread = ubdask.open_run("run.zarr").to_xarray().value.std("sample", ddof=1).item() / np.sqrt(40)
    assert result.error_budget["gradient"]["samples"][0] == pytest.approx(
        (spread / result.gradient_se[0]) ** 2, abs=1e-3
    )
    assert ("hidden_jump" in result.error_budget["log_evidence"]) == (emulator == "on")
    for shares in result.error_budget.values():
        np.testing.assert_allclose(total(shares), 1, atol=0.005)
    assert invoke_json("status", "run.zarr")["error_budget"] == result.error_budget


def test_failed_solves_have_their_share_unless_they_are_rejected():
    weighed, rejected = (
        ubdask.estimate(failing_where(lambda u: u[:, 0] < 1.6, on_failure=policy), 40, samples=1000, seed=1)
        for policy in ("auto", "reject")
    )
    assert weighed.error_budget["log_evidence"]["failed_solves"] > 0.5
    assert "failed_solves" not in rejected.error_budget["log_evidence"]


def test_a_fit_has_one_for_theta_too():
    budget = ubdask.fit(decay.problem(), 50.0, tolerance=0.01, seed=1).error_budget
    assert budget["theta"]["samples"][0] > 0 and "search" in budget["posterior_mean"]
    for name in ("theta", "log_evidence", "posterior_mean"):
        np.testing.assert_allclose(total(budget[name]), 1, atol=0.005)
