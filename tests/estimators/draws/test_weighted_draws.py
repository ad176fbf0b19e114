"""Every run keeps its weighted draws, with all their outputs."""

import shutil

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import decay, linear
from ubdask.estimators.draws import DrawRequest, take_draws
from ubdask.estimators.draws.weighted import MOST_KEPT_NUMBERS
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked
from ubdask.runs.result import weighted_draws
from ubdask.store.reader import StoreReader

LINE = {"max_level": 0, "quantities": {"sum": lambda u: u.sum(axis=1)}}


def assert_posterior(draws):
    right, mean = linear.posterior(), draws.weight @ draws.u
    error = np.sqrt(draws.weight**2 @ (draws.u - mean) ** 2)
    assert draws.weight.sum() == pytest.approx(1) and (abs(mean - right.mean) < 4 * error).all()
    assert (abs(mean - linear.posterior(linear.DATA + 0.2).mean) > 8 * error).any()


@pytest.mark.parametrize(("emulator", "source", "error"), [("off", "solver", 1e-12), ("on", "surrogate", 1e-3)])
def test_a_run_has_the_same_draws_with_a_store_or_without(emulator, source, error):
    settings = {"samples": 4, "seed": 1, "options": {"emulator": emulator}}
    draws = weighted_draws(ubdask.estimate(linear.line(**LINE), linear.PRECISION, **settings))
    assert_posterior(draws)
    assert (draws.level, draws.source) == (0, source) and (draws.theta == linear.PRECISION).all()
    np.testing.assert_allclose(draws.outputs, draws.u @ linear.DESIGN.T, atol=error)
    np.testing.assert_allclose(draws.quantities[:, 0], draws.u.sum(axis=1))

    ubdask.estimate(linear.line(**LINE), linear.PRECISION, store="run.zarr", **settings)
    run = ubdask.open_run("run.zarr")
    np.testing.assert_equal(tuple(weighted_draws(run.status())), tuple(draws))
    data = run.to_xarray()
    assert data.draw_outputs.dims == ("weighted_draw", "model_output") and data.draw_outputs_from == source
    np.testing.assert_array_equal(data.draw_u.sel(unknown="slope"), draws.u[:, 1])


def test_each_draw_has_its_own_theta_where_that_is_integrated_out():
    problem = linear.line(hyperprior={"precision": stats.loguniform(1, 100)}, max_level=0)
    result = ubdask.integrate(problem, samples=4, seed=1, store="run.zarr")
    data = ubdask.open_run("run.zarr").to_xarray()
    assert data.draw_theta.std() > 1 and data.draw_u.shape[1] == 2
    np.testing.assert_allclose(data.draw_outputs, data.draw_u.values @ linear.DESIGN.T, atol=1e-12)
    assert weighted_draws(result).quantities.shape == (data.sizes["weighted_draw"], 0)


def test_a_run_that_ends_on_a_rough_answer_keeps_those_draws_until_it_has_better():
    assert ubdask.estimate(decay.problem(), 50.0, solves=20, seed=1, store="run.zarr").rough
    rough = weighted_draws(StoreReader("run.zarr"))
    ubdask.resume("run.zarr", decay.problem(), samples=4)
    later = weighted_draws(reader := StoreReader("run.zarr"))
    assert rough.source == later.source == "surrogate" and len(later.weight) > len(rough.weight)
    assert sum(name.startswith("draws") for name in reader.record["tables"]) == 1


def test_lost_draws_are_taken_again_and_no_sample_is(caplog):
    before = ubdask.estimate(linear.line(**LINE), linear.PRECISION, samples=4, seed=1, store="run.zarr")
    shutil.rmtree("run.zarr/segments/0/draws-0/outputs/c")
    with pytest.raises(ubdask.StoreError, match="resume"):
        ubdask.open_run("run.zarr").to_xarray()
    ubdask.resume("run.zarr", linear.line(**LINE))
    np.testing.assert_equal(tuple(weighted_draws(StoreReader("run.zarr"))), tuple(weighted_draws(before)))
    assert "goes back" not in caplog.text


@pytest.mark.system
def test_draws_beyond_the_limit_are_resampled_and_a_warning_says_so():
    copies = 100
    design, data = np.tile(linear.DESIGN, (copies, 1)), np.tile(linear.DATA, copies)
    target = Target(checked(linear.line(data, design)), [linear.PRECISION / copies])
    posterior = take_draws(target, linear.ExactDraws(linear.posterior()), 1, DrawRequest(8000, 8000, 8000))
    draws = posterior["weighted"]
    assert "64 MiB of weighted draws" in posterior["hints"][-1] and draws.outputs.shape[1] == len(data)
    assert MOST_KEPT_NUMBERS / 2 < sum(values.size for values in draws.columns.values()) <= MOST_KEPT_NUMBERS
    assert_posterior(draws)
