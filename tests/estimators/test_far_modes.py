"""Modes far out in the prior. The control is a pilot that does not explore, and so believes the poor mode."""

import numpy as np
import pytest
from scipy import stats

import ubdask
from benchmarks.problems.far_out import KINDS, far_out, with_outliers
from benchmarks.problems.known import z_scores
from ubdask.estimators.modes.far_out import UNSEARCHED
from ubdask.estimators.modes.gross_misfit import gross_misfit
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

# Any error meets the tolerance, so such a run takes the fewest samples that its emulator allows.
ENGINES = {"off": {"samples": 256}, "on": {"tolerance": 1.0}}
HOURS = np.arange(80.0)


def run(known, emulator, **options):
    options["emulator"] = emulator
    return ubdask.estimate(known.problem, known.theta, seed=1, options=options, **ENGINES[emulator])


def worst(result, known):
    return max(np.abs(z).max() for z in z_scores(result, known.answer).values())


def pulse(u):
    return u[:, 1:] * np.exp(-(((HOURS - u[:, :1]) / 3) ** 2))


def late_pulse(forward=pulse, **changes):
    """It comes at 62, which is 8 prior sds late, after a fifth of it has come on time."""
    data = np.random.default_rng(0).normal(pulse(np.array([[62.0, 1.0], [31.0, 0.2]])).sum(axis=0), 0.03)
    return ubdask.Problem(forward, [stats.norm(30, 4), stats.lognorm(0.6)], data, exact=True, **changes)


def assert_is_late(result):
    assert result.reliable and abs(result.posterior_mean[0] - 62) < 0.3


@pytest.mark.parametrize("emulator", ENGINES)
def test_a_mode_that_no_slope_leads_to_is_found(emulator):
    known = far_out(5)
    result = run(known, emulator)
    assert result.reliable and worst(result, known) < 4
    assert worst(run(known, emulator, exploration="none"), known) > 100


@pytest.mark.long
@pytest.mark.parametrize("emulator", ENGINES)
@pytest.mark.parametrize("seed", range(10, 10 + len(KINDS)))
def test_each_kind_is_right(seed, emulator):
    known = far_out(seed)
    result = run(known, emulator)
    assert result.reliable and worst(result, known) < 4


@pytest.mark.system
@pytest.mark.parametrize("emulator", ENGINES)
def test_true_outliers_are_reported_after_a_short_search(emulator, monkeypatch):
    known = with_outliers(4)
    result = run(known, emulator)
    assert result.reliable and worst(result, known) < 4 and "outlier" in result.misfit[0]
    monkeypatch.setattr("ubdask.estimators.modes.gross_misfit._CHANCE", 0.0)
    unsearched = run(known, emulator).solves
    assert unsearched < result.solves < 1.5 * unsearched


@pytest.mark.system
@pytest.mark.parametrize("emulator", ENGINES)
def test_a_noise_that_is_not_given_does_not_absorb_the_mode(emulator):
    settings = {"tolerance": 0.05, "seed": 1, "options": {"emulator": emulator}}
    assert_is_late(ubdask.fit(late_pulse(), 1.0, **settings))
    assert_is_late(ubdask.integrate(late_pulse(hyperprior={"precision": stats.loguniform(1, 1e5)}), **settings))


@pytest.mark.system
@pytest.mark.parametrize("emulator", ENGINES)
def test_the_search_bears_failed_solves_and_a_likelihood_of_ones_own(emulator):
    problem = late_pulse(
        lambda u: np.where(u[:, :1] < 5, np.nan, pulse(u)),
        likelihood=lambda predicted, data: -555 * ((predicted - data) ** 2).sum(axis=1),
    )
    assert_is_late(ubdask.estimate(problem, tolerance=0.05, seed=1, options={"emulator": emulator}))


@pytest.mark.system
def test_a_budget_that_ends_within_the_search_is_not_reliable_until_it_is_resumed():
    cut = ubdask.estimate(late_pulse(), 1000.0, solves=70, seed=1, store="run.zarr")
    assert not cut.reliable and cut.solves <= 70
    assert_is_late(ubdask.resume("run.zarr", late_pulse(), solves=300))


def test_a_pilot_that_cannot_afford_the_search_says_so(monkeypatch):
    monkeypatch.setattr("ubdask.estimators.proposals.far_search._MOST_SHARE", 1e-4)
    result = ubdask.estimate(late_pulse(), 1000.0, solves=20_000, seed=1, options={"emulator": "off"})
    assert not result.reliable and UNSEARCHED in result.warnings


@pytest.mark.parametrize("count", [3, 12, 80])
def test_noise_alone_is_no_gross_misfit_and_one_wild_value_is(count):
    problem = checked(ubdask.Problem(lambda u: np.tile(u, count), [stats.norm()], np.zeros(count), exact=True))
    target, z = Target(problem, [1.0]), np.zeros(1)
    rows = np.random.default_rng(1).normal(size=(300, count))
    assert not any(gross_misfit(target, z, row, stated) for row in rows for stated in (None, np.ones(1)))
    assert all(gross_misfit(target, z, row + 20 * np.eye(count)[0]) for row in rows[:20])
    assert gross_misfit(target, z, rows[0], stated=np.array([400.0])).is_free


@pytest.mark.system
@pytest.mark.parametrize("seed", [50028, 50158])
def test_a_narrow_source_off_the_axes_is_not_taken_for_outliers(seed):
    """A dozen sensors see the first, and three the second. The control does not explore."""
    known = far_out(seed)

    def miss(**options):
        result = ubdask.estimate(known.problem, known.theta, tolerance=0.01, seed=seed, options=options)
        return np.abs(z_scores(result, known.answer)["posterior_mean"]).max()

    assert miss(emulator="on") < 4 < miss(emulator="on", exploration="none")
