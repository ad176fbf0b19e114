"""Stores that have lost a part, and file systems that lack something."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
import zarr

import ubdask
from tests.runs.test_estimate_runs import assert_same_answer
from tests.support import problems
from tests.support.commands import invoke
from ubdask.store.columns import CHUNK_ROWS
from ubdask.store.reader import StoreReader


def truncate(path):
    Path(path).write_bytes(Path(path).read_bytes()[:-9])


def test_a_truncated_chunk_fails_an_export_until_the_run_is_resumed():
    ubdask.estimate("toy", samples=200, seed=1, store="a.zarr")
    truncate("a.zarr/segments/0/samples/value/c/0/0")
    refused = invoke("export", "a.zarr", "--output", "result.csv")
    assert refused.exit_code == 1 and "ubdask resume" in refused.stderr and not Path("result.csv").exists()
    assert invoke("resume", "a.zarr", "--workers", 0).exit_code == 0
    assert invoke("export", "a.zarr", "--output", "result.csv").exit_code == 0


@pytest.mark.system
def test_only_the_lost_chunk_is_computed_again(client, caplog):
    settings = {"seed": 1, "options": {"island_size": 2}, "store": "a.zarr"}
    finished = ubdask.estimate(problems.line(), 4.0, samples=CHUNK_ROWS + 50, **settings)
    before = ubdask.open_run("a.zarr").to_xarray()
    truncate("a.zarr/segments/0/samples/value/c/1/0")
    assert_same_answer(ubdask.resume("a.zarr", problems.line(), client=client), finished)
    assert "Computing 50 lost samples" in caplog.text
    np.testing.assert_allclose(ubdask.open_run("a.zarr").to_xarray().value, before.value, atol=1e-9)


@pytest.mark.system
def test_each_lost_sample_is_computed_by_its_own_plan(caplog):
    first = ubdask.estimate("toy", tolerance=1e-2, seed=1, store="a.zarr")
    finished = ubdask.resume("a.zarr", tolerance=first.gradient_se[0] / 30)
    assert finished.first_sample > 0
    before = ubdask.open_run("a.zarr").to_xarray()
    for segment in (0, 1):
        truncate(f"a.zarr/segments/{segment}/samples/value/c/0/0")
    assert_same_answer(ubdask.resume("a.zarr"), finished)
    assert f"Computing {finished.samples:,} lost samples" in caplog.text
    np.testing.assert_allclose(ubdask.open_run("a.zarr").to_xarray().value, before.value, atol=1e-9)


@pytest.mark.system
def test_a_fit_goes_back_to_its_last_whole_writer(caplog):
    first = ubdask.fit("toy", steps=3, seed=1, staleness=0, store="a.zarr")
    assert ubdask.resume("a.zarr", steps=6).steps == 6
    truncate("a.zarr/segments/1/steps/theta/c/0/0")
    mended = ubdask.resume("a.zarr")
    assert f"goes back to its first {first.samples:,} samples" in caplog.text
    data = ubdask.open_run("a.zarr").to_xarray()
    assert (mended.steps, data.sizes["step"], data.sizes["sample"]) == (6, 6, mended.samples)


def test_a_store_that_cannot_be_reached_has_lost_nothing(monkeypatch):
    async def fail(*_, **__):
        raise OSError(errno.EIO, "Input/output error")

    ubdask.estimate("toy", samples=50, seed=1, store="a.zarr")
    monkeypatch.setattr(zarr.storage.LocalStore, "get", fail)
    with pytest.raises(ubdask.StoreError, match=r"cannot read .* Input/output error"):
        ubdask.resume("a.zarr")
    assert StoreReader("a.zarr").last_segment == 0


def test_a_file_system_without_hard_links(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    ubdask.estimate("toy", samples=50, seed=1, store="a.zarr")
    assert_same_answer(ubdask.resume("a.zarr", samples=80), ubdask.estimate("toy", samples=80, seed=1))
    assert ubdask.open_run("a.zarr").to_xarray().sizes["sample"] == 80
    assert "samples" in zarr.open_group("a.zarr", mode="r")["segments/0"]
