"""The store: its contents, its one writer, and damage."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from scipy import stats

import ubdask
from tests.runs.test_estimate_runs import assert_same_answer
from tests.support import problems
from ubdask.store import writer
from ubdask.store.reader import StoreReader
from ubdask.store.writer import StoreWriter, Superseded


@pytest.fixture
def finished():
    return ubdask.estimate("heat", [100, 1], samples=300, seed=3, store="run.zarr")


def test_a_store_holds_the_whole_run(finished):
    run = ubdask.open_run("run.zarr")
    assert run.status() == run.result() == finished
    data = run.to_xarray()
    assert data.value.shape == (300, 2)
    assert list(data.parameter.values) == ["precision", "amplitude"]
    np.testing.assert_allclose(data.value.mean("sample"), finished.gradient)
    np.testing.assert_allclose(data.trace_gradient[0], data.value[: int(data.trace_samples[0])].mean("sample"))
    assert (data.trace_samples[-1], data.cost.sum() + finished.pilot_cost) == (300, finished.cost)
    assert data.L.max() > data.L.min()
    assert data.P.max() > 0
    np.testing.assert_array_equal(data.observed, ubdask.load_problem("heat").data)
    description = json.loads(data.attrs["description"])
    assert description["request"]["seed"] == 3
    assert description["versions"]["numpy"] == np.__version__
    assert StoreReader("run.zarr").document("plan-0")["plan"]["base_level"] == data.L.min()


def test_plain_zarr_reads_a_store(finished):
    root = zarr.open_group("run.zarr", mode="r")
    assert root.attrs["format_version"] == 5
    np.testing.assert_allclose(root["segments/0/samples/value"][:].mean(axis=0), finished.gradient)


def test_nothing_is_overwritten(finished):
    Path("folder").mkdir()
    Path("folder/notes.txt").write_text("mine")
    for taken in ("run.zarr", "folder", "folder/notes.txt"):
        with pytest.raises(ubdask.InputError, match="never overwritten"):
            ubdask.estimate("toy", store=taken)
    assert ubdask.open_run("run.zarr").status() == finished
    assert Path("folder/notes.txt").read_text() == "mine"


@pytest.mark.system
def test_a_live_store_reads_whole_refuses_a_second_writer_and_cancels():
    run = ubdask.submit("toy", samples=10**9, seed=1, store="live.zarr")
    counts = set()
    while len(counts) < 3:
        data = run.to_xarray()
        if data.attrs["samples"]:
            counts.add(data.attrs["samples"])
            assert (data.sizes["sample"], data.attrs["state"]) == (data.attrs["samples"], "running")
            np.testing.assert_allclose(data.value.mean("sample"), data.gradient)
    with pytest.raises(ubdask.InputError, match="only one writer"):
        ubdask.resume("live.zarr")
    with pytest.raises(TimeoutError):
        run.result(timeout=0.1)
    assert run.cancel().state == run.result().state == "cancelled"
    kept = run.status().samples
    assert ubdask.resume("live.zarr", samples=kept + 5).samples == kept + 5


def test_a_resume_waits_for_a_writer_that_has_ended_but_not_yet_let_go(finished, monkeypatch):
    reader = StoreReader("run.zarr")
    lingering = StoreWriter(reader, reader.record["progress"])
    monkeypatch.setattr("ubdask.store.writer.time.sleep", lambda seconds: lingering.close())
    assert StoreReader("run.zarr").has_live_writer
    assert ubdask.resume("run.zarr", samples=finished.samples + 5).samples == finished.samples + 5


def test_a_stale_writer_changes_nothing_even_in_mid_commit(finished, monkeypatch):
    reader = StoreReader("run.zarr")
    stale = StoreWriter(reader, reader.record["progress"], queued=True)
    stale.close()
    extended = ubdask.resume("run.zarr", samples=400)
    rows = {"samples": {"L": np.zeros(5, int), "P": np.zeros(5, int), "value": np.ones((5, 2)), "cost": np.ones(5)}}
    with pytest.raises(Superseded):
        stale.commit({"state": "running"}, rows)
    monkeypatch.setattr(writer.StoreWriter, "_check_not_superseded", lambda self: None)
    stale.commit({"state": "running"}, rows)
    assert ubdask.open_run("run.zarr").status() == extended
    np.testing.assert_allclose(ubdask.open_run("run.zarr").to_xarray().value.mean("sample"), extended.gradient)


def test_of_two_writers_that_claim_at_once_one_is_refused(finished):
    first, second = StoreReader("run.zarr"), StoreReader("run.zarr")
    StoreWriter(first, first.record["progress"], queued=True)
    with pytest.raises(ubdask.InputError, match="just claimed"):
        StoreWriter(second, second.record["progress"])


def replace_text(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


DAMAGE = {
    "lost chunk": lambda root: (root / "segments/0/samples/value/c/0/0").unlink(),
    "lost array": lambda root: shutil.rmtree(root / "segments/0/samples/cost"),
    "empty chunk": lambda root: (root / "segments/0/samples/L/c/0").write_bytes(b""),
    "garbled chunk": lambda root: (root / "segments/0/samples/L/c/0").write_bytes(b"garbage"),
    "swapped chunk": lambda root: shutil.copy(root / "segments/0/samples/P/c/0", root / "segments/0/samples/L/c/0"),
    "lost record": lambda root: (root / "segments/0/zarr.json").unlink(),
    "cut record": lambda root: (root / "segments/0/zarr.json").write_text('{"zarr_fo'),
    "edited record": lambda root: replace_text(root / "segments/0/zarr.json", '"samples": 300', '"samples": 301'),
    "lost root": lambda root: (root / "zarr.json").unlink(),
    "lost plan": lambda root: shutil.rmtree(root / "segments/0/documents/plan-0"),
    "foreign codec": lambda root: replace_text(root / "segments/0/samples/L/zarr.json", '"zstd"', '"numcodecs.pickle"'),
}


BEYOND_REPAIR = ("lost record", "cut record", "edited record", "lost root")


@pytest.mark.system
@pytest.mark.parametrize("harm", DAMAGE)
def test_damage_is_named_and_resume_computes_what_was_lost(finished, harm):
    before = ubdask.open_run("run.zarr").to_xarray()
    DAMAGE[harm](Path("run.zarr"))
    with pytest.raises(ubdask.StoreError, match="is damaged") as caught:
        ubdask.open_run("run.zarr").to_xarray()
    assert ("ubdask resume" in str(caught.value)) == (harm not in BEYOND_REPAIR)
    if harm in BEYOND_REPAIR:
        with pytest.raises(ubdask.StoreError, match="is damaged"):
            ubdask.resume("run.zarr")
        return
    assert_same_answer(ubdask.resume("run.zarr"), finished)
    after = ubdask.open_run("run.zarr").to_xarray()
    for column in ("L", "P", "value", "cost"):
        np.testing.assert_allclose(after[column], before[column], rtol=1e-6)


def test_a_newer_format_is_named(finished):
    replace_text(Path("run.zarr/zarr.json"), '"format_version": 5', '"format_version": 6')
    with pytest.raises(ubdask.StoreError, match="format version 6, which is newer"):
        ubdask.open_run("run.zarr")


def test_what_is_no_store_is_named():
    zarr.open_group("other.zarr", mode="w")
    with pytest.raises(ubdask.InputError, match="not a ubdask store"):
        ubdask.open_run("other.zarr")
    with pytest.raises(ubdask.InputError, match="no such store"):
        ubdask.open_run("missing.zarr")


def test_a_finished_run_extends_to_what_one_long_run_gives():
    ubdask.estimate("elliptic", samples=301, seed=2, store="a.zarr")
    extended = ubdask.resume("a.zarr", samples=700)
    assert_same_answer(extended, ubdask.estimate("elliptic", samples=700, seed=2))
    np.testing.assert_allclose(ubdask.open_run("a.zarr").to_xarray().value.mean("sample"), extended.gradient)
    tighter = ubdask.resume("a.zarr", tolerance=extended.gradient_se[0] / 2)
    assert tighter.gradient_se[0] <= extended.gradient_se[0] / 2
    assert ubdask.resume("a.zarr").samples == tighter.samples


@pytest.mark.system
def test_a_synchronous_fit_resumes_to_what_one_long_fit_gives():
    ubdask.fit("elliptic", 3.0, steps=3, staleness=0, seed=2, store="a.zarr")
    whole = ubdask.fit("elliptic", 3.0, steps=25, staleness=0, seed=2)
    assert ubdask.resume("a.zarr", steps=25).theta == pytest.approx(whole.theta, rel=1e-10)
    tighter = ubdask.resume("a.zarr", tolerance=whole.theta_mc_se[0] / whole.theta[0] / 2)
    assert tighter.theta_mc_se[0] < 0.51 * whole.theta_mc_se[0]


def changed(**changes):
    parts = {
        "forward": lambda u, level: u * [1.0, 2.0, -1.0] + 0.5 * 4.0**-level,
        "prior": stats.norm(0, 1),
        "data": [0.3, 1.4, -1.2],
    }
    return ubdask.Problem(**parts | changes)


@pytest.mark.parametrize(
    ("problem", "difference"),
    [
        (None, "made in Python"),
        (changed(data=[0.3, 1.4, -1.3]), "the data have changed"),
        (changed(prior=stats.norm(0, 1.1)), "the prior"),
        (changed(forward=lambda u, level: u * [1, 2, -1] + 0.5 * 4.0 ** -min(level, 1)), "output at level 2"),
        (changed(likelihood=ubdask.StudentNoise()), "the likelihood"),
        (changed(hyperprior=lambda precision: -precision), "the hyperprior"),
        (changed(max_level=3), "max_level was None and is now 3"),
    ],
)
def test_resume_says_what_differs_and_leaves_the_store(problem, difference):
    before = ubdask.estimate(problems.line(), 1.0, samples=20, seed=1, store="a.zarr")
    with pytest.raises(ubdask.InputError, match=difference):
        ubdask.resume("a.zarr", problem, samples=40)
    assert ubdask.open_run("a.zarr").status() == before
    assert ubdask.resume("a.zarr", changed(), samples=40).samples == 40


def test_reading_never_runs_the_model():
    Path("model.py").write_text("open('loaded', 'w')\nfrom tests.support.problems import line\nproblem = line()\n")
    ubdask.estimate("model.py:problem", 1.0, samples=20, store="a.zarr")
    Path("loaded").unlink()
    assert ubdask.open_run("a.zarr").to_xarray().sizes["sample"] == 20
    assert not Path("loaded").exists()
    ubdask.resume("a.zarr", samples=30)
    assert Path("loaded").exists()
