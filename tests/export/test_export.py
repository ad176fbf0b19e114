import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

import ubdask
from tests.support.commands import invoke, invoke_json

FORMULA, PARAMETER = '=HYPERLINK("x"),\n;=1+1', "-τ"


def forward(u, level):
    return np.hstack([u, u[:, :1] + u[:, 1:]]) * (1 + 4.0**-level / 50)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    problem = ubdask.Problem(
        forward,
        [stats.norm()] * 2,
        [0.9, -1.2, 0.4],
        likelihood=ubdask.GaussianNoise(PARAMETER),
        quantities={" @sum": lambda u: u.sum(axis=1)},
        name=FORMULA,
    )
    ubdask.estimate(problem, 4, samples=300, seed=1, store=folder / "estimate")
    ubdask.fit(problem, 4, steps=12, seed=1, store=folder / "fit")
    return folder


def export(store, name, *flags):
    done = invoke("export", store, "--output", name, *flags)
    assert done.exit_code == 0, done.stderr
    return Path(name)


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.system
@pytest.mark.parametrize(("kind", "prefix"), [("estimate", "trace_"), ("fit", "step_")])
def test_every_format_holds_the_runs_numbers_exactly(stores, kind, prefix):
    run = ubdask.open_run(stores / kind)
    result, dataset = run.status(), run.to_xarray()

    whole = json.loads(export(run.store, "all.json").read_text(), parse_constant=pytest.fail)
    assert whole["result"] == result.to_dict() and whole["samples"]["value"] == dataset.value.values.tolist()
    assert whole["trace"]["gradient"] == dataset[f"{prefix}gradient"].values.tolist()
    with xarray.open_dataset(export(run.store, "all.nc")) as stored:
        indexed = stored.swap_dims({f"{name}_index": name for name in dataset.indexes})
        xarray.testing.assert_identical(indexed, dataset)
    with xarray.open_dataset(export(run.store, "result.nc", "--part", "result")) as stored:
        xarray.testing.assert_identical(stored.gradient, dataset.gradient)

    rows = {(row["name"], row["component"]): row for row in read_csv(export(run.store, "result.CSV"))}
    for key, value, error in [
        (("gradient", f"'{PARAMETER}"), result.gradient[0], result.gradient_se[0]),
        (("posterior_mean", "u[1]"), result.posterior_mean[1], result.posterior_mean_se[1]),
        (("quantities", "' @sum"), result.quantities[" @sum"], result.quantities_se[" @sum"]),
        (("theta", f"'{PARAMETER}"), result.theta[0], (result.theta_mc_se or [None])[0]),
    ]:
        assert (rows[key]["value"], rows[key]["standard_error"]) == (repr(value), "" if error is None else repr(error))
    for part, name, stored in (("samples", "value", "value"), ("trace", "gradient", f"{prefix}gradient")):
        table = read_csv(export(run.store, f"{part}.csv", "--part", part))
        assert [float(row[f"{name}[{PARAMETER}]"]) for row in table] == dataset[stored].values.ravel().tolist()


def test_text_stays_text_and_warnings_go_along(stores):
    ubdask.estimate("toy", samples=8, seed=1, store="short")
    assert any("few samples" in row["value"] for row in read_csv(export("short", "short.csv")))
    rows = read_csv(export(stores / "estimate", "result.csv"))
    assert [row["value"] for row in rows if row["name"] == "problem"] == [f"'{FORMULA}"]


def test_draws_are_the_posteriors_and_are_labelled_in_every_format(stores):
    files = {end: export(stores / "estimate", f"draws.{end}", "--part", "draws") for end in ("csv", "json", "nc")}
    listed, table = json.loads(files["json"].read_text())["draws"], read_csv(files["csv"])
    with xarray.open_dataset(files["nc"], group="posterior") as posterior:
        assert posterior.u.values[0].tolist() == listed["u"] == [[float(r["u[0]"]), float(r["u[1]"])] for r in table]
        assert {posterior.label, listed["label"], table[0]["label"]} == {"consistent, not unbiased"}
    matrix = forward(np.eye(2), listed["level"]).T
    covariance = np.linalg.inv(np.eye(2) + 4 * matrix.T @ matrix)
    mean, error = covariance @ matrix.T @ [0.9, -1.2, 0.4] * 4, np.sqrt(np.diag(covariance) / len(table))
    assert np.abs((np.mean(listed["u"], axis=0) - mean) / error).max() < 4 < np.abs(mean / error).min()


@pytest.mark.system
@pytest.mark.parametrize("flags", [[], ["--part", "draws"]])
def test_arviz_opens_the_draws(stores, flags):
    arviz = pytest.importorskip("arviz")
    opened = arviz.from_netcdf(str(export(stores / "fit", "draws.nc", *flags)))
    assert opened.posterior.attrs["label"] == "consistent, not unbiased"
    summary, result = arviz.summary(opened, kind="stats"), ubdask.open_run(stores / "fit").status()
    assert list(summary.index) == ["u[0]", "u[1]", "@sum"]
    assert summary["sd"].tolist()[:2] == pytest.approx(result.posterior_sd, rel=0.1)


def test_nothing_is_replaced_unasked_and_no_draft_is_left(stores, tmp_path):
    Path("kept.json").write_text("mine")
    Path("folder.csv").mkdir()
    for output, message in [
        ("kept.json", "--force"),
        ("out.xlsx", ".csv, .json or .nc"),
        ("absent/out.csv", "folder does not exist"),
        ("folder.csv", "is a folder"),
        (stores / "fit/zarr.json", "inside the store"),
    ]:
        done = invoke("export", stores / "fit", "--output", output)
        assert done.exit_code == 2 and message in done.stderr
    assert Path("kept.json").read_text() == "mine"
    assert "result" in json.loads(export(stores / "fit", "kept.json", "--force").read_text())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["folder.csv", "kept.json"]


def test_a_failed_run_exports_what_it_has_and_its_model_is_not_run():
    Path("model.py").write_text(
        "import ubdask\nfrom scipy import stats\nopen('loaded', 'w').close()\n"
        "problem = ubdask.Problem(lambda u, level: 1 / 0, stats.norm(), [1.0], theta=1)\n"
    )
    assert invoke("submit", "model.py:problem", "--workers", 0, "--store", "run").exit_code == 1
    Path("loaded").unlink()
    for name in ("out.nc", "out.csv", "out.json"):
        done = invoke("export", "run", "--output", name)
        assert done.exit_code == 0 and "failed" in done.stderr
    assert json.loads(Path("out.json").read_text()) == {"result": invoke_json("status", "run")}
    done = invoke("export", "run", "--output", "draws.nc", "--part", "draws")
    assert done.exit_code == 2 and "no draws" in done.stderr and not Path("loaded").exists()


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    """Its labels take names that the dataset has a use for."""
    days = pd.date_range("2020-01-01", periods=3, name="step")
    table = pd.DataFrame({"=hare": [1.0, 2.0, 2.9], "lynx": [0.6, np.nan, 1.4]}, days).rename_axis(columns="species")
    problem = ubdask.Problem(
        lambda u: u[:, :1, None] * np.outer([1, 2, 3], [1, 0.5]) + u[:, None, 1:],
        {"rate/day": stats.norm(), "offset": stats.norm([0, 0])},
        table,
        quantities={"double": lambda u: 2 * u[:, 0]},
        missing="skip",
        exact=True,
    )
    store = tmp_path_factory.mktemp("stores") / "labelled"
    ubdask.estimate(problem, 25, samples=40, seed=1, store=store)
    return ubdask.open_run(store)


def test_predictions_lie_on_the_datas_coordinates(labelled):
    result, dataset = labelled.status(), labelled.to_xarray()
    last = dataset.sel(species="lynx", data_step="2020-01-03")
    assert (last["data"], last.predicted_mean) == (1.4, result.predictions["mean"][2][1])
    assert result.predictions["mean"][1][1] is None and dataset.noisy_lower.isnull().sum() == 1
    assert dataset.posterior_interval.sel(unknown="offset[1]", end="upper") == result.posterior_interval[2][1]

    rows = read_csv(export(labelled.store, "predictions.csv", "--part", "predictions"))
    assert [(row["step"], row["species"], row["data"]) for row in rows[2:]] == [
        ("2020-01-02", "'=hare", "2.0"),
        ("2020-01-03", "'=hare", "2.9"),
        ("2020-01-03", "lynx", "1.4"),
    ]
    assert float(rows[-1]["noisy_upper"]) == last.noisy_upper
    named = {(row["name"], row["component"]): row["value"] for row in read_csv(export(labelled.store, "result.csv"))}
    assert float(named["quantities_interval", "double lower"]) == result.quantities_interval["double"][0]
    assert float(named["correlation", "rate/day offset[0]"]) == result.correlation[0][1]


def test_the_groups_for_arviz_have_names_data_and_new_data(labelled):
    with xarray.open_datatree(export(labelled.store, "all.nc")) as tree:
        assert (tree["posterior"].double == 2 * tree["posterior"].rate_day).all()
        assert tree["posterior"].offset.shape[2] == 2 and tree["observed_data"].y.sel(species="lynx")[2] == 1.4
        made, result = tree["posterior_predictive"].y.values[0, :, 2, 1], labelled.status()
    spread = np.hypot(result.predictions["sd"][2][1], 0.2)
    assert (
        made.std() == pytest.approx(spread, rel=4 / np.sqrt(2 * len(made)))
        and spread > 1.3 * result.predictions["sd"][2][1]
    )


@pytest.mark.system
def test_arviz_reads_the_named_groups(labelled):
    opened = pytest.importorskip("arviz").from_netcdf(str(export(labelled.store, "all.nc")))
    assert {"posterior", "observed_data", "posterior_predictive"} <= set(opened.groups())
    assert list(opened.posterior.data_vars) == ["rate_day", "offset", "double"]
    assert opened.observed_data.y_listed.values.tolist() == [1.0, 0.6, 2.0, 2.9, 1.4]
    assert (opened.posterior_predictive.y_listed[..., -1] == opened.posterior_predictive.y[..., 2, 1]).all()
    assert pytest.importorskip("arviz").loo_pit(opened, y="y_listed").shape == (5,)
