"""Many unknowns: approximate answers are within their errors, traps are not believed, and more solves lead on."""

import numpy as np
import pytest
from scipy import stats

import ubdask
from benchmarks import many_unknowns as benchmark
from benchmarks.problems.many_unknowns import far_from_linear, linear, two_modes
from benchmarks.problems.many_unknowns.few_forms import FewForms
from benchmarks.problems.many_unknowns.upland import Upland
from benchmarks.problems.many_unknowns.valley import ANSWERS, Valley
from ubdask.store.reader import StoreReader


def gently_bent(unknowns, seed):
    def bend(s):
        outputs = [s[:, 0] + 0.3 * np.tanh(s[:, 1]), np.exp(s[:, 1] / 2), np.sinh((s[:, 0] - s[:, 1]) / 2)]
        return np.column_stack([*outputs, np.exp(s[:, 0] / 3), s[:, 1], np.tanh(s.sum(axis=1) / 2)])

    return FewForms("gently bent", unknowns, seed, bend)


def misses(case, result):
    """Of the forecasts and then the unknowns, in the result's own errors."""
    right, names = case.exact(), case.forecast_names
    found = [*map(result.quantities.get, names), *result.posterior_mean]
    errors = [*map(result.quantities_se.get, names), *result.posterior_mean_se]
    return (found - np.append(right.forecast_mean, right.mean)) / errors


def counted(case, calls):
    def forward(u):
        calls.extend(row.tobytes() for row in u)
        return case.forward(u)

    return case.problem_with(forward)


@pytest.mark.system
def test_approximate_answers_are_within_their_errors():
    """The control is told that the noise is three times what it is."""
    cases = [gently_bent(40 + 30 * seed, seed) for seed in range(8)]
    results = [ubdask.estimate(case.problem, solves=300, seed=case.seed) for case in cases]
    assert all(bool(result.approximate) != result.reliable and result.solves <= 300 for result in results)
    found = [misses(case, result) for case, result in zip(cases, results, strict=True)]
    assert np.mean([np.abs(z[:3]) < 1.96 for z in found]) >= 0.85 and max(map(benchmark.rms, found)) < 1.5
    sds = [result.posterior_sd / case.exact().sd for case, result in zip(cases, results, strict=True)]
    assert np.abs(np.log(np.concatenate(sds))).max() < 0.15
    deaf = [ubdask.estimate(case.problem, (3 * case.noise) ** -2, solves=300, seed=1) for case in cases[:3]]
    assert np.mean([np.abs(misses(case, one)[:3]) < 1.96 for case, one in zip(cases, deaf, strict=False)]) < 0.85


@pytest.mark.system
@pytest.mark.parametrize("make", [two_modes, far_from_linear])
def test_a_problem_that_no_linearisation_fits_is_right_or_rough(make):
    trials = [benchmark.trial(make(60, seed), 600) for seed in range(6)]
    assert not any(one.verdict in benchmark.TRUSTED and benchmark.is_wrong(one) for one in trials)
    assert sum(one.verdict == "rough" for one in trials) >= 3


@pytest.mark.parametrize(("unknowns", "observations"), [(33, 30), pytest.param(3, 20_001, marks=pytest.mark.system)])
def test_there_is_no_cliff_beyond_the_emulators_size(unknowns, observations):
    random = np.random.default_rng(0)
    design = random.normal(size=(unknowns, observations)) / np.sqrt(observations)
    data = random.normal(random.normal(size=unknowns) @ design)
    problem = ubdask.Problem(lambda u: u @ design, stats.norm(np.zeros(unknowns)), data, exact=True)
    result = ubdask.estimate(problem, 1.0, solves=200, seed=1)
    right = np.linalg.solve(np.eye(unknowns) + design @ design.T, design @ data)
    assert result.approximate or result.reliable
    errors = np.hypot(result.posterior_mean_se, 1e-9)
    assert np.abs((result.posterior_mean - right) / errors).max() < 4.5 < np.abs(right / errors).max()


@pytest.mark.system
def test_one_round_gives_a_rough_answer_and_resuming_climbs_with_every_solve_kept():
    case, calls = linear(150, seed=1), []
    problem = counted(case, calls)
    result = ubdask.estimate(problem, solves=40, seed=1, store="run.zarr")
    assert result.rough and result.rounds == 1 and None not in result.quantities.values()
    result = ubdask.resume("run.zarr", problem, solves=160)
    assert result.approximate and np.abs(misses(case, result)).max() < 4.5
    result = ubdask.resume("run.zarr", problem, solves=result.solves_left)
    assert result.reliable and not result.approximate and np.abs(misses(case, result)).max() < 4.5
    assert abs(result.log_evidence - case.log_evidence(case.noise**-2)) < 4 * result.log_evidence_se < 0.4
    # Each resume repeats one solve, to check the model.
    assert StoreReader("run.zarr").table("solves")["level"].size == result.solves == len(set(calls)) >= len(calls) - 2


@pytest.mark.parametrize("start", [0.1, 10])
def test_a_fit_finds_the_noise(start):
    case = linear(300, seed=2)
    best = case.best_precision()
    result = ubdask.fit(case.problem, start * best, solves=250, seed=1)
    assert result.approximate and result.converged
    assert abs(result.theta[0] - best) < 3 * result.theta_mc_se[0] < abs(start - 1) * best


@pytest.mark.system
def test_finer_levels_take_the_coarse_meshs_bias_out_of_an_approximate_answer():
    case = linear(40, seed=3)

    def run(**levels):
        data, forward = np.append(case.data, [np.nan] * 3), lambda u, level: case.forward(u) + 0.3 * 4.0**-level
        problem = ubdask.Problem(forward, case.prior(), data, missing="predict", **levels)
        result = ubdask.estimate(problem, case.noise**-2, solves=250, seed=1)
        return result, benchmark.rms((result.posterior_mean - case.exact().mean) / result.posterior_mean_se)

    (result, miss), (_, coarse_miss) = run(), run(max_level=0)
    assert result.approximate and any("extrapolated" in warning for warning in result.warnings)
    assert miss < 2 and coarse_miss > 4


@pytest.mark.parametrize("is_normal", [True, False])
def test_the_errors_of_a_linear_model_allow_for_a_noise_that_is_not_normal(is_normal):
    """Each of four data measures one unknown, so that the posterior is a product of integrals."""
    data, z = np.array([0.3, -1.5, 2.5, 1.0]), np.linspace(-8, 8, 4001)[:, None]
    law, noise = (stats.norm(), ubdask.GaussianNoise()) if is_normal else (stats.t(3), ubdask.StudentNoise(3))
    problem = ubdask.Problem(lambda u, level: u[:, :4], stats.norm(np.zeros(40)), data, likelihood=noise, max_level=1)
    result = ubdask.estimate(problem, 4.0, solves=240, seed=1)

    def density(precision):
        return stats.norm.pdf(z) * law.pdf((data - z) * precision**0.5) * precision**0.5 * (z[1] - z[0])

    below, evidence, above = (np.log(density(4 + step).sum(axis=0)).sum() for step in (-1e-4, 0, 1e-4))
    right = [*(z * density(4.0)).sum(axis=0) / density(4.0).sum(axis=0), (above - below) / 2e-4, evidence]
    found = np.array([*result.posterior_mean[:4], *result.gradient, result.log_evidence])
    errors = np.array([*result.posterior_mean_se[:4], *result.gradient_se, result.log_evidence_se])
    assert result.approximate and (np.abs(found - right) < 4 * errors).all()
    assert (errors[:4].max() < 0.01) == is_normal


@pytest.mark.parametrize("dominant", [4, pytest.param(20, marks=pytest.mark.system)])
def test_a_few_dominant_unknowns_are_learnt_from_fewer_solves_than_unknowns(dominant):
    random = np.random.default_rng(dominant)
    design = random.normal(size=(400, 24)) * np.where(np.arange(400) < dominant, 1, 0.025)[:, None]
    data = random.normal(random.normal(size=400) @ design, 0.2)
    problem = ubdask.Problem(lambda u: u @ design, stats.norm(np.zeros(400)), data, exact=True)
    result = ubdask.estimate(problem, 25.0, solves=300, seed=1)
    gain = np.linalg.solve(design.T @ design + np.eye(24) / 25, design.T)
    mean, sd = data @ gain, np.sqrt(1 - (design.T * gain).sum(axis=0))
    z = (result.posterior_mean - mean) / result.posterior_mean_se
    limit = stats.t.isf(1e-3 / len(z), 20)  # each error is from 20 replicates
    assert result.approximate and np.abs(z).max() < limit < np.abs(mean / result.posterior_mean_se).max()
    assert benchmark.rms(z) < 1.3
    assert np.abs(np.log(result.posterior_sd / sd)).max() < 0.3


@pytest.mark.system
@pytest.mark.parametrize("seed", range(3))
def test_a_quantity_of_many_unknowns_whose_slope_is_not_learnt_has_that_in_its_error(seed):
    case = linear(800, seed=seed)
    quantities = {"sum": lambda u: u @ case.matrix[-1], "first": lambda u: u[:, 0]}
    problem = ubdask.Problem(
        lambda u: case.forward(u)[:, :-3], case.prior(), case.data, quantities=quantities, exact=True
    )
    result, right = ubdask.estimate(problem, case.noise**-2, solves=240, seed=1), case.exact()
    miss = abs(result.quantities["sum"] - right.forecast_mean[-1])
    assert result.quantities_sd["sum"] > 2 * right.forecast_sd[-1]
    if result.rough:
        assert "combines many unknowns" in result.warnings[0]
    else:
        assert miss < 3 * result.quantities_se["sum"] and result.quantities_se["first"] < result.quantities_se["sum"]


@pytest.mark.system
@pytest.mark.parametrize("seed", [100, 101, 102])
def test_a_forecast_at_a_closely_measured_well_is_no_cause_for_doubt(seed):
    case = Upland(67, seed)
    problem = case.problem_with(lambda u: np.column_stack([(outputs := case.forward(u))[:, :-1], outputs[:, 0]]))
    result, right = ubdask.estimate(problem, solves=400, seed=seed), case.exact()
    assert result.approximate and abs(result.quantities["near_head"] - case.data[0]) < 3 * case.noise
    found, errors = (np.array([*each.values()][:2]) for each in (result.quantities, result.quantities_se))
    uncalibrated = case.forward(np.zeros((1, case.size)))[0, -3:-1]
    z, control = (np.abs((each - right.forecast_mean[:2]) / errors).max() for each in (found, uncalibrated))
    assert z < benchmark.WRONG < control


@pytest.mark.parametrize("offset", [0.0, 5.0])
def test_realisations_that_do_not_fit_are_named(offset):
    """The data have more values than the model has directions, so an offset in one of them cannot be fitted."""
    random = np.random.default_rng(0)
    design = random.normal(size=(40, 3)) @ random.normal(size=(3, 12)) / 6
    data = random.normal(random.normal(size=40) @ design, 0.1) + offset * (np.arange(12) == 0)
    problem = ubdask.Problem(lambda u, level: u @ design, stats.norm(np.zeros(40)), data, max_level=1)
    result = ubdask.estimate(problem, 100.0, solves=300, seed=1)
    assert result.approximate and any("fit the data poorly" in each for each in result.warnings) == bool(offset)


def test_failed_solves_are_named():
    case = linear(300, seed=4)

    def forward(u):
        return np.where(np.sin(1e4 * u[:, :1]) > 0.98, np.nan, case.forward(u))

    result = ubdask.estimate(case.problem_with(forward, on_failure="reject"), solves=200, seed=1)
    assert result.approximate and any("solves failed" in warning for warning in result.warnings)
    assert np.abs(misses(case, result)).max() < 4.5


@pytest.mark.system
@pytest.mark.skipif(not ANSWERS.exists(), reason="needs the reference data")
def test_the_valley_is_approximate_in_500_solves_with_realisations_that_fit_and_then_reliable():
    case = Valley("valley")
    result, right = ubdask.estimate(case.problem, solves=500, seed=1, store="run.zarr"), case.exact()
    assert result.approximate and result.rounds <= 6 and np.abs(misses(case, result)[:3]).max() < 3
    assert benchmark.rms((result.posterior_mean - right.mean) / right.sd) < 0.15
    assert result.realisations["phi"][1] < 1.25 * len(case.data) < result.phi_by_round[-1][1]
    result = ubdask.resume("run.zarr", case.problem, solves=4500)
    if result.approximate:  # as in one run of seven, which says how many more solves it needs
        result = ubdask.resume("run.zarr", case.problem, solves=result.solves_left)
    assert result.reliable and benchmark.rms(misses(case, result)) < 1.5
    assert any("intervals" in warning and "approximate" in warning for warning in result.warnings)
