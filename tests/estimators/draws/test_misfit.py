"""Each check finds its own fault, and data from the model itself raise few alarms."""

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import exact, linear
from tests.support.linear import PRECISION, PRIOR_SD, posterior_of

X = np.linspace(0, 2, 40)
DESIGN = np.column_stack([np.ones(40), X])
GOOD = DESIGN @ [0.5, 0.8] + np.random.default_rng(0).normal(0, 0.25, 40)


def spoilt(places, value):
    return np.where(np.isin(np.arange(40), places), value, GOOD)


@pytest.mark.parametrize(
    ("data", "precision", "words"),
    [
        (spoilt([6], 4.0), PRECISION, "an outlier: observation 7 is 4 "),
        (spoilt([6, 20, 30], -9999), 1e-7, "3 outliers: observation"),
        (GOOD + np.sin(5 * X), 2, "long runs"),
        (GOOD, 20 * PRECISION, "intervals are too narrow"),
        (GOOD, PRECISION / 20, "intervals are too wide"),
        (GOOD + 4 * X, PRECISION, "slope is near 4."),
    ],
)
def test_a_fault_is_found_and_named(data, precision, words):
    assert words in posterior_of(data, DESIGN, precision)["misfit"][0]
    assert posterior_of(GOOD, DESIGN)["misfit"] == []


@pytest.mark.system
def test_data_from_the_model_rarely_give_a_finding():
    random = np.random.default_rng(1)
    sets = [DESIGN @ random.normal(0, PRIOR_SD) + random.normal(0, 0.25, 40) for _ in range(200)]
    assert sum(bool(posterior_of(data, DESIGN, seed=seed)["misfit"]) for seed, data in enumerate(sets)) < 10
    assert all(posterior_of(data + np.sin(5 * X), DESIGN)["misfit"] for data in sets[:10])


def pumping(table, rate):
    np.savetxt("well.csv", np.transpose(table), delimiter=",", header="distance_m,time_min,drawdown_m", comments="")
    return ubdask.load_problem("pumping", "well.csv", rate=rate)


@pytest.mark.system
@pytest.mark.parametrize("field", [False, True])
@pytest.mark.parametrize("fault", ["negated", "logger"])
def test_spoilt_pumping_data_are_found_out_by_a_fit(field, fault):
    table = exact.columns(exact.reference_file("oude_korendijk.csv")) if field else exact.shipped("pumping")
    table[2] = -table[2] if fault == "negated" else np.where(np.arange(table.shape[1]) == 5, -9999, table[2])
    result = ubdask.fit(pumping(table, 788 if field else 500), tolerance=0.02, seed=1)
    place = f"distance_m = {table[0, 5]:g}, time_min = {table[1, 5]:g} is -9999"
    assert ("explains nothing" if fault == "negated" else place) in result.misfit[0]


def test_the_field_datas_long_runs_are_a_finding_and_leave_the_result_reliable():
    result = ubdask.estimate(pumping(exact.columns(exact.reference_file("oude_korendijk.csv")), 788), seed=1)
    assert len(result.misfit) == 1 and "long runs" in result.misfit[0] and "distance_m = " in result.misfit[0]
    assert result.reliable and not result.warnings


def test_a_likelihood_of_ones_own_gets_the_checks_that_need_no_noise():
    def laplace(predicted, data):
        return stats.laplace.logpdf(data, predicted, 0.2).sum(axis=1)

    result = ubdask.estimate(linear.line(linear.DATA + 9, likelihood=laplace, exact=True), samples=8, seed=1)
    assert result.draws["checks"] == ["constant", "prior"] and "offset is near" in result.misfit[0]


@pytest.mark.long
def test_fits_of_pumping_tests_drawn_from_the_model_rarely_give_a_finding():
    random, (distance, minutes, _) = np.random.default_rng(2), exact.shipped("pumping")
    found = 0
    for seed in range(200):
        u = random.normal(np.log([1e3, 1e-3]), [1.5, 2.0], (1, 2))
        drawdown = exact.theis(u, distance, minutes, 500)[0] + random.normal(0, 0.05, len(minutes))
        misfit = ubdask.fit(pumping([distance, minutes, drawdown], 500), tolerance=0.02, seed=seed).misfit
        assert misfit is not None
        found += bool(misfit)
    print(f"{found} of 200 data sets give a finding")
    assert found < 10
