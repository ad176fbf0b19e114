"""A short path through every dependency. `make test-floors` runs it on the oldest versions that are declared."""

import tomllib
from pathlib import Path

import pytest
import xarray
from packaging.requirements import Requirement

import ubdask
from tests.runs.test_estimate_runs import assert_same_answer
from tests.support.commands import invoke
from tests.support.exact import ROOT


@pytest.mark.system
def test_a_detached_run_is_extended_exported_and_reported(client):
    ubdask.submit("toy", samples=40, seed=1, client=client, store="a.zarr").result(timeout=120)
    assert_same_answer(ubdask.resume("a.zarr", samples=60), ubdask.estimate("toy", samples=60, seed=1))
    assert invoke("export", "a.zarr", "--output", "a.nc").exit_code == 0
    assert invoke("report", "a.zarr", "--output", "a.html").exit_code == 0
    with xarray.open_datatree("a.nc", engine="h5netcdf") as tree:
        assert any(node.sizes.get("sample") == 60 for node in tree.subtree)
    assert "Bokeh" in Path("a.html").read_text()


def test_no_zarr_is_allowed_that_overwrites_a_chunk_in_place():
    declared = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    allowed = next(requirement.specifier for requirement in declared if requirement.name == "zarr")
    assert "3.1.2" not in allowed and "3.1.3" in allowed
