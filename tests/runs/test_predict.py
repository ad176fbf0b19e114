"""`predict` against exact answers: its numbers, their errors and its verdicts."""

import pickle

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import tracer
from tests.support.schur import Schur
from tests.support.tracer import GRID, LIMIT, Exact, euler

SEED = 40000


@pytest.fixture(scope="module")
def run():
    return tracer.fitted(SEED)


def exact(run, values):
    return Exact(values, tracer.weights(run.theta[0]))


def limit(u):
    return euler(u, LIMIT)


def test_a_first_order_scenario_is_forecast_to_a_twentieth_of_an_sd_and_level_0_is_not(run):
    rows = []
    found = ubdask.predict(run, lambda u, level: rows.append(len(u)) or euler(u, level), solves=300)
    right = exact(run, limit(GRID))
    assert found.reliable and not found.approximate and found.solves == sum(rows) <= 300
    assert (np.abs(found.mean - right.mean) < np.minimum(0.05 * right.sd, 4 * found.mean_se)).all()
    assert (found.mean_se < 0.025 * right.sd).all()
    assert (np.abs(found.sd - right.sd) < 4 * found.sd_se).all()
    assert (np.abs(found.interval - right.quantiles([0.025, 0.975])) < 4 * found.interval_se).all()
    assert (np.abs(found.draws.mean(axis=0) - right.mean) < 4 * found.mean_se).all()
    chance, error = found.chance(above=right.quantiles(0.7), below=right.quantiles(0.95))
    assert (np.abs(chance - 0.25) < 4 * error).all() and (error < 0.03).all()

    control = ubdask.predict(run, lambda u: euler(u, 0), solves=300)
    assert (np.abs(control.mean - right.mean) > np.maximum(right.sd, 20 * control.mean_se)).all()


def test_the_band_with_noise_and_the_scores_are_those_of_the_exact_predictive(run):
    right, sd = exact(run, limit(GRID)), run.theta[0] ** -0.5
    data, whole = right.mean + np.array([0.01, np.nan, 0.2]), np.hypot(right.sd, sd)
    total = {"total": lambda u, predicted: predicted.sum(axis=1)}
    found = ubdask.predict(run, ubdask.Problem(euler, tracer.PRIOR, data, missing="predict", quantities=total))
    ends = right.mean[:, None] + whole[:, None] * [-1.96, 1.96]
    assert (np.abs(found.noisy_interval - ends) < 0.12 * whole[:, None]).all()
    assert (np.abs(found.interval - ends) > whole[:, None]).all()
    assert found.noisy_draws.std(axis=0) == pytest.approx(whole, rel=0.05)
    z = (data - right.mean) / whole
    crps = np.nanmean(whole * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5))
    assert found.scores == {"observations": 2, "coverage": 0.5, "crps": pytest.approx(crps, rel=0.02)}
    assert abs(found.quantities["total"].mean - right.mean.sum()) < 4 * found.quantities["total"].mean_se


def test_an_event_that_no_solve_has_met_gets_a_bound(run):
    found = ubdask.predict(run, lambda u: limit(u)[:, 0], solves=100)
    for limits, value in ({"above": 1.0}, 0.0), ({"below": 1.0}, 1.0):
        chance, error = found.chance(**limits)
        assert chance == value and 1 / 100 <= error < 0.03
    never = ubdask.predict(run, lambda u: 1.0 * (u[:, 0] > 9), solves=100)
    assert never.mean == 0 and never.mean_se >= 1 / 100 and "the same in every solve" in never.warnings[0]


def test_a_difference_is_far_sharper_than_either_scenario(run):
    both = ubdask.predict(run, {"as is": limit, "more": lambda u: limit(u) + 1e-3 * u[:, :1]}, solves=80)
    change, right = both["more"] - both["as is"], exact(run, 1e-3 * GRID[:, 0])
    assert (np.abs(change.mean - right.mean) < 4 * change.mean_se).all()
    assert (change.mean_se < both["more"].mean_se / 10).all() and change.sd == pytest.approx([*right.sd] * 3, rel=0.15)
    with pytest.raises(ubdask.InputError, match="do not share their draws"):
        both["more"] - ubdask.predict(run, limit, solves=20, seed=1)


@pytest.mark.parametrize(
    ("scenario", "warning"),
    [
        (lambda u, level: limit(u)[:, 0] + 0.02 * level, "not seen to converge"),
        (lambda u, level: limit(u)[:, 0] + 0.2 * 0.7**level, "may still move it"),
        (lambda u, level: 1.0 * (euler(u, level)[:, 0] > 0.29), "not vouched for"),
        (lambda u: np.exp(400 * u[:, 0] - 800), "one draw has over half"),
        (lambda u: np.where(u[:, 0] > 2.0, np.nan, u[:, 1]), "of the scenario failed, the first at"),
    ],
)
def test_what_it_cannot_vouch_for_is_named_and_marked(run, scenario, warning):
    found = ubdask.predict(run, scenario, solves=130)
    assert not (found.reliable or found.approximate or found.vouched)
    assert any(warning in each for each in found.warnings) and "not vouched for\n" in f"{found}\n"
    assert 0 <= found.chance(above=0.5)[0] <= 1


def test_the_verdict_and_the_error_are_never_better_than_the_runs(run):
    short = ubdask.estimate(tracer.problem(), theta=1000, samples=4, seed=SEED)
    found = ubdask.predict(short, lambda u: u, solves=40)
    assert not short.reliable and not found.reliable and "the run is not reliable" in found.warnings[0]
    found = ubdask.predict(run, lambda u: u, tolerance=1e-4, solves=60)
    assert (found.mean_se >= 0.95 * np.array(run.posterior_mean_se)).all()
    assert "the run itself leaves" in found.warnings[0]


def test_a_finite_hierarchy_ends_at_its_finest_level(run):
    found = ubdask.predict(run, ubdask.Problem(euler, tracer.PRIOR, np.ones(3), max_level=2), solves=120)
    assert found.reliable and len(found.solves_by_level) == 3
    assert (np.abs(found.mean - exact(run, euler(GRID, 2)).mean) < 4 * found.mean_se).all()
    assert (np.abs(found.mean - exact(run, limit(GRID)).mean) > 8 * found.mean_se).all()


def test_a_result_still_pickles_and_its_copy_asks_for_the_problem():
    problem = ubdask.Problem(lambda u: u, [stats.norm(), 3.0], [0.5, 3.0], exact=True)
    copy = pickle.loads(pickle.dumps(ubdask.estimate(problem, theta=1, samples=50, seed=SEED)))
    with pytest.raises(ubdask.InputError, match="problem=problem"):
        ubdask.predict(copy, lambda u: u)
    found = ubdask.predict(copy, lambda u: u[0] + u[1], problem=problem, solves=30)  # flat, and with a fixed unknown
    assert abs(found.mean - 3.25) < 4 * found.mean_se
    with pytest.raises(ubdask.InputError, match="not the run's problem: the data have changed"):
        ubdask.predict(copy, lambda u: u, problem=tracer.problem())


@pytest.mark.system
def test_with_theta_integrated_out_a_scenario_reads_each_draws_own():
    hyperprior = stats.gamma(4, scale=200)
    run = ubdask.integrate(tracer.problem(), hyperprior={"precision": hyperprior}, samples=200, seed=SEED)
    found = ubdask.predict(run, lambda u, precision: u[:, 0] * precision**0.5, solves=150)
    precisions = np.linspace(5, 4000, 200)
    squares = ((tracer.trapezoidal(GRID, LIMIT) - tracer.DATA) ** 2).sum(axis=1)
    joint = np.exp(-np.outer(precisions, squares) / 2 - 2 * ((GRID - [2, -0.5]) ** 2).sum(axis=1))
    joint *= (precisions**4 * hyperprior.pdf(precisions))[:, None]
    assert abs(found.mean - precisions**0.5 @ joint @ GRID[:, 0] / joint.sum()) < 4 * found.mean_se
    assert found.sd > 4 * run.posterior_sd[0] * run.theta[0] ** 0.5


@pytest.mark.system
def test_hundreds_of_unknowns_and_outputs_give_an_approximate_forecast():
    right = Schur.random(300, 12, 0, 0.1)
    run = ubdask.estimate(right.problem(), solves=450, seed=SEED)
    rows = np.outer(np.linspace(0, 1, 200), right.forecast) + right.design[0]
    found = ubdask.predict(run, lambda u: u @ rows.T, solves=400)
    mean = rows @ right.gain(right.design) @ right.data
    sd = np.sqrt(np.einsum("ai,ij,aj->a", rows, right.covariance(right.design), rows))
    assert run.approximate and found.approximate and not found.reliable and found.solves <= 400
    assert (np.abs(found.mean - mean) < 4 * found.mean_se).all() and (found.mean_se < 0.3 * sd).all()
    assert (np.abs(found.sd - sd) < 4 * found.sd_se).all()


@pytest.mark.long
def test_errors_cover_over_many_runs_and_kinds_of_scenario():
    scenarios = [
        lambda u, level: euler(u, level)[:, 2],
        lambda u, level: euler(u, level)[:, 0] + 0.05 * (u[:, 0] > 2.02),
        lambda u, level: limit(u)[:, 0] + 0.2 * u[:, 0] / 4**level - 0.02 / 2**level,
        lambda u, level: np.exp(20 * u[:, 1]) * (1 + np.sin(30 * u[:, 0]) / 2**level),
        lambda u, level: np.maximum(euler(u, level)[:, 1] - 0.155, 0),
    ]
    scores, misses = [], []
    for seed in range(SEED + 1, SEED + 21):
        run = tracer.fitted(seed)
        for scenario, found in zip(scenarios, ubdask.predict(run, scenarios, solves=300), strict=True):
            right = exact(run, scenario(GRID, LIMIT))
            misses.append(abs(found.mean - right.mean[0]) / right.sd[0])
            if found.reliable:
                chance, error = found.chance(above=right.quantiles(0.95)[0])
                gaps = found.mean - right.mean[0], found.sd - right.sd[0], chance - 0.05
                scores.append(np.abs(gaps) / [found.mean_se, found.sd_se, error])
    print(len(scores), np.max(scores, axis=0), np.mean(np.less(scores, 1.96), axis=0), np.max(misses[::5]))
    assert len(scores) >= 80 and np.max(scores) < 4 and (np.mean(np.less(scores, 1.96), axis=0) > 0.9).all()
    assert max(misses[::5]) < 0.05


@pytest.mark.system
@pytest.mark.parametrize("seed", [SEED + 7, SEED + 17])
def test_a_kink_that_moves_with_the_mesh_is_in_the_error(seed):
    """In these runs the first picks of the fine levels all avoid it."""

    def excess(u, level):
        return np.maximum(euler(u, level)[:, 1] - 0.155, 0)

    run = tracer.fitted(seed)
    found, coarse = ubdask.predict(run, [excess, lambda u: excess(u, 3)], solves=300)
    right = exact(run, excess(GRID, LIMIT)).mean[0]
    assert abs(found.mean - right) < 3 * found.mean_se and abs(coarse.mean - right) > 3 * coarse.mean_se
