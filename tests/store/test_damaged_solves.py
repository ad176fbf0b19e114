"""Damage to a store's kept solves loses only the chunks that it touches, and is told."""

import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zarr

import ubdask
from tests.runs.test_kept_solves import counting
from tests.store.test_old_stores import ARCHIVES
from tests.support import decay
from tests.support.commands import invoke
from ubdask.store.reader import StoreReader

SOLVES = Path("run.zarr/segments/0/solves")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    store = tmp_path_factory.mktemp("solves") / "run.zarr"
    return store, ubdask.estimate(decay.problem(), 50.0, solves=110, seed=1, store=store)


@pytest.fixture
def first(original):
    shutil.copytree(original[0], "run.zarr")
    return original[1]


def solves_in(store):
    table = StoreReader(store).table("solves")
    return [row.tobytes() for row in np.column_stack([table[name] for name in sorted(table)])] if table else []


def last_chunk(column="outputs", solves=SOLVES):
    return max((solves / column / "c").iterdir(), key=lambda path: int(path.name)) / "0"


def cut(path):
    path.write_bytes(path.read_bytes()[:-8])


def forget_last_commit():
    """A power cut can leave a chunk as it was before."""
    array = zarr.open_array(SOLVES / "outputs")
    array[-1] = 0.0


HARMS = {
    "cut": lambda: cut(last_chunk()),
    "missing": lambda: (SOLVES / "level/c/0").unlink(),
    "swapped": lambda: shutil.copy(SOLVES / "inputs/c/0/0", SOLVES / "inputs/c/1/0"),
    "stale": forget_last_commit,
}


@pytest.mark.parametrize("harm", HARMS)
def test_only_the_damaged_chunk_is_lost(first, harm):
    before = solves_in("run.zarr")
    HARMS[harm]()
    status = invoke("status", "run.zarr")
    lost = int(re.search(rf"damaged: (\d+) of its {len(before)} kept solves", status.stderr)[1])
    assert status.exit_code == 1 and "reliable" not in status.stdout and 0 < lost <= 32

    mended = ubdask.resume("run.zarr", counting(calls := []))
    assert (mended.samples, mended.gradient, mended.reliable) == (first.samples, first.gradient, first.reliable)
    assert len(calls) == len(first.solves_by_level) and f"{lost} of the store's" in mended.warnings[-1]
    after = solves_in("run.zarr")
    assert len(after) == len(before) - lost and set(after) < set(before)
    assert ubdask.open_run("run.zarr").status().warnings == mended.warnings


@pytest.mark.system
def test_a_damaged_store_is_reused_and_extended(first):
    cut(SOLVES / "outputs/c/0/0")
    reused = ubdask.estimate(decay.problem(), 50.0, samples=32, reuse="run.zarr", seed=2)
    assert reused.solves < first.solves and "32 of its solves cannot be read" in reused.warnings[-1]
    tighter = ubdask.resume("run.zarr", decay.problem(), solves=100)
    for result in reused, tighter:
        decay.assert_matches(result, decay.exact().at(50.0), decay.exact().at(40.0))


@pytest.mark.system
def test_a_pilot_goes_on_without_most_of_its_solves():
    assert ubdask.fit(decay.problem(), 10.0, solves=60, seed=1, store="run.zarr").solves > 32
    cut(SOLVES / "outputs/c/0/0")
    result = ubdask.resume("run.zarr", decay.problem(), tolerance=0.05)
    assert result.reliable and abs(result.theta - decay.exact().best(80.0)["theta"]) < 4 * result.theta_mc_se[0]


@pytest.mark.system
def test_a_run_that_is_set_back_keeps_its_solves(first):
    before = solves_in("run.zarr")
    shutil.rmtree("run.zarr/segments/0/documents/plan-0")
    assert ubdask.resume("run.zarr", decay.problem()).samples
    assert solves_in("run.zarr")[: len(before)] == before


@pytest.mark.system
def test_an_old_store_is_reused_and_outlives_the_loss_of_its_solves():
    zipfile.ZipFile(ARCHIVES[3]).extractall()
    first = ubdask.open_run("emulated.zarr").status()
    assert ubdask.estimate("pumping", 400.0, samples=32, reuse="emulated.zarr", seed=1).solves < first.solves
    for store in "emulated.zarr", "exploring.zarr":
        cut(last_chunk(solves=Path(store, "segments/0/solves")))
    mended = ubdask.resume("emulated.zarr")
    assert mended.gradient == first.gradient and "are lost" in mended.warnings[-1]
    assert ubdask.resume("exploring.zarr", tolerance=0.01).reliable
