"""A run reuses another's solves after observations were dropped, blanked or added."""

import numpy as np
import pytest
from scipy import stats

import ubdask
from ubdask.store.reader import StoreReader

TIMES = np.linspace(0.2, 4, 16)
DATA = 2.3 * np.exp(-0.6 * TIMES) + 0.03 * np.random.default_rng(0).normal(size=16)
PRIORS = [stats.lognorm(0.5, scale=2), stats.lognorm(0.7)]
SETTINGS = {"solves": 300, "tolerance": 0.01}


def decay(u, times):
    return u[:, :1] * np.exp(-u[:, 1:] * times)


def problem(rows=slice(None), blank=(), model=decay):
    data = np.where(np.isin(np.arange(16), blank), np.nan, DATA)[rows]
    noise = ubdask.GaussianNoise(sd=0.03)
    return ubdask.Problem(lambda u: model(u, TIMES[rows]), PRIORS, data, likelihood=noise, missing="skip", exact=True)


def misses(result, rows):
    a, k = np.meshgrid(np.linspace(1.8, 2.9, 300), np.linspace(0.4, 0.85, 300))
    u = np.column_stack([a.ravel(), k.ravel()])
    heights = stats.norm.logpdf(decay(u, TIMES[rows]), DATA[rows], 0.03).sum(1)
    density = np.exp(heights + PRIORS[0].logpdf(u[:, 0]) + PRIORS[1].logpdf(u[:, 1]))
    return np.abs(result.posterior_mean - density @ u / density.sum()) / result.posterior_mean_se


@pytest.mark.parametrize("edited", [problem(np.r_[2:9, 10:16]), problem(blank=(0, 1, 9))], ids=["dropped", "blanked"])
def test_fewer_observations_need_only_the_samples(edited):
    first = ubdask.estimate(problem(), seed=1, store="first.zarr", **SETTINGS)
    again = ubdask.estimate(edited, seed=2, reuse="first.zarr", **SETTINGS)
    assert again.reliable
    assert not again.warnings
    assert again.solves < 0.7 * first.solves
    assert misses(again, np.r_[2:9, 10:16]).max() < 4 < misses(again, slice(None)).max()


def test_added_observations_start_from_the_old_points():
    ubdask.estimate(problem(slice(10)), seed=1, store="first.zarr", **SETTINGS)
    again, afresh = (ubdask.estimate(problem(), seed=2, reuse=reuse, **SETTINGS) for reuse in ("first.zarr", None))
    assert again.reliable
    assert again.rounds <= afresh.rounds
    assert any("lack some of today's outputs" in warning for warning in again.warnings)
    assert misses(again, slice(None)).max() < 4 < misses(again, slice(10)).max()


def test_outputs_that_are_alike_near_the_posterior_are_told_apart():
    def late(u, times):  # the last six outputs differ only for a slow decay, which the data rule out
        return np.where(times < 2.7, decay(u, times), np.maximum(0.45 - u[:, 1:], 0) * times)

    ubdask.estimate(problem(model=late), seed=1, store="first.zarr", **SETTINGS)
    rows = np.r_[:10, 14]
    ubdask.estimate(problem(rows, model=late), seed=2, reuse="first.zarr", store="again.zarr", solves=8)
    kept = StoreReader("again.zarr").table("solves")
    assert kept["outputs"][:, -1].any()
    assert np.array_equal(kept["outputs"], late(kept["inputs"], TIMES[rows]))


def test_another_solver_is_still_refused():
    ubdask.estimate(problem(), seed=1, store="first.zarr", **SETTINGS)
    with pytest.raises(ubdask.InputError, match="16 outputs, which have little in common with today's 12"):
        ubdask.estimate(problem(slice(12), model=lambda u, t: 1.07 * decay(u, t)), reuse="first.zarr", **SETTINGS)
