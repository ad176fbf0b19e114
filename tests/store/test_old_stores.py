"""Stores written in every released format still open, whole, and resume.

`data/stores-format-N.zip` was written by the release that introduced format N, and is never made again.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.estimators.test_kinks import offset_derivatives, with_offset
from tests.estimators.test_uneven_levels import late_jump
from tests.support import exact
from ubdask.store.reader import StoreReader

ARCHIVES = sorted((Path(__file__).parents[1] / "data").glob("stores-format-*.zip"))


def test_the_current_format_has_an_archive():
    ubdask.estimate("toy", samples=2, store="new.zarr")
    assert f'"format_version": {len(ARCHIVES)}' in Path("new.zarr/zarr.json").read_text()


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.stem)
@pytest.mark.parametrize("name", ["unbiased", "paper", "mlsmc"])
def test_an_old_estimate_opens_and_resumes(archive, name):
    zipfile.ZipFile(archive).extractall()
    run = ubdask.open_run(f"{name}.zarr")
    before, data = run.status(), run.to_xarray()
    assert (before.state, before.method, before.samples, data.sizes["observation"]) == ("finished", name, 64, 50)
    np.testing.assert_allclose(data.value.mean("sample"), before.gradient)
    assert data.trace_samples[-1] == 64
    assert before.reliable is (None if archive.stem.endswith("-1") else False)

    after = ubdask.resume(f"{name}.zarr", samples=300)
    # The release that wrote it would misread what has been added, and so must refuse it.
    assert f'"format_version": {len(ARCHIVES)}' in Path(f"{name}.zarr/zarr.json").read_text()
    np.testing.assert_array_equal(run.to_xarray().value[:64], data.value)
    assert after.gradient == pytest.approx(exact.toy().at(2.0)["gradient"], abs=0.02)


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.stem)
def test_an_old_fit_opens_and_resumes(archive):
    zipfile.ZipFile(archive).extractall()
    assert ubdask.open_run("fit.zarr").to_xarray().sizes["step"] == 4
    result = ubdask.resume("fit.zarr", tolerance=1e-3)
    assert abs(result.theta[0] - exact.toy().best(1.9)["theta"][0]) < 4 * result.theta_mc_se[0]


def test_plans_of_format_3_keep_their_jumps_and_their_steps_across_kinks():
    zipfile.ZipFile(ARCHIVES[2]).extractall()
    jumping = ubdask.resume("jump.zarr", late_jump(), samples=ubdask.open_run("jump.zarr").status().samples + 8)
    assert "level 5, which samples seldom draw" in jumping.warnings[0]

    kinked = ubdask.resume("kinks.zarr", with_offset(), samples=256)
    assert abs(kinked.hessian[0][0] - offset_derivatives(0.2)[1]) < 4 * kinked.hessian_se[0][0] < 2000


@pytest.mark.parametrize("archive", ARCHIVES[3:], ids=lambda path: path.stem)
def test_an_emulated_plan_and_a_pilot_that_was_exploring_go_on(archive):
    zipfile.ZipFile(archive).extractall()
    before = ubdask.open_run("emulated.zarr").status()
    after = ubdask.resume("emulated.zarr", samples=48)
    assert after.reliable and after.pilot_cost == before.pilot_cost
    assert abs(after.gradient[0] - exact.pumping().at(400.0)["gradient"][0]) < 4 * after.gradient_se[0]

    assert ubdask.open_run("exploring.zarr").status().rough
    best = ubdask.resume("exploring.zarr", tolerance=0.01)
    assert best.reliable and abs(best.theta[0] - exact.pumping().best(400.0)["theta"][0]) < 4 * best.theta_mc_se[0]


def test_format_5_keeps_weighted_draws_and_the_solves_of_a_run_with_no_learner():
    zipfile.ZipFile(ARCHIVES[4]).extractall()
    data = ubdask.open_run("emulated.zarr").to_xarray()
    assert data.draw_weight.sum() == pytest.approx(1) and data.draw_outputs_from == "surrogate"
    assert (abs(data.draw_weight @ data.draw_u - data.posterior_mean) < data.posterior_sd / 2).all()

    before = ubdask.open_run("kept.zarr").status()
    assert not before.samples and len(StoreReader("kept.zarr").table("solves")["level"]) == before.solves > 0
    after = ubdask.resume("kept.zarr", samples=300)
    assert after.rounds is None and after.gradient == pytest.approx(exact.toy().at(2.0)["gradient"], abs=0.02)


def wide():
    """Of its 33 unknowns the data see one, so that the posterior is an integral over that."""
    return ubdask.Problem(lambda u: np.sinh(u[:, :1]) * [1, 0.5], stats.norm(np.zeros(33)), [1.0, 0.2], exact=True)


@pytest.mark.system
@pytest.mark.parametrize("name", ["linearised", "proposed"])
def test_format_5_has_linearisations_that_go_on_to_a_reliable_result(name):
    zipfile.ZipFile(ARCHIVES[4]).extractall()
    assert ubdask.open_run(f"{name}.zarr").status().approximate
    result, z = ubdask.resume(f"{name}.zarr", wide(), solves=2000), np.linspace(-6, 6, 2001)
    density = stats.norm.pdf(z) * stats.norm.pdf(np.sinh(z), 1, 0.5) * stats.norm.pdf(np.sinh(z) / 2, 0.2, 0.5)
    assert result.reliable
    assert abs(result.posterior_mean[0] - density @ z / density.sum()) < 4 * result.posterior_mean_se[0] < 0.2
