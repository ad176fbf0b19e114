"""`explain` as users meet it: stores, the command, the report, and the runs that it refuses."""

import json
import shlex
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy import stats

import ubdask
from tests.solvers.pest import tank
from tests.store.test_old_stores import ARCHIVES
from tests.support import decay, linear
from tests.support.commands import invoke, invoke_json
from tests.support.schur import Schur

QUICK = {"options": {"emulator": "off"}, "samples": 8, "seed": 1}
HOSTILE = "<img src=x>\x1b[2J"


def test_a_result_its_run_its_store_and_the_command_agree_and_nothing_is_solved():
    right, rows = Schur.random(4, 3, 2, 0.1), []
    problem = right.problem(quantities={"q": lambda u: rows.append(len(u)) or u @ right.forecast})
    result = ubdask.estimate(problem, store="run.zarr", **QUICK)
    before, run = len(rows), ubdask.open_run("run.zarr")
    expected = invoke_json("explain", "run.zarr")
    for given in (result, run, run.status(), Path("run.zarr")):
        found = ubdask.explain(given).to_dict()
        assert found["worth"]["q"]["share"] == pytest.approx(expected["worth"]["q"]["share"], abs=1e-9)
    assert expected["worth"]["q"]["names"] == ["output[3]", "output[4]"] and len(rows) == before
    assert expected["worth"]["q"]["noise_sd"] == pytest.approx([0.1, 0.1])
    assert "draw_normals" not in (data := run.to_xarray()) and data.draw_outputs.shape[1] == 5
    assert f"{expected['influence']['q']['share'][0]:.0%} ± 1" in invoke("explain", "run.zarr").stdout


@pytest.mark.system
def test_labels_groups_and_hostile_names_reach_the_text_and_the_report_as_text():
    right = Schur.random(4, 4, 2, 0.1)
    coordinates = {"well": [HOSTILE, "b", "c"], "day": [1, 2]}
    data = xarray.DataArray(np.append(right.data, [np.nan] * 2).reshape(3, 2), coordinates)
    design = np.vstack([right.design, right.gaps])
    quantities = {HOSTILE: lambda u: u @ right.forecast, "fixed": lambda u: 0 * u[:, 0]}
    prior = stats.multivariate_normal(np.zeros(4), right.prior)
    problem = ubdask.Problem(
        lambda u: (u @ design.T).reshape(-1, 3, 2), prior, data, missing="predict", exact=True, quantities=quantities
    )
    ubdask.estimate(problem, 100.0, store="run.zarr", **QUICK)
    found = ubdask.explain("run.zarr")
    assert found.worth[HOSTILE]["names"] == ["c, day = 1", "c, day = 2"] and list(found.worth) == [HOSTILE]
    groups = found.influence[HOSTILE]["by_group"]
    assert groups["names"] == [HOSTILE, "b"]
    assert groups["share"] == pytest.approx([right.influence([0, 1]), right.influence([2, 3])], abs=0.01)
    assert groups["shift"] == pytest.approx([right.shift([0, 1]), right.shift([2, 3])], abs=0.01)
    page = ubdask.open_run("run.zarr").report().read_text(encoding="utf-8")
    assert "What the data have taught" in page and "Worth: " in page and "&lt;img src=x&gt;" in page
    assert "<img src=x>" not in page and "\x1b" not in invoke("explain", "run.zarr").stdout

    shutil.rmtree("run.zarr/segments/0/draws-0/outputs/c")
    with pytest.raises(ubdask.StoreError, match="resume"):
        ubdask.explain("run.zarr")


@pytest.mark.system
def test_a_pest_case_has_its_names_its_groups_and_a_stated_noise_for_weight_0():
    control = tank.CONTROL.replace("h3 7.15 5.0", "h3 7.15 0.0")
    found = ubdask.explain(ubdask.estimate(ubdask.load_problem(tank.write(control=control)), solves=200, seed=1))
    worth = found.worth["later"]
    assert worth["names"] == ["h3", "later"] and worth["best"]["names"] == ["h3"]
    assert (
        worth["noise_sd"] == pytest.approx([0.1, np.median(1 / np.array([10, 10, 2, 2, 2, 3]))])
        and "its group's" in worth["method"]
    )
    # The data leave the prior's bounds far behind, so the case is linear and Gaussian in log10(k) and s.
    rows = np.array([[1, -0.5], [1, -1], [1, 0], [2, 0], [3, 0], [1, -0.5]]) * np.c_[[10, 10, 2, 2, 2, 3]] / 10
    right = Schur(np.eye(2), rows, np.array([[1, -1.5]]), np.array([1, -5]), 0.1)
    assert worth["share"][0] == pytest.approx(right.worth([0]), abs=0.05)
    assert found.influence["later"]["share"] == pytest.approx([right.influence(at) for at in range(6)], abs=0.05)
    assert found.influence["later"]["by_group"]["names"] == ["heads", "flows", "regul"]
    assert found.contraction["scale"] == ["log10", "linear"]


@pytest.mark.system
def test_a_rough_run_is_refused_and_the_advice_works():
    assert ubdask.estimate("elliptic", solves=20, seed=1, store="run.zarr", options={"emulator": "on"}).rough
    refused = invoke("explain", "run.zarr")
    assert refused.exit_code == 2 and "only rough" in refused.stderr
    assert "only rough" in ubdask.open_run("run.zarr").report().read_text(encoding="utf-8")
    command = shlex.split(refused.stderr.splitlines()[-1])
    assert command[:2] == ["ubdask", "resume"] and command[3] == "--solves"
    ubdask.resume(command[2], solves=int(command[4]))
    assert invoke_json("explain", "run.zarr")["contraction"]["informed_directions"] >= 1


def test_what_has_no_draws_is_refused_in_one_message():
    result = ubdask.Result(state="finished", problem="p", method="unbiased", parameters=[], theta=[], seed=1)
    with pytest.raises(ubdask.InputError, match=r"no posterior draws\. Run it again"):
        ubdask.explain(result)
    with pytest.raises(ubdask.InputError, match="not Problem"):
        ubdask.explain(decay.problem())


@pytest.mark.parametrize("archive", ARCHIVES[:4], ids=lambda path: path.stem)
def test_a_store_of_an_earlier_release_says_what_to_do(archive):
    zipfile.ZipFile(archive).extractall()
    with pytest.raises(ubdask.InputError, match=r"(?i)run it again"):
        ubdask.explain("unbiased.zarr")


@pytest.mark.parametrize(
    ("likelihood", "exact_gaps"),
    [
        (ubdask.GaussianNoise(100.0, covariance=0.5 * np.eye(5) + 0.5), False),
        (lambda predicted, data: -50 * np.nansum((predicted - data) ** 2, axis=1), True),
    ],
)
def test_noise_that_is_not_independent_has_no_influence_and_says_so(likelihood, exact_gaps):
    right = Schur.random(4, 3, 2, 0.1)
    found = ubdask.explain(ubdask.estimate(right.problem(likelihood=likelihood, theta=None), **QUICK))
    assert not found.influence and any("no influence" in warning for warning in found.warnings)
    assert found.contraction["informed_directions"] == 3
    assert any("exact measurements" in warning for warning in found.warnings) == exact_gaps
    assert found.worth["q"]["noise_sd"] == pytest.approx([0.0 if exact_gaps else 0.1] * 2)


def test_an_integrated_theta_is_no_unknown_and_a_warning_says_how_it_is_treated():
    problem = linear.line(hyperprior={"precision": stats.loguniform(1, 100)}, max_level=0)
    result = ubdask.integrate(problem, samples=8, seed=1)
    found = ubdask.explain(result)
    assert found.contraction["names"] == result.unknown_names and any("integrated" in each for each in found.warnings)
    assert min(found.contraction["share"]) > 0.5 and json.dumps(found.to_dict(), allow_nan=False)
